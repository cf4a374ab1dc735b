//! The node's status page, metrics and health route.

use anyhow::{Context, Result};
use parp_sim::world::until;
use reqwest::{Method, StatusCode};

use super::{RUN, RunningClient, RunningNode, Site};
use crate::browser::Browser;

async fn ask(method: Method, url: String, headers: &[(&'static str, &str)]) -> Result<(StatusCode, String)> {
    let request = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?.request(method, url);
    let reply = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send().await?;
    Ok((reply.status(), reply.text().await?))
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_and_health_follow_the_node_and_only_its_operator_gives_orders() -> Result<()> {
    let Site { folder, testbed, anvil } = Site::new().await?;
    let node = RunningNode::start(&folder, RUN).await?;
    RunningClient::start(&folder, &node.address).await?.read(0..3).await?;
    let get = |path: &str| ask(Method::GET, format!("{}{path}", node.page), &[]);

    let (_, metrics) = get("/metrics").await?;
    for line in ["serving 1", "requests_answered_total 3", "owed_wei 3000000000", "collected_wei 0", "clients 1"] {
        assert!(metrics.contains(&format!("\nparp_node_{line}\n")), "{line}: {metrics}");
    }
    assert_eq!(get("/health").await?, (StatusCode::OK, "ok\n".into()));
    assert_eq!(get("/nothing").await?.0, StatusCode::NOT_FOUND);
    for path in ["/", "/status", "/metrics", "/health"] {
        let rebound = ask(Method::GET, format!("{}{path}", node.page), &[("host", "rebound.test")]).await?;
        assert_eq!(rebound.0, StatusCode::FORBIDDEN, "{path}");
    }

    let close = format!("{}/control/close", node.page);
    for headers in [&[][..], &[("authorization", "Bearer ")], &[("authorization", "Bearer 0x00")]] {
        assert_eq!(ask(Method::POST, close.clone(), headers).await?.0, StatusCode::FORBIDDEN);
    }
    assert_eq!(get("/control/close").await?.0, StatusCode::METHOD_NOT_ALLOWED);
    assert_eq!(testbed.channels().await?[0].1.status, parp_core::channel::Status::Open);
    let token = std::fs::metadata(folder.path("node/control.json"))?;
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&token) & 0o077, 0);

    anvil.stop().await;
    let ill =
        || async { Ok(Some(get("/health").await?).filter(|(status, _)| *status == StatusCode::SERVICE_UNAVAILABLE)) };
    assert!(until("the node is unhealthy", ill).await?.1.contains("the backend is down"));
    let (_, metrics) = get("/metrics").await?;
    assert!(metrics.contains("\nparp_node_serving 0\n") && !metrics.contains("gas_wei"), "{metrics}");
    folder.fails("parp-node redeem --config node.toml", 3, &["unreachable", "--backend"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_shows_earnings_and_a_strangers_text_as_text() -> Result<()> {
    let Some(browser) = Browser::find() else { return Ok(()) };
    let mut site = Site::new().await?;
    // A network file comes from someone else.
    site.testbed.network.name = "<b id=injected>ours</b>".into();
    site.testbed.write_network(&site.folder.path("network.toml"))?;
    let node = RunningNode::start(&site.folder, RUN).await?;
    let client = RunningClient::start(&site.folder, &node.address).await?;
    client.read(0..3).await?;
    site.folder.text("parp-node redeem --config node.toml --all").await?;
    client.read(3..5).await?;

    let page = browser.render(&node.page, "node").await?.to_lowercase();
    let wallet = client.status().await?["wallet"].as_str().context("no wallet")?.to_lowercase();
    for shown in [
        ">serving</span>",
        r#"id="collected">3 gwei<"#,
        r#"id="owed">2 gwei<"#,
        &format!("<td>{wallet}</td><td>open</td><td>0.01 ether</td><td>5 gwei</td><td>3 gwei</td>"),
        &format!(r#"id="backend">{}<"#, site.anvil.url()),
        "&lt;b id=injected&gt;ours",
    ] {
        assert!(page.contains(shown), "{shown}: {page}");
    }
    assert!(!page.contains("<b ") && !page.contains(r#"="http"#) && !page.contains(r#"="//"#), "{page}");
    Ok(())
}
