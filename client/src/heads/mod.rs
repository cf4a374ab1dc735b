//! Follows the head from the network file's source of trust, and proves the registry at it.

mod beacon;
mod forks;
mod quorum;
mod registry;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::fork_warning::ForkWarning;
use parp_core::internals::network::{self, Network};
use parp_net::runtime::{Instant, now_ms, now_secs, timeout};
use parp_net::{Beacon, Clock, Trust};
use tokio::sync::watch;

use self::quorum::Quorum;
pub(crate) use self::registry::RegistryFollower;
use crate::Error;
use crate::peers::Peers;
use crate::store::{Saved, Store};

/// How long a read waits for the first head.
const FIRST_HEAD: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
const CHECKPOINT_INTERVAL_SECS: u64 = 60;

/// A block tag behind `latest`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Settled {
    /// `safe`.
    Safe,
    /// `finalized`.
    Finalized,
}

pub(crate) struct Heads {
    network: Network,
    peers: Arc<Peers>,
    store: Arc<Store>,
    signers: Signers,
    max_age_ms: u64,
    latest: watch::Sender<Option<Header>>,
    /// When its signers last stood behind `latest`, in Unix milliseconds.
    confirmed_ms: Mutex<u64>,
    /// The newest head at which the registry is proven.
    proven: watch::Sender<Option<Header>>,
}

/// Whose signatures make a head.
pub(crate) enum Signers {
    Quorum(Quorum),
    Beacon { beacon: Arc<Beacon>, finalized: AtomicU64 },
}

impl Signers {
    /// Starts from the newer of the network file's checkpoint and the stored one.
    pub(crate) fn new(network: &Network, saved: &Saved) -> Self {
        match network.heads.clone() {
            network::Heads::StakeQuorum(settings) => {
                Self::Quorum(Quorum::new(settings, network.checkpoint_lifetime_secs(), saved.checkpoint.clone()))
            }
            network::Heads::Beacon(settings) => {
                Self::Beacon { beacon: Beacon::new(settings, saved.anchor.clone()).into(), finalized: 0.into() }
            }
        }
    }

    /// Whose heads the swarm is to accept. Fails if the checkpoint is too old.
    pub(crate) fn trust(&self) -> Result<Trust, Error> {
        match self {
            Self::Quorum(quorum) => quorum.trusted_committee().map(Trust::Quorum),
            Self::Beacon { beacon, .. } => beacon::ensure_able(beacon).map(|()| Trust::Beacon(beacon.clone())),
        }
    }
}

impl Heads {
    pub(crate) fn new(network: Network, signers: Signers, peers: Arc<Peers>, store: Arc<Store>) -> Self {
        let max_age_secs = match &network.heads {
            network::Heads::StakeQuorum(settings) => settings.max_age_secs,
            network::Heads::Beacon(settings) => settings.max_age_secs,
        };
        Self {
            network,
            peers,
            store,
            signers,
            max_age_ms: 1000 * u64::from(max_age_secs.get()),
            latest: watch::Sender::default(),
            confirmed_ms: Mutex::default(),
            proven: watch::Sender::default(),
        }
    }

    /// The newest head at which the registry is proven, now and as it changes.
    pub(crate) fn proven(&self) -> watch::Receiver<Option<Header>> {
        self.proven.subscribe()
    }

    /// When the head was last signed for, which shows that other nodes worked then.
    pub(crate) fn confirmed_at(&self) -> Instant {
        Instant::now().checked_sub(Duration::from_millis(self.age_ms())).unwrap_or_else(Instant::now)
    }

