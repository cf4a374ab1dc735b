//! The channels of a client, in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256};
use parking_lot::{Mutex, MutexGuard};
use parp_core::channel::{Consent, Parties, State, Status};
use parp_core::key::Key;
use parp_core::ledger::Tab;
use parp_net::host::now_secs;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::Record;
use crate::store::{ChannelRow, Saved};
use crate::{Config, Error};

/// How long a node gets no new channel after the first that ended through its fault. Each further one
/// quadruples it, so that a node cannot drain the wallet by making it open and close for ever.
const FIRST_SHUN: Duration = Duration::from_secs(15);

/// Transactions that a node may deny before its channel is given up. A reorg or a slow index can excuse one.
const MAX_DENIALS: u32 = 3;

/// For how many mining timeouts an opening may wait in a pool. By default that outlasts any honest consent.
const OPENING_TURNS: u32 = 20;

/// The paper's five states of a light client, here for each channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChannelState {
    /// The channel is settled.
    Idle,
    /// The node is being asked for its consent.
    Handshaking,
    /// The node has consented, and the opening is not proven yet.
    Unbonded,
    /// The channel is proven open, and the node serves it.
    Bonded,
    /// The channel is on its way to being settled.
    Unbonding,
}

pub(crate) struct Channel {
    pub(crate) parties: Parties,
    pub(crate) id: B256,
    pub(crate) session_key: Key,
    live: Mutex<Live>,
}

#[derive(Debug, Default)]
pub(crate) struct Live {
    pub(crate) consent: Option<Consent>,
    /// As proven at the newest head, so a reorg can take it back.
    pub(crate) chain: State,
    /// Whether `chain` was proven since the start.
    pub(crate) proven: bool,
    /// Since which block it has been Closed, or unopened past its consent.
    pub(crate) over_since: Option<u64>,
    /// Whether the node has acknowledged it.
    pub(crate) bound: bool,
    /// No more is paid on it, and it is to be closed.
    pub(crate) retired: bool,
    pub(crate) tab: Tab,
    pub(crate) record: Record,
    pub(crate) next_close_attempt: Option<Instant>,
    /// Until when its opening is expected at the latest.
    opening_due: Option<Instant>,
}

impl Live {
    pub(crate) fn state(&self) -> ChannelState {
        match self.chain.status {
            Status::Closed => ChannelState::Idle,
            Status::Closing => ChannelState::Unbonding,
            Status::Open if self.retired => ChannelState::Unbonding,
            Status::Open if self.bound => ChannelState::Bonded,
            Status::Open | Status::None => ChannelState::Unbonded,
        }
    }

    /// Whether it is open and this client means to use it.
    pub(crate) fn is_wanted(&self) -> bool {
        self.chain.status == Status::Open && !self.retired
    }

    /// Whether it holds some of the wallet's money.
    pub(crate) fn is_unsettled(&self) -> bool {
        matches!(self.chain.status, Status::Open | Status::Closing)
    }

    pub(super) fn expect_opening(&mut self, config: &Config) {
        self.opening_due = Instant::now().checked_add(config.mining_timeout.saturating_mul(OPENING_TURNS));
    }

    /// For when no transaction that the wallet has sent can be mined any more.
    pub(super) fn expect_no_opening(&mut self) {
        if self.chain.status == Status::None {
            self.opening_due = None;
        }
    }

    /// Whether its opening may be in a pool, sent by this run or an earlier one.
    fn may_yet_open(&self) -> bool {
        self.chain.status == Status::None
            && self.over_since.is_none()
            && self.consent.is_some_and(|consent| now_secs() <= consent.expiry)
            && self.opening_due.is_some_and(|due| Instant::now() < due)
    }

    /// Whether it was paid on, and is not on the chain any more.
    pub(crate) fn is_undone(&self) -> bool {
        self.chain.status == Status::None && self.tab.spent() > 0
    }

