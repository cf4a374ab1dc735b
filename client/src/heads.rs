//! Follows the head by stake quorum, and the registry and committee at it.

use std::collections::HashSet;
use std::time::Duration;

use alloy_primitives::B256;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use parp_core::call::Target;
use parp_core::header::Header;
use parp_core::network::{self, Checkpoint, Network, StakeQuorum};
use parp_core::quorum::Attestation;
use parp_net::host::{now_ms, now_secs};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::Error;
use crate::context::Context;
use crate::peers::Peers;
use crate::source::Settled;

/// How long a read waits for the first head.
const FIRST_HEAD: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
const CHECKPOINT_INTERVAL_SECS: u64 = 60;
/// Ancestors asked for when a vote's parent is missing. A larger gap takes more requests.
const GAP: u32 = 16;

pub(crate) struct Heads {
    settings: StakeQuorum,
    checkpoint_lifetime_secs: u64,
    checkpoint: watch::Sender<Checkpoint>,
    latest: watch::Sender<Option<Header>>,
    /// When a quorum last stood behind `latest`, in Unix milliseconds.
    confirmed_ms: Mutex<u64>,
}

impl Heads {
    /// Starts from the newer of the network file's checkpoint and the stored one.
    pub(crate) fn new(network: &Network, stored: Option<Checkpoint>) -> Result<Self, Error> {
        let network::Heads::StakeQuorum(settings) = network.heads.clone();
        let checkpoint = stored
            .filter(|stored| stored.time > settings.checkpoint.time)
            .unwrap_or_else(|| settings.checkpoint.clone());
        let heads = Self {
            settings,
            checkpoint_lifetime_secs: network.checkpoint_lifetime_secs(),
            checkpoint: watch::Sender::new(checkpoint),
            latest: watch::Sender::default(),
            confirmed_ms: Mutex::default(),
        };
        heads.trusted_checkpoint().map(|_| heads)
    }

