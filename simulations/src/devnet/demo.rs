//! Serves the npm package's demo page, with the network file, a funded key and a token that has a history.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use alloy_primitives::{U256, hex};
use alloy_sol_types::{SolCall, sol};
use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use parp_core::internals::key::seeded_key;
use parp_core::units::ETHER;
use parp_host::local_page;
use parp_node::internals::Sender;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;

/// Where `client/web/scripts/pack` leaves its work, in the checkout that this program was built from.
pub(super) const BUILT_PACKAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../client/web/dist");
pub(super) const HOW_TO_BUILD: &str = "run client/web/scripts/pack, which takes some minutes the first time";

const SCRIPT: &str = "text/javascript; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
/// By path: the file among the built ones, and its type.
const FILES: [(&str, &str, &str); 6] = [
    ("/", "demo/index.html", "text/html; charset=utf-8"),
    ("/demo/demo.css", "demo/demo.css", "text/css; charset=utf-8"),
    ("/demo/demo.js", "demo/demo.js", SCRIPT),
    ("/browser.js", "browser.js", SCRIPT),
    ("/browser-worker.js", "browser-worker.js", SCRIPT),
    ("/parp.wasm", "parp.wasm", "application/wasm"),
];
/// All that the package needs of a page's policy.
const POLICY: &str = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' ws://127.0.0.1:*; \
                      img-src data:; frame-ancestors 'none'";

sol! {
    function transfer(address to, uint256 amount);
}

pub(super) struct Demo {
    pub(super) built: PathBuf,
    pub(super) network: String,
    pub(super) funder: Sender,
    pub(super) has_liars: bool,
    /// Made at the first visit, so that a devnet which nobody looks at leaves the chain alone.
    pub(super) setting: OnceCell<String>,
}

pub(super) fn is_built(folder: &Path) -> bool {
    FILES.iter().all(|(_, file, _)| folder.join(file).is_file())
}

impl Demo {
    /// Serves on a free port for as long as `tasks` is kept, and returns the URL.
    pub(super) async fn start(self, tasks: &mut JoinSet<()>) -> Result<String> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let url = format!("http://{}/", listener.local_addr()?);
        let demo = Arc::new(self);
        tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                let demo = demo.clone();
                connections.spawn(async move {
                    let service =
                        service_fn(|request| async { Ok::<_, Infallible>(demo.answer(request.map(drop)).await) });
                    http1::Builder::new().serve_connection(TokioIo::new(stream), service).await
                });
            }
        });
        Ok(url)
    }

    async fn answer(&self, request: Request<()>) -> Response<Full<Bytes>> {
        let text = |status, words: String| (status, TEXT, words.into_bytes());
        let (status, content_type, body) = match request.uri().path() {
            _ if !local_page::names_loopback(&request) => text(StatusCode::FORBIDDEN, "ask as 127.0.0.1\n".into()),
            "/network.toml" => text(StatusCode::OK, self.network.clone()),
            "/demo.json" => match self.setting.get_or_try_init(|| self.set_up()).await {
                Ok(json) => (StatusCode::OK, "application/json", json.clone().into_bytes()),
                Err(error) => text(StatusCode::BAD_GATEWAY, format!("cannot set the demo up: {error:#}\n")),
            },
            path => match FILES.iter().find(|(known, ..)| *known == path) {
                None => text(StatusCode::NOT_FOUND, "there is no such file\n".into()),
                Some((_, file, content_type)) => match std::fs::read(self.built.join(file)) {
                    Ok(bytes) => (StatusCode::OK, *content_type, bytes),
                    Err(_) => text(StatusCode::NOT_FOUND, format!("The npm package is not built: {HOW_TO_BUILD}.\n")),
                },
            },
        };
        let mut response = Response::new(Full::new(body.into()));
        *response.status_mut() = status;
        response.headers_mut().extend(local_page::headers(content_type));
        response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, header::HeaderValue::from_static(POLICY));
        response
    }

    async fn set_up(&self) -> Result<String> {
        let funder = &self.funder;
        let key = seeded_key(&rand::random::<[u8; 32]>());
        funder.send(Some(key.address()), ETHER, Bytes::new()).await?;
        let code = hex::decode(include_str!("DemoToken.init.hex").trim())?;
        let token = funder.send(None, 0, code.into()).await?.contract.context("no token was made")?;
        let accounts = [b"Alice", b"Bobby"].map(|name| seeded_key(name).address());
        for (to, tokens) in accounts.into_iter().cycle().zip([120, 45, 8, 30]) {
            funder.send(Some(to), tokens * ETHER / 100, Bytes::new()).await?;
            let input = transferCall { to, amount: U256::from(tokens * ETHER) }.abi_encode();
            funder.send(Some(token), 0, input.into()).await?;
        }
        Ok(json!({ "key": key.expose(), "token": token, "accounts": accounts, "hasLiars": self.has_liars }).to_string())
    }
}
