//! The operator's port on loopback: the status page, `/metrics`, `/health`, and orders from the command line.

mod metrics;

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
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
use parp_host::{Exit, Failure, local_page};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::Node;
use crate::control::{self, Order, Remote};
use crate::status::Monitor;
use crate::watchtower::Watchtower;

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
    monitor: Arc<Monitor>,
    watchtower: Arc<Watchtower>,
    remote: Remote,
}

impl Page {
    pub(crate) async fn bind(node: &Node, data_dir: &Path, port: u16) -> Result<Self, Failure> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(|error| {
            Exit::Busy.because(format!("cannot use port {port}: {error}. Choose another with --status-port"))
        })?;
        let remote = Remote::announce(data_dir, listener.local_addr()?.port());
        let remote = remote.map_err(|error| Exit::Store.because(error))?;
        Ok(Self {
            listener,
            routes: Arc::new(Routes { monitor: node.monitor.clone(), watchtower: node.watchtower.clone(), remote }),
        })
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
        if !local_page::names_loopback(&request) {
            return reply(StatusCode::FORBIDDEN, TEXT, "ask for this page as 127.0.0.1 or localhost\n");
        }
        let path = request.uri().path();
        match (request.method(), Order::at(path)) {
            (&Method::GET | &Method::HEAD, None) => self.get(path).await,
            (&Method::POST, Some(order)) if self.remote.admits(header(header::AUTHORIZATION)) => {
                match order.carry_out(&self.monitor, &self.watchtower).await {
                    Ok(outcome) => reply(StatusCode::OK, JSON, outcome.to_string()),
                    Err(error) => reply(control::status_of(&error), TEXT, error.to_string()),
                }
            }
            (&Method::POST, Some(_)) => reply(StatusCode::FORBIDDEN, TEXT, "orders come from parp-node alone\n"),
            _ => reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "wrong method\n"),
        }
    }

    async fn get(&self, path: &str) -> Reply {
        let ok = StatusCode::OK;
        match path {
            "/" => reply(ok, "text/html; charset=utf-8", include_str!("page.html")),
            "/page.css" => reply(ok, "text/css; charset=utf-8", include_str!("page.css")),
            "/page.js" => reply(ok, "text/javascript; charset=utf-8", include_str!("page.js")),
            "/status" => reply(ok, JSON, json!(self.monitor.overview().await).to_string()),
            "/metrics" => reply(
                ok,
                parp_net::METRICS_TYPE,
                metrics::render(&self.monitor.overview().await, &self.monitor.health.net),
            ),
            "/health" => {
                let beacon = self.monitor.beacon().map(|view| format!("beacon node: {view}\n")).unwrap_or_default();
                match self.monitor.health.outage() {
                    Some(cause) => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{cause}\n{beacon}")),
                    None => reply(ok, TEXT, format!("ok\n{beacon}")),
                }
            }
            _ => reply(StatusCode::NOT_FOUND, TEXT, "there are /, /status, /metrics and /health\n"),
        }
    }
}

fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = status;
    reply.headers_mut().extend(local_page::headers(content_type));
    reply
}
