//! Follows the head by stake quorum, and the committee at it.

use std::collections::HashSet;

use alloy_primitives::B256;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parp_core::header::Header;
use parp_core::network::{Checkpoint, StakeQuorum};
use parp_core::quorum::{Attestation, COMMITTEE_SIZE, Committee};
use parp_net::host::{now_ms, now_secs};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{CHECKPOINT_INTERVAL_SECS, TICK};
use crate::Error;
use crate::context::Context;
use crate::source::Settled;

/// Ancestors asked for when a vote's parent is missing. A larger gap takes more requests.
const GAP: u32 = 16;

pub(super) struct Quorum {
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
    pub(super) async fn follow(&self, context: &Context) -> Result<(), Error> {
        let (mut attestations, mut checkpoint) = (context.net.directory().attestations(), self.checkpoint.subscribe());
        let (mut fetching, mut fetches) = (HashSet::new(), FuturesUnordered::new());
        loop {
            for hash in count(context, &self.trusted_committee()?) {
                if fetching.len() < COMMITTEE_SIZE && fetching.insert(hash) {
                    fetches.push(async move {
                        if !context.peers.headers(hash, GAP).await.is_ok_and(|headers| !headers.is_empty()) {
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
    pub(super) async fn renew(&self, context: &Context, checkpoint: Checkpoint) -> Result<(), Error> {
        let last = self.checkpoint.borrow().clone();
        if checkpoint.committee != last.committee || checkpoint.time >= last.time + CHECKPOINT_INTERVAL_SECS {
            self.checkpoint.send_replace(checkpoint.clone());
            context.store.save_checkpoint(&checkpoint).await?;
        }
        Ok(())
    }
}

/// Counts the fresh votes, moves the head, and returns the headers that could move it further.
fn count(context: &Context, committee: &Committee) -> Vec<B256> {
    let oldest_ms = now_ms().saturating_sub(context.heads.max_age_ms);
    let votes: Vec<Attestation> = {
        let newest = context.net.directory().attestations();
        let newest = newest.borrow();
        committee
            .members()
            .iter()
            .filter_map(|member| newest.get(&member.node))
            .filter(|vote| vote.time_ms() >= oldest_ms)
            .cloned()
            .collect()
    };
    let archive = &context.peers.archive;
    votes.iter().for_each(|vote| archive.keep_header(vote.header()));
    let tally = committee.tally(|node| votes.iter().find(|vote| vote.signer() == node), |hash| archive.header(hash));

    if let Some((header, time_ms)) = tally.head {
        let current = context.heads.latest.borrow().clone();
        if !current.is_some_and(|current| only_lags(context, &header, &current, &votes)) {
            context.heads.confirm(header, time_ms);
        }
    }
    tally.wanted.into_iter().map(|(hash, _)| hash).collect()
}

/// A quorum for an ancestor means that members lag or are split by a fork, and `latest` must not fall back
/// for that. It is a rollback once no member stands as high any more, or the head has gone stale.
fn only_lags(context: &Context, quorum: &Header, current: &Header, votes: &[Attestation]) -> bool {
    let Some(depth) = current.number.checked_sub(quorum.number).filter(|depth| *depth > 0) else { return false };
    let ancestry = context.peers.archive.ancestry(current.hash(), u32::try_from(depth + 1).unwrap_or(u32::MAX));
    let on_another_fork =
        ancestry.last().is_some_and(|oldest| oldest.number == quorum.number && oldest.hash() != quorum.hash());
    !on_another_fork
        && context.heads.age_ms() <= context.heads.max_age_ms
        && votes.iter().any(|vote| vote.header().number >= current.number)
}

/// Asks peers for their attestations when gossip has brought no quorum for a while.
pub(super) async fn poll(context: &Context) {
    loop {
        sleep(TICK).await;
        if context.heads.age_ms() > context.heads.max_age_ms / 2 {
            let mut peers = context.peers.candidates();
            rand::seq::SliceRandom::shuffle(&mut peers[..], &mut rand::rng());
            let greetings = peers.into_iter().take(2).map(|peer| context.net.greet(peer));
            let _ = timeout(2 * TICK, futures::future::join_all(greetings)).await;
        }
    }
}
