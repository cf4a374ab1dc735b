//! What an account has sent beyond a block: in the backend's newer blocks, and in its pool.

use std::ops::Range;

use alloy_consensus::transaction::SignerRecoverable;
use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::{BlockNumberOrTag, Decodable2718};
use alloy_primitives::Address;
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_PENDING_TRANSACTIONS;
use parp_core::internals::refusal::Refusal;
use parp_core::internals::response::Claim;

use super::{Prover, lacking};

/// A client's head is two blocks behind at most, while all is well.
const NEWER_BLOCKS: usize = 8;
/// Eight of the largest transactions that a pool takes.
const MAX_BYTES: usize = 1 << 20;

impl Prover {
    pub(super) async fn pending(&self, pinned: &Header, sender: Address) -> Result<Claim, Refusal> {
        let backend = &self.backend;
        let pooled = backend.nonce(sender, BlockNumberOrTag::Pending).await?;
        // Asked after the pool, so that what is mined meanwhile is found in a block.
        let nonces =
            tokio::try_join!(backend.nonce(sender, pinned.hash()), backend.nonce(sender, BlockNumberOrTag::Latest));
        let (known, mined) = nonces.map_err(lacking)?;
        let mut sent = if mined > known { self.mined_after(pinned, sender, known..mined).await? } else { Vec::new() };
        if pooled > mined {
            // Without them the client still learns which of its own are there.
            sent.extend(sent_by(&backend.pooled(sender).await.unwrap_or_default(), sender, &(mined..pooled)));
        }
        sent.sort_unstable();
        let mut bytes = 0;
        let lowest = sent.into_iter().map(|(_, raw)| raw).take(MAX_PENDING_TRANSACTIONS).take_while(|raw| {
            bytes += raw.len();
            bytes <= MAX_BYTES
        });
        Ok(Claim { value: pooled.max(mined).to_be_bytes().to_vec().into(), ..Claim::of_list(lowest.collect()) })
    }

    async fn mined_after(
        &self,
        pinned: &Header,
        sender: Address,
        nonces: Range<u64>,
    ) -> Result<Vec<(u64, Bytes)>, Refusal> {
        let mut sent = Vec::new();
        let mut block = self.backend.head().await?;
        for _ in 0..NEWER_BLOCKS {
            if block.number <= pinned.number {
                break;
            }
            let nonces = nonces.clone();
            let list = self.list(&block, &Call::Transactions).await?;
            sent.extend(list.work(move |items| sent_by(items, sender, &nonces)).await?);
            block = self.header(block.parent_hash).await?;
        }
        Ok(sent)
    }
}

/// Each with its nonce.
fn sent_by(transactions: &[Bytes], sender: Address, nonces: &Range<u64>) -> Vec<(u64, Bytes)> {
    let own = |raw: &Bytes| {
        let transaction = TxEnvelope::decode_2718_exact(raw).ok()?;
        let is_own = nonces.contains(&transaction.nonce()) && transaction.recover_signer().ok()? == sender;
        is_own.then(|| (transaction.nonce(), raw.clone()))
    };
    transactions.iter().filter_map(own).collect()
}
