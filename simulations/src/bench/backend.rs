//! The benchmarks' execution client. It follows anvil, which runs the contracts, and shows its accounts in a state
//! trie of mainnet's depth. So its blocks are its own, and differ from anvil's in their state root.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::map::{AddressSet, B256Map};
use alloy_primitives::{Address, B256, U64, U256};
use alloy_rpc_types_eth::{self as rpc, TransactionReceipt};
use anyhow::{Context, Result};
use futures::future::try_join_all;
use parking_lot::RwLock;
use parp_core::header::Header;
use parp_core::internals::lookup::Account;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::state::{ACCOUNTS, State};
use crate::rpc_server::{Reply, RpcServer, pass_on, refusal, reply};
use crate::world::gateway;

const POLL: Duration = Duration::from_millis(100);

struct Simulated {
    anvil: Backend,
    contracts: Vec<Address>,
    blocks: RwLock<(B256, B256Map<Arc<Block>>)>,
}

struct Block {
    header: Header,
    /// The block of anvil's that it shows.
    shown: Header,
    state: State,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Proof<'a> {
    account_proof: Vec<Cow<'a, RawValue>>,
    storage_proof: Value,
}

/// Prints its URL, and serves until anvil at `url` has gone. `contracts` are the accounts that have storage.
pub async fn serve(url: &str, contracts: Vec<Address>) -> Result<()> {
    let anvil = Backend::new(url)?;
    let mut tasks = JoinSet::new();
    let cached = Backend::new(&gateway::start(url, &mut tasks).await?)?;
    let genesis = Header::from_fields(&alloy_consensus::Header::default())?;
    let mut last = Arc::new(Block { header: genesis.clone(), shown: genesis, state: State::new(ACCOUNTS) });
    let simulated = Arc::new(Simulated { anvil: cached, contracts, blocks: RwLock::default() });
    last = simulated.follow(&anvil, last).await?;
    let server = RpcServer::start(0, simulated.clone(), Simulated::answer).await?;
    println!("{}", server.url);
    loop {
        tokio::time::sleep(POLL).await;
        last = simulated.follow(&anvil, last).await?;
    }
}

impl Simulated {
    /// Adds a block if anvil has a new head, and returns the newest.
    async fn follow(&self, anvil: &Backend, last: Arc<Block>) -> Result<Arc<Block>> {
        let shown = anvil.head().await?;
        if shown == last.shown {
            return Ok(last);
        }
        let mut changed: AddressSet = self.contracts.iter().copied().collect();
        for number in (last.shown.number + 1..=shown.number).map(U64::from) {
            let receipts: Vec<TransactionReceipt> = anvil.request("eth_getBlockReceipts", json!([number])).await?;
            changed.extend(receipts.iter().flat_map(|receipt| [Some(receipt.from), receipt.to]).flatten());
        }
        let accounts = try_join_all(changed.into_iter().map(|address| self.account(anvil, address, &shown))).await?;
        let state = last.state.with(accounts);
        let header = Header::from_fields(&alloy_consensus::Header {
            parent_hash: last.header.hash(),
            number: last.header.number + 1,
            state_root: state.root(),
            ..(*shown).clone()
        })?;
        let block = Arc::new(Block { header, shown, state });
        let (newest, all) = &mut *self.blocks.write();
        *newest = block.header.hash();
        all.insert(*newest, block.clone());
        Ok(block)
    }

    async fn account(&self, anvil: &Backend, address: Address, at: &Header) -> Result<(Address, Account)> {
        let at = json!({ "blockHash": at.hash() });
        let (nonce, balance): (U64, U256) = tokio::try_join!(
            anvil.request("eth_getTransactionCount", json!([address, at])),
            anvil.request("eth_getBalance", json!([address, at])),
        )?;
        let mut account = Account { nonce: nonce.to(), balance, ..Account::default() };
        if self.contracts.contains(&address) {
            let proof: rpc::EIP1186AccountProofResponse =
                anvil.request("eth_getProof", json!([address, [], at])).await?;
            (account.storage_root, account.code_hash) = (proof.storage_hash, proof.code_hash);
        }
        Ok((address, account))
    }

    /// The block that a hash, an object with one, a number or `latest` names.
    fn block(&self, name: &Value) -> Option<Arc<Block>> {
        let (newest, all) = &*self.blocks.read();
        match (B256::deserialize(name.get("blockHash").unwrap_or(name)), U64::deserialize(name)) {
            (Ok(hash), _) => all.get(&hash),
            (_, Ok(number)) => all.values().find(|block| U64::from(block.header.number) == number),
            _ => all.get(newest),
        }
        .cloned()
    }

    async fn answer(self: Arc<Self>, method: &'static str, params: Value) -> Reply {
        let own = |address: &Value, block: &Value| self.block(block)?.state.prove(Address::deserialize(address).ok()?);
        match method {
            "eth_getProof" => self.prove(&params).await.unwrap_or_else(|error| refusal(&error.to_string())),
            "eth_getBalance" => reply(own(&params[0], &params[1]).map(|(account, _)| account.balance).context(UNKNOWN)),
            "eth_getCode" => pass_on(&self.anvil, method, json!([params[0], "latest"])).await,
            "eth_getBlockByHash" | "eth_getBlockByNumber" => {
                reply(Ok(self.block(&params[0]).map(|block| rpc::Header::new((*block.header).clone()))))
            }
            _ => pass_on(&self.anvil, method, params).await,
        }
    }

    async fn prove(&self, params: &Value) -> Result<Reply> {
        let block = self.block(&params[2]).context("block not found")?;
        let (_, account_proof) = block.state.prove_as_json(Address::deserialize(&params[0])?).context(UNKNOWN)?;
        let storage_proof = if params[1].as_array().is_none_or(Vec::is_empty) {
            json!([])
        } else {
            let at = json!({ "blockHash": block.shown.hash() });
            self.anvil.request::<Value>("eth_getProof", json!([params[0], params[1], at])).await?["storageProof"].take()
        };
        Ok(reply(Ok(Proof { account_proof, storage_proof })))
    }
}

const UNKNOWN: &str = "the simulated state has no such account";
