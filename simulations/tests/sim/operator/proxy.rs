//! A backend that a test can stop, stall or bend. It stands in front of the real chain.

use std::sync::Arc;

use alloy_primitives::{B256, U64};
use anyhow::Result;
use jsonrpsee::RpcModule;
use jsonrpsee::server::{Server, ServerHandle};
use jsonrpsee::types::ErrorObjectOwned;
use parking_lot::Mutex;
use parp_node::{Backend, BackendError};
use serde_json::{Value, json};

const METHODS: [&str; 12] = [
    "eth_call",
    "eth_chainId",
    "eth_estimateGas",
    "eth_getBalance",
    "eth_getBlockByHash",
    "eth_getBlockByNumber",
    "eth_getCode",
    "eth_getProof",
    "eth_getTransactionCount",
    "eth_maxPriorityFeePerGas",
    "eth_sendRawTransaction",
    "eth_syncing",
];

#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    Syncing,
    /// Its head stays at this block, and it reports no sync.
    StalledAt(u64),
    OtherChain,
    /// It proves only this many blocks behind its head.
    Window(u64),
}

struct Bent {
    chain: Backend,
    fault: Mutex<Option<Fault>>,
}

pub(super) struct Proxy {
    bent: Arc<Bent>,
    port: u16,
    server: Option<ServerHandle>,
}

impl Proxy {
    pub(super) async fn new(chain: &Backend) -> Result<Self> {
        let mut proxy = Self { bent: Bent { chain: chain.clone(), fault: None.into() }.into(), port: 0, server: None };
        proxy.start().await?;
        Ok(proxy)
    }

    pub(super) fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub(super) fn set(&self, fault: Option<Fault>) {
        *self.bent.fault.lock() = fault;
    }

    pub(super) async fn start(&mut self) -> Result<()> {
        let mut module = RpcModule::from_arc(self.bent.clone());
        for method in METHODS {
            module.register_async_method(method, move |params, bent, _| async move {
                let params = Some(params.parse::<Value>()?).filter(Value::is_array).unwrap_or(json!([]));
                match bent.answer(method, params).await {
                    Err(BackendError::Missing) => Ok(Value::Null),
                    outcome => outcome.map_err(|error| ErrorObjectOwned::owned(-32000, error.to_string(), None::<()>)),
                }
            })?;
        }
        let server = Server::builder().build(("127.0.0.1", self.port)).await?;
        self.port = server.local_addr()?.port();
        self.server = Some(server.start(module));
        Ok(())
    }

    pub(super) async fn stop(&mut self) -> Result<()> {
        if let Some(server) = self.server.take() {
            server.stop()?;
            server.stopped().await;
        }
        Ok(())
    }
}

impl Bent {
    async fn answer(&self, method: &'static str, mut params: Value) -> Result<Value, BackendError> {
        let fault = *self.fault.lock();
        match (fault, method) {
            (Some(Fault::Syncing), "eth_syncing") => {
                return Ok(json!({ "currentBlock": "0x1", "highestBlock": "0x100" }));
            }
            (Some(Fault::OtherChain), "eth_chainId") => return Ok(json!("0x5")),
            (Some(Fault::StalledAt(number)), _) => {
                let tags = params.as_array_mut().into_iter().flatten().filter(|param| *param == "latest");
                tags.for_each(|tag| *tag = json!(U64::from(number)));
            }
            (Some(Fault::Window(blocks)), "eth_getProof") => {
                let hash: B256 = serde_json::from_value(params[2]["blockHash"].clone()).unwrap_or_default();
                if self.chain.header(hash).await?.number + blocks < self.chain.head().await?.number {
                    return Err(BackendError::Refused { message: "missing trie node".into(), data: None });
                }
            }
            _ => {}
        }
        self.chain.request(method, params).await
    }
}
