//! Fills a node's history in the background: from its backend as the chain grows, and from other nodes for the past.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use alloy_eips::eip2935::HISTORY_STORAGE_ADDRESS;
use alloy_primitives::B256;
use parp_core::header::Header;
use parp_core::internals::call::{LAST_BASIC_KIND, Target};
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::history::{GROUP_BLOCKS, HistoryRoot, HistoryTree, group_root};
use parp_core::internals::limits::{MAX_GROUP_ROOTS, MAX_RING_RECORDS};
use parp_core::internals::ring::{RECORD_SPACING, RING_BLOCKS, RingRecord};
use parp_core::internals::trie::Node;
use parp_host::StoreError;
use parp_net::{Backoff, Net, PeerId};
use rand::seq::SliceRandom;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::{History, store};
use crate::outage::Outage;
use crate::{Backend, BackendError};

/// The hashes of these last blocks are stored, in 8 MB. That is 36 days, and a network file is renewed every 14.
const KEPT_BLOCKS: u64 = 1 << 18;
/// Groups that are read from the backend before the other duties have their turn.
const GROUPS_IN_A_TURN: usize = 32;
const PEERS_IN_A_TURN: usize = 3;
const PEER_PAUSES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(3_600));
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("the backend {0}")]
    Backend(#[from] BackendError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(crate) struct Keeper {
    pub(crate) history: Arc<History>,
    pub(crate) backend: Backend,
    pub(crate) net: Net,
    pub(crate) heads: watch::Receiver<Header>,
    pub(crate) proof_window: watch::Receiver<Option<u64>>,
    /// The network file's.
    pub(crate) root: Option<HistoryRoot>,
    pub(crate) finalized_depth: u64,
}

impl Keeper {
    pub(crate) async fn run(self) {
        tokio::join!(self.record_rings(), self.read_hashes(), self.ask_other_nodes());
    }

    fn head(&self) -> u64 {
        self.heads.borrow().number
    }

    /// How many groups no reorg is expected to change.
    fn final_groups(&self) -> u64 {
        let blocks = (self.head() + 1).saturating_sub(self.finalized_depth);
        blocks.max(self.root.map_or(0, |root| root.blocks)) / GROUP_BLOCKS
    }

    /// Records each ring while the backend still proves it.
    async fn record_rings(&self) {
        let mut heads = self.heads.clone();
        let mut outage = Outage::of_history();
        let mut fruitless = BTreeSet::new();
        loop {
            let head = heads.borrow_and_update().number;
            let window = self.proof_window.borrow().unwrap_or_default().min(KEPT_BLOCKS);
            for number in recorded_numbers(head.saturating_sub(window), head).rev() {
                let is_done = self.history.records.lock().contains_key(&number) || fruitless.contains(&number);
                if !is_done || head - number <= self.finalized_depth {
                    let Some(has_ring) = outage.note(self.record_ring(number).await) else { break };
                    fruitless.extend((!has_ring).then_some(number));
                }
            }
            fruitless.retain(|number| head.saturating_sub(*number) <= KEPT_BLOCKS);
            let patience = if outage.is_ongoing() { PAUSE } else { 60 * PAUSE };
            let _ = timeout(patience, heads.changed()).await;
        }
    }

    async fn record_ring(&self, number: u64) -> Result<bool, Setback> {
        let header = self.backend.header_at(number.into()).await?;
        if self.history.records.lock().get(&number) == Some(&header.hash()) {
            return Ok(true);
        }
        let target = Target { account: HISTORY_STORAGE_ADDRESS, slots: Vec::new() };
        let nodes = match self.backend.proofs(&header, vec![target]).await {
            Err(error) if error.is_pruned() => return Ok(false),
            nodes => nodes?.into_iter().map(Node::new).collect(),
        };
        let Some(record) = RingRecord::new(header, &nodes) else { return Ok(false) };
        self.keep_record(&record).await.map(|()| true)
    }

