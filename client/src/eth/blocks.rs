//! Whole blocks, and their lists.

use std::sync::Arc;

use alloy_eips::BlockId;
use alloy_eips::eip4895::{Withdrawal, Withdrawals};
use alloy_primitives::{U64, U256};
use alloy_rlp::{EMPTY_LIST_CODE, Encodable};
use alloy_rpc_types_eth::{Block, BlockTransactions};
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::receipt::Receipt;
use serde_json::value::RawValue;

use super::error::compute;
use super::logs::LOG_JSON_BYTES;
use super::{Eth, RpcError, decode, json, json_list};
use crate::reader::ReadError;

impl Eth {
    pub(super) async fn block(&self, block: BlockId, full: Option<bool>) -> Result<Option<Box<RawValue>>, RpcError> {
        let Some(header) = self.header(block).await? else { return Ok(None) };
        let [transactions, ommers, withdrawals] =
            self.reader.each(&header, [Call::Transactions, Call::Ommers, Call::Withdrawals]).await?;
        let body =
            Body { transactions: transactions.list()?, ommers: ommers.bytes()?, withdrawals: withdrawals.list()? };
        // Recovering a block's senders takes tens of milliseconds.
        compute(move || json(&body.block(&header, full.unwrap_or_default())?).map(Some)).await?
    }

    pub(super) async fn block_receipts(&self, block: BlockId) -> Result<Box<RawValue>, RpcError> {
        let Some(header) = self.header(block).await? else { return json(&()) };
        let [transactions, receipts] = self.reader.each(&header, [Call::Transactions, Call::Receipts]).await?;
        let transactions = transactions.list()?;
        let receipts = receipts.list()?;
        let reader = self.reader.clone();
        compute(move || {
            let logs: usize =
                receipts.iter().filter_map(|raw| Receipt::parse(raw).ok()).map(|receipt| receipt.logs().count()).sum();
            let bytes =
                (logs + 2 * receipts.len()) * LOG_JSON_BYTES + 2 * receipts.iter().map(Bytes::len).sum::<usize>();
            let pairs = decode::outcomes(&receipts).zip(transactions.iter());
            json_list(pairs.map(|(outcome, raw)| outcome?.receipt(reader.chain(), &header, raw)), bytes)
        })
        .await?
    }

    pub(super) async fn transaction_count(&self, block: BlockId) -> Result<Option<U64>, RpcError> {
        let Some(header) = self.header(block).await? else { return Ok(None) };
        Ok(Some(U64::from(self.reader.transactions(&header).await?.len())))
    }

    pub(super) async fn ommer_count(&self, block: BlockId) -> Result<Option<U64>, RpcError> {
        Ok(self.ommers(block).await?.map(|ommers| U64::from(ommers.len())))
    }

    pub(super) async fn ommer(&self, block: BlockId, index: U64) -> Result<Option<Block>, RpcError> {
        let ommers = self.ommers(block).await?.unwrap_or_default();
        let Some(ommer) = ommers.get(index.saturating_to::<usize>()) else { return Ok(None) };
        let empty = Body { ommers: Bytes::from_static(&[EMPTY_LIST_CODE]), ..Body::default() };
        Ok(Some(Block { transactions: BlockTransactions::Uncle, ..empty.block(ommer, false)? }))
    }

    async fn ommers(&self, block: BlockId) -> Result<Option<Vec<Header>>, RpcError> {
        let Some(header) = self.header(block).await? else { return Ok(None) };
        Ok(Some(decode::ommers(&self.reader.ommers(&header).await?)?))
    }
}

#[derive(Default)]
struct Body {
    transactions: Arc<[Bytes]>,
    ommers: Bytes,
    withdrawals: Arc<[Bytes]>,
}

impl Body {
    fn block(&self, header: &Header, full: bool) -> Result<Block, ReadError> {
        let transactions = if full {
            let each = self.transactions.iter().enumerate().map(|(index, raw)| decode::transaction(header, index, raw));
            BlockTransactions::Full(each.collect::<Result<_, _>>()?)
        } else {
            BlockTransactions::Hashes(self.transactions.iter().map(|raw| decode::hash(raw)).collect())
        };
        let withdrawals: Result<Vec<Withdrawal>, _> = self.withdrawals.iter().map(alloy_rlp::decode_exact).collect();
        let withdrawals = withdrawals.map_err(|_| ReadError::Unreadable("a withdrawal"))?;
        Ok(Block {
            header: decode::header(header).with_size(Some(U256::from(self.size(header)))),
            uncles: decode::ommers(&self.ommers)?.iter().map(Header::hash).collect(),
            transactions,
            withdrawals: header.withdrawals_root.map(|_| Withdrawals::new(withdrawals)),
        })
    }

    /// The length of the block's RLP, in which a typed transaction is wrapped as a string.
    fn size(&self, header: &Header) -> usize {
        let list = |payload_length| alloy_rlp::Header { list: true, payload_length }.length_with_payload();
        let transactions =
            self.transactions.iter().map(|raw| if decode::is_legacy(raw) { raw.len() } else { raw[..].length() });
        let withdrawals = header.withdrawals_root.map_or(0, |_| list(self.withdrawals.iter().map(Bytes::len).sum()));
        list(header.raw().len() + list(transactions.sum()) + self.ommers.len() + withdrawals)
    }
}
