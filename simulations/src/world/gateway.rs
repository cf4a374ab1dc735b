//! The backend that the nodes of a large world share: a cache in front of anvil, which rebuilds its tries for each proof.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use alloy_eips::BlockId;
use alloy_primitives::{Address, B256, Bytes};
use anyhow::{Context, Result};
use jsonrpsee::RpcModule;
use jsonrpsee::server::{Server, ServerConfig};
use jsonrpsee::types::ErrorObjectOwned;
use parking_lot::Mutex;
use parp_core::call::Call;
use parp_core::response::Claim;
use parp_node::{Backend, BackendError, Prover};
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use tokio::task::JoinSet;

/// Their answers change only with the head.
const CACHED: [&str; 10] = [
    "eth_call",
    "eth_chainId",
    "eth_getBalance",
    "eth_getBlockByHash",
    "eth_getBlockByNumber",
    "eth_getBlockReceipts",
    "eth_getCode",
    "eth_getProof",
    "eth_maxPriorityFeePerGas",
    "eth_syncing",
];
const PASSED_ON: [&str; 6] = [
    "eth_createAccessList",
    "eth_estimateGas",
    "eth_getTransactionByHash",
    "eth_getTransactionCount",
    "eth_getTransactionReceipt",
    "eth_sendRawTransaction",
];
const POLL: Duration = Duration::from_millis(50);
const CONNECTIONS: u32 = 8_192;

type Reply = Result<Box<RawValue>, ErrorObjectOwned>;

struct Gateway {
    chain: Backend,
    prover: Prover,
    /// By method and parameters, since the last change of head. Equal calls under way share a cell.
    replies: Mutex<HashMap<String, Arc<OnceCell<Reply>>>>,
}

/// Serves the chain at `url` for as long as `tasks` runs, and returns its own URL.
pub(super) async fn start(url: &str, tasks: &mut JoinSet<()>) -> Result<String> {
    let (chain, prover) = (Backend::new(url)?, Prover::new(Backend::new(url)?));
    let gateway = Arc::new(Gateway { chain, prover, replies: Mutex::default() });
    let mut methods = RpcModule::from_arc(gateway.clone());
    for method in CACHED.into_iter().chain(PASSED_ON) {
        methods.register_async_method(method, move |params, gateway, _| async move {
            gateway.answer(method, params.as_str().unwrap_or("[]")).await
        })?;
    }
    let limits = ServerConfig::builder().max_connections(CONNECTIONS).http_only().build();
    let server = Server::builder().set_config(limits).build("127.0.0.1:0").await?;
    let (address, watcher) = (server.local_addr()?, Backend::new(url)?);
    let serving = server.start(methods);
    tasks.spawn(async move {
        let _serving = serving;
        gateway.forget_at_each_head(watcher).await;
    });
    Ok(format!("http://{address}"))
}

impl Gateway {
    async fn forget_at_each_head(&self, chain: Backend) {
        let mut known = B256::ZERO;
        loop {
            if let Ok(head) = chain.head().await
                && std::mem::replace(&mut known, head.hash()) != known
            {
                self.replies.lock().clear();
            }
            tokio::time::sleep(POLL).await;
        }
    }

    async fn answer(&self, method: &'static str, params: &str) -> Reply {
        if !CACHED.contains(&method) {
            return self.fetch(method, params).await;
        }
        let cell = self.replies.lock().entry(format!("{method}{params}")).or_default().clone();
        cell.get_or_init(|| self.fetch(method, params)).await.clone()
    }

    async fn fetch(&self, method: &'static str, params: &str) -> Reply {
        let params: Value = serde_json::from_str(params).map_err(failure)?;
        if method == "eth_getProof" {
            return to_raw_value(&self.prove(&params).await.map_err(failure)?).map_err(failure);
        }
        match self.chain.request(method, params).await {
            Ok(result) => Ok(result),
            Err(BackendError::Missing) => Ok(RawValue::NULL.to_owned()),
            Err(BackendError::Refused { message, data }) => Err(ErrorObjectOwned::owned(-32000, message, data)),
            Err(error) => Err(failure(error)),
        }
    }

    /// From the trie nodes that earlier proofs brought, so that anvil is asked only for paths that are new.
    async fn prove(&self, params: &Value) -> Result<Value> {
        let (account, slots, block) = <(Address, Vec<B256>, BlockId)>::deserialize(params)?;
        let storage = slots.into_iter().map(|slot| Call::Storage(account, slot));
        let calls: Vec<Call> = [Call::Account(account)].into_iter().chain(storage).collect();
        let header = self.prover.header(block.as_block_hash().context("proofs are served by block hash")?).await?;
        let claims = self.prover.claims(&header, &calls).await?;
        let nodes = |claim: &Claim, skipped| -> Vec<Bytes> {
            claim.proof.iter().skip(skipped).map(|node| node.rlp().clone().into()).collect()
        };
        // A slot's claim starts with its account's proof.
        let storage = claims[1..].iter().map(|claim| json!({ "proof": nodes(claim, claims[0].proof.len()) }));
        Ok(json!({ "accountProof": nodes(&claims[0], 0), "storageProof": storage.collect::<Vec<_>>() }))
    }
}

fn failure(cause: impl ToString) -> ErrorObjectOwned {
    ErrorObjectOwned::owned(-32603, cause.to_string(), None::<()>)
}
