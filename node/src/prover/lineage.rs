//! Proves that an old block is of the chain: by hops through the EIP-2935 ring, or by the network file's root.

use std::time::Duration;

use alloy_primitives::{B256, U256};
use parp_core::header::Header;
use parp_core::internals::history::HistoryRoot;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::response::{Claim, Subclaim};
use parp_core::internals::ring::{self, RING_BLOCKS};
use tokio::time::timeout;

use super::{Prover, lacking, shown, targets};

/// After this the answer has the hops so far. A ring whose hashes are not stored takes seconds.
const HOPS_TIME: Duration = Duration::from_secs(4);

impl Prover {
    /// As much of the way from `pinned` back to block `number` as this many hops cover.
    pub(super) async fn ancestors(&self, pinned: &Header, number: u64, hops: u32) -> Result<Claim, Refusal> {
        let history = self.history().ok();
        let mut claim = Claim::default();
        let mut at = pinned.clone();
        let hopping = async {
            while at.number > number && claim.subclaims.len() < hops as usize {
                let reach = at.number.saturating_sub(RING_BLOCKS);
                let record = history.and_then(|history| history.records_in(reach..at.number)).map(|ends| *ends.start());
                let next = if number >= reach { number } else { record.unwrap_or(reach) };
                at = self.hop(&at, next, &mut claim).await?;
            }
            Ok::<_, Refusal>(())
        };
        let outcome = timeout(HOPS_TIME, hopping).await.unwrap_or_else(|_| Err(Reason::Overloaded.into()));
        let next_record = history.and_then(|history| history.records_in(number.saturating_add(1)..at.number));
        claim.value = next_record.map(|ends| ends.end().to_be_bytes().to_vec().into()).unwrap_or_default();
        if claim == Claim::default() { outcome.map(|()| claim) } else { Ok(claim) }
    }

    /// Adds to `lineage` the hop from one block to an earlier one in its ring, and gives the header of that.
    pub(super) async fn hop(&self, from: &Header, number: u64, lineage: &mut Claim) -> Result<Header, Refusal> {
        let call = ring::hash_of(number);
        let claim = match self.prove(from, &targets(std::slice::from_ref(&call))).await {
            Ok(nodes) => shown(from, &call, &nodes)?,
            Err(refusal) => self.history()?.recorded_hash(&self.backend, from, number).await?.ok_or(refusal)?,
        };
        // The slot is empty before the contract began to remember.
        let hash: U256 = alloy_rlp::decode_exact(&claim.value).map_err(|_| Reason::Pruned)?;
        let header = self.header(B256::from(hash)).await?;
        if header.number != number {
            return Err(Reason::Pruned.into());
        }
        lineage.items.push(header.raw().clone());
        lineage.subclaims.push(Subclaim { header: from.clone(), call, claim });
        Ok(header)
    }

    pub(super) async fn historic(&self, number: u64, root: &HistoryRoot) -> Result<Claim, Refusal> {
        if number >= root.blocks {
            return Err(Reason::Rejected.because("the root does not cover the block"));
        }
        let path = self.history()?.path(&self.backend, root, number).await?;
        let header = self.backend.header_at(number.into()).await.map_err(lacking)?;
        Ok(Claim { value: path.iter().flat_map(|hash| hash.0).collect(), ..Claim::of_list(vec![header.raw().clone()]) })
    }
}
