//! Follows the head by stake quorum, and the committee at it.

use std::collections::HashSet;

use alloy_primitives::B256;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parp_core::header::Header;
use parp_core::internals::network::{Checkpoint, StakeQuorum};
use parp_core::internals::quorum::{Attestation, COMMITTEE_SIZE, Committee};
use parp_net::runtime::{now_secs, sleep, timeout};
use tokio::sync::watch;

use super::{CHECKPOINT_INTERVAL_SECS, Heads, Settled, TICK};
use crate::Error;
use crate::store::{Change, Store};

/// Ancestors asked for when a vote's parent is missing. A larger gap takes more requests.
const GAP: u32 = 16;

pub(crate) struct Quorum {
    settings: StakeQuorum,
    checkpoint_lifetime_secs: u64,
    checkpoint: watch::Sender<Checkpoint>,
}

impl Quorum {
    /// Starts from the newer of the network file's checkpoint and the stored one.
    pub(super) fn new(settings: StakeQuorum, checkpoint_lifetime_secs: u64, stored: Option<Checkpoint>) -> Self {
        let checkpoint = stored
            .filter(|stored| stored.time > settings.checkpoint.time)
            .unwrap_or_else(|| settings.checkpoint.clone());
        Self { settings, checkpoint_lifetime_secs, checkpoint: watch::Sender::new(checkpoint) }
    }

    pub(super) fn trusted_committee(&self) -> Result<Committee, Error> {
        let checkpoint = self.checkpoint.borrow();
        let age_secs = now_secs().saturating_sub(checkpoint.time);
        if age_secs > self.checkpoint_lifetime_secs {
            Err(Error::CheckpointExpired { age_secs })
        } else {
            Ok(checkpoint.committee.clone())
        }
    }

    pub(super) fn depth(&self, tag: Settled) -> u64 {
        match tag {
            Settled::Safe => self.settings.safe_depth,
            Settled::Finalized => self.settings.finalized_depth,
        }
    }

    /// Moves the head as attestations arrive.
    pub(super) async fn follow(&self, heads: &Heads) -> Result<(), Error> {
        let mut attestations = heads.peers.net().directory().attestations();
        let mut checkpoint = self.checkpoint.subscribe();
        let mut fetching = HashSet::new();
        let mut fetches = FuturesUnordered::new();
        loop {
            for hash in count(heads, &self.trusted_committee()?) {
                if fetching.len() < COMMITTEE_SIZE && fetching.insert(hash) {
                    fetches.push(async move {
                        if !heads.peers.headers(hash, GAP).await.is_ok_and(|headers| !headers.is_empty()) {
                            sleep(TICK).await;
                        }
                        hash
                    });
                }
            }
            tokio::select! {
                _ = attestations.changed() => {}
                _ = checkpoint.changed() => {}
                Some(hash) = fetches.next() => { fetching.remove(&hash); }
                () = sleep(TICK) => {}
            }
        }
    }

    /// Takes the committee that is proven at a head, and keeps the stored checkpoint young.
    pub(super) async fn renew(&self, store: &Store, checkpoint: Checkpoint) -> Result<(), Error> {
        let last = self.checkpoint.borrow().clone();
        if checkpoint.committee != last.committee || checkpoint.time >= last.time + CHECKPOINT_INTERVAL_SECS {
            self.checkpoint.send_replace(checkpoint.clone());
            store.write(Change::Checkpoint(checkpoint)).await?;
        }
        Ok(())
    }
}

/// Counts the fresh votes, moves the head, and returns the headers that could move it further.
fn count(heads: &Heads, committee: &Committee) -> Vec<B256> {
    let oldest_ms = heads.now_ms().saturating_sub(heads.max_age_ms);
    let votes: Vec<Attestation> = {
        let newest = heads.peers.net().directory().attestations();
        let newest = newest.borrow();
        committee
            .members()
            .iter()
            .filter_map(|member| newest.get(&member.node))
            .filter(|vote| vote.time_ms() >= oldest_ms)
            .cloned()
            .collect()
    };
    let cache = &heads.peers.cache;
    votes.iter().for_each(|vote| cache.keep_header(vote.header()));
    let tally = committee.tally(|node| votes.iter().find(|vote| vote.signer() == node), |hash| cache.header(hash));

    if let Some((header, time_ms)) = tally.head {
        let current = heads.latest.borrow().clone();
        if !current.is_some_and(|current| only_lags(heads, &header, &current, &votes)) {
            heads.confirm(header, time_ms);
        }
    }
    tally.wanted.into_iter().map(|(hash, _)| hash).collect()
}

/// A quorum for an ancestor means that members lag or are split by a fork, and `latest` must not fall back
/// for that. It is a rollback once no member stands as high any more, or the head has gone stale.
fn only_lags(heads: &Heads, quorum: &Header, current: &Header, votes: &[Attestation]) -> bool {
    let Some(depth) = current.number.checked_sub(quorum.number).filter(|depth| *depth > 0) else { return false };
    let ancestry = heads.peers.cache.ancestry(current.hash(), u32::try_from(depth + 1).unwrap_or(u32::MAX));
    let on_another_fork =
        ancestry.last().is_some_and(|oldest| oldest.number == quorum.number && oldest.hash() != quorum.hash());
    !on_another_fork
        && heads.age_ms() <= heads.max_age_ms
        && votes.iter().any(|vote| vote.header().number >= current.number)
}

/// Asks peers for their attestations when gossip has brought no quorum for a while.
pub(super) async fn poll(heads: &Heads) {
    loop {
        sleep(TICK).await;
        if heads.age_ms() > heads.max_age_ms / 2 {
            let mut peers = heads.peers.candidates();
            rand::seq::SliceRandom::shuffle(&mut peers[..], &mut rand::rng());
            let greetings = peers.into_iter().take(2).map(|peer| heads.peers.net().greet(peer));
            let _ = timeout(2 * TICK, futures::future::join_all(greetings)).await;
        }
    }
}
