//! Sends one key's transactions: simulated first, each with a nonce of its own, and repriced while they are stuck.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use alloy_consensus::TxEip1559;
use alloy_eips::{BlockNumberOrTag, Encodable2718};
use alloy_primitives::{Address, B256, U64, U256};
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::internals::fees::{self, Bid, HELD_BACK, LastBid, Market};
use parp_core::key::Key;
use parp_core::units::format_wei;
use parp_net::Backoff;
use serde::Deserialize;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::backend::transaction;
use crate::{Backend, BackendError, SendError};

/// EIP-7825's cap, which the margin on an estimate must not cross. From Amsterdam on an estimate itself may, but a
/// payee could spend what is above the cap on new state.
pub(crate) const MAX_GAS: u64 = 1 << 24;
/// Bids that are tried in a row, while the backend asks for a higher or a lower one.
const MAX_BIDS: usize = 12;
/// A pool can drop a transaction without a word, so it is sent again this often.
const RESEND_INTERVAL: Duration = Duration::from_secs(24);
/// How long a receipt may come after its block, while the backend indexes.
const RECEIPT_PATIENCE: Duration = Duration::from_secs(24);
/// How long the backend may fail before a transaction is no longer waited for.
const BACKEND_PATIENCE: Duration = Duration::from_secs(240);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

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
    turn: tokio::sync::Mutex<()>,
    /// For each nonce under way, the wei that a pool wants to see in the balance.
    under_way: Mutex<BTreeMap<u64, u128>>,
}

/// A transaction that has passed its simulation.
pub(crate) struct Prepared {
    transaction: TxEip1559,
    /// What the simulation used.
    pub(crate) gas: u64,
    pub(crate) market: Market,
}

/// A transaction that the backend has taken. It holds its nonce until it is dropped.
pub(crate) struct Pending {
    account: Arc<Account>,
    transaction: TxEip1559,
    /// The most that a unit of gas is worth to it.
    max_price: u128,
    bid: Option<Bid>,
    sent_at: Instant,
    /// One for each bid that it was sent with.
    hashes: Vec<B256>,
}

impl Sender {
    /// A sender that queues behind whatever else the key has pending.
    pub fn new(backend: Backend, key: Key, chain_id: u64) -> Self {
        Self::counting_at(BlockNumberOrTag::Pending, backend, key, chain_id)
    }

    /// A sender for a serving key, which nothing else uses. It replaces what an earlier run left stuck.
    pub(crate) fn exclusive(backend: Backend, key: Key, chain_id: u64) -> Self {
        Self::counting_at(BlockNumberOrTag::Latest, backend, key, chain_id)
    }

