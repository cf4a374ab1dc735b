//! The execution client, over HTTP. It need offer `eth_*` methods only.

mod batch;
mod bulk;
mod dialect;
mod eth;
mod gather;
mod headers;
pub(crate) mod lanes;
mod schedule;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use alloy_json_rpc::{RequestPacket, ResponsePacket, RpcError, RpcRecv};
use alloy_rpc_client::RpcClient;
use alloy_transport::{TransportError, TransportErrorKind, TransportFut};
use parp_core::internals::text::printable;
use parp_host::http::{self, read_body, root_cause};
use reqwest::{StatusCode, Url};
use serde::Serialize;
use serde_json::Value;
use tokio::sync::Semaphore;

pub(crate) use self::eth::transaction;
use self::gather::Gathering;
use self::headers::HeaderMethods;
pub(crate) use self::headers::KnownFields;
pub(crate) use self::schedule::ForkConfig;
use crate::error::{BackendError, Error};

const TIMEOUT: Duration = Duration::from_secs(8);
/// The receipts of the largest response, as JSON.
const MAX_REPLY_BYTES: usize = 64 << 20;
const AT_ONCE: usize = 16;

impl BackendError {
    fn of_transport(error: TransportError) -> Self {
        match error {
            RpcError::ErrorResp(error) => {
                Self::Refused { message: printable(&error.message), data: error.as_revert_data() }
            }
            RpcError::NullResp => Self::Missing,
            RpcError::DeserError { text, .. } if text == "null" => Self::Missing,
            RpcError::DeserError { err, .. } => Self::malformed(err),
            other => Self::Unreachable(printable(&other.to_string())),
        }
    }
}

/// An execution client. It is cheap to clone, and prints as its scheme, host and port.
#[derive(Clone)]
pub struct Backend {
    client: RpcClient,
    origin: Arc<str>,
    room: Arc<Semaphore>,
    gathering: Arc<Gathering>,
    header_methods: Arc<HeaderMethods>,
    /// Held while a very large reply is in memory.
    giant_reply: Arc<tokio::sync::Mutex<()>>,
    http: reqwest::Client,
    url: Url,
}

impl Backend {
    /// The execution client at `url`. Nothing is sent yet.
    pub fn new(url: &str) -> Result<Self, Error> {
        let (http, url) =
            http_client(url).map_err(|cause| Error::Backend { origin: "the given address".into(), cause })?;
        let origin = url.origin().ascii_serialization().into();
        // alloy's own transport puts the whole URL into errors and logs, and reads replies of any size.
        let transport = tower::service_fn({
            let http = http.clone();
            let url = url.clone();
            move |packet| Box::pin(post(http.post(url.clone()), packet)) as TransportFut<'static>
        });
        Ok(Self {
            client: RpcClient::new(transport, false),
            origin,
            room: Semaphore::new(AT_ONCE).into(),
            gathering: Arc::default(),
            header_methods: Arc::default(),
            giant_reply: Arc::default(),
            http,
            url,
        })
    }

    /// The same backend with a limit of its own on calls under way, so that one kind of work cannot starve another.
    pub(crate) fn lane(&self, at_once: usize) -> Self {
        Self { room: Semaphore::new(at_once).into(), gathering: Arc::default(), ..self.clone() }
    }

    /// A failure of this backend, for its operator.
    pub(crate) fn blame(&self, cause: BackendError) -> Error {
        Error::Backend { origin: self.origin.to_string(), cause }
    }

    /// The time on the backend's machine, if its replies are dated.
    pub(crate) async fn clock(&self) -> Option<SystemTime> {
        let request = self.http.post(self.url.clone()).header("content-type", "application/json");
        date_of(&request.body(r#"{"jsonrpc":"2.0","id":1,"method":"eth_chainId"}"#).send().await.ok()?)
    }

    /// Calls any method.
    pub(crate) async fn request<T: RpcRecv>(&self, method: &'static str, params: Value) -> Result<T, BackendError> {
        let _room = self.room.acquire().await;
        self.client.request(method, params).await.map_err(BackendError::of_transport)
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.origin)
    }
}

pub(crate) fn http_client(url: &str) -> Result<(reqwest::Client, Url), BackendError> {
    let url = http::parse_url(url).ok_or(BackendError::Url)?;
    Ok((http::client(&url, TIMEOUT).map_err(BackendError::Unreachable)?, url))
}

fn date_of(response: &reqwest::Response) -> Option<SystemTime> {
    httpdate::parse_http_date(response.headers().get("date")?.to_str().ok()?).ok()
}

async fn post(request: reqwest::RequestBuilder, packet: RequestPacket) -> Result<ResponsePacket, TransportError> {
    let (status, body) = exchange(request, &packet).await?;
    serde_json::from_slice(&body).map_err(|_| no_reply(status))
}

async fn exchange(
    request: reqwest::RequestBuilder,
    calls: &impl Serialize,
) -> Result<(StatusCode, Vec<u8>), TransportError> {
    let failed = |error| TransportErrorKind::custom_str(&root_cause(error));
    let body = serde_json::to_vec(calls).map_err(TransportError::ser_err)?;
    let mut response = request.header("content-type", "application/json").body(body).send().await.map_err(failed)?;
    let body =
        read_body(&mut response, MAX_REPLY_BYTES).await.map_err(|cause| TransportErrorKind::custom_str(&cause))?;
    Ok((response.status(), body))
}

fn no_reply(status: StatusCode) -> TransportError {
    TransportErrorKind::custom_str(&format!("HTTP {status} with no JSON-RPC reply"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn credentials_are_never_printed() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let backend = Backend::new(&format!("http://user:secret@{address}/secret?key=secret")).unwrap();
        let (outcome, _) = tokio::join!(backend.chain_id(), async { drop(listener.accept().await) });
        let error = backend.blame(outcome.unwrap_err());
        let printed = format!("{error} {error:?} {backend:?}");
        assert!(
            printed.contains(&format!("http://{address} is unreachable")) && !printed.contains("secret"),
            "{printed}"
        );
        assert!(!Backend::new("ws://user:secret@localhost").unwrap_err().to_string().contains("secret"));
    }

    #[test]
    fn a_revert_is_named_and_other_refusals_keep_their_wording() {
        let refused = |data| BackendError::Refused { message: "Nonce too low".into(), data };
        let selector = <parp_contracts::channels::StaleVoucher as alloy_sol_types::SolError>::SELECTOR;
        assert_eq!(refused(Some(selector.into())).rejection(), Some("StaleVoucher"));
        assert_eq!(refused(None).rejection(), Some("Nonce too low"));
        assert!(refused(None).says(&["nonce too low"]));
        assert_eq!(BackendError::Missing.rejection(), None);
    }
}