    async fn keep_record(&self, record: &RingRecord) -> Result<(), Setback> {
        store::save_record(&self.history.database, record).await?;
        self.history.records.lock().insert(record.header().number, record.header().hash());
        Ok(())
    }

    /// Stores the hashes that the recent rings are made of, and grows the tree.
    async fn read_hashes(&self) {
        let mut outage = Outage::of_history();
        let mut stored = store::groups_with_hashes(&self.history.database).await.unwrap_or_default();
        let mut is_checked = false;
        loop {
            let turn = async {
                let has_stored = self.store_ring_hashes(&mut stored).await?;
                is_checked = is_checked || self.check_tree().await?;
                Ok::<_, Setback>(self.grow_tree().await? || has_stored)
            };
            if outage.note(turn.await) != Some(true) {
                sleep(PAUSE).await;
            }
        }
    }

    /// Whether there was any to store.
    async fn store_ring_hashes(&self, stored: &mut BTreeSet<u64>) -> Result<bool, Setback> {
        let Some(records) = self.history.records_in(self.head().saturating_sub(KEPT_BLOCKS)..u64::MAX) else {
            return Ok(false);
        };
        let oldest = records.start().saturating_sub(RING_BLOCKS) / GROUP_BLOCKS;
        stored.retain(|group| *group >= oldest);
        let missing = (oldest..self.final_groups()).rev().filter(|group| !stored.contains(group));
        let missing = Vec::from_iter(missing.take(GROUPS_IN_A_TURN));
        for group in &missing {
            store::save_hashes(&self.history.database, *group, &self.group(*group).await?, oldest).await?;
            stored.insert(*group);
        }
        Ok(!missing.is_empty())
    }

    async fn group(&self, group: u64) -> Result<Vec<B256>, Setback> {
        if let Some(hashes) = store::hashes(&self.history.database, group).await? {
            return Ok(hashes);
        }
        let headers = self.backend.header_chain(group * GROUP_BLOCKS..(group + 1) * GROUP_BLOCKS).await?;
        Ok(headers.iter().map(Header::hash).collect())
    }

    /// Whether it has grown. On a network without a root nobody would ask for it.
    async fn grow_tree(&self) -> Result<bool, Setback> {
        let first = self.history.tree.lock().groups().len() as u64;
        let end = if self.root.is_some() { self.final_groups() } else { 0 };
        let mut roots = Vec::new();
        for group in (first..end).take(GROUPS_IN_A_TURN) {
            roots.push(group_root(group, &self.group(group).await?));
        }
        let has_grown = !roots.is_empty();
        if has_grown {
            self.history.append_roots(first, roots).await?;
        }
        Ok(has_grown)
    }

    /// Once the tree reaches the file's root, starts it anew if it gives another. Whether it was that far.
    async fn check_tree(&self) -> Result<bool, Setback> {
        let Some(root) = self.root else { return Ok(true) };
        let last = self.last_hashes(&root).await?;
        let Some(own) = self.history.tree.lock().prefix(root.blocks, &last).map(|prefix| prefix.root()) else {
            return Ok(false);
        };
        if own != root {
            tracing::warn!(
                "the history tree does not give the network file's root, and is built again. `parp-node history` checks the file"
            );
            self.history.replace_tree(HistoryTree::default()).await?;
        }
        Ok(true)
    }

    async fn last_hashes(&self, root: &HistoryRoot) -> Result<Arc<[B256]>, BackendError> {
        self.history.hashes(&self.backend, root.blocks / GROUP_BLOCKS, root.blocks).await
    }

