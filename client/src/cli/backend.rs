//! An execution client that the user names, to close channels through when there is no head. Nothing that it says is
//! proven, so nothing that it says is passed on as an answer.

use std::time::Duration;

use alloy_primitives::{Address, Bytes};
use alloy_sol_types::SolCall;
use futures::{StreamExt, TryStreamExt, stream};
use parp_core::internals::text::printable;
use parp_host::http;
use reqwest::Url;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

const TIMEOUT: Duration = Duration::from_secs(20);
/// A block's transaction hashes, or the states of some hundred channels, with much to spare.
const MAX_REPLY_BYTES: usize = 8 << 20;
const AT_ONCE: usize = 8;

/// Why the backend gave no answer. No variant holds its URL, which may have a password or an API key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BackendError {
    #[error("--backend must be an http:// or https:// URL")]
    Url,
    #[error("the backend is unreachable: {0}")]
    Unreachable(String),
    #[error("the backend refused {method}: {words}")]
    Refused { method: &'static str, words: String },
    #[error("the backend gave a bad answer to {0}. Check that --backend is a synced execution client")]
    Malformed(&'static str),
}

pub(crate) struct Backend {
    http: reqwest::Client,
    url: Url,
}

#[derive(Deserialize)]
struct Reply {
    #[serde(default)]
    result: Value,
    error: Option<Fault>,
}

#[derive(Deserialize)]
struct Fault {
    message: String,
}

impl Backend {
    pub(crate) fn new(url: &str) -> Result<Self, BackendError> {
        let url = http::parse_url(url).ok_or(BackendError::Url)?;
        Ok(Self { http: http::client(&url, TIMEOUT).map_err(BackendError::Unreachable)?, url })
    }

    pub(crate) async fn request<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, BackendError> {
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string();
        let sent = self.http.post(self.url.clone()).header("content-type", "application/json").body(body).send().await;
        let mut response = sent.map_err(|error| BackendError::Unreachable(http::root_cause(error)))?;
        let body = http::read_body(&mut response, MAX_REPLY_BYTES).await.map_err(BackendError::Unreachable)?;
        match serde_json::from_slice(&body).map_err(|_| BackendError::Malformed(method))? {
            Reply { error: Some(fault), .. } => Err(BackendError::Refused { method, words: printable(&fault.message) }),
            Reply { result, .. } => serde_json::from_value(result).map_err(|_| BackendError::Malformed(method)),
        }
    }

    /// Calls a view function at the head.
    pub(crate) async fn view<C: SolCall>(&self, contract: Address, call: C) -> Result<C::Return, BackendError> {
        let call = json!({ "to": contract, "data": Bytes::from(call.abi_encode()) });
        let output: Bytes = self.request("eth_call", json!([call, "latest"])).await?;
        C::abi_decode_returns(&output).map_err(|_| BackendError::Malformed("a call to the network's contracts"))
    }

    /// [`Self::view`] for many calls, in their order.
    pub(crate) async fn view_each<C: SolCall>(
        &self,
        contract: Address,
        calls: impl Iterator<Item = C>,
    ) -> Result<Vec<C::Return>, BackendError> {
        stream::iter(calls).map(|call| self.view(contract, call)).buffered(AT_ONCE).try_collect().await
    }
}
