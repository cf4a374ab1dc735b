//! The operator's port on loopback: the status page, `/metrics`, `/health`, and orders from the command line.

mod metrics;

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use parp_net::host::{Exit, Failure, PAGE_POLICY};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::context::Context;
use crate::control::{self, Order, Remote};
use crate::health;
use crate::overview::{BeaconView, Overview};

const MAX_CONNECTIONS: usize = 32;
const MAX_HEADER_BYTES: usize = 16 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
/// After the system has refused a connection, as it does when it is out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";

type Reply = Response<Full<Bytes>>;

pub(crate) struct Page {
    listener: TcpListener,
    routes: Arc<Routes>,
}

struct Routes {
    context: Arc<Context>,
    remote: Remote,
}

impl Page {
    pub(crate) async fn bind(context: Arc<Context>, port: u16) -> Result<Self, Failure> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(|error| {
            Exit::Busy.because(format!("cannot use port {port}: {error}. Choose another with --status-port"))
        })?;
        let remote = Remote::announce(&context.config.data_dir, listener.local_addr()?.port());
        let remote = remote.map_err(|error| Exit::Store.because(error))?;
        Ok(Self { listener, routes: Arc::new(Routes { context, remote }) })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.routes.remote.address()
    }

    pub(crate) async fn serve(self) -> Infallible {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = self.listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, _)) => drop(connections.spawn(self.routes.clone().converse(stream))),
                    Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
                },
            }
        }
    }
}

impl Routes {
    async fn converse(self: Arc<Self>, stream: TcpStream) {
        let service = service_fn(|request| async { Ok::<_, Infallible>(self.answer(request).await) });
        let mut http = http1::Builder::new();
        http.keep_alive(false)
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(MAX_HEADER_BYTES);
        // A connection that breaks is the caller's loss alone.
        let _ = http.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn answer(&self, request: Request<Incoming>) -> Reply {
        let header = |name| request.headers().get(name).map_or(&[][..], HeaderValue::as_bytes);
        if !is_loopback(header(header::HOST)) {
            return reply(StatusCode::FORBIDDEN, TEXT, "ask for this page as 127.0.0.1 or localhost\n");
        }
        let path = request.uri().path();
        match (request.method(), Order::at(path)) {
            (&Method::GET | &Method::HEAD, None) => self.get(path).await,
            (&Method::POST, Some(order)) if self.remote.admits(header(header::AUTHORIZATION)) => {
                match order.carry_out(&self.context).await {
                    Ok(outcome) => reply(StatusCode::OK, JSON, outcome.to_string()),
                    Err(error) => reply(control::status_of(&error), TEXT, error.to_string()),
                }
            }
            (&Method::POST, Some(_)) => reply(StatusCode::FORBIDDEN, TEXT, "orders come from parp-node alone\n"),
            _ => reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "wrong method\n"),
        }
    }

    async fn get(&self, path: &str) -> Reply {
        let (ok, context) = (StatusCode::OK, &*self.context);
        match path {
            "/" => reply(ok, "text/html; charset=utf-8", include_str!("page.html")),
            "/page.css" => reply(ok, "text/css; charset=utf-8", include_str!("page.css")),
            "/page.js" => reply(ok, "text/javascript; charset=utf-8", include_str!("page.js")),
            "/status" => reply(ok, JSON, json!(Overview::of(context).await).to_string()),
            "/metrics" => reply(ok, metrics::CONTENT_TYPE, metrics::render(&Overview::of(context).await)),
            "/health" => {
                let beacon = BeaconView::of(context).map(|view| format!("beacon node: {view}\n")).unwrap_or_default();
                match health::outage(context) {
                    Some(cause) => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{cause}\n{beacon}")),
                    None => reply(ok, TEXT, format!("ok\n{beacon}")),
                }
            }
            _ => reply(StatusCode::NOT_FOUND, TEXT, "there are /, /status, /metrics and /health\n"),
        }
    }
}

/// A web page can point its own name at 127.0.0.1, but then sends that name. Any port will do, for SSH tunnels.
fn is_loopback(host: &[u8]) -> bool {
    let host = String::from_utf8_lossy(host).to_lowercase();
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(&*host, |(name, _)| name);
    matches!(name, "127.0.0.1" | "localhost" | "[::1]")
}

fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, PAGE_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    reply.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

#[cfg(test)]
mod tests {
    use super::is_loopback;

    #[test]
    fn only_the_names_of_loopback_are_served() {
        for host in ["127.0.0.1", "127.0.0.1:9597", "LocalHost:1", "[::1]", "[::1]:80"] {
            assert!(is_loopback(host.as_bytes()), "{host}");
        }
        for host in ["", "site.test", "localhost.site.test", "127.0.0.1.site.test:80", "localhost:80@site.test"] {
            assert!(!is_loopback(host.as_bytes()), "{host}");
        }
    }
}
