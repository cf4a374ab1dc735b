//! Finds a transaction, and proves in the same answer all that a client needs for its receipt.

use parp_core::header::Header;
use parp_core::internals::call::{Call, Find, Location};
use parp_core::internals::refusal::Refusal;
use parp_core::internals::response::{Claim, Subclaim};
use parp_core::internals::ring::RING_BLOCKS;

use super::Prover;

/// Up to here the headers in between are smaller than a proof of the block's hash.
const NEAR_BLOCKS: u64 = 8;
/// More than a busy block's. A client buys larger receipts once, for all its searches that are under way.
const RECEIPTS_BYTES: usize = 512 << 10;

impl Prover {
    pub(super) async fn find(&self, pinned: &Header, find: &Find) -> Result<Claim, Refusal> {
        let held = self.held_place(pinned, find.hash);
        let Some(place) = (if held.is_some() { held } else { self.backend.locate(find.hash).await? }) else {
            return Ok(Claim::default());
        };
        // The place alone is of use, since another node may have what this one cannot prove.
        let support = if place.number <= pinned.number { self.support(pinned, place, find).await.ok() } else { None };
        Ok(Claim { value: place.encode(), ..support.unwrap_or_default() })
    }

    async fn support(&self, pinned: &Header, place: Location, find: &Find) -> Result<Claim, Refusal> {
        let (header, mut claim) = self.block_with_lineage(pinned, place.number).await?;
        let transaction = Call::Transaction(place.index);
        let wants_receipts = find.wants_receipts && !find.known_receipts.contains(&header.hash());
        let receipts = async {
            let list = if wants_receipts { self.list(&header, &Call::Receipts).await.ok()? } else { return None };
            (list.bytes() <= RECEIPTS_BYTES).then(|| (Call::Receipts, Claim::of_list(list.items.clone())))
        };
        let (item, receipts) = tokio::join!(self.item(&header, &transaction), receipts);
        let parts = std::iter::once((transaction, item?)).chain(receipts);
        claim.subclaims.extend(parts.map(|(call, claim)| Subclaim { header: header.clone(), call, claim }));
        Ok(claim)
    }

    /// The block with this number, and the way to it from `pinned` if that is short.
    async fn block_with_lineage(&self, pinned: &Header, number: u64) -> Result<(Header, Claim), Refusal> {
        let distance = pinned.number - number;
        let mut claim = Claim::default();
        if distance <= NEAR_BLOCKS {
            let mut header = pinned.clone();
            for _ in 0..distance {
                header = self.header(header.parent_hash).await?;
                claim.items.push(header.raw().clone());
            }
            return Ok((header, claim));
        }
        if distance <= RING_BLOCKS
            && let Ok(header) = self.hop(pinned, number, &mut claim).await
        {
            return Ok((header, claim));
        }
        match self.held_ancestor(pinned, number) {
            Some(header) => Ok((header, claim)),
            None => Ok((self.backend.header_at(number.into()).await?, claim)),
        }
    }
}
