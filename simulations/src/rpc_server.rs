//! The JSON-RPC face of a simulated backend.

use std::sync::Arc;

use anyhow::Result;
use jsonrpsee::RpcModule;
use jsonrpsee::server::{Server, ServerConfig, ServerHandle};
use jsonrpsee::types::ErrorObjectOwned;
use parp_node::{Backend, BackendError};
use serde::Serialize;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

/// All that a node asks of its backend.
const METHODS: [&str; 18] = [
    "eth_call",
    "eth_chainId",
    "eth_createAccessList",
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
const CONNECTIONS: u32 = 8_192;

pub(crate) type Reply = Result<Box<RawValue>, ErrorObjectOwned>;

/// A server on loopback. It stops when dropped.
pub(crate) struct RpcServer {
    pub(crate) url: String,
    _serving: ServerHandle,
}

impl RpcServer {
    /// Has `answer` take each call, with its method and parameters.
    pub(crate) async fn start<S, F>(state: Arc<S>, answer: fn(Arc<S>, &'static str, Value) -> F) -> Result<Self>
    where
        S: Send + Sync + 'static,
        F: Future<Output = Reply> + Send + 'static,
    {
        let mut methods = RpcModule::from_arc(state);
        for method in METHODS {
            methods.register_async_method(method, move |params, state, _| async move {
                answer(state, method, params.parse()?).await
            })?;
        }
        // One block can have megabytes of logs.
        let limits = ServerConfig::builder().max_connections(CONNECTIONS).max_response_body_size(u32::MAX);
        let server = Server::builder().set_config(limits.build()).build("127.0.0.1:0").await?;
        Ok(Self { url: format!("http://{}", server.local_addr()?), _serving: server.start(methods) })
    }
}

/// The reply with this result.
pub(crate) fn reply(result: Result<impl Serialize>) -> Reply {
    to_raw_value(&result.map_err(failure)?).map_err(failure)
}

/// Another backend's reply.
pub(crate) async fn pass_on(to: &Backend, method: &'static str, params: Value) -> Reply {
    to.request(method, params).await.or_else(|error| match error {
        BackendError::Missing => Ok(RawValue::NULL.to_owned()),
        BackendError::Refused { message, data } => Err(ErrorObjectOwned::owned(-32000, message, data)),
        other => Err(failure(other)),
    })
}

fn failure(cause: impl ToString) -> ErrorObjectOwned {
    ErrorObjectOwned::owned(-32603, cause.to_string(), None::<()>)
}
