use alloy_primitives::Address;
use serde_json::{Value, json};
use soketto::handshake::client::Header;
use soketto::handshake::{Client, ServerResponse};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::*;
use crate::eth::tests::fake::{World, log, transaction};

const LOCAL: &str = "Host: localhost:8545\r\n";

async fn start() -> (World, Endpoint) {
    let world = World::new(&[]);
    let config = EndpointConfig { port: 0, allowed_origins: vec!["https://App.example:443/".into()] };
    let endpoint = Endpoint::start(world.eth.clone(), None, config).await.unwrap();
    (world, endpoint)
}

fn request(id: u64, method: &str, params: Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": id, "method": method, "params": params })
}

fn read(id: u64) -> Value {
    request(id, "eth_getBalance", json!([Address::with_last_byte(id as u8)]))
}

/// The whole response to these bytes.
async fn exchange(endpoint: &Endpoint, head: &str, body: &str) -> String {
    let mut stream = TcpStream::connect(endpoint.address()).await.unwrap();
    let message = format!("{head}Connection: close\r\nContent-Type: application/json\r\n\r\n{body}");
    stream.write_all(message.as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

async fn post(endpoint: &Endpoint, headers: &str, body: &Value) -> String {
    let body = body.to_string();
    exchange(endpoint, &format!("POST / HTTP/1.1\r\n{headers}Content-Length: {}\r\n", body.len()), &body).await
}

async fn reply(endpoint: &Endpoint, body: Value) -> Value {
    serde_json::from_str(post(endpoint, LOCAL, &body).await.split_once("\r\n\r\n").unwrap().1).unwrap()
}

#[tokio::test]
async fn strangers_are_refused_before_anything_is_bought() {
    let (world, endpoint) = start().await;
    let hosts = ["example.org", "localhost.example.org", "127.0.0.1.example.org", "example.org@localhost", ""];
    let origins =
        ["https://example.org", "null", "http://localhost.example.org", "http://app.example", "https://app.example:8"];
    let hosts = hosts.map(|host| format!("Host: {host}\r\n"));
    for headers in hosts.into_iter().chain(origins.map(|origin| format!("{LOCAL}Origin: {origin}\r\n"))) {
        let response = post(&endpoint, &headers, &read(1)).await;
        assert!(response.starts_with("HTTP/1.1 403") && !response.contains("access-control"), "{headers}{response}");
    }
    assert!(world.take_reads().is_empty());
}

#[tokio::test]
async fn extensions_local_pages_and_listed_origins_are_served() {
    let (_world, endpoint) = start().await;
    for origin in ["moz-extension://1f2e-3d", "http://localhost:3000", "http://[::1]:3000", "https://app.example"] {
        let headers = format!("{LOCAL}Origin: {origin}\r\n");
        let shared = format!("access-control-allow-origin: {origin}\r\n");
        let response = post(&endpoint, &headers, &read(1)).await;
        assert!(response.contains(&shared) && response.contains(r#""result":"0x0""#), "{response}");
        assert!(exchange(&endpoint, &format!("OPTIONS / HTTP/1.1\r\n{headers}"), "").await.contains(&shared));
    }
}

#[tokio::test]
async fn a_batch_keeps_its_order_and_its_good_items() {
    let (_world, endpoint) = start().await;
    let notification = json!({ "jsonrpc": "2.0", "method": "eth_chainId" });
    let batch = json!([read(1), 1, notification, request(2, "eth_subscribe", json!(["newHeads"])), read(3)]);
    let replies = reply(&endpoint, batch).await;
    let outcomes =
        replies.as_array().unwrap().iter().map(|each| json!([each["id"], each["result"], each["error"]["code"]]));
    let expected = json!([[1, "0x0", null], [null, null, -32600], [2, null, -32601], [3, "0x0", null]]);
    assert_eq!(Value::from_iter(outcomes), expected);
    assert_eq!(reply(&endpoint, json!([])).await["error"]["code"], -32600);
}

#[tokio::test]
async fn too_much_is_refused_unread() {
    let (world, endpoint) = start().await;
    let refusal = reply(&endpoint, (0..=MAX_BATCH.into()).map(read).collect()).await;
    assert!(refusal["error"].to_string().contains("1000"), "{refusal}");

    // The refusal comes before the body is sent, and sending it breaks nothing.
    let mut stream = TcpStream::connect(endpoint.address()).await.unwrap();
    let body = vec![b' '; MAX_BODY_BYTES as usize + 1];
    let mut status = [0; 12];
    let head = format!("POST / HTTP/1.1\r\n{LOCAL}Content-Length: {}\r\n\r\n", body.len());
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
    stream.write_all(&body).await.unwrap();
    assert!(world.take_reads().is_empty());
}

/// A request of exactly this size.
fn padded(bytes: u32) -> String {
    let request = request(1, "net_listening", json!([])).to_string();
    format!("{request}{}", " ".repeat(bytes as usize - request.len()))
}

#[tokio::test]
async fn a_body_in_chunks_has_the_same_limit() {
    let (_world, endpoint) = start().await;
    let head = format!("POST / HTTP/1.1\r\n{LOCAL}Transfer-Encoding: chunked\r\n");
    let whole = format!("{MAX_BODY_BYTES:x}\r\n{}\r\n0\r\n\r\n", padded(MAX_BODY_BYTES));
    assert!(exchange(&endpoint, &head, &whole).await.starts_with("HTTP/1.1 200"));
    let beyond = format!("{:x}\r\n{}", MAX_BODY_BYTES + 1, padded(MAX_BODY_BYTES + 1));
    assert!(exchange(&endpoint, &head, &beyond).await.starts_with("HTTP/1.1 413"));
}

#[tokio::test]
async fn a_socket_takes_messages_as_large_as_geth_does() {
    let (_world, endpoint) = start().await;
    let mut client = Client::new(TcpStream::connect(endpoint.address()).await.unwrap().compat(), "localhost", "/");
    client.handshake().await.unwrap();
    let (mut sender, mut receiver) = client.into_builder().finish();
    for (bytes, is_served) in [(32 << 20, true), ((32 << 20) + 1, false)] {
        sender.send_text(padded(bytes)).await.unwrap();
        sender.flush().await.unwrap();
        let mut reply = Vec::new();
        receiver.receive_data(&mut reply).await.unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&reply).unwrap()["result"] == true, is_served);
    }
}

#[tokio::test]
async fn a_socket_is_guarded_and_carries_subscriptions() {
    let (world, endpoint) = start().await;
    let connect =
        async || Client::new(TcpStream::connect(endpoint.address()).await.unwrap().compat(), "localhost", "/");
    let mut stranger = connect().await;
    stranger.set_headers(&[Header { name: "Origin", value: b"https://example.org" }]);
    assert!(matches!(stranger.handshake().await.unwrap(), ServerResponse::Rejected { status_code: 403 }));

    let mut client = connect().await;
    assert!(matches!(client.handshake().await.unwrap(), ServerResponse::Accepted { .. }));
    let (mut sender, mut receiver) = client.into_builder().finish();
    let mut send = async |message: Value| {
        sender.send_text(message.to_string()).await.unwrap();
        sender.flush().await.unwrap();
    };
    let mut receive = async || {
        let mut bytes = Vec::new();
        receiver.receive_data(&mut bytes).await.unwrap();
        serde_json::from_slice::<Value>(&bytes).unwrap()
    };

    send(request(1, "eth_subscribe", json!(["newPendingTransactions"]))).await;
    assert_eq!(receive().await["error"]["code"], -32602);
    send(request(2, "eth_subscribe", json!(["logs", {}]))).await;
    let id = receive().await["result"].take();
    let first = world.head();
    world.mine(&[(transaction(0, 1), vec![log(1, 1)])]);
    let added = receive().await["params"].take();
    world.set_head(&first);
    let removed = receive().await["params"].take();
    assert_eq!(
        json!([added["subscription"], added["result"]["removed"], removed["result"]["removed"]]),
        json!([id, false, true])
    );
    send(request(3, "eth_unsubscribe", json!([id]))).await;
    assert_eq!(receive().await["result"], true);
}

#[tokio::test]
async fn a_busy_port_and_a_bad_origin_name_the_fix() {
    let (world, endpoint) = start().await;
    let refusal = async |port, origin: &str| {
        let config = EndpointConfig { port, allowed_origins: vec![origin.into()] };
        Endpoint::start(world.eth.clone(), None, config).await.err().unwrap().to_string()
    };
    assert!(refusal(endpoint.address().port(), "https://app.example").await.contains("--port"));
    for origin in ["*", "app.example", "https://*.example", "https://app.example/page"] {
        assert!(refusal(0, origin).await.contains("is not a web origin"), "{origin}");
    }
}

#[tokio::test]
async fn the_page_is_guarded_and_may_load_nothing_from_outside() {
    let (_, endpoint) = start().await;
    let get =
        async |path: &str, headers: &str| exchange(&endpoint, &format!("GET {path} HTTP/1.1\r\n{headers}"), "").await;
    for path in ["/", "/page.js", "/page.css"] {
        let response = get(path, LOCAL).await;
        assert!(response.starts_with("HTTP/1.1 200") && response.contains("default-src 'none'"), "{response}");
        assert!(get(path, "Host: example.org\r\n").await.starts_with("HTTP/1.1 403"));
        assert!(get(path, &format!("{LOCAL}Origin: https://example.org\r\n")).await.starts_with("HTTP/1.1 403"));
    }
    assert!(get("/page.rs", LOCAL).await.starts_with("HTTP/1.1 404"));
}
