//! What scenarios do to the chain, and read from it.

use std::collections::BTreeMap;

use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256, U64, hex};
use alloy_rpc_types_eth::{Log, Transaction, TransactionReceipt};
use alloy_sol_types::{SolCall, SolEvent};
use anyhow::{Context, Result};
use parp_contracts::deposits::{Slashed, unbondCall};
use parp_core::internals::channel::{Action, Parties, State};
use parp_core::internals::network::NetworkDetails;
use parp_core::key::Key;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::{Value, json};

use super::{World, until};

/// Sets slot 0 to 42, and deploys code that logs once in each call.
const LOGGER: [u8; 20] = hex!("602a600055 6560006000a000 600052 6006601af3");

/// Something of each kind to read: a contract with code and storage, and a block with two calls to it.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Sample {
    pub contract: Address,
    pub block_hash: B256,
    pub transaction: B256,
}

/// A slash on chain.
#[derive(Debug, Clone)]
pub struct Slash {
    /// Who got what.
    pub event: Slashed,
    /// The whole transaction's gas.
    pub gas: u64,
}

pub(super) async fn events_since<E: SolEvent>(chain: &Backend, contract: Address, block: u64) -> Result<Vec<Log<E>>> {
    let filter = json!({ "address": contract, "topics": [E::SIGNATURE_HASH], "fromBlock": U64::from(block) });
    let logs: Vec<Log> = chain.request("eth_getLogs", json!([filter])).await?;
    Ok(logs.iter().map(Log::log_decode).collect::<Result<_, _>>()?)
}

impl World {
    /// Calls a method of the chain whose result is of no interest, such as one of anvil's own.
    pub async fn command(&self, method: &'static str, params: Value) -> Result<()> {
        match self.testbed.backend.request::<Value>(method, params).await {
            Ok(_) | Err(parp_node::BackendError::Missing) => Ok(()),
            Err(error) => Err(error).with_context(|| format!("{method} failed")),
        }
    }

    /// Mines a block this many seconds later than it would be.
    pub async fn warp(&self, seconds: u64) -> Result<()> {
        self.chain.warp(seconds).await
    }

    /// Stops mining on demand, so that transactions wait in the pool.
    pub async fn hold_blocks(&self) -> Result<()> {
        if let Ok(geth) = self.geth() {
            geth.hold_blocks(true).await;
            return Ok(());
        }
        self.command("evm_setAutomine", json!([false])).await
    }

    /// Mines on demand again, starting with what has waited.
    pub async fn release_blocks(&self) -> Result<()> {
        match self.geth() {
            Ok(geth) => geth.hold_blocks(false).await,
            Err(_) => self.command("evm_setAutomine", json!([true])).await?,
        }
        self.mine().await
    }

    /// Mines one block.
    pub async fn mine(&self) -> Result<()> {
        match self.geth() {
            Ok(geth) => geth.warp(0).await,
            Err(_) => self.command("evm_mine", json!([])).await,
        }
    }

    /// Waits until the pending transactions are as awaited, and gives them.
    pub async fn until_pool(&self, is_awaited: impl Fn(&[Transaction]) -> bool) -> Result<Vec<Transaction>> {
        let look = || async {
            let mut pool: Value = self.testbed.backend.request("txpool_content", json!([])).await?;
            let by_sender: AddressMap<BTreeMap<u64, Transaction>> = serde_json::from_value(pool["pending"].take())?;
            let pending: Vec<_> = by_sender.into_values().flat_map(BTreeMap::into_values).collect();
            Ok(is_awaited(&pending).then_some(pending))
        };
        until("the awaited transactions are pending", look).await
    }

    /// Mines a block once the pool has a transaction of such a sender.
    pub async fn mine_when_sent_by(&self, is_awaited: impl Fn(Address) -> bool) -> Result<()> {
        self.until_pool(|pool| pool.iter().any(|sent| is_awaited(sent.inner.signer()))).await?;
        self.mine().await
    }

    /// Has a node's owner start its unbonding.
    pub async fn leave(&self, index: usize) -> Result<()> {
        let node = &self.nodes[index];
        let deposits = self.testbed.network.deployment().deposits();
        let leave = unbondCall { node: node.address() }.abi_encode();
        self.testbed.sender(&node.owner).send(Some(deposits), 0, leave.into()).await?;
        Ok(())
    }

