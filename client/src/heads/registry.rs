//! Proves the registry at each head, keeps it in the store, and keeps the checkpoint young.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::map::B256Set;
use parking_lot::Mutex;
use parp_core::internals::call::Target;
use parp_core::internals::network::Checkpoint;
use parp_core::internals::registry::{Registry, Sample};
use parp_core::internals::trie::Node;
use parp_net::Backoff;
use parp_net::runtime::{Instant, timeout};

use super::{CHECKPOINT_INTERVAL_SECS, Heads, RETRY, Signers, TICK};
use crate::Error;
use crate::store::{Change, Saved};

/// A quarter of Ethereum's block time.
const LONGEST_STAGGER: Duration = Duration::from_secs(3);
/// Entries that a newcomer proves before its first channel.
const SAMPLED_ENTRIES: usize = 128;
/// Connected nodes that are proven with them, as its way into the DHT.
const SAMPLED_PEERS: usize = 16;
/// How long the whole registry waits for that channel, with which it would share the peers' rate limits.
const HEAD_START: Duration = Duration::from_secs(60);

pub(crate) struct RegistryFollower {
    heads: Arc<Heads>,
    /// Only for a store that knows no node, since a sample says nothing of the nodes outside it.
    sample: Mutex<Option<Sample>>,
    /// The hashes of the trie nodes in the store.
    stored: Mutex<B256Set>,
}

impl RegistryFollower {
    pub(crate) fn new(heads: Arc<Heads>, saved: &mut Saved) -> Self {
        let nodes = Vec::from_iter(std::mem::take(&mut saved.registry).into_iter().map(Node::new));
        let is_newcomer = nodes.is_empty() && saved.channels.is_empty() && saved.cases.is_empty();
        let sample = Sample { lots: (0..SAMPLED_ENTRIES).map(|_| rand::random()).collect(), nodes: Vec::new() };
        let stored = Mutex::new(nodes.iter().map(Node::hash).collect());
        heads.peers.cache.restore_registry(nodes.into_iter().collect());
        Self { heads, sample: is_newcomer.then_some(sample).into(), stored }
    }

    /// All of a node's clients hear of a block at once. So until `urgent` ends, a proof waits for a random part of the
    /// block time, and paid reads do not queue behind a burst.
    pub(crate) async fn run<F: Future>(&self, first_channel: impl Future, urgent: impl Fn() -> F) {
        let complete = async {
            let _ = timeout(HEAD_START, first_channel).await;
            while self.sample.lock().is_some() {
                let Ok(header) = self.heads.latest().await else {
                    parp_net::runtime::sleep(TICK).await;
                    continue;
                };
                match self.heads.peers.registry(&header, None).await {
                    Ok(_) => *self.sample.lock() = None,
                    Err(_) => parp_net::runtime::sleep(TICK).await,
                }
            }
        };
        tokio::join!(self.follow(urgent), complete);
    }

    async fn follow<F: Future>(&self, urgent: impl Fn() -> F) {
        let mut heads = self.heads.subscribe();
        let mut retries = Backoff::new(RETRY, 2 * TICK);
        loop {
            heads.mark_unchanged();
            if let Err(error) = self.prove().await {
                tracing::debug!(%error, "could not prove the registry");
                let _ = timeout(retries.advance(), heads.changed()).await;
                continue;
            }
            retries.reset();
            let proven_at = Instant::now();
            let pause = if self.sample.lock().is_some() { TICK } else { Duration::from_secs(CHECKPOINT_INTERVAL_SECS) };
            let _ = timeout(pause, heads.changed()).await;
            let stagger = (proven_at.elapsed() / 4).min(LONGEST_STAGGER).mul_f64(rand::random());
            let _ = timeout(stagger, urgent()).await;
        }
    }

    async fn prove(&self) -> Result<(), Error> {
        let Heads { peers, store, signers, .. } = &*self.heads;
        let header = self.heads.fresh()?;
        let time = *self.heads.confirmed_ms.lock() / 1000;
        let deployment = peers.net().deployment();
        // Both accounts in one request: while neither contract's storage changes, a block needs no other.
        let contracts = [deployment.deposits(), deployment.channels()];
        peers.prove(&header, &contracts.map(|account| Target { account, slots: Vec::new() })).await?;
        let registry = peers.registry(&header, self.sample().as_ref()).await?;
        let is_new = !peers.directory().registry().is_some_and(|known| Arc::ptr_eq(&known, &registry));
        peers.directory().set_registry(registry.clone());
        self.heads.proven.send_replace(Some(header.clone()));
        if is_new {
            self.keep(&registry).await?;
        }

        // With no active node the last committee stays, and expires as its members unbond.
        if let (Signers::Quorum(quorum), Some(committee)) = (signers, registry.committee()) {
            quorum.renew(store, Checkpoint { number: header.number, hash: header.hash(), time, committee }).await?;
        }
        Ok(())
    }

    /// It only grows, so that no node with a channel drops out of it.
    fn sample(&self) -> Option<Sample> {
        let mut sample = self.sample.lock();
        let sample = sample.as_mut()?;
        for node in self.heads.peers.net().presence().borrow().connected.values().flatten() {
            if sample.nodes.len() < SAMPLED_PEERS && !sample.nodes.contains(node) {
                sample.nodes.push(*node);
            }
        }
        Some(sample.clone())
    }

    async fn keep(&self, registry: &Registry) -> Result<(), Error> {
        if !registry.is_whole() {
            return Ok(());
        }
        *self.sample.lock() = None;
        let mut added = self.heads.peers.cache.registry_nodes();
        let needed = B256Set::from_iter(added.iter().map(Node::hash));
        let removed = {
            let mut stored = self.stored.lock();
            added.retain(|node| !stored.contains(&node.hash()));
            let removed = stored.difference(&needed).copied().collect();
            *stored = needed;
            removed
        };
        self.heads.store.write(Change::Registry { added, removed }).await
    }
}
