//! A backend that a test can stop, stall or bend. It stands in front of the real chain.

use std::sync::Arc;

use alloy_primitives::{B256, U64};
use anyhow::Result;
use parking_lot::Mutex;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use parp_sim::ports::reserve_port;
use parp_sim::rpc_server::{Reply, RpcServer, pass_on, refusal, reply};
use serde_json::{Value, json};

#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    Syncing,
    /// It knows no block after this one, and reports no sync.
    StalledAt(u64),
    OtherChain,
    /// It proves only this many blocks behind its head.
    Window(u64),
    /// It refuses the next transaction, in these words.
    RefusesOnce(&'static str),
    /// It fails every proof, in words that say nothing of the block.
    NoProofs,
    /// Its headers have a field that no release knows.
    LaterFork,
}

struct Bent {
    chain: Backend,
    fault: Mutex<Option<Fault>>,
}

pub(super) struct Proxy {
    bent: Arc<Bent>,
    port: u16,
    server: Option<RpcServer>,
}

impl Proxy {
    pub(super) async fn new(chain: &Backend) -> Result<Self> {
        let mut proxy = Self {
            bent: Bent { chain: chain.clone(), fault: None.into() }.into(),
            port: reserve_port()?,
            server: None,
        };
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
        self.server = Some(RpcServer::start(self.port, self.bent.clone(), Bent::answer).await?);
        Ok(())
    }

    pub(super) async fn stop(&mut self) -> Result<()> {
        if let Some(server) = self.server.take() {
            server.stop().await?;
        }
        Ok(())
    }
}

impl Bent {
    async fn answer(self: Arc<Self>, method: &'static str, mut params: Value) -> Reply {
        let fault = *self.fault.lock();
        match (fault, method) {
            (Some(Fault::Syncing), "eth_syncing") => {
                return reply(Ok(json!({ "currentBlock": "0x1", "highestBlock": "0x100" })));
            }
            (Some(Fault::OtherChain), "eth_chainId") => return reply(Ok("0x5")),
            (Some(Fault::StalledAt(number)), "eth_getBlockByHash") => {
                let hash: B256 = serde_json::from_value(params[0].clone()).unwrap_or_default();
                if self.chain.header(hash).await.is_ok_and(|asked| asked.number > number) {
                    return reply(Ok(Value::Null));
                }
            }
            (Some(Fault::StalledAt(number)), _) => {
                let tags = params.as_array_mut().into_iter().flatten().filter(|param| *param == "latest");
                tags.for_each(|tag| *tag = json!(U64::from(number)));
            }
            (Some(Fault::Window(blocks)), "eth_getProof") => {
                let hash: B256 = serde_json::from_value(params[2]["blockHash"].clone()).unwrap_or_default();
                if let Ok((asked, head)) = tokio::try_join!(self.chain.header(hash), self.chain.head())
                    && asked.number + blocks < head.number
                {
                    return refusal("missing trie node");
                }
            }
            (Some(Fault::RefusesOnce(words)), "eth_sendRawTransaction") => {
                *self.fault.lock() = None;
                return refusal(words);
            }
            (Some(Fault::NoProofs), "eth_getProof") => return refusal("internal error"),
            (Some(Fault::LaterFork), "eth_getBlockByNumber") => {
                let mut block: Value = self.chain.request(method, params).await.unwrap_or_default();
                (block["hash"], block["newField"]) = (json!(B256::repeat_byte(1)), json!("0x1"));
                return reply(Ok(block));
            }
            _ => {}
        }
        pass_on(&self.chain, method, params).await
    }
}
