//! A proxy that answers as one execution client does, in that client's own words.

use std::sync::Arc;

use alloy_primitives::B256;
use anyhow::Result;
use jsonrpsee::types::ErrorObjectOwned;
use parking_lot::Mutex;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use parp_sim::rpc_server::{Reply, RpcServer, pass_on, reply};
use serde_json::{Value, json};
use tokio::sync::watch;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Geth,
    Reth,
    Erigon,
    Nethermind,
    Besu,
}

pub(crate) struct Replay {
    proxy: Arc<Proxy>,
    server: RpcServer,
}

struct Proxy {
    dialect: Dialect,
    chain: Backend,
    state: Mutex<State>,
    holds_lookups: watch::Sender<bool>,
}

#[derive(Clone, Copy, Default)]
struct State {
    /// The newest block whose state, body and receipts are gone.
    pruned: Option<u64>,
    orphan: Option<B256>,
    is_syncing: bool,
    calls: usize,
    most_calls: usize,
}

impl Replay {
    pub(crate) async fn start(dialect: Dialect, chain: &Backend) -> Result<Self> {
        let proxy = Proxy { dialect, chain: chain.clone(), state: Mutex::default(), holds_lookups: Default::default() };
        let proxy = Arc::new(proxy);
        let methods = ["web3_clientVersion", "eth_getHeaderByHash", "eth_getHeaderByNumber"];
        let methods = if dialect == Dialect::Besu { &methods[..1] } else { &methods };
        Ok(Self { server: RpcServer::start_with(0, methods, proxy.clone(), Proxy::count).await?, proxy })
    }

    pub(crate) fn url(&self) -> &str {
        &self.server.url
    }

    pub(crate) fn prune_up_to(&self, number: u64) {
        self.proxy.state.lock().pruned = Some(number);
    }

    /// Treats this block as one that a reorg has dropped.
    pub(crate) fn orphan(&self, hash: B256) {
        self.proxy.state.lock().orphan = Some(hash);
    }

    pub(crate) fn sync(&self, is_syncing: bool) {
        self.proxy.state.lock().is_syncing = is_syncing;
    }

    pub(crate) fn hold_lookups(&self, holds: bool) {
        self.proxy.holds_lookups.send_replace(holds);
    }

    pub(crate) fn most_calls_at_once(&self) -> usize {
        self.proxy.state.lock().most_calls
    }
}

fn error(code: i32, words: &str) -> Reply {
    Err(ErrorObjectOwned::owned(code, words, None::<()>))
}

impl Proxy {
    async fn count(self: Arc<Self>, method: &'static str, params: Value) -> Reply {
        let state = {
            let mut state = self.state.lock();
            state.calls += 1;
            state.most_calls = state.most_calls.max(state.calls);
            *state
        };
        let reply = self.answer(state, method, params).await;
        self.state.lock().calls -= 1;
        reply
    }

    async fn answer(&self, state: State, method: &'static str, params: Value) -> Reply {
        use Dialect::{Besu, Erigon, Geth, Nethermind, Reth};
        let hash = if method == "eth_getProof" { &params[2]["blockHash"] } else { &params[0] };
        let hash = serde_json::from_value::<B256>(hash.clone()).ok();
        let header = match hash.filter(|_| state.pruned.is_some()) {
            Some(hash) => self.chain.header(hash).await.ok(),
            None => None,
        };
        let is_pruned = header.is_some_and(|header| Some(header.number) <= state.pruned);
        let is_orphan = hash.is_some() && hash == state.orphan;
        match (self.dialect, method) {
            (dialect, "web3_clientVersion") => reply(Ok(format!("{dialect:?}/replayed"))),
            (_, "eth_getHeaderByHash") => pass_on(&self.chain, "eth_getBlockByHash", json!([params[0], false])).await,
            (_, "eth_getHeaderByNumber") => {
                pass_on(&self.chain, "eth_getBlockByNumber", json!([params[0], false])).await
            }

            (Reth, "eth_syncing") if state.is_syncing => {
                reply(Ok(json!({ "currentBlock": "0x5", "highestBlock": "0x5", "stages": [{ "name": "Headers" }] })))
            }
            (_, "eth_syncing") if state.is_syncing => {
                reply(Ok(json!({ "currentBlock": "0x5", "highestBlock": "0x99" })))
            }

            (Geth, "eth_getProof") if is_pruned => error(-32000, "state 0xab12 is not available"),
            (Reth, "eth_getProof") if is_pruned => {
                error(-32602, "distance to target block exceeds maximum proof window")
            }
            (Erigon, "eth_getProof") if is_pruned => {
                error(-32000, "old data not available due to pruning: commitment start: 9")
            }
            (Nethermind, "eth_getProof") if is_pruned => error(-32002, "No state available for block 5"),
            (Besu, "eth_getProof") if is_pruned => error(-32000, "World state unavailable"),

            (Geth, "eth_getProof") if is_orphan => error(-32000, "header for hash not found"),
            (Reth, "eth_getProof") if is_orphan => error(-32001, "block not found: 0xab12"),
            (Erigon, "eth_getProof") if is_orphan => error(-32603, "hash ab12 is not currently canonical"),
            (Nethermind, "eth_getProof") if is_orphan => error(-32000, "0xab12 block is not canonical"),
            (Besu, "eth_getProof") if is_orphan => reply(Ok(Value::Null)),

            (Reth, "eth_getBlockReceipts") if is_pruned => reply(Ok(Value::Null)),
            (Besu, "eth_getBlockReceipts") if is_pruned => reply(Ok(json!([]))),
            (Besu, "eth_getBlockByHash") if is_pruned => reply(Ok(Value::Null)),
            (_, "eth_getBlockReceipts" | "eth_getBlockByHash") if is_pruned => {
                error(4444, "pruned history unavailable")
            }

            (_, "eth_getTransactionByHash") => {
                let _ = self.holds_lookups.subscribe().wait_for(|holds| !holds).await.is_ok();
                pass_on(&self.chain, method, params).await
            }
            _ => pass_on(&self.chain, method, params).await,
        }
    }
}
