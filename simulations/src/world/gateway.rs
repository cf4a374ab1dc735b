//! The backend that the nodes of a large world share: a cache in front of anvil, which rebuilds its tries for each proof.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use alloy_eips::BlockId;
use alloy_primitives::map::{AddressMap, B256Set};
use alloy_primitives::{Address, B256, Bytes};
use anyhow::{Context, Result};
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::response::Claim;
use parp_node::Backend;
use parp_node::internals::{BackendReads, Prover};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use tokio::task::JoinSet;

use crate::rpc_server::{Reply, RpcServer, pass_on, reply};

/// Their answers can change while the head stays.
const UNCACHED: [&str; 4] =
    ["eth_getTransactionByHash", "eth_getTransactionCount", "eth_getTransactionReceipt", "eth_sendRawTransaction"];
const POLL: Duration = Duration::from_millis(50);

/// Equal calls under way share a cell.
type Cells<K, V> = Mutex<HashMap<K, Arc<OnceCell<V>>>>;

struct Gateway {
    chain: Backend,
    prover: Prover,
    /// By method and parameters, since the last change of head.
    replies: Cells<String, Reply>,
    /// The slots that have been asked for.
    slots: Mutex<AddressMap<B256Set>>,
    /// Whether those of an account have been fetched at a block, since the last change of head.
    fetched: Cells<(B256, Address), ()>,
}

/// Serves the chain at `url` for as long as `tasks` runs, and returns its own URL.
pub(crate) async fn start(url: &str, tasks: &mut JoinSet<()>) -> Result<String> {
    // Each has its own limit on calls under way, so that slow proofs do not hide a new head.
    let [chain, proofs, heads] = [Backend::new(url)?, Backend::new(url)?, Backend::new(url)?];
    let (replies, slots, fetched) = Default::default();
    let gateway = Arc::new(Gateway { chain, prover: Prover::new(proofs), replies, slots, fetched });
    let server = RpcServer::start(0, gateway.clone(), Gateway::answer).await?;
    let url = server.url.clone();
    tasks.spawn(async move {
        let _server = server;
        gateway.forget_at_each_head(heads).await;
    });
    Ok(url)
}

impl Gateway {
    async fn forget_at_each_head(&self, chain: Backend) {
        let mut known = B256::ZERO;
        loop {
            if let Ok(head) = chain.head().await
                && std::mem::replace(&mut known, head.hash()) != known
            {
                self.replies.lock().clear();
                self.fetched.lock().clear();
            }
            tokio::time::sleep(POLL).await;
        }
    }

    async fn answer(self: Arc<Self>, method: &'static str, params: Value) -> Reply {
        if UNCACHED.contains(&method) {
            return pass_on(&self.chain, method, params).await;
        }
        let cell = self.replies.lock().entry(format!("{method}{params}")).or_default().clone();
        let fetch = async || match method {
            "eth_getProof" => reply(self.prove(&params).await),
            _ => pass_on(&self.chain, method, params.clone()).await,
        };
        cell.get_or_init(fetch).await.clone()
    }

    /// From the trie nodes that earlier proofs brought, so that anvil is asked only for paths that are new.
    async fn prove(&self, params: &Value) -> Result<Value> {
        let (account, slots, block) = <(Address, Vec<B256>, BlockId)>::deserialize(params)?;
        let header = self.prover.header(block.as_block_hash().context("proofs are served by block hash")?).await?;
        if !slots.is_empty() {
            self.fetch_known_slots(&header, account).await;
            self.slots.lock().entry(account).or_default().extend(&slots);
        }
        let claims = self.prover.claims(&header, &calls(account, slots)).await?;
        let nodes = |claim: &Claim, skipped| -> Vec<Bytes> {
            claim.proof.iter().skip(skipped).map(|node| node.rlp().clone().into()).collect()
        };
        // A slot's claim starts with its account's proof.
        let storage = claims[1..].iter().map(|claim| json!({ "proof": nodes(claim, claims[0].proof.len()) }));
        Ok(json!({ "accountProof": nodes(&claims[0], 0), "storageProof": storage.collect::<Vec<_>>() }))
    }

    /// Once for each block, and in one call, since anvil takes as long for one slot as for all.
    async fn fetch_known_slots(&self, header: &Header, account: Address) {
        let cell = self.fetched.lock().entry((header.hash(), account)).or_default().clone();
        let fetch = async || {
            let slots = self.slots.lock().get(&account).cloned().unwrap_or_default();
            // If it fails, each caller learns why from its own slots.
            let _ = self.prover.claims(header, &calls(account, slots)).await;
        };
        cell.get_or_init(fetch).await;
    }
}

fn calls(account: Address, slots: impl IntoIterator<Item = B256>) -> Vec<Call> {
    [Call::Account(account)].into_iter().chain(slots.into_iter().map(|slot| Call::Storage(account, slot))).collect()
}