    /// Whether a reorg is no longer expected to undo what block `number` did.
    pub(crate) fn is_final(&self, number: u64, head: &Header) -> bool {
        self.settled(head, Settled::Finalized).is_some_and(|finalized| number <= finalized)
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Option<Header>> {
        self.latest.subscribe()
    }

    /// The head if it is fresh. Just after the start it waits for one.
    pub(crate) async fn latest(&self) -> Result<Header, Error> {
        if self.latest.borrow().is_none() {
            let _ = timeout(FIRST_HEAD, self.subscribe().wait_for(Option::is_some)).await.is_ok();
        }
        self.fresh()
    }

    pub(crate) fn fresh(&self) -> Result<Header, Error> {
        let latest = self.latest.borrow().clone();
        match latest {
            Some(header) if self.age_ms() <= self.max_age_ms => Ok(header),
            _ => Err(self.obstacle(latest)),
        }
    }

    /// Why there is no fresh head.
    fn obstacle(&self, stale: Option<Header>) -> Error {
        if let Some(ForkWarning { fork, begins_in_secs: None }) = self.fork_warning() {
            let undated = || Error::OutdatedNetworkFile(format!("it lacks the date of the fork \"{}\"", fork.name));
            return if fork.is_unknown() { Error::UnknownFork } else { undated() };
        }
        if let Clock::Wrong { lead_secs } = self.peers.directory().clock() {
            return Error::WrongClock { lead_secs };
        }
        let beacon = if let Signers::Beacon { beacon, .. } = &self.signers { Some(&**beacon) } else { None };
        let gap = beacon.and_then(beacon::gap);
        match stale {
            Some(_) if let Some(gap) = gap => gap,
            Some(header) => Error::StaleHead { number: header.number, age_secs: self.age_ms() / 1000 },
            None => {
                self.peers.isolation().or(gap).unwrap_or(
                    beacon.map_or(Error::NoHead, |beacon| Error::NoBeaconHead { age_secs: beacon.age_secs() }),
                )
            }
        }
    }

    /// The first scheduled fork that this client cannot follow, by its network file or by the nodes' word.
    pub(crate) fn fork_warning(&self) -> Option<ForkWarning> {
        let advertised = forks::advertised(self.peers.directory());
        ForkWarning::of(&self.network, self.network.chain.announced.iter().chain(&advertised), now_secs())
    }

    /// What the user should know, though reads go on.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let directory = self.peers.directory();
        let narrow_view = directory.registry().filter(|_| !self.peers.has_seen_enough()).map(|registry| {
            let cause = if registry.is_whole() {
                format!(
                    "only {:.0}% of the stake is found, so peers may be hiding nodes",
                    100.0 * directory.share_found()
                )
            } else {
                "only a sample of the registry is proven so far".to_owned()
            };
            format!("{cause}. The client opens one channel at most, and goes on looking")
        });
        self.fork_warning().iter().map(ToString::to_string).chain(narrow_view).collect()
    }

    /// The number of the head, fresh or not.
    pub(crate) fn number(&self) -> u64 {
        self.latest.borrow().as_ref().map_or(0, |head| head.number)
    }

    pub(crate) fn age_ms(&self) -> u64 {
        let confirmed_ms = *self.confirmed_ms.lock();
        let age_ms = now_ms().saturating_sub(confirmed_ms);
        // Every read comes here, and a young head needs no correction.
        if age_ms < self.max_age_ms / 2 { age_ms } else { self.now_ms().saturating_sub(confirmed_ms) }
    }

    /// The time, allowing for a clock that is ahead.
    fn now_ms(&self) -> u64 {
        self.peers.directory().clock().now_ms()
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

    /// Moves the head as signatures arrive, until what is trusted can no longer lead to it.
    pub(crate) async fn follow(&self) -> Result<(), Error> {
        match &self.signers {
            Signers::Quorum(quorum) => quorum.follow(self).await,
            Signers::Beacon { beacon, finalized } => beacon::follow(self, beacon, finalized).await,
        }
    }

    /// Asks peers for what gossip has not brought.
    pub(crate) async fn poll(&self) {
        match &self.signers {
            Signers::Quorum(_) => quorum::poll(self).await,
            Signers::Beacon { beacon, .. } => self.peers.net().catch_up(beacon).await,
        }
    }
}
