//! Which blocks may have a log: for each, a compact filter over the addresses and topics in its checked receipts.
//!
//! It is only ever read by following parents from a hash, so it has no notion of the canonical chain that a reorg
//! could leave stale.

mod row;
mod store;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use alloy_primitives::B256;
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::search::{Listed, LogFilter};

use self::row::Coder;
pub(crate) use self::row::Probe;
use self::store::Store;

const FILE: &str = "logs.sqlite";
/// Rows that are read before others have their turn at the file: about 10 MB.
const ROWS_IN_A_TURN: usize = 4_096;

#[derive(Debug, thiserror::Error)]
pub(crate) enum IndexError {
    #[error("the index of logs cannot be used: {0}")]
    Store(#[from] rusqlite::Error),
    #[error("the node is stopping")]
    Stopping(#[from] tokio::task::JoinError),
}

/// A block, of any fork.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) number: u64,
    pub(crate) hash: B256,
}

impl Place {
    pub(crate) fn of(header: &Header) -> Self {
        Self { number: header.number, hash: header.hash() }
    }

    pub(crate) fn before(header: &Header) -> Option<Self> {
        Some(Self { number: header.number.checked_sub(1)?, hash: header.parent_hash })
    }
}

/// What a walk down the rows has found.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Walk {
    /// Newest first.
    pub(crate) blocks: Vec<Listed>,
    /// Where to go on, unless it has reached its end.
    pub(crate) next: Option<Place>,
    /// Whether that block has no sound row.
    pub(crate) is_missing: bool,
}

pub(crate) struct LogIndex {
    store: Arc<Mutex<Store>>,
    coder: Coder,
    /// How many blocks up to the head it is to cover.
    pub(crate) window: u64,
    /// How many of them the background work has been through, and `u64::MAX` once that is all.
    pub(crate) covered: AtomicU64,
    /// A search has missed a row that should be there.
    pub(crate) has_gap: AtomicBool,
    /// A paid request was served since the background work last looked.
    pub(crate) is_node_busy: AtomicBool,
}

impl LogIndex {
    /// Opens or makes it in a data folder that this process has locked.
    pub(crate) fn open(folder: &Path, window: u64) -> Result<Self, IndexError> {
        let store = Store::open(&folder.join(FILE))?;
        let (covered, has_gap, is_node_busy) = Default::default();
        Ok(Self {
            coder: Coder::new(store.seed),
            store: Arc::new(store.into()),
            window,
            covered,
            has_gap,
            is_node_busy,
        })
    }

    pub(crate) fn probe(&self, filter: &LogFilter) -> Arc<Probe> {
        self.coder.probe(filter).into()
    }

    /// Adds a block, given receipts that match its header.
    pub(crate) async fn add(&self, header: Header, receipts: Vec<Bytes>) -> Result<(), IndexError> {
        let coder = self.coder;
        let row = tokio::task::spawn_blocking(move || (Place::of(&header), coder.encode(&header, &receipts)));
        let (place, row) = row.await?;
        self.with_store(move |store| store.put(place, &row)).await
    }

    pub(crate) async fn drop_before(&self, number: u64) -> Result<(), IndexError> {
        self.with_store(move |store| store.drop_before(number)).await
    }

    /// One turn of following parents from `from` toward block `oldest`. With no probe, nothing is marked.
    pub(crate) async fn walk(&self, from: Place, oldest: u64, probe: Option<Arc<Probe>>) -> Result<Walk, IndexError> {
        let coder = self.coder;
        self.with_store(move |store| {
            let mut blocks = Vec::new();
            let mut next = Some(from);
            store.descend(from, |bytes| {
                let at = next?;
                let row = coder.decode(at.number, bytes).filter(|row| row.hash == at.hash)?;
                blocks.push(Listed {
                    hash: row.hash,
                    is_marked: probe.as_ref().is_some_and(|probe| row.may_match(probe)),
                });
                next = (at.number > oldest).then(|| Place { number: at.number - 1, hash: row.parent });
                next.filter(|_| blocks.len() < ROWS_IN_A_TURN)
            })?;
            Ok(Walk { is_missing: next.is_some() && blocks.len() < ROWS_IN_A_TURN, blocks, next })
        })
        .await
    }

