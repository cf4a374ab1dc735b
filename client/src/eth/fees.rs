//! Fees, from proven headers, transactions and receipts.

use std::num::NonZeroUsize;

use alloy_consensus::{EMPTY_ROOT_HASH, Transaction as _};
use alloy_eips::BlockNumberOrTag;
use alloy_eips::eip1559::BaseFeeParams;
use alloy_eips::merge::SLOT_DURATION_SECS;
use alloy_primitives::{B256, U64, U128};
use alloy_rpc_types_eth::FeeHistory;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use lru::LruCache;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::units::GWEI;

use super::error::at_most;
use super::logs::PARALLEL_BLOCKS;
use super::{Eth, RpcError, decode};
use crate::reader::ReadError;

/// The suggested tip comes from the newest few blocks with transactions, among this many.
const TIP_WINDOW: u64 = 20;
const TIP_BLOCKS: usize = 3;
/// Somewhat below the median, which bots that bid for a place in the block push up.
const TIP_PERCENTILE: usize = 40;
/// For a chain that has been idle.
const DEFAULT_TIP: u128 = GWEI;
/// As on geth: a few odd blocks must not make a wallet burn its funds.
const MAX_TIP: u128 = 500 * GWEI;
/// Blocks in a fee history, as on geth. A longer one is cut short, as the specification allows.
const MAX_HISTORY: u64 = 1024;
const MAX_PERCENTILES: usize = 100;
const REMEMBERED_BLOCKS: NonZeroUsize = NonZeroUsize::new(2 * TIP_BLOCKS).unwrap();

/// The tips in recent blocks, whose transactions may be too large to stay in the cache.
pub(super) struct Tips(LruCache<B256, Vec<u128>>);

impl Default for Tips {
    fn default() -> Self {
        Self(LruCache::new(REMEMBERED_BLOCKS))
    }
}

impl Eth {
    pub(super) async fn gas_price(&self) -> Result<U128, RpcError> {
        let head = self.reader.latest().await?;
        let price = next_base_fee(&head) + self.suggested_tip(&head).await?;
        // Wallets estimate gas at this price, and that runs under the head's base fee.
        Ok(U128::from(price.max(head.base_fee_per_gas.unwrap_or_default().into())))
    }

    pub(super) async fn priority_fee(&self) -> Result<U128, RpcError> {
        Ok(U128::from(self.suggested_tip(&self.reader.latest().await?).await?))
    }

    pub(super) async fn base_fee(&self) -> Result<Option<U64>, RpcError> {
        Ok(self.reader.latest().await?.next_block_base_fee(BaseFeeParams::ethereum()).map(U64::from))
    }

    pub(super) async fn blob_base_fee(&self) -> Result<Option<U128>, RpcError> {
        Ok(self.next_blob_fee(&self.reader.latest().await?).map(U128::from))
    }

    pub(super) async fn fee_history(
        &self,
        count: U64,
        newest: BlockNumberOrTag,
        percentiles: Option<Vec<f64>>,
    ) -> Result<FeeHistory, RpcError> {
        let percentiles = percentiles.unwrap_or_default();
        at_most(percentiles.len(), MAX_PERCENTILES, "reward percentiles")?;
        if !percentiles.is_sorted() || !percentiles.iter().all(|percentile| (0.0..=100.0).contains(percentile)) {
            return Err(RpcError::params("invalid reward percentile: they must rise from 0 to 100"));
        }
        let head = self.reader.latest().await?;
        let newest = self.number(&head, newest)?;
        if newest > head.number {
            return Err(RpcError::params(format_args!(
                "request beyond head block: requested {newest}, head {}",
                head.number
            )));
        }
        let count = count.to::<u64>().min(MAX_HISTORY);
        if count == 0 {
            return Ok(FeeHistory::default());
        }

        // The fees run one block further than the rest, and past the head they are computed.
        let oldest = newest.saturating_sub(count - 1);
        let mut headers = self.reader.range(&head, oldest..=newest + 1).await?;
        let chain = self.reader.chain();
        let mut history = FeeHistory { oldest_block: oldest, ..FeeHistory::default() };
        for header in &headers {
            history.base_fee_per_gas.push(header.base_fee_per_gas.unwrap_or_default().into());
            history.base_fee_per_blob_gas.push(decode::blob_fee(chain, header).unwrap_or_default());
        }
        if newest == head.number {
            history.base_fee_per_gas.push(next_base_fee(&head));
            history.base_fee_per_blob_gas.push(self.next_blob_fee(&head).unwrap_or_default());
        } else {
            headers.pop();
        }
        for header in &headers {
            let blob_limit =
                chain.rules(header.number, header.timestamp).blobs.map(|blobs| blobs.max_blob_gas_per_block());
            history.gas_used_ratio.push(ratio(header.gas_used, header.gas_limit));
            history.blob_gas_used_ratio.push(ratio(header.blob_gas_used.unwrap_or(0), blob_limit.unwrap_or(0)));
        }
        if !percentiles.is_empty() {
            let rewards = stream::iter(headers).map(|header| self.rewards(header, &percentiles));
            history.reward = Some(rewards.buffered(PARALLEL_BLOCKS).try_collect().await?);
        }
        Ok(history)
    }