    /// With a fifth of the budget left, there is time to open the next channel.
    pub(crate) fn is_low(&self) -> bool {
        self.tab.spent() + self.tab.under_way() >= self.chain.budget / 5 * 4
    }

    pub(crate) fn price_level(&self) -> u64 {
        self.consent.map_or(0, |consent| consent.prices.level())
    }
}

impl Channel {
    pub(crate) fn new(config: &Config, row: &ChannelRow) -> Self {
        let (parties, session_key) = Parties::derive(&config.network.deployment(), &config.key, row.node, row.salt);
        let mut live = Live {
            consent: row.consent,
            retired: row.retired,
            tab: Tab::resume(row.spent, row.lost),
            ..Live::default()
        };
        live.expect_opening(config);
        Self { id: parties.id(), parties, session_key, live: live.into() }
    }

    pub(crate) fn live(&self) -> MutexGuard<'_, Live> {
        self.live.lock()
    }

    pub(crate) fn row(&self) -> ChannelRow {
        let (live, Parties { node, salt, .. }) = (self.live(), self.parties);
        ChannelRow {
            node,
            salt,
            consent: live.consent,
            spent: live.tab.spent(),
            lost: live.tab.lost(),
            retired: live.retired,
        }
    }
}

pub(crate) struct Book {
    /// Its receivers also hear when a channel's state changes.
    channels: watch::Sender<Vec<Arc<Channel>>>,
    wanted: AtomicUsize,
    /// Whether the last step left nothing unknown: no search unfinished, and no transaction under way.
    at_rest: AtomicBool,
    /// Whether the chain was searched for the wallet's channels after the order to close.
    searched_to_close: AtomicBool,
    pub(crate) handshaking: Mutex<Vec<Address>>,
    /// Why no more channels can be opened, when it takes the user to change that.
    obstacle: Mutex<Option<Error>>,
    /// Until when, in Unix seconds.
    distrusted: Mutex<AddressMap<u64>>,
    /// How many channels ended through each node's fault, and when the last did.
    faults: Mutex<AddressMap<(u32, Instant)>>,
}

impl Book {
    pub(crate) fn new(config: &Config, saved: &Saved) -> Self {
        Self {
            channels: watch::Sender::new(saved.channels.iter().map(|row| Channel::new(config, row).into()).collect()),
            wanted: config.channels.into(),
            at_rest: false.into(),
            searched_to_close: false.into(),
            handshaking: Mutex::default(),
            obstacle: Mutex::default(),
            faults: Mutex::default(),
            distrusted: Mutex::new(saved.distrusted.iter().copied().collect()),
        }
    }

    pub(crate) fn channels(&self) -> Vec<Arc<Channel>> {
        self.channels.borrow().clone()
    }

    pub(crate) fn get(&self, id: B256) -> Option<Arc<Channel>> {
        self.channels.borrow().iter().find(|channel| channel.id == id).cloned()
    }

    pub(crate) fn add(&self, channel: Channel) {
        self.channels.send_modify(|channels| channels.push(channel.into()));
    }

