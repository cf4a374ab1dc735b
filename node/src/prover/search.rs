//! Answers a search for logs from the index.

use std::sync::atomic::Ordering;

use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::response::Claim;
use parp_core::internals::search::{Listed, Search};

use super::Prover;
use crate::index::{IndexError, LogIndex, Place};

/// Blocks that one search may find missing, and index itself. Each takes its receipts.
const MAX_MISSING: usize = 16;

impl From<IndexError> for Refusal {
    fn from(error: IndexError) -> Self {
        Reason::Unavailable.because(error)
    }
}

impl Prover {
    pub(super) async fn search(&self, pinned: &Header, search: &Search) -> Result<Claim, Refusal> {
        let index = self.index.as_deref().ok_or_else(|| Reason::Pruned.because("the node keeps no index of logs"))?;
        let oldest = pinned.number.checked_sub(u64::from(search.blocks).saturating_sub(1));
        let oldest = oldest.ok_or_else(|| Reason::Rejected.because("the search begins before block 0"))?;
        let probe = index.probe(&search.filter);
        let mut blocks = Vec::with_capacity(search.blocks as usize);
        let mut next = Some(Place::of(pinned));
        let mut tried = Vec::new();
        while let Some(from) = next {
            let walk = index.walk(from, oldest, Some(probe.clone())).await?;
            blocks.extend(walk.blocks);
            next = walk.next;
            let Some(missing) = next.filter(|_| walk.is_missing) else { continue };
            let header = self.header(missing.hash).await?;
            if tried.last() == Some(&missing) {
                // A block in any doubt is marked.
                blocks.push(Listed { hash: missing.hash, is_marked: true });
                next = Place::before(&header).filter(|parent| parent.number >= oldest);
            } else if tried.len() < MAX_MISSING {
                tried.push(missing);
                let _ = self.index_block(index, header, true).await;
            } else {
                index.has_gap.store(true, Ordering::Relaxed);
                return Err(Reason::Overloaded.because(format_args!("the index lacks block {}", missing.number)));
            }
        }
        Ok(Claim::of_list(Listed::encode_all(blocks.into_iter().rev())))
    }

    /// Adds a block to the index. The receipts stay in memory if they are `likely_wanted`.
    pub(crate) async fn index_block(
        &self,
        index: &LogIndex,
        header: Header,
        likely_wanted: bool,
    ) -> Result<(), Refusal> {
        let receipts = if likely_wanted {
            self.list(&header, &Call::Receipts).await?
        } else {
            self.fetch_list(&header, &Call::Receipts).await?
        };
        Ok(index.add(header, receipts.items.clone()).await?)
    }
}