    fn counting_at(counted_at: BlockNumberOrTag, backend: Backend, key: Key, chain_id: u64) -> Self {
        Self(Arc::new(Account {
            backend,
            key,
            chain_id,
            counted_at,
            turn: Default::default(),
            under_way: Mutex::default(),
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
        self.submit(self.prepare(to, value, input, 0).await?, u128::MAX).await?.mined().await
    }

    /// `spare_gas` is what hostile payees could use beyond the simulation.
    pub(crate) async fn prepare(
        &self,
        to: Option<Address>,
        value: u128,
        input: Bytes,
        spare_gas: u64,
    ) -> Result<Prepared, SendError> {
        let value = U256::from(value);
        let estimate = self.0.backend.estimate(transaction(self.address(), to, value, &input)).await;
        let gas = estimate.map_err(|error| self.0.explain(error))?;
        let transaction = TxEip1559 {
            chain_id: self.0.chain_id,
            // The state may change before it is mined.
            gas_limit: gas.saturating_add(gas / 4 + spare_gas).min(MAX_GAS).max(gas),
            to: to.into(),
            value,
            input: input.into(),
            ..TxEip1559::default()
        };
        Ok(Prepared { transaction, gas, market: self.0.backend.market().await? })
    }

    /// Sends it for no more than `max_price` a unit of gas, unless it comes to hold up another transaction.
    pub(crate) async fn submit(&self, prepared: Prepared, max_price: u128) -> Result<Pending, SendError> {
        let Prepared { mut transaction, gas, market } = prepared;
        if market.price() > max_price {
            return Err(SendError::TooDear(market.cost(gas)));
        }
        let _turn = self.0.turn.lock().await;
        let (nonce, count) = self.0.first_free_nonce().await?;
        transaction.nonce = nonce;
        self.0.under_way.lock().insert(nonce, 0);
        let account = self.0.clone();
        let mut pending =
            Pending { account, transaction, max_price, bid: None, sent_at: Instant::now(), hashes: Vec::new() };
        pending.place(market, count).await.map(|()| pending)
    }
}

impl Account {
    /// Also gives the count of nonces that are used.
    async fn first_free_nonce(&self) -> Result<(u64, u64), BackendError> {
        // Read before the count, or a nonce that is mined in between would look free.
        let taken = self.under_way.lock().clone();
        let count = self.backend.nonce(self.key.address(), self.counted_at).await?;
        Ok((first_free(count, &taken), count))
    }

    fn explain(&self, error: BackendError) -> SendError {
        match error.rejection() {
            Some(_) if error.is_unfunded() => SendError::Unfunded(self.key.address()),
            Some(cause) => SendError::Rejected { from: self.key.address(), cause: cause.to_owned() },
            None => error.into(),
        }
    }
}

impl Pending {
    /// Waits until it is mined, and bids again as blocks pass it over.
    pub(crate) async fn mined(mut self) -> Result<Mined, SendError> {
        let mut pauses = Backoff::new(Duration::from_millis(10), LONGEST_PAUSE);
        let mut heard_at = Instant::now();
        let mut nonce_used_at = None;
        let mut was_priced_out = false;
        loop {
            if let Some(outcome) = self.receipt().await {
                return outcome;
            }
            let pause = pauses.advance();
            sleep(pause).await;
            if 2 * pause < LONGEST_PAUSE {
                continue;
            }
            let not_mined = SendError::NotMined(self.hashes.last().copied().unwrap_or_default());
            match self.review().await {
                Err(error) if heard_at.elapsed() > BACKEND_PATIENCE => return Err(error.into()),
                Err(_) => continue,
                Ok(Progress::BehindGap) => return Err(not_mined),
                Ok(Progress::NonceUsed)
                    if nonce_used_at.get_or_insert_with(Instant::now).elapsed() > RECEIPT_PATIENCE =>
                {
                    return Err(not_mined);
                }
                Ok(Progress::PricedOut { base_fee }) if !std::mem::replace(&mut was_priced_out, true) => {
                    let base_fee = format_wei(base_fee);
                    tracing::warn!(%base_fee, "a transaction offers all that it can, and waits for fees to fall");
                }
                Ok(_) => {}
            }
            heard_at = Instant::now();
        }
    }

    async fn review(&mut self) -> Result<Progress, BackendError> {
        let account = self.account.clone();
        let mined = account.backend.nonce(account.key.address(), BlockNumberOrTag::Latest);
        let (count, market) = tokio::try_join!(mined, account.backend.market())?;
        if count > self.transaction.nonce {
            return Ok(Progress::NonceUsed);
        }
        if count < self.transaction.nonce && account.first_free_nonce().await?.0 < self.transaction.nonce {
            return Ok(Progress::BehindGap);
        }
        if let Err(error) = self.place(market, count).await {
            tracing::debug!(%error, "could not bid again");
        }
        let is_priced_out = self.bid.is_some_and(|bid| bid.max_fee < market.base_fee);
        Ok(if is_priced_out { Progress::PricedOut { base_fee: market.base_fee } } else { Progress::Waiting })
    }

    /// Gets the bid that the market calls for into the pool. Nonces below `count` are used.
    async fn place(&mut self, market: Market, count: u64) -> Result<(), SendError> {
        let mut ceiling = self.ceiling(count).await?;
        let mut last = self.bid.map_or(LastBid::None, LastBid::Pending);
        let mut refusal = SendError::Unfunded(self.account.key.address());
        for _ in 0..MAX_BIDS {
            let Some(bid) = fees::bid(market, last, ceiling).filter(|bid| last != LastBid::Underpriced(*bid)) else {
                break;
            };
            if self.bid == Some(bid) && self.sent_at.elapsed() < RESEND_INTERVAL {
                return Ok(());
            }
            let Err(error) = self.send(bid).await else { return Ok(()) };
            refusal = self.account.explain(error.clone());
            if error.wants_higher_bid() {
                last = LastBid::Underpriced(bid);
            } else if error.wants_lower_bid() && bid.max_fee > market.base_fee {
                ceiling = market.base_fee.midpoint(bid.max_fee);
            } else {
                break;
            }
        }
        // The backend keeps what it has held back, and offers it to its pool again.
        let is_held_back = matches!(&refusal, SendError::Rejected { cause, .. } if cause == HELD_BACK);
        if is_held_back { Ok(()) } else { Err(refusal) }
    }

    /// The most that it can offer for a unit of gas. A pool sums what all of a sender's transactions may cost.
    async fn ceiling(&self, count: u64) -> Result<u128, BackendError> {
        let balance = self.account.backend.balance(self.account.key.address()).await?;
        let under_way = self.account.under_way.lock();
        let others = || under_way.range(count..).filter(|(nonce, _)| **nonce != self.transaction.nonce);
        let reserved =
            others().fold(self.transaction.value.saturating_to(), |sum: u128, (_, wei)| sum.saturating_add(*wei));
        let affordable = balance.saturating_sub(reserved) / u128::from(self.transaction.gas_limit.max(1));
        let holds_up_others = others().any(|(nonce, _)| *nonce > self.transaction.nonce);
        Ok(if holds_up_others { affordable } else { affordable.min(self.max_price) })
    }

    async fn send(&mut self, bid: Bid) -> Result<(), BackendError> {
        let fields =
            TxEip1559 { max_fee_per_gas: bid.max_fee, max_priority_fee_per_gas: bid.tip, ..self.transaction.clone() };
        let reserved = bid.max_fee.saturating_mul(fields.gas_limit.into()).saturating_add(fields.value.saturating_to());
        let signed = self.account.key.sign_transaction(fields);
        // Noted first, since the backend may take it and then fail to say so.
        let is_new = !self.hashes.contains(signed.hash());
        self.hashes.extend(is_new.then(|| *signed.hash()));
        let outcome = self.account.backend.send_to_pool(&signed.encoded_2718()).await;
        match &outcome {
            Err(BackendError::Refused { message, .. }) if message != HELD_BACK => {
                self.hashes.truncate(self.hashes.len() - usize::from(is_new));
            }
            _ => {
                self.bid = Some(bid);
                self.sent_at = Instant::now();
                self.account.under_way.lock().insert(self.transaction.nonce, reserved);
            }
        }
        outcome
    }

    async fn receipt(&self) -> Option<Result<Mined, SendError>> {
        for &hash in self.hashes.iter().rev() {
            if let Ok(receipt) =
                self.account.backend.request::<Receipt>("eth_getTransactionReceipt", json!([hash])).await
            {
                let mined = Mined { hash, gas_used: receipt.gas_used.to(), contract: receipt.contract_address };
                return Some(if receipt.status.is_zero() { Err(SendError::Reverted(hash)) } else { Ok(mined) });
            }
        }
        None
    }
}

/// Where a transaction stands that has no receipt.
enum Progress {
    Waiting,
    PricedOut {
        base_fee: u128,
    },
    NonceUsed,
    /// An earlier nonce was reorganised away or dropped.
    BehindGap,
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.account.under_way.lock().remove(&self.transaction.nonce);
    }
}

/// The lowest nonce, so that a gap from a reorg or a dropped transaction is filled.
fn first_free(count: u64, taken: &BTreeMap<u64, u128>) -> u64 {
    (count..u64::MAX).find(|nonce| !taken.contains_key(nonce)).unwrap_or(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_in_the_nonces_is_filled_first() {
        let after = |taken: &[u64]| first_free(5, &taken.iter().map(|nonce| (*nonce, 0)).collect());
        assert_eq!([after(&[]), after(&[4, 5, 6]), after(&[5, 7])], [5, 7, 6]);
    }
}
