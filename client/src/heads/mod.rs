//! Follows the head from the network file's source of trust, and proves the registry at it.

mod beacon;
mod forks;
mod quorum;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use parp_core::call::Target;
use parp_core::header::Header;
use parp_core::network::{self, Checkpoint, Network};
use parp_core::schedule::ForkWarning;
use parp_net::host::{now_ms, now_secs};
use parp_net::{Beacon, Trust};
use tokio::sync::watch;
use tokio::time::timeout;

use self::quorum::Quorum;
use crate::Error;
use crate::context::Context;
use crate::peers::Peers;
use crate::source::Settled;
use crate::store::Saved;

/// How long a read waits for the first head.
const FIRST_HEAD: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
const CHECKPOINT_INTERVAL_SECS: u64 = 60;
/// A quarter of Ethereum's block time.
const LONGEST_STAGGER: Duration = Duration::from_secs(3);

pub(crate) struct Heads {
    network: Network,
    signers: Signers,
    max_age_ms: u64,
    latest: watch::Sender<Option<Header>>,
    /// When its signers last stood behind `latest`, in Unix milliseconds.
    confirmed_ms: Mutex<u64>,
}

enum Signers {
    Quorum(Quorum),
    Beacon { beacon: Arc<Beacon>, finalized: AtomicU64 },
}

impl Heads {
    /// Starts from the newer of the network file's checkpoint and the stored one.
    pub(crate) fn new(network: &Network, saved: &Saved) -> Self {
        let (max_age_secs, signers) = match network.heads.clone() {
            network::Heads::StakeQuorum(settings) => (
                settings.max_age_secs,
                Signers::Quorum(Quorum::new(settings, network.checkpoint_lifetime_secs(), saved.checkpoint.clone())),
            ),
            network::Heads::Beacon(settings) => (
                settings.max_age_secs,
                Signers::Beacon { beacon: Beacon::new(settings, saved.anchor.clone()).into(), finalized: 0.into() },
            ),
        };
        let max_age_ms = 1000 * u64::from(max_age_secs.get());
        Self {
            network: network.clone(),
            signers,
            max_age_ms,
            latest: watch::Sender::default(),
            confirmed_ms: Mutex::default(),
        }
    }

    /// Whose heads the swarm is to accept. Fails if the checkpoint is too old.
    pub(crate) fn trust(&self) -> Result<Trust, Error> {
        match &self.signers {
            Signers::Quorum(quorum) => quorum.trusted_committee().map(Trust::Quorum),
            Signers::Beacon { beacon, .. } => beacon::ensure_able(beacon).map(|()| Trust::Beacon(beacon.clone())),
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
        let latest = self.latest.borrow().clone();
        match latest {
            Some(header) if self.age_ms() <= self.max_age_ms => Ok(header),
            _ => Err(self.obstacle(peers, latest)),
        }
    }

    /// Why there is no fresh head.
    fn obstacle(&self, peers: &Peers, stale: Option<Header>) -> Error {
        if let Some(ForkWarning { fork, begins_in_secs: None }) = self.fork_warning(peers) {
            let undated = || Error::OutdatedNetworkFile(format!("it lacks the date of the fork \"{}\"", fork.name));
            return if fork.is_unknown() { Error::UnknownFork } else { undated() };
        }
        let beacon = if let Signers::Beacon { beacon, .. } = &self.signers { Some(&**beacon) } else { None };
        let gap = beacon.and_then(beacon::gap);
        match stale {
            Some(_) if let Some(gap) = gap => gap,
            Some(header) => Error::StaleHead { number: header.number, age_secs: self.age_ms() / 1000 },
            None => peers
                .isolation()
                .or(gap)
                .unwrap_or(beacon.map_or(Error::NoHead, |beacon| Error::NoBeaconHead { age_secs: beacon.age_secs() })),
        }
    }

    /// The first scheduled fork that this client cannot follow, by its network file or by the nodes' word.
    pub(crate) fn fork_warning(&self, peers: &Peers) -> Option<ForkWarning> {
        let advertised = forks::advertised(peers.directory());
        ForkWarning::of(&self.network, self.network.chain.announced.iter().chain(&advertised), now_secs())
    }

    /// The number of the head, fresh or not.
    pub(crate) fn number(&self) -> u64 {
        self.latest.borrow().as_ref().map_or(0, |head| head.number)
    }

    pub(crate) fn age_ms(&self) -> u64 {
        now_ms().saturating_sub(*self.confirmed_ms.lock())
    }

    pub(crate) fn settled(&self, latest: &Header, tag: Settled) -> Option<u64> {
        match &self.signers {
            Signers::Quorum(quorum) => Some(latest.number.saturating_sub(quorum.depth(tag))),
            // Updates do not prove the justified block, and the finalized one is safe too.
            Signers::Beacon { finalized, .. } => {
                Some(finalized.load(Ordering::Relaxed).min(latest.number)).filter(|number| *number > 0)
            }
        }
    }

    /// Takes `header` as the head that was signed for at `time_ms`.
    fn confirm(&self, header: Header, time_ms: u64) {
        *self.confirmed_ms.lock() = time_ms;
        self.latest.send_if_modified(|latest| {
            let last = latest.replace(header.clone());
            if let Some(last) = last.as_ref().filter(|last| last.number > header.number) {
                tracing::warn!(from = last.number, to = header.number, "the trusted head has gone back");
            }
            last.is_none_or(|last| last.hash() != header.hash())
        });
    }
}

/// Moves the head as signatures arrive.
pub(crate) async fn follow(context: &Context) -> Result<(), Error> {
    match &context.heads.signers {
        Signers::Quorum(quorum) => quorum.follow(context).await,
        Signers::Beacon { beacon, finalized } => beacon::follow(context, beacon, finalized).await,
    }
}

/// Asks peers for what gossip has not brought.
pub(crate) async fn poll(context: &Context) -> Result<(), Error> {
    match &context.heads.signers {
        Signers::Quorum(_) => quorum::poll(context).await,
        Signers::Beacon { beacon, .. } => beacon.catch_up(&context.net).await,
    }
    Ok(())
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
                let proven_at = Instant::now();
                let _ = timeout(Duration::from_secs(CHECKPOINT_INTERVAL_SECS), heads.changed()).await;
                stagger(context, proven_at.elapsed()).await;
            }
        }
    }
}

/// All of a node's clients hear of a block at once. Those that wait for nothing spread their proofs of it over a
/// part of the block time, so that paid reads do not queue behind a burst.
async fn stagger(context: &Context, block_time: Duration) {
    let mut book = context.book.subscribe();
    let unsteady = async { while context.book.is_steady() && book.changed().await.is_ok() {} };
    let _ = timeout((block_time / 4).min(LONGEST_STAGGER).mul_f64(rand::random()), unsteady).await;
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
    if let (Signers::Quorum(quorum), Some(committee)) = (&context.heads.signers, committee) {
        quorum.renew(context, Checkpoint { number: header.number, hash: header.hash(), time, committee }).await?;
    }
    Ok(())
}