    pub(crate) fn note_paid_request(&self) {
        self.is_node_busy.store(true, Ordering::Relaxed);
    }

    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnMut(&Store) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, IndexError> {
        let store = self.store.clone();
        let run = move || {
            let mut store = store.lock();
            let outcome = store.mending(work);
            // Else a long search could take its next turn before one that waits.
            parking_lot::MutexGuard::unlock_fair(store);
            outcome
        };
        Ok(tokio::task::spawn_blocking(run).await??)
    }
}

#[cfg(test)]
mod tests {
    use super::row::tests::{receipts, second_topic};
    use super::*;

    /// Adds blocks after `parent`, each with a log of its number plus `offset`.
    async fn grow(index: &LogIndex, parent: Option<&Header>, count: u64, offset: u64) -> Vec<Header> {
        let mut blocks = Vec::<Header>::new();
        for _ in 0..count {
            let parent = blocks.last().or(parent);
            let number = parent.map_or(0, |parent| parent.number + 1);
            let parent_hash = parent.map(Header::hash).unwrap_or_default();
            let fields = alloy_consensus::Header { number, parent_hash, timestamp: offset, ..Default::default() };
            blocks.push(Header::from_fields(&fields).unwrap());
            index.add(blocks[blocks.len() - 1].clone(), receipts([number + offset]).into()).await.unwrap();
        }
        blocks
    }

    /// The hashes from block 0 up, the numbers that are marked, and the block that is missing.
    async fn search(index: &LogIndex, head: &Header, topic: u64) -> (Vec<B256>, Vec<u64>, Option<u64>) {
        let walk = index.walk(Place::of(head), 0, Some(index.probe(&second_topic(topic)))).await.unwrap();
        let marked = (0..=head.number).rev().zip(&walk.blocks).filter(|(_, listed)| listed.is_marked);
        let hashes = walk.blocks.iter().rev().map(|listed| listed.hash).collect();
        (hashes, marked.map(|(number, _)| number).collect(), walk.next.filter(|_| walk.is_missing).map(|at| at.number))
    }

    fn hashes<'a>(blocks: impl IntoIterator<Item = &'a Header>) -> Vec<B256> {
        blocks.into_iter().map(Header::hash).collect()
    }

    #[tokio::test]
    async fn a_search_follows_the_parents_of_its_own_fork_whatever_is_added_meanwhile() {
        let folder = tempfile::tempdir().unwrap();
        let index = LogIndex::open(folder.path(), 100).unwrap();
        let orphans = grow(&index, None, 9, 0).await;
        let first_half = index.walk(Place::of(&orphans[8]), 7, None).await.unwrap();
        let canonical = grow(&index, Some(&orphans[4]), 6, 100).await;
        let second_half = index.walk(Place::before(&orphans[7]).unwrap(), 0, None).await.unwrap();
        let listed = first_half.blocks.iter().chain(&second_half.blocks).rev().map(|listed| listed.hash);
        assert_eq!(Vec::from_iter(listed), hashes(&orphans));

        assert_eq!(search(&index, &orphans[8], 6).await, (hashes(&orphans), vec![6], None));
        let chain = hashes(orphans[..5].iter().chain(&canonical));
        assert_eq!(search(&index, &canonical[5], 106).await, (chain, vec![6], None));
    }

    #[tokio::test]
    async fn a_damaged_row_is_missing_and_a_damaged_file_is_begun_again() {
        let folder = tempfile::tempdir().unwrap();
        let open = || LogIndex::open(folder.path(), 100).unwrap();
        let blocks = grow(&open(), None, 9, 0).await;
        assert_eq!(search(&open(), &blocks[8], 3).await, (hashes(&blocks), vec![3], None));

        let path = folder.path().join(FILE);
        let mut file = std::fs::read(&path).unwrap();
        let row = [blocks[3].hash(), blocks[2].hash()].concat();
        let at = file.windows(64).position(|bytes| bytes == row).unwrap();
        file[at + 80] ^= 4;
        std::fs::write(&path, &file).unwrap();
        assert_eq!(search(&open(), &blocks[8], 3).await, (hashes(&blocks[4..]), vec![], Some(3)));

        // At the start it is noticed on opening, and further on only when it is read.
        for damage in [0..100, 2 << 16..file.len()] {
            let mut file = file.clone();
            file[damage].fill(0x55);
            std::fs::write(&path, file).unwrap();
            let index = open();
            assert_eq!(search(&index, &blocks[8], 3).await, (vec![], vec![], Some(8)));
            grow(&index, None, 9, 0).await;
            assert_eq!(search(&index, &blocks[8], 3).await, (hashes(&blocks), vec![3], None));
        }
    }
}
