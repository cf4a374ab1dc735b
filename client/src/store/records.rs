//! What is in a store, and how it changes.

use std::sync::Arc;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::beacon::Anchor;
use parp_core::internals::channel::{Consent, Parties};
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::ledger::DailyTotal;
use parp_core::internals::network::Checkpoint;
use parp_core::internals::trie::Node;
use parp_net::Multiaddr;

/// A channel that is not finally settled. One that was found from the wallet key alone has no consent until it is adopted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ChannelRow {
    pub(crate) node: Address,
    pub(crate) salt: u64,
    pub(crate) consent: Option<Consent>,
    pub(crate) spent: u128,
    pub(crate) lost: u128,
    pub(crate) retired: bool,
}

/// A day's spending on requests, with every allowance counted as spent.
#[derive(Debug, Clone, Default)]
pub(crate) struct SavedSpending {
    pub(crate) total: DailyTotal,
    pub(crate) past: PastSpending,
    pub(crate) allowances: Vec<SavedAllowance>,
}

/// The spending on requests before that day.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PastSpending {
    /// When the store began to count it, in Unix seconds.
    pub(crate) since_secs: u64,
    pub(crate) wei: u128,
    /// The last day that is part of it.
    pub(crate) last_day: DailyTotal,
}

/// Cumulative amounts of a channel: one that no voucher is above, and one up to which the day's total counts it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SavedAllowance {
    pub(crate) channel: B256,
    pub(crate) signed_at_most: u128,
    pub(crate) counted: u128,
}

/// A day's gas, the part of it that has had no effect, and the gas of all days.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SavedGas {
    pub(crate) spent: DailyTotal,
    pub(crate) wasted: DailyTotal,
    pub(crate) in_all: u128,
}

/// Everything in the store.
#[cfg_attr(test, derive(Debug))]
pub(crate) struct Saved {
    pub(crate) checkpoint: Option<Checkpoint>,
    pub(crate) anchor: Option<Anchor>,
    pub(crate) recovered: bool,
    pub(crate) spending: SavedSpending,
    pub(crate) gas: SavedGas,
    pub(crate) channels: Vec<ChannelRow>,
    /// For each node, a salt below which every channel is settled or in `channels`.
    pub(crate) first_salts: Vec<(Address, u64)>,
    pub(crate) peers: Vec<Multiaddr>,
    /// The trie nodes that last proved the registry.
    pub(crate) registry: Vec<Bytes>,
    /// Final blocks that are proven, from which older ones are reached.
    pub(crate) landmarks: Vec<Header>,
    /// Until when, in Unix seconds.
    pub(crate) distrusted: Vec<(Address, u64)>,
    /// Each with its evidence, if that took a true proof from another node.
    pub(crate) cases: Vec<(Exchange, Option<Evidence>)>,
}

/// One write, which happens whole or not at all.
#[cfg_attr(test, derive(Clone))]
pub(crate) enum Change {
    Checkpoint(Checkpoint),
    Anchor(Box<Anchor>),
    Landmark(Header),
    Peers(Vec<Multiaddr>),
    Registry {
        added: Vec<Node>,
        removed: Vec<B256>,
    },
    /// Every node was searched for channels that this store does not know.
    Recovered,
    Channel(Box<ChannelRow>),
    /// Updates the channels that are stored, and adds none.
    Amounts(Vec<ChannelRow>, SavedSpending),
    /// The channel is settled for good, or else was never opened.
    ChannelEnded {
        parties: Parties,
        was_opened: bool,
    },
    Gas(SavedGas),
    Distrusted {
        node: Address,
        until: u64,
    },
    /// A lie with its encoded response, and its evidence if that took other reads. It replaces any earlier case.
    Case(Arc<Exchange>, Bytes, Option<Arc<Evidence>>),
    Evidence(Arc<Exchange>, Box<Evidence>),
    CaseEnded(Arc<Exchange>),
}