    /// The tips at these percentiles of a block's gas. As on geth that is the header's figure, which from Amsterdam on
    /// is the larger of execution and new state, and not the sum of the receipts.
    async fn rewards(&self, header: Header, percentiles: &[f64]) -> Result<Vec<u128>, ReadError> {
        let [transactions, receipts] = self.reader.each(&header, [Call::Transactions, Call::Receipts]).await?;
        let transactions = transactions.list()?;
        let receipts = receipts.list()?;
        let each = transactions.iter().zip(decode::outcomes(&receipts));
        let each = each.map(|(raw, outcome)| Ok((tip(&header, raw)?, outcome?.gas_used)));
        let mut tips = each.collect::<Result<Vec<_>, ReadError>>()?;
        tips.sort_unstable();
        let at = |percentile: &f64| {
            let threshold = (header.gas_used as f64 * percentile / 100.0) as u64;
            let mut gas = 0;
            let reached = tips.iter().find(|(_, gas_used)| {
                gas += gas_used;
                gas >= threshold
            });
            reached.or(tips.last()).map_or(0, |(tip, _)| *tip)
        };
        Ok(percentiles.iter().map(at).collect())
    }

    async fn suggested_tip(&self, head: &Header) -> Result<u128, ReadError> {
        let recent = self.reader.range(head, head.number.saturating_sub(TIP_WINDOW - 1)..=head.number).await?;
        let busy: Vec<_> =
            recent.iter().rev().filter(|header| header.transactions_root != EMPTY_ROOT_HASH).take(TIP_BLOCKS).collect();
        let mut tips = try_join_all(busy.into_iter().map(|header| self.tips_in(header))).await?.concat();
        tips.sort_unstable();
        Ok(tips.get(tips.len() * TIP_PERCENTILE / 100).map_or(DEFAULT_TIP, |tip| MAX_TIP.min(*tip)))
    }

    async fn tips_in(&self, header: &Header) -> Result<Vec<u128>, ReadError> {
        if let Some(tips) = self.tips.lock().0.get(&header.hash()) {
            return Ok(tips.clone());
        }
        let list = self.reader.transactions(header).await?;
        // A suggestion can do without a transaction of an unknown type, and one with no tip paid in another way.
        let tips = Vec::from_iter(list.iter().filter_map(|raw| tip(header, raw).ok()).filter(|tip| *tip > 0));
        self.tips.lock().0.put(header.hash(), tips.clone());
        Ok(tips)
    }

    fn next_blob_fee(&self, head: &Header) -> Option<u128> {
        let rules = self.reader.chain().rules(head.number + 1, head.timestamp.saturating_add(SLOT_DURATION_SECS));
        head.next_block_blob_fee(rules.blobs?)
    }
}

fn next_base_fee(head: &Header) -> u128 {
    head.next_block_base_fee(BaseFeeParams::ethereum()).unwrap_or_default().into()
}

fn tip(header: &Header, raw: &[u8]) -> Result<u128, ReadError> {
    Ok(decode::envelope(raw)?.effective_tip_per_gas(header.base_fee_per_gas.unwrap_or_default()).unwrap_or_default())
}

fn ratio(used: u64, limit: u64) -> f64 {
    if limit == 0 { 0.0 } else { used as f64 / limit as f64 }
}
