//! Holds the newest blocks in memory, since most requests for a receipt, a block or logs are about those.

use std::num::NonZeroUsize;

use alloy_primitives::{B256, keccak256};
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Location};
use parp_core::internals::refusal::Refusal;
use parp_core::internals::ring;

use super::{Prover, targets};

/// Or as many as the cache of lists has room for, which on mainnet is about a hundred.
pub(crate) const RECENT_BLOCKS: u64 = 256;
/// About 7 MB.
const PLACES: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// By a transaction's hash: its block's hash, and its place.
pub(super) struct Places(Mutex<LruCache<B256, (B256, Location)>>);

impl Default for Places {
    fn default() -> Self {
        Self(LruCache::sparse(PLACES).into())
    }
}

impl Prover {
    /// Fetches a block's lists before anyone asks, and notes where its transactions are.
    pub(crate) async fn hold_block(&self, header: &Header) -> Result<(), Refusal> {
        self.list(header, &Call::Receipts).await?;
        let transactions = self.list(header, &Call::Transactions).await?;
        let hashes = transactions.work(|all| Vec::from_iter(all.iter().map(keccak256))).await?;
        for (index, hash) in (0..).zip(hashes) {
            self.places.0.lock().put(hash, (header.hash(), Location { number: header.number, index }));
        }
        if header.withdrawals_root.is_some() {
            self.list(header, &Call::Withdrawals).await?;
        }
        Ok(())
    }

    /// Fetches the proofs that lead from `head` to each recent block. From one head to the next, one path changes.
    pub(crate) async fn hold_ring(&self, head: &Header) -> Result<(), Refusal> {
        let calls = Vec::from_iter((head.number.saturating_sub(RECENT_BLOCKS)..head.number).map(ring::hash_of));
        self.prove_familiar(head, &targets(&calls)).await.map(drop)
    }

    /// Where a transaction is, if that is known for the chain that ends at `pinned`.
    pub(super) fn held_place(&self, pinned: &Header, transaction: B256) -> Option<Location> {
        let (block, place) = *self.places.0.lock().get(&transaction)?;
        (self.held_ancestor(pinned, place.number)?.hash() == block).then_some(place)
    }

    pub(super) fn held_ancestor(&self, pinned: &Header, number: u64) -> Option<Header> {
        let distance = pinned.number.checked_sub(number).filter(|distance| *distance <= RECENT_BLOCKS)?;
        self.cache.ancestry(pinned.hash(), distance as u32 + 1).into_iter().nth(distance as usize)
    }
}
