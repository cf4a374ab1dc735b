//! What a node's tasks share.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use parp_core::digest::Deployment;
use parp_core::gas::GasCosts;
use parp_core::header::Header;
use parp_core::refusal::{Reason, Refusal};
use parp_core::registry::Entry;
use parp_core::schedule::{AnnouncedFork, ForkWarning};
use parp_net::Net;
use parp_net::host::{Database, now_secs};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::beacon::BeaconNodeRecord;
use crate::book::Book;
use crate::heads::{BadHead, LastHead};
use crate::reserve::{GasCostCache, LowPrice, Shortfall};
use crate::software::Software;
use crate::{Backend, BackendError, Config, Prover, Sender};

/// How long past its next poll the backend may stay silent before the node refuses to serve.
const MAX_SILENCE: Duration = Duration::from_secs(5);
const MAX_VIEW_AGE: Duration = Duration::from_secs(60);
/// How many blocks the backend may be behind the committee.
const MAX_LAG: u64 = 2;

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) net: Net,
    pub(crate) database: Database,
    pub(crate) book: Book,
    /// For the node's own needs. Requests have lanes of their own.
    pub(crate) prover: Prover,
    pub(crate) sender: Sender,
    pub(crate) head: watch::Sender<Header>,
    /// When the backend last gave its head and was not syncing.
    pub(crate) heard_at: Mutex<Option<Instant>>,
    /// When the watchtower began its last complete reading of the channels.
    pub(crate) watched_at: watch::Sender<Option<Instant>>,
    /// Until when, in Unix seconds, some client may hold a committee that has this node.
    pub(crate) signs_heads_until: AtomicU64,
    /// None until it has been measured.
    pub(crate) proof_window: watch::Sender<Option<u64>>,
    /// The last head that the node has stood by, in this run or an earlier one.
    pub(crate) last_head: Mutex<Option<LastHead>>,
    /// What was wrong with the head that the backend last gave.
    pub(crate) bad_head: Mutex<Option<BadHead>>,
    /// The forks that are scheduled.
    pub(crate) forks: watch::Sender<Vec<AnnouncedFork>>,
    /// Changes when the backend or the beacon node is back after a failure.
    pub(crate) recoveries: watch::Sender<()>,
    pub(crate) gas_costs: GasCostCache,
    pub(crate) gas_price: Mutex<LowPrice>,
    pub(crate) gas_shortfall: Mutex<Option<Shortfall>>,
    pub(crate) software: Software,
    pub(crate) beacon_node: Mutex<BeaconNodeRecord>,
    /// The height that half of the committee's stake had reached a few seconds ago.
    pub(crate) due_height: AtomicU64,
    /// None if the store was opened only for a command of the operator.
    pub(crate) running_since: Option<Instant>,
    /// How many paid requests were answered, and how many refused.
    pub(crate) answered: AtomicU64,
    pub(crate) refused: AtomicU64,
}

impl Context {
    pub(crate) fn deployment(&self) -> &Deployment {
        self.net.deployment()
    }

    pub(crate) fn backend(&self) -> &Backend {
        self.prover.backend()
    }

    pub(crate) fn head(&self) -> Header {
        self.head.borrow().clone()
    }

    pub(crate) async fn gas_costs(&self) -> Result<GasCosts, BackendError> {
        self.gas_costs.get(self.backend(), self.head().hash()).await
    }

    /// The later of the clock and the head's time, since a development chain can be far ahead or stand still.
    pub(crate) fn chain_time(&self) -> u64 {
        now_secs().max(self.head.borrow().timestamp)
    }

    /// This node in the proven registry.
    pub(crate) fn entry(&self) -> Option<Entry> {
        self.net.directory().registry()?.get(self.config.key.address()).copied()
    }

    /// How old the view of the channels may get. A third of the dispute window leaves the rest to answer a close.
    pub(crate) fn max_view_age(&self) -> Duration {
        let window = Duration::from_secs(self.config.network.contracts.dispute_window_secs.into());
        (window / 3).clamp(Duration::from_secs(1), MAX_VIEW_AGE)
    }

    /// The first scheduled fork that the node cannot follow.
    pub(crate) fn fork_warning(&self) -> Option<ForkWarning> {
        ForkWarning::of(&self.config.network, self.forks.borrow().iter(), now_secs())
    }

    /// Refuses unless the node knows enough of the chain to be sure of its pay.
    pub(crate) fn ensure_fit(&self) -> Result<(), Refusal> {
        let within = |time: Option<Instant>, age| time.is_some_and(|time| time.elapsed() <= age);
        if let Some(warning) = self.fork_warning().filter(ForkWarning::has_begun) {
            return Err(Reason::Unavailable.because(warning));
        }
        if let Some(bad_head) = *self.bad_head.lock() {
            return Err(Reason::Unavailable.because(bad_head));
        }
        if !within(*self.heard_at.lock(), self.config.poll_interval + MAX_SILENCE) {
            return Err(Reason::Unavailable.because("the backend is down, syncing or on another chain"));
        }
        let lag = self.due_height.load(Ordering::Relaxed).saturating_sub(self.head.borrow().number);
        if lag > MAX_LAG {
            return Err(Reason::Unavailable.because(format_args!("the backend is {lag} blocks behind other nodes")));
        }
        if !within(*self.watched_at.borrow(), self.max_view_age()) {
            return Err(Reason::Unavailable.because("the node cannot see its channels"));
        }
        if self.entry().is_some_and(|entry| entry.slashed) {
            return Err(Reason::Unavailable.because("the node was slashed"));
        }
        self.gas_shortfall.lock().map_or(Ok(()), |shortfall| Err(Reason::Unavailable.because(shortfall)))
    }
}
