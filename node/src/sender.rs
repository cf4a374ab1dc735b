//! Sends one key's transactions: simulated first, each with a nonce of its own, and repriced while they are stuck.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use alloy_consensus::TxEip1559;
use alloy_eips::{BlockNumberOrTag, Encodable2718};
use alloy_primitives::{Address, B256, U64, U256};
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::key::Key;
use parp_core::text::says_already_known;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::backend::{Fees, transaction};
use crate::{Backend, BackendError};

/// EIP-7825's cap, which the margin on an estimate must not cross. From Amsterdam on an estimate itself may, but a
/// payee could spend what is above the cap on new state.
const MAX_GAS: u64 = 1 << 24;
/// A slash pays the client and the liar's owner, and a close pays the wallet.
const STRANGERS_PAID: u64 = 2;
/// Two blocks of Ethereum.
const PATIENCE: Duration = Duration::from_secs(24);
/// Each raises the fees by a quarter, so these make six times the first offer.
const RAISES: u32 = 8;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Why a transaction had no effect.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The simulation reverted or the backend refused, so no gas was spent.
    #[error("a transaction from {from} was rejected: {cause}")]
    Rejected {
        /// The sender.
        from: Address,
        /// The contract's error, or the backend's words.
        cause: String,
    },
    /// The key cannot pay.
    #[error("{0} has too little ether for a transaction. Send it some")]
    Unfunded(Address),
    /// It was mined, and reverted.
    #[error("transaction {0} reverted")]
    Reverted(B256),
    /// Another transaction took its nonce, or it stayed pending at every price. It may still be mined.
    #[error("transaction {0} was not mined")]
    NotMined(B256),
    /// The backend failed.
    #[error("the backend {0}")]
    Backend(#[from] BackendError),
}

/// A transaction that was mined and succeeded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mined {
    /// Its hash.
    pub hash: B256,
    /// The gas that it used.
    pub gas_used: u64,
    /// The contract that it created.
    pub contract: Option<Address>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Receipt {
    status: U64,
    gas_used: U64,
    contract_address: Option<Address>,
}

/// The one sender of a key's transactions. It is cheap to clone.
#[derive(Clone)]
pub struct Sender(Arc<Account>);

struct Account {
    backend: Backend,
    key: Key,
    chain_id: u64,
    /// The block whose nonce the next transaction starts from.
    counted_at: BlockNumberOrTag,
    patience: Duration,
    /// How many of those whom a transaction pays may be hostile.
    strangers_paid: u64,
    turn: tokio::sync::Mutex<()>,
    nonces_under_way: Mutex<BTreeSet<u64>>,
}

/// A transaction that has passed its simulation.
pub(crate) struct Prepared {
    transaction: TxEip1559,
    /// What its gas would cost now, in wei.
    pub(crate) cost: u128,
}

/// A transaction that the backend has taken. It holds its nonce until it is dropped.
pub(crate) struct Pending {
    sender: Sender,
    transaction: TxEip1559,
    /// One for each price that it was offered at.
    hashes: Vec<B256>,
}

impl Account {
    fn new(backend: Backend, key: Key, chain_id: u64) -> Self {
        Self {
            backend,
            key,
            chain_id,
            counted_at: BlockNumberOrTag::Pending,
            patience: PATIENCE,
            strangers_paid: 0,
            turn: Default::default(),
            nonces_under_way: Mutex::default(),
        }
    }
}

impl Sender {
    /// A sender that queues behind whatever else the key has pending.
    pub fn new(backend: Backend, key: Key, chain_id: u64) -> Self {
        Self(Arc::new(Account::new(backend, key, chain_id)))
    }

    /// A sender for a serving key, which nothing else uses. It replaces what an earlier run left stuck, reprices
    /// often enough to meet a deadline of `window`, and cannot be starved of gas by those whom it pays.
    pub(crate) fn exclusive(backend: Backend, key: Key, chain_id: u64, window: Duration) -> Self {
        Self(Arc::new(Account {
            counted_at: BlockNumberOrTag::Latest,
            patience: PATIENCE.min(window / 4).max(LONGEST_PAUSE),
            strangers_paid: STRANGERS_PAID,
            ..Account::new(backend, key, chain_id)
        }))
    }

    /// The key's address.
    pub fn address(&self) -> Address {
        self.0.key.address()
    }

    pub(crate) fn chain_id(&self) -> u64 {
        self.0.chain_id
    }

    /// Sends a transaction that passes its simulation, and waits until it is mined. With no `to` it deploys.
    pub async fn send(&self, to: Option<Address>, value: u128, input: Bytes) -> Result<Mined, SendError> {
        self.submit(self.prepare(to, value, input).await?).await?.mined().await
    }

    pub(crate) async fn prepare(&self, to: Option<Address>, value: u128, input: Bytes) -> Result<Prepared, SendError> {
        let (backend, value) = (&self.0.backend, U256::from(value));
        let gas = backend
            .estimate(transaction(self.address(), to, value, &input))
            .await
            .map_err(|error| self.explain(error))?;
        let (fees, spare_gas) = tokio::try_join!(backend.fees(), self.gas_for_strangers())?;
        let mut transaction = TxEip1559 {
            chain_id: self.0.chain_id,
            // The state may change before it is mined.
            gas_limit: gas.saturating_add(gas / 4 + spare_gas).min(MAX_GAS).max(gas),
            to: to.into(),
            value,
            input: input.into(),
            ..TxEip1559::default()
        };
        reprice(&mut transaction, fees);
        Ok(Prepared { transaction, cost: fees.cost(gas) })
    }

