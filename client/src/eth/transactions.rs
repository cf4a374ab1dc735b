//! Single transactions and their receipts.

use alloy_consensus::Transaction as _;
use alloy_eips::BlockId;
use alloy_primitives::{B256, U64};
use alloy_rpc_types_eth::Transaction;
use parp_core::internals::call::Call;
use serde_json::value::RawValue;

use super::error::compute;
use super::places::{Included, Wanted};
use super::{Eth, RpcError, decode, json};

/// A whole list costs as much as ten of its items.
pub(super) const FEW_ITEMS: usize = 8;
/// Working through more receipts or logs than this takes too long for an async task.
pub(super) const INLINE_BYTES: usize = 256 << 10;

impl Eth {
    pub(super) async fn transaction_at(&self, block: BlockId, index: U64) -> Result<Option<Transaction>, RpcError> {
        let (Some(header), Ok(index)) = (self.header(block).await?, u32::try_from(index)) else { return Ok(None) };
        let raw = self.reader.transaction(&header, index).await?;
        Ok(raw.map(|raw| decode::transaction(&header, index as usize, &raw)).transpose()?)
    }

    pub(super) async fn transaction(&self, hash: B256) -> Result<Option<Transaction>, RpcError> {
        let head = self.reader.latest().await?;
        if let Some(Included { header, index, raw }) = self.find(&head, hash, Wanted::Transaction).await? {
            return Ok(Some(decode::transaction(&header, index as usize, &raw)?));
        }
        let Some(sent) = self.sent.lock().get(hash) else { return Ok(None) };
        let replaced = self.reader.account(&head, sent.signer()).await?.nonce > sent.nonce();
        Ok((!replaced).then(|| Transaction {
            effective_gas_price: Some(sent.max_fee_per_gas()),
            inner: sent,
            block_hash: None,
            block_number: None,
            block_timestamp: None,
            transaction_index: None,
        }))
    }

    pub(super) async fn receipt(&self, hash: B256) -> Result<Option<Box<RawValue>>, RpcError> {
        let head = self.reader.latest().await?;
        let Some(Included { header, index, raw }) = self.find(&head, hash, Wanted::Receipt).await? else {
            return Ok(None);
        };
        // The gas used and the logs' numbers depend on all the receipts before this one.
        let receipts = if (index as usize) < FEW_ITEMS {
            let facts = self.reader.facts(&header, &Vec::from_iter((0..=index).map(Call::Receipt))).await?;
            facts.into_iter().filter_map(|fact| fact.item().transpose()).collect::<Result<_, _>>()?
        } else {
            self.reader.receipts(&header).await?
        };
        let bytes: usize = receipts.iter().take(index as usize + 1).map(|receipt| receipt.len()).sum();
        let reader = self.reader.clone();
        let build =
            move || json(&decode::outcome(&receipts, index as usize)?.receipt(reader.chain(), &header, &raw)?);
        if bytes <= INLINE_BYTES { build() } else { compute(build).await? }.map(Some)
    }
}
