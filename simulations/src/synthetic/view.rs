//! The synthetic chain over JSON-RPC, as a backend that keeps only a part of it.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_eips::eip2935::HISTORY_STORAGE_ADDRESS;
use alloy_primitives::{Address, B256, U64};
use alloy_rpc_types_eth::{self as rpc};
use anyhow::{Context, Result, ensure};
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Shared;
use crate::rpc_server::{Reply, RpcServer, pass_on, refusal, reply};

const OPTIONAL_METHODS: [&str; 3] = ["eth_capabilities", "eth_getHeaderByHash", "eth_getHeaderByNumber"];
const UNKNOWN: &str = "the simulated state has no such account";
const PRUNED: &str = "pruned history unavailable";

/// How much a backend keeps. By default that is all.
#[derive(Debug, Clone, Copy, Default)]
pub struct Retention {
    /// How many blocks behind its head it proves state.
    pub proof_window: Option<u64>,
    /// The oldest block that it has more than the header of.
    pub oldest_body: u64,
}

/// A backend. It serves until it is dropped.
pub struct View {
    face: Arc<Face>,
    server: RpcServer,
}

struct Face {
    shared: Arc<Shared>,
    retention: Retention,
    withholds_genesis: AtomicBool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Proof<'a> {
    account_proof: Vec<Cow<'a, RawValue>>,
    storage_proof: Value,
}

impl View {
    pub(super) async fn start(shared: Arc<Shared>, retention: Retention) -> Result<Self> {
        let face = Arc::new(Face { shared, retention, withholds_genesis: false.into() });
        Ok(Self { server: RpcServer::start_with(0, &OPTIONAL_METHODS, face.clone(), Face::answer).await?, face })
    }

    /// Where it listens.
    pub fn url(&self) -> &str {
        &self.server.url
    }

    /// What to give a node.
    pub fn backend(&self) -> Result<Backend> {
        Ok(Backend::new(self.url())?)
    }

    /// Has it fail for the header of block 0, so that nobody can read the chain from its start.
    pub fn withhold_genesis(&self, withholds: bool) {
        self.face.withholds_genesis.store(withholds, Ordering::Relaxed);
    }
}

impl Face {
    /// The block that a hash, an object with one, a number or `latest` names.
    fn number(&self, name: &Value) -> Option<u64> {
        let chain = self.shared.chain.read();
        match (B256::deserialize(name.get("blockHash").unwrap_or(name)), U64::deserialize(name)) {
            (Ok(hash), _) => chain.number(hash),
            (_, Ok(number)) => Some(number.to()).filter(|number| *number <= chain.head()),
            _ => Some(chain.head()),
        }
    }

    async fn answer(self: Arc<Self>, method: &'static str, params: Value) -> Reply {
        let anvil = &self.shared.anvil;
        let answer = match method {
            "eth_getProof" => self.prove(&params).await,
            "eth_getBalance" => self.balance(&params),
            "eth_getCode" => return pass_on(anvil, method, json!([params[0], "latest"])).await,
            "eth_getHeaderByHash" | "eth_getHeaderByNumber" => self.header(&params[0]),
            "eth_getBlockByHash" | "eth_getBlockByNumber" => self.block(&params),
            "eth_getBlockReceipts" => self.receipts(&params[0]),
            "eth_capabilities" => {
                let kept = json!({ "disabled": false, "oldestBlock": U64::from(self.retention.oldest_body) });
                Ok(reply(Ok(json!({ "blocks": kept, "receipts": kept, "tx": kept }))))
            }
            "eth_getTransactionByHash" if let Some(place) = self.locate(&params[0]) => Ok(reply(Ok(place))),
            _ => return pass_on(anvil, method, params).await,
        };
        answer.unwrap_or_else(|error| refusal(&error.to_string()))
    }

    fn sealed(&self, number: u64) -> rpc::Header {
        let chain = self.shared.chain.read();
        let hash = chain.hash(number).unwrap_or_default();
        rpc::Header { hash, inner: chain.header(number), total_difficulty: None, size: None }
    }

    fn header(&self, name: &Value) -> Result<Reply> {
        let number = self.number(name);
        ensure!(number != Some(0) || !self.withholds_genesis.load(Ordering::Relaxed), "internal error");
        Ok(reply(Ok(number.map(|number| self.sealed(number)))))
    }

    fn block(&self, params: &Value) -> Result<Reply> {
        let Some(number) = self.number(&params[0]) else { return Ok(reply(Ok(()))) };
        ensure!(number >= self.retention.oldest_body, PRUNED);
        let transactions = self.shared.chain.read().body(number).map(|body| body.transactions.clone());
        let block = rpc::Block::new(self.sealed(number), transactions.unwrap_or_default().into());
        Ok(reply(Ok(block)))
    }

    fn receipts(&self, name: &Value) -> Result<Reply> {
        let Some(number) = self.number(name) else { return Ok(reply(Ok(()))) };
        ensure!(number >= self.retention.oldest_body, PRUNED);
        let chain = self.shared.chain.read();
        Ok(chain.body(number).map_or_else(|| reply(Ok([(); 0])), |body| Ok(body.receipts_json.clone())))
    }

    fn locate(&self, hash: &Value) -> Option<Value> {
        let (number, index) = self.shared.chain.read().locate(B256::deserialize(hash).ok()?)?;
        let place = json!({ "blockNumber": U64::from(number), "transactionIndex": U64::from(index) });
        (number >= self.retention.oldest_body).then_some(place)
    }

    fn balance(&self, params: &Value) -> Result<Reply> {
        let number = self.number(&params[1]).context("block not found")?;
        let (_, stated) = self.shared.chain.read().state(number);
        let (account, _) = stated.state.prove(Address::deserialize(&params[0])?).context(UNKNOWN)?;
        Ok(reply(Ok(account.balance)))
    }

    async fn prove(&self, params: &Value) -> Result<Reply> {
        let number = self.number(&params[2]).context("block not found")?;
        let depth = self.shared.chain.read().head() - number;
        ensure!(self.retention.proof_window.is_none_or(|window| depth < window), "historical state is not available");
        let (since, stated) = self.shared.chain.read().state(number);
        let account = Address::deserialize(&params[0])?;
        let slots = Vec::<B256>::deserialize(&params[1])?;
        let (_, account_proof) = stated.state.prove_as_json(account).context(UNKNOWN)?;
        let storage_proof = if slots.is_empty() {
            json!([])
        } else if account == HISTORY_STORAGE_ADDRESS {
            json!([{ "proof": self.shared.chain.read().ring(since, &slots).1 }])
        } else {
            let params = json!([account, slots, { "blockHash": stated.shown.hash() }]);
            self.shared.anvil.request::<Value>("eth_getProof", params).await?["storageProof"].take()
        };
        Ok(reply(Ok(Proof { account_proof, storage_proof })))
    }
}