    pub(crate) fn remove(&self, id: B256) {
        self.channels.send_modify(|channels| channels.retain(|channel| channel.id != id));
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Vec<Arc<Channel>>> {
        self.channels.subscribe()
    }

    /// Wakes those who wait for a channel's state to change.
    pub(crate) fn announce(&self) {
        self.channels.send_modify(|_| {});
    }

    pub(crate) fn retire(&self, channel: &Channel, why: &str) {
        if !std::mem::replace(&mut channel.live().retired, true) {
            tracing::info!(node = %channel.parties.node, why, "giving up a channel");
            self.announce();
        }
    }

    /// Retires a channel through its node's fault.
    pub(crate) fn blame(&self, channel: &Channel, why: &str) {
        if !channel.live().retired {
            let mut faults = self.faults.lock();
            let count = faults.get(&channel.parties.node).map_or(0, |(count, _)| *count);
            faults.insert(channel.parties.node, (count + 1, Instant::now()));
        }
        self.retire(channel, why);
    }

    /// The node has denied a transaction that another has proven.
    pub(crate) fn discredit(&self, node: Address) {
        for channel in self.channels().iter().filter(|channel| channel.parties.node == node) {
            let denials = channel.live().record.denied(Instant::now());
            if denials >= MAX_DENIALS {
                self.blame(channel, "the node hides transactions");
            }
        }
    }

    /// How many channels ended through the node's fault, or `None` while it gets no new one for that.
    pub(crate) fn forgiven_faults(&self, node: Address) -> Option<u32> {
        let Some(&(count, last)) = self.faults.lock().get(&node) else { return Some(0) };
        (last.elapsed() > FIRST_SHUN * 4u32.pow(count.min(8) - 1)).then_some(count)
    }

    /// The best bonded channel whose node is not in `asked`.
    pub(crate) fn best(&self, asked: &[Address]) -> Option<Arc<Channel>> {
        let now = Instant::now();
        let ranked = |channel: &Arc<Channel>| {
            let live = channel.live();
            let usable = live.state() == ChannelState::Bonded && !asked.contains(&channel.parties.node);
            let (avoided, cost) = live.record.rank(live.price_level(), now);
            usable.then(|| ((avoided, live.is_low(), cost), channel.clone()))
        };
        self.channels().iter().filter_map(ranked).min_by_key(|(rank, _)| *rank).map(|(_, channel)| channel)
    }

    /// Like [`Self::best`], at random among those in good standing.
    pub(crate) fn any(&self, asked: &[Address]) -> Option<Arc<Channel>> {
        let is_good = |channel: &Arc<Channel>| {
            let live = channel.live();
            live.state() == ChannelState::Bonded && !live.record.rank(0, Instant::now()).0
        };
        let others = self.channels().into_iter().filter(|channel| !asked.contains(&channel.parties.node));
        others.filter(is_good).choose(&mut rand::rng()).or_else(|| self.best(asked))
    }

    pub(crate) fn wanted(&self) -> usize {
        self.wanted.load(Ordering::Relaxed)
    }

    pub(crate) fn want(&self, channels: usize) {
        self.wanted.store(channels, Ordering::Relaxed);
        self.set_at_rest(false);
        self.announce();
    }

    /// Whether all the wanted channels are in use, and none waits for the chain.
    pub(crate) fn is_steady(&self) -> bool {
        let states = self.channels().into_iter().map(|channel| channel.live().state());
        let states: Vec<_> = states.filter(|state| *state != ChannelState::Idle).collect();
        states.len() == self.wanted().max(1) && states.iter().all(|state| *state == ChannelState::Bonded)
    }

    pub(super) fn set_at_rest(&self, at_rest: bool) {
        self.at_rest.store(at_rest, Ordering::Relaxed);
    }

    pub(super) fn set_searched_to_close(&self) {
        self.searched_to_close.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_at_rest(&self) -> bool {
        self.at_rest.load(Ordering::Relaxed)
    }

    /// Whether all of the wallet's money is known to be out of the channels.
    pub(crate) fn is_settled(&self) -> bool {
        self.is_at_rest()
            && self.searched_to_close.load(Ordering::Relaxed)
            && self.channels().iter().all(|channel| {
                Some(channel.live()).is_some_and(|live| live.proven && !live.is_unsettled() && !live.may_yet_open())
            })
    }

    pub(crate) fn obstacle(&self) -> Option<Error> {
        self.obstacle.lock().clone()
    }

    pub(crate) fn set_obstacle(&self, obstacle: Option<Error>) {
        *self.obstacle.lock() = obstacle;
    }

    pub(crate) fn distrust(&self, node: Address, until: u64) {
        self.distrusted.lock().insert(node, until);
    }

    pub(crate) fn is_distrusted(&self, node: Address) -> bool {
        self.distrusted.lock().get(&node).is_some_and(|until| now_secs() < *until)
    }
}
