//! What a node keeps so that it can prove old blocks without their state.
//!
//! Nothing here is trusted: a claim that is built from it passes the client's check before it is signed.

mod keeper;
mod store;
mod survey;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use alloy_primitives::B256;
use futures::future::try_join_all;
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::history::{GROUP_BLOCKS, HistoryRoot, HistoryTree};
use parp_core::internals::limits::{MAX_GROUP_ROOTS, MAX_RING_RECORDS};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::response::Claim;
use parp_core::internals::ring::{RING_BLOCKS, RingRecord};
use parp_host::{Database, StoreError};

pub(crate) use self::keeper::Keeper;
pub(crate) use self::survey::{finalized_blocks, survey};
use crate::{Backend, BackendError};

/// 2 MB.
const FETCHED_GROUPS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// 4 MB. Most hops lead from one record to another, and are the same for every client.
const HOPS: NonZeroUsize = NonZeroUsize::new(512).unwrap();

pub(crate) struct History {
    database: Database,
    tree: Mutex<HistoryTree>,
    /// Held while the tree and its rows are changed together.
    growing: tokio::sync::Mutex<()>,
    /// The hash of each block that has a record in the store.
    records: Mutex<BTreeMap<u64, B256>>,
    /// The hashes of a group, or of its first few blocks.
    fetched: Mutex<LruCache<Range<u64>, Arc<[B256]>>>,
    hops: Mutex<LruCache<(B256, u64), Claim>>,
}

impl History {
    pub(crate) async fn load(database: Database) -> Result<Self, StoreError> {
        Ok(Self {
            tree: HistoryTree::from_iter(store::group_roots(&database).await?).into(),
            growing: Default::default(),
            records: store::recorded_blocks(&database).await?.into(),
            fetched: LruCache::sparse(FETCHED_GROUPS).into(),
            hops: LruCache::sparse(HOPS).into(),
            database,
        })
    }

    /// The first and the last of these blocks that have a record.
    pub(crate) fn records_in(&self, numbers: Range<u64>) -> Option<RangeInclusive<u64>> {
        let records = self.records.lock();
        let mut found = (!numbers.is_empty()).then(|| records.range(numbers))?.map(|(number, _)| *number);
        let first = found.next()?;
        Some(first..=found.next_back().unwrap_or(first))
    }

    /// The claim that the ring of `from` holds the hash of block `number`, if there is a record of that ring.
    pub(crate) async fn recorded_hash(
        &self,
        backend: &Backend,
        from: &Header,
        number: u64,
    ) -> Result<Option<Claim>, Refusal> {
        if let Some(claim) = self.hops.lock().get(&(from.hash(), number)) {
            return Ok(Some(claim.clone()));
        }
        if self.records.lock().get(&from.number) != Some(&from.hash()) {
            return Ok(None);
        }
        let Some(record) = self.ring_records(from.number, 1).await?.pop() else { return Ok(None) };
        let oldest = from.number.saturating_sub(RING_BLOCKS);
        let groups = oldest / GROUP_BLOCKS..from.number / GROUP_BLOCKS;
        let hashes = try_join_all(groups.map(|group| self.hashes(backend, group, from.number))).await?.concat();
        let build = move || record.claim(number, hashes.get((oldest % GROUP_BLOCKS) as usize..)?);
        let claim = tokio::task::spawn_blocking(build).await.map_err(|_| Reason::Unavailable)?;
        match &claim {
            Some(claim) => drop(self.hops.lock().put((from.hash(), number), claim.clone())),
            // A reorg may have replaced some of them.
            None => self.fetched.lock().clear(),
        }
        Ok(claim)
    }

    /// The Merkle path from block `number` to `root`.
    pub(crate) async fn path(&self, backend: &Backend, root: &HistoryRoot, number: u64) -> Result<Vec<B256>, Refusal> {
        let lacking = || Reason::Pruned.because("the node does not have that much of the history tree");
        self.tree.lock().prefix(root.blocks, &[]).ok_or_else(lacking)?;
        let last = self.hashes(backend, root.blocks / GROUP_BLOCKS, root.blocks).await?;
        if self.tree.lock().prefix(root.blocks, &last).ok_or_else(lacking)?.root() != *root {
            return Err(Reason::Rejected.because("the history root is not that of the node's chain"));
        }
        let own = self.hashes(backend, number / GROUP_BLOCKS, root.blocks).await?;
        Ok(self.tree.lock().prefix(root.blocks, &last).ok_or_else(lacking)?.path(number, &own))
    }

    /// For another node: the roots from group `first` on.
    pub(crate) fn group_roots(&self, first: u64) -> Vec<B256> {
        let first = usize::try_from(first).unwrap_or(usize::MAX);
        self.tree.lock().groups().iter().skip(first).take(MAX_GROUP_ROOTS).copied().collect()
    }

    /// The records from block `first` on.
    pub(crate) async fn ring_records(&self, first: u64, most: usize) -> Result<Vec<RingRecord>, Refusal> {
        let records = store::records(&self.database, first, most.min(MAX_RING_RECORDS)).await;
        records.map_err(|_| Reason::Unavailable.because("the store cannot be read"))
    }

    /// Adds the roots of the groups from `first` on, unless the tree was replaced while they were read.
    async fn append_roots(&self, first: u64, roots: Vec<B256>) -> Result<(), StoreError> {
        let _turn = self.growing.lock().await;
        if self.tree.lock().groups().len() as u64 == first {
            store::save_group_roots(&self.database, first, roots.clone()).await?;
            self.tree.lock().extend(roots);
        }
        Ok(())
    }

    async fn replace_tree(&self, tree: HistoryTree) -> Result<(), StoreError> {
        let _turn = self.growing.lock().await;
        store::save_group_roots(&self.database, 0, tree.groups().to_vec()).await?;
        *self.tree.lock() = tree;
        Ok(())
    }

    /// The hashes of the blocks of `group` that come before block `end`.
    async fn hashes(&self, backend: &Backend, group: u64, end: u64) -> Result<Arc<[B256]>, BackendError> {
        let numbers = group * GROUP_BLOCKS..end.min((group + 1) * GROUP_BLOCKS);
        if numbers.is_empty() {
            return Ok(Arc::default());
        }
        if let Some(hashes) = self.fetched.lock().get(&numbers) {
            return Ok(hashes.clone());
        }
        let hashes: Arc<[B256]> = match store::hashes(&self.database, group).await {
            Ok(Some(stored)) => stored.into_iter().take(numbers.clone().count()).collect(),
            _ => backend.header_chain(numbers.clone()).await?.iter().map(Header::hash).collect(),
        };
        self.fetched.lock().put(numbers, hashes.clone());
        Ok(hashes)
    }
}