    pub(crate) fn trusted_checkpoint(&self) -> Result<Checkpoint, Error> {
        let checkpoint = self.checkpoint.borrow().clone();
        let age_secs = now_secs().saturating_sub(checkpoint.time);
        if age_secs > self.checkpoint_lifetime_secs {
            Err(Error::CheckpointExpired { age_secs })
        } else {
            Ok(checkpoint)
        }
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Option<Header>> {
        self.latest.subscribe()
    }

    /// The head if it is fresh. Just after the start it waits for one.
    pub(crate) async fn latest(&self, peers: &Peers) -> Result<Header, Error> {
        if self.latest.borrow().is_none() {
            let _ = timeout(FIRST_HEAD, self.subscribe().wait_for(Option::is_some)).await.is_ok();
        }
        self.fresh(peers)
    }

    pub(crate) fn fresh(&self, peers: &Peers) -> Result<Header, Error> {
        let Some(header) = self.latest.borrow().clone() else { return Err(peers.isolation().unwrap_or(Error::NoHead)) };
        let age_ms = self.age_ms();
        if age_ms <= self.max_age_ms() {
            Ok(header)
        } else {
            Err(Error::StaleHead { number: header.number, age_secs: age_ms / 1000 })
        }
    }

    pub(crate) fn age_ms(&self) -> u64 {
        now_ms().saturating_sub(*self.confirmed_ms.lock())
    }

    pub(crate) fn settled(&self, latest: &Header, tag: Settled) -> u64 {
        latest.number.saturating_sub(match tag {
            Settled::Safe => self.settings.safe_depth,
            Settled::Finalized => self.settings.finalized_depth,
        })
    }

    fn max_age_ms(&self) -> u64 {
        1000 * u64::from(self.settings.max_age_secs.get())
    }

    /// Counts the fresh votes, moves the head, and returns the headers that could move it further.
    fn count(&self, context: &Context) -> Result<Vec<B256>, Error> {
        let committee = self.trusted_checkpoint()?.committee;
        let oldest_ms = now_ms().saturating_sub(self.max_age_ms());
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
        let tally =
            committee.tally(|node| votes.iter().find(|vote| vote.signer() == node), |hash| archive.header(hash));

        if let Some((header, time_ms)) = tally.head {
            let current = self.latest.borrow().clone();
            if !current.as_ref().is_some_and(|current| self.only_lags(&header, current, &votes, &context.peers)) {
                *self.confirmed_ms.lock() = time_ms;
                if current.is_none_or(|current| current.hash() != header.hash()) {
                    self.latest.send_replace(Some(header));
                }
            }
        }
        Ok(tally.wanted.into_iter().map(|(hash, _)| hash).collect())
    }

    /// A quorum for an ancestor means that members lag or are split by a fork, and `latest` must not fall back
    /// for that. It is a rollback once no member stands as high any more, or the head has gone stale.
    fn only_lags(&self, quorum: &Header, current: &Header, votes: &[Attestation], peers: &Peers) -> bool {
        let Some(depth) = current.number.checked_sub(quorum.number).filter(|depth| *depth > 0) else { return false };
        let ancestry = peers.archive.ancestry(current.hash(), u32::try_from(depth + 1).unwrap_or(u32::MAX));
        let on_another_fork =
            ancestry.last().is_some_and(|oldest| oldest.number == quorum.number && oldest.hash() != quorum.hash());
        !on_another_fork
            && self.age_ms() <= self.max_age_ms()
            && votes.iter().any(|vote| vote.header().number >= current.number)
    }
}

/// Moves the head as attestations arrive.
pub(crate) async fn follow(context: &Context) -> Result<(), Error> {
    let heads = &context.heads;
    let (mut attestations, mut checkpoint) = (context.net.directory().attestations(), heads.checkpoint.subscribe());
    let (mut fetching, mut fetches) = (HashSet::new(), FuturesUnordered::new());
    loop {
        for hash in heads.count(context)? {
            if fetching.len() < parp_core::quorum::COMMITTEE_SIZE && fetching.insert(hash) {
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

/// Asks peers for their attestations when gossip has brought no quorum for a while.
pub(crate) async fn poll(context: &Context) -> Result<(), Error> {
    loop {
        sleep(TICK).await;
        if context.heads.age_ms() > context.heads.max_age_ms() / 2 {
            let mut peers = context.peers.candidates();
            rand::seq::SliceRandom::shuffle(&mut peers[..], &mut rand::rng());
            let greetings = peers.into_iter().take(2).map(|peer| context.net.greet(peer));
            let _ = timeout(2 * TICK, futures::future::join_all(greetings)).await;
        }
    }
}

/// Proves the registry at each head, and keeps the checkpoint young.
pub(crate) async fn track_registry(context: &Context) -> Result<(), Error> {
    let mut heads = context.heads.subscribe();
    let mut pause = RETRY;
    loop {
        heads.mark_unchanged();
        let proven = match context.heads.fresh(&context.peers) {
            Ok(header) => prove_registry(context, header).await,
            Err(error) => Err(error),
        };
        match proven {
            Err(error @ Error::Store(_)) => return Err(error),
            Err(error) => {
                tracing::debug!(%error, "could not prove the registry");
                let _ = timeout(pause, heads.changed()).await;
                pause = (2 * pause).min(2 * TICK);
            }
            Ok(()) => {
                pause = RETRY;
                let _ = timeout(Duration::from_secs(CHECKPOINT_INTERVAL_SECS), heads.changed()).await;
            }
        }
    }
}

async fn prove_registry(context: &Context, header: Header) -> Result<(), Error> {
    let time = *context.heads.confirmed_ms.lock() / 1000;
    // Both accounts in one request: while neither contract's storage changes, a block needs no other.
    let contracts = [context.deployment().deposits(), context.deployment().channels()];
    context.peers.prove(&header, &contracts.map(|account| Target { account, slots: Vec::new() })).await?;
    let registry = context.peers.registry(&header).await?;
    let committee = registry.committee();
    context.net.directory().set_registry(registry);
    context.proven.send_replace(Some(header.clone()));

    // With no active node the last committee stays, and expires as its members unbond.
    let last = context.heads.checkpoint.borrow().clone();
    if let Some(committee) =
        committee.filter(|new| *new != last.committee || time >= last.time + CHECKPOINT_INTERVAL_SECS)
    {
        let checkpoint = Checkpoint { number: header.number, hash: header.hash(), time, committee };
        context.heads.checkpoint.send_replace(checkpoint.clone());
        context.store.save_checkpoint(&checkpoint).await?;
    }
    Ok(())
}
