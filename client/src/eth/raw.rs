//! Headers, blocks, receipts and transactions in the encoding that their hashes are of.

use alloy_eips::BlockId;
use alloy_primitives::{B256, Bytes};
use parp_core::internals::call::Call;

use super::places::Wanted;
use super::{Eth, RpcError, decode};

impl Eth {
    pub(super) async fn raw_header(&self, block: BlockId) -> Result<Bytes, RpcError> {
        Ok(self.state_header(Some(block)).await?.raw().clone().into())
    }

    pub(super) async fn raw_block(&self, block: BlockId) -> Result<Bytes, RpcError> {
        let header = self.state_header(Some(block)).await?;
        let [transactions, ommers, withdrawals] =
            self.reader.each(&header, [Call::Transactions, Call::Ommers, Call::Withdrawals]).await?;
        // A typed transaction is wrapped as a string.
        let wrapped = |raw: &bytes::Bytes| {
            if decode::is_legacy(raw) { raw.to_vec() } else { alloy_rlp::encode(raw) }
        };
        let transactions = list(&Vec::from_iter(transactions.list()?.iter().flat_map(wrapped)));
        let mut fields = [header.raw(), &transactions[..], &ommers.bytes()?].concat();
        if header.withdrawals_root.is_some() {
            fields.extend(list(&withdrawals.list()?.concat()));
        }
        Ok(list(&fields).into())
    }

    pub(super) async fn raw_receipts(&self, block: BlockId) -> Result<Vec<Bytes>, RpcError> {
        let receipts = self.reader.receipts(&self.state_header(Some(block)).await?).await?;
        Ok(receipts.iter().cloned().map(Bytes).collect())
    }

    /// Empty for a transaction that is in no block.
    pub(super) async fn raw_transaction(&self, hash: String) -> Result<Bytes, RpcError> {
        let hash: Option<B256> = hash.parse().ok().filter(|_| hash.starts_with("0x"));
        let hash = hash.ok_or_else(|| RpcError::params("invalid argument 0: a hash is 0x and 64 hex digits"))?;
        let included = self.find(&self.reader.latest().await?, hash, Wanted::Transaction).await?;
        Ok(included.map(|included| included.raw.into()).unwrap_or_default())
    }
}

fn list(payload: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut encoded);
    encoded.extend_from_slice(payload);
    encoded
}