    async fn gas_for_strangers(&self) -> Result<u64, BackendError> {
        match self.0.strangers_paid {
            0 => Ok(0),
            count => Ok(count * self.0.backend.gas_costs().await?.hostile_payee()),
        }
    }

    pub(crate) async fn submit(&self, Prepared { mut transaction, .. }: Prepared) -> Result<Pending, SendError> {
        let _turn = self.0.turn.lock().await;
        // Read before the count, or a nonce that is mined in between would look free.
        let taken = self.0.nonces_under_way.lock().clone();
        transaction.nonce = first_free(self.0.backend.nonce(self.address(), self.0.counted_at).await?, &taken);
        self.0.nonces_under_way.lock().insert(transaction.nonce);
        let mut pending = Pending { sender: self.clone(), transaction, hashes: Vec::new() };

        let mut outcome = pending.offer().await;
        for _ in 0..=RAISES {
            if !outcome.as_ref().is_err_and(|error| error.says(&["underpriced", "replace"])) {
                break;
            }
            reprice(&mut pending.transaction, Fees { base: 0, tip: 0 });
            outcome = pending.offer().await;
        }
        outcome.map(|()| pending).map_err(|error| self.explain(error))
    }

    fn explain(&self, error: BackendError) -> SendError {
        match error.rejection() {
            Some(_) if error.is_unfunded() => SendError::Unfunded(self.address()),
            Some(cause) => SendError::Rejected { from: self.address(), cause: cause.to_owned() },
            None => error.into(),
        }
    }
}

impl Pending {
    /// Waits until it is mined, and raises its fees while it is not.
    pub(crate) async fn mined(mut self) -> Result<Mined, SendError> {
        let account = self.sender.0.clone();
        for _ in 0..RAISES {
            if let Some(outcome) = self.watch(account.patience).await {
                return outcome;
            }
            let count = account.backend.nonce(account.key.address(), BlockNumberOrTag::Latest).await;
            if count.is_ok_and(|count| count > self.transaction.nonce) {
                break;
            }
            let Ok(fees) = account.backend.fees().await else { continue };
            reprice(&mut self.transaction, fees);
            if let Err(error) = self.offer().await {
                tracing::debug!(%error, "could not reprice a transaction");
            }
        }
        let outcome = self.watch(account.patience).await;
        outcome.unwrap_or(Err(SendError::NotMined(self.hashes.last().copied().unwrap_or_default())))
    }

    async fn offer(&mut self) -> Result<(), BackendError> {
        let signed = self.sender.0.key.sign_transaction(self.transaction.clone());
        // Noted first, since the backend may take it and then fail to say so.
        self.hashes.push(*signed.hash());
        match self.sender.0.backend.send(&signed.encoded_2718()).await {
            Err(BackendError::Refused { message, .. }) if says_already_known(&message) => Ok(()),
            outcome => outcome,
        }
    }

    async fn watch(&self, patience: Duration) -> Option<Result<Mined, SendError>> {
        let (deadline, mut pause) = (Instant::now() + patience, SHORTEST_PAUSE);
        while Instant::now() < deadline {
            for &hash in &self.hashes {
                if let Ok(receipt) =
                    self.sender.0.backend.request::<Receipt>("eth_getTransactionReceipt", json!([hash])).await
                {
                    let mined = Mined { hash, gas_used: receipt.gas_used.to(), contract: receipt.contract_address };
                    return Some(if receipt.status.is_zero() { Err(SendError::Reverted(hash)) } else { Ok(mined) });
                }
            }
            sleep(pause).await;
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
        None
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.sender.0.nonces_under_way.lock().remove(&self.transaction.nonce);
    }
}

/// The lowest nonce, so that a gap from a reorg or a dropped transaction is filled.
fn first_free(count: u64, taken: &BTreeSet<u64>) -> u64 {
    (count..u64::MAX).find(|nonce| !taken.contains(nonce)).unwrap_or(count)
}

/// Offers the market's fees, with room for the base fee to double, and enough to replace the last offer.
fn reprice(transaction: &mut TxEip1559, market: Fees) {
    let raised = |fee: u128| fee.saturating_add(fee / 4 + 1);
    let tip = raised(transaction.max_priority_fee_per_gas).max(market.tip);
    transaction.max_priority_fee_per_gas = tip;
    transaction.max_fee_per_gas =
        raised(transaction.max_fee_per_gas).max(market.base.saturating_mul(2).saturating_add(tip));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_in_the_nonces_is_filled_first() {
        assert_eq!(first_free(5, &[].into()), 5);
        assert_eq!(first_free(5, &[4, 5, 6].into()), 7);
        assert_eq!(first_free(5, &[5, 7].into()), 6);
    }

    #[test]
    fn a_new_offer_beats_both_the_last_one_and_the_market() {
        let mut transaction = TxEip1559::default();
        let mut offer = |base, tip| {
            reprice(&mut transaction, Fees { base, tip });
            (transaction.max_fee_per_gas, transaction.max_priority_fee_per_gas)
        };
        assert_eq!(offer(100, 20), (220, 20));
        assert_eq!(offer(50, 1), (276, 26));
        assert_eq!(offer(1000, 90), (2090, 90));
    }
}