    /// An account's balance now.
    pub async fn balance(&self, account: Address) -> Result<u128> {
        Ok(self.testbed.backend.balance(account).await?)
    }

    /// How many of an account's transactions are mined.
    pub async fn nonce(&self, account: Address) -> Result<u64> {
        Ok(self.testbed.backend.request::<U64>("eth_getTransactionCount", json!([account, "latest"])).await?.to())
    }

    /// Sends away all of a key's ether but about `wei`.
    pub async fn drain(&self, key: &Key, wei: u128) -> Result<()> {
        let excess = self.balance(key.address()).await? - wei;
        self.testbed.sender(key).send(Some(self.testbed.funder.address()), excess, Default::default()).await?;
        Ok(())
    }

    /// A channel's state now.
    pub async fn channel(&self, id: B256) -> Result<State> {
        let contract = self.testbed.network.deployment().channels();
        self.testbed.backend.channels(contract, &[id]).await?.pop().context("the contract gave no state")
    }

    /// Waits until a channel's state passes `condition`.
    pub async fn until_channel(&self, what: &str, id: B256, condition: impl Fn(&State) -> bool) -> Result<State> {
        until(what, || async { Ok(Some(self.channel(id).await?).filter(&condition)) }).await
    }

    /// Who an opened channel is between.
    pub async fn parties(&self, id: B256) -> Result<Parties> {
        let opened = self.testbed.channels().await?;
        opened.into_iter().map(|(parties, _)| parties).find(|parties| parties.id() == id).context("no such channel")
    }

    /// Sends a transaction to the channel module straight to the chain.
    pub async fn act(&self, key: &Key, action: &Action) -> Result<()> {
        let contract = self.testbed.network.deployment().channels();
        self.testbed.sender(key).send(Some(contract), action.value(), action.input()).await?;
        Ok(())
    }

    /// The events of one kind that a contract has emitted.
    pub async fn events<E: SolEvent>(&self, contract: Address) -> Result<Vec<Log<E>>> {
        events_since(&self.testbed.backend, contract, 0).await
    }

    /// The slash of a node, if there has been one.
    pub async fn slash_of(&self, node: Address) -> Result<Option<Slash>> {
        let slashes = self.events::<Slashed>(self.testbed.network.deployment().deposits()).await?;
        let Some(log) = slashes.into_iter().find(|log| log.inner.node == node) else { return Ok(None) };
        let receipt = self.receipt(log.transaction_hash.context("a log has no transaction")?).await?;
        Ok(Some(Slash { event: log.inner.data, gas: receipt.gas_used }))
    }

    /// The receipts of the whole chain.
    pub async fn receipts(&self) -> Result<Vec<TransactionReceipt>> {
        let chain = &self.testbed.backend;
        let mut receipts = Vec::new();
        for number in (1..=chain.head().await?.number).map(U64::from) {
            receipts.append(&mut chain.request("eth_getBlockReceipts", json!([number])).await?);
        }
        Ok(receipts)
    }

    /// The gas of all these accounts' transactions.
    pub async fn gas_used_by(&self, accounts: &[Address]) -> Result<u128> {
        let receipts = self.receipts().await?;
        let own = receipts.iter().filter(|receipt| accounts.contains(&receipt.from));
        Ok(own.map(|receipt| u128::from(receipt.gas_used)).sum())
    }

    async fn receipt(&self, hash: B256) -> Result<TransactionReceipt> {
        Ok(self.testbed.backend.request("eth_getTransactionReceipt", json!([hash])).await?)
    }

    /// Puts a [`Sample`] on a chain that mines on demand, while nothing else is sent to it.
    pub async fn sample(&self) -> Result<Sample> {
        let funder = &self.testbed.funder;
        let contract = funder.send(None, 0, LOGGER.to_vec().into()).await?.contract.context("nothing was deployed")?;
        self.hold_blocks().await?;
        let call = || async { anyhow::Ok(funder.send(Some(contract), 0, Default::default()).await?) };
        let mine = async {
            self.until_pool(|pool| pool.len() == 2).await?;
            self.command("evm_mine", json!([])).await?;
            self.command("evm_setAutomine", json!([true])).await
        };
        let (first, _, ()) = tokio::try_join!(call(), call(), mine)?;
        let block_hash = self.receipt(first.hash).await?.block_hash.context("a receipt has no block")?;
        Ok(Sample { contract, block_hash, transaction: first.hash })
    }
}