    /// Asks for what the backend cannot give, or only in hours. The pauses grow, since it may be that nobody has it.
    async fn ask_other_nodes(&self) {
        let mut outage = Outage::of_history();
        let mut tries = 0;
        let mut has_asked = false;
        let mut due = Instant::now();
        loop {
            sleep(PAUSE).await;
            let lacks_records = self.head() > RECORD_SPACING && (!has_asked || self.has_gap());
            if !lacks_records && self.lacking_root().is_none() {
                tries = 0;
                continue;
            }
            let peers = if Instant::now() >= due { self.other_nodes() } else { Vec::new() };
            for peer in &peers {
                outage.note(self.take_records(*peer).await);
                outage.note(self.take_group_roots(*peer).await);
            }
            if !peers.is_empty() {
                has_asked = true;
                due = Instant::now() + PEER_PAUSES.nth(tries);
                tries += 1;
            }
        }
    }

    /// Whether a record is missing since the file's root. The newest is left to the backend.
    fn has_gap(&self) -> bool {
        let head = self.head();
        let first = self.root.map_or(head.saturating_sub(KEPT_BLOCKS), |root| root.blocks);
        let records = self.history.records.lock();
        recorded_numbers(first, head.saturating_sub(self.finalized_depth)).any(|number| !records.contains_key(&number))
    }

    fn lacking_root(&self) -> Option<HistoryRoot> {
        self.root.filter(|root| self.history.tree.lock().prefix(root.blocks, &[]).is_none())
    }

    fn other_nodes(&self) -> Vec<PeerId> {
        let directory = self.net.directory();
        let mut adverts = directory.adverts();
        adverts.retain(|advert| advert.offer().service.last_call_kind > LAST_BASIC_KIND);
        adverts.shuffle(&mut rand::rng());
        let peers = adverts.iter().filter_map(|advert| directory.peer(advert.node()));
        peers.filter(|peer| *peer != self.net.peer()).take(PEERS_IN_A_TURN).collect()
    }

    /// Keeps those that it lacks, and stops at the first that is not of the backend's chain.
    async fn take_records(&self, peer: PeerId) -> Result<(), Setback> {
        let mut first = 0;
        while let Ok(FreeReply::RingRecords(records)) = self.net.ask(peer, &FreeRequest::RingRecords(first)).await {
            for record in &records {
                let number = record.header().number;
                if number < first || number > self.head() || !number.is_multiple_of(RECORD_SPACING) {
                    return Ok(());
                }
                first = number + RECORD_SPACING;
                if !self.history.records.lock().contains_key(&number) {
                    if self.backend.header_at(number.into()).await? != *record.header() {
                        return Ok(());
                    }
                    self.keep_record(record).await?;
                }
            }
            if records.len() < MAX_RING_RECORDS {
                break;
            }
            while self.history.records.lock().contains_key(&first) {
                first += RECORD_SPACING;
            }
        }
        Ok(())
    }

    /// Keeps them only if together they give the file's root.
    async fn take_group_roots(&self, peer: PeerId) -> Result<(), Setback> {
        let Some(root) = self.lacking_root() else { return Ok(()) };
        let wanted = (root.blocks / GROUP_BLOCKS) as usize;
        let mut roots = Vec::new();
        while roots.len() < wanted {
            match self.net.ask(peer, &FreeRequest::GroupRoots(roots.len() as u64)).await {
                Ok(FreeReply::GroupRoots(page)) if page.len() >= MAX_GROUP_ROOTS.min(wanted - roots.len()) => {
                    roots.extend(page);
                }
                _ => return Ok(()),
            }
        }
        roots.truncate(wanted);
        let last = self.last_hashes(&root).await?;
        let tree = tokio::task::spawn_blocking(|| HistoryTree::from_iter(roots)).await.unwrap_or_default();
        if tree.prefix(root.blocks, &last).is_some_and(|prefix| prefix.root() == root) {
            self.history.replace_tree(tree).await?;
        }
        Ok(())
    }
}

/// The blocks from `first` to `last` that are to have a record.
fn recorded_numbers(first: u64, last: u64) -> impl DoubleEndedIterator<Item = u64> {
    (first.div_ceil(RECORD_SPACING).max(1)..=last / RECORD_SPACING).map(|index| index * RECORD_SPACING)
}
