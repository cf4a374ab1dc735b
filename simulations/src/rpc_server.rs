//! The JSON-RPC face of a simulated backend.

use std::sync::Arc;

use anyhow::Result;
use jsonrpsee::RpcModule;
use jsonrpsee::server::{Server, ServerConfig, ServerHandle};
use jsonrpsee::types::ErrorObjectOwned;
use parp_node::internals::BackendReads;
use parp_node::{Backend, BackendError};
use serde::Serialize;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

/// All that a node needs of its backend.
const METHODS: [&str; 18] = [
    "eth_call",
    "eth_chainId",
    "eth_getStorageAt",
    "eth_estimateGas",
    "eth_getBalance",
    "eth_getBlockByHash",
    "eth_getBlockByNumber",
    "eth_getBlockReceipts",
    "eth_getCode",
    "eth_getLogs",
    "eth_getProof",
    "eth_getTransactionByHash",
    "eth_getTransactionCount",
    "eth_getTransactionReceipt",
    "eth_getUncleByBlockHashAndIndex",
    "eth_maxPriorityFeePerGas",
    "eth_sendRawTransaction",
    "eth_syncing",
];
const REFUSED: i32 = -32000;
const CONNECTIONS: u32 = 8_192;

/// A call's result or error.
pub type Reply = Result<Box<RawValue>, ErrorObjectOwned>;

/// A server on loopback. It stops when dropped.
pub struct RpcServer {
    /// Where it listens.
    pub url: String,
    serving: ServerHandle,
}

impl RpcServer {
    /// Has `answer` take each call, with its method and parameters. Port 0 takes any that is free.
    pub async fn start<S, F>(port: u16, state: Arc<S>, answer: fn(Arc<S>, &'static str, Value) -> F) -> Result<Self>
    where
        S: Send + Sync + 'static,
        F: Future<Output = Reply> + Send + 'static,
    {
        Self::start_with(port, &[], state, answer).await
    }

    /// Like [`Self::start`], with methods that only some execution clients have.
    pub async fn start_with<S, F>(
        port: u16,
        optional: &[&'static str],
        state: Arc<S>,
        answer: fn(Arc<S>, &'static str, Value) -> F,
    ) -> Result<Self>
    where
        S: Send + Sync + 'static,
        F: Future<Output = Reply> + Send + 'static,
    {
        let mut methods = RpcModule::from_arc(state);
        for &method in METHODS.iter().chain(optional) {
            methods.register_async_method(method, move |params, state, _| async move {
                answer(state, method, params.parse()?).await
            })?;
        }
        // One block can have megabytes of logs.
        let limits = ServerConfig::builder().max_connections(CONNECTIONS).max_response_body_size(u32::MAX);
        let server = Server::builder().set_config(limits.build()).build(("127.0.0.1", port)).await?;
        Ok(Self { url: format!("http://{}", server.local_addr()?), serving: server.start(methods) })
    }

    /// Stops it, and waits until its port is free.
    pub async fn stop(self) -> Result<()> {
        self.serving.stop()?;
        self.serving.stopped().await;
        Ok(())
    }
}

/// The reply with this result.
pub fn reply(result: Result<impl Serialize>) -> Reply {
    to_raw_value(&result.map_err(failure)?).map_err(failure)
}

/// Another backend's reply.
pub async fn pass_on(to: &Backend, method: &'static str, params: Value) -> Reply {
    to.request(method, params).await.or_else(|error| match error {
        BackendError::Missing => Ok(RawValue::NULL.to_owned()),
        BackendError::Refused { message, data } => Err(ErrorObjectOwned::owned(REFUSED, message, data)),
        other => Err(failure(other)),
    })
}

/// The reply that refuses a call in these words.
pub fn refusal(words: &str) -> Reply {
    Err(ErrorObjectOwned::owned(REFUSED, words, None::<()>))
}

fn failure(cause: impl ToString) -> ErrorObjectOwned {
    ErrorObjectOwned::owned(-32603, cause.to_string(), None::<()>)
}
