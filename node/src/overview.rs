//! A node as its operator sees it: on the status page, in the metrics, and in `parp-node status`.

use std::collections::HashSet;
use std::fmt;
use std::sync::atomic::Ordering;

use alloy_primitives::{Address, B256};
use parp_core::call::Call;
use parp_core::channel::Status;
use parp_core::registry::Entry;
use parp_core::text::printable;
use parp_core::units::span;
use parp_net::Reachability;
use parp_net::host::now_secs;
use serde::{Deserialize, Serialize};

use crate::book::Channel;
use crate::context::Context;
use crate::health::{self, Purse};
use crate::proof_window::ALL_BLOCKS;

/// A node may have 100,000 channels. The totals count them all.
const LISTED_CHANNELS: usize = 100;

/// An amount, which in JSON is a string, since it outgrows JavaScript's numbers.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Wei(pub(crate) u128);

impl From<Wei> for String {
    fn from(wei: Wei) -> Self {
        wei.0.to_string()
    }
}

impl TryFrom<String> for Wei {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Overview {
    pub(crate) node: Address,
    pub(crate) network: String,
    pub(crate) data_dir: String,
    /// None unless the node runs.
    pub(crate) run: Option<Run>,
    pub(crate) stake: Stake,
    pub(crate) earnings: Earnings,
    /// The serving key's balance, if the backend tells.
    pub(crate) gas: Option<Wei>,
    pub(crate) backend: BackendView,
    /// None unless the node runs, on a network whose heads come from the beacon chain.
    #[serde(default)]
    pub(crate) beacon: Option<BeaconView>,
    pub(crate) clients: usize,
    pub(crate) open_channels: usize,
    pub(crate) locked: Wei,
    pub(crate) locked_limit: Wei,
    /// The unsettled channels that were served most.
    pub(crate) channels: Vec<ChannelView>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) uptime_secs: u64,
    /// Why paid requests are refused now.
    pub(crate) refusal: Option<String>,
    pub(crate) answered: u64,
    pub(crate) refused: u64,
    /// Of an account read.
    pub(crate) price: Wei,
    pub(crate) peers: usize,
    /// Whether other nodes could dial this one, once some have tried.
    pub(crate) reachable: Option<bool>,
    pub(crate) addresses: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Stake {
    pub(crate) standing: Standing,
    pub(crate) amount: Wei,
    pub(crate) owner: Option<Address>,
    pub(crate) unbonded_at: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Standing {
    Unstaked,
    Active,
    Leaving,
    Withdrawn,
    Slashed,
}

impl Standing {
    pub(crate) fn of(entry: Option<Entry>) -> Self {
        match entry {
            None => Self::Unstaked,
            Some(entry) if entry.slashed => Self::Slashed,
            Some(entry) if entry.is_active() => Self::Active,
            Some(entry) if entry.stake > 0 => Self::Leaving,
            Some(_) => Self::Withdrawn,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Earnings {
    /// What all channels in this store's life have paid to the owner.
    pub(crate) collected: Wei,
    /// What is in vouchers and not paid yet.
    pub(crate) owed: Wei,
    /// The share of other nodes' slashed stakes that waits to be withdrawn, if the backend tells.
    pub(crate) rewards: Option<Wei>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BackendView {
    pub(crate) origin: String,
    pub(crate) head: u64,
    pub(crate) head_time: u64,
    /// How many blocks back it proves. None if it proves them all.
    pub(crate) proof_window: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BeaconView {
    /// The operator's beacon node, if there is one.
    pub(crate) origin: Option<String>,
    /// Of the newest update that it has given.
    pub(crate) update_age_secs: Option<u64>,
    /// Of the newest verified head, which may be from a peer.
    pub(crate) head_age_secs: Option<u64>,
}

impl BeaconView {
    pub(crate) fn of(context: &Context) -> Option<Self> {
        let beacon = context.net.directory().beacon().filter(|_| context.running_since.is_some())?;
        Some(Self {
            origin: context.config.beacon.as_ref().map(|api| format!("{api:?}")),
            update_age_secs: context.beacon_node.lock().newest_update_at.map(|time| now_secs().saturating_sub(time)),
            head_age_secs: beacon.head_age_secs(),
        })
    }
}

impl fmt::Display for BeaconView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.origin, self.update_age_secs) {
            (Some(origin), Some(age)) => write!(f, "{origin}, whose newest update is {} old", span(age)),
            (Some(origin), None) => write!(f, "{origin}, which has given no update"),
            (None, _) => f.write_str("none, so heads come from other nodes"),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ChannelView {
    id: B256,
    wallet: Address,
    state: String,
    budget: Wei,
    served: Wei,
    paid: Wei,
}

impl Overview {
    pub(crate) async fn of(context: &Context) -> Self {
        let (config, purse) = (&context.config, Purse::read(context).await);
        let (entry, head) = (context.entry(), context.head());
        let stake = entry.map_or(0, |entry| entry.stake);
        let mut channels = context.book.select(|_, channel| channel.is_unsettled().then_some(*channel));
        channels.sort_by_key(|channel| (std::cmp::Reverse(channel.till.served), channel.parties.wallet));
        Self {
            node: config.key.address(),
            network: printable(&config.network.name),
            data_dir: config.data_dir.to_string_lossy().into(),
            run: Run::of(context),
            stake: Stake {
                standing: Standing::of(entry),
                amount: Wei(stake),
                owner: entry.map(|entry| entry.owner),
                unbonded_at: entry.and_then(|entry| entry.unbonded_at),
            },
            earnings: Earnings {
                collected: Wei(context.book.collected()),
                owed: Wei(channels.iter().map(Channel::owed).sum()),
                rewards: purse.map(|purse| Wei(purse.rewards)),
            },
            gas: purse.map(|purse| Wei(purse.gas)),
            backend: BackendView {
                origin: format!("{:?}", config.backend),
                head: head.number,
                head_time: head.timestamp,
                proof_window: Some(context.proof_window.borrow().unwrap_or_default())
                    .filter(|blocks| *blocks < ALL_BLOCKS),
            },
            beacon: BeaconView::of(context),
            clients: channels.iter().map(|channel| channel.parties.wallet).collect::<HashSet<_>>().len(),
            open_channels: channels.len(),
            locked: Wei(channels.iter().map(|channel| channel.chain.budget).sum()),
            locked_limit: Wei(stake.saturating_mul(config.stake_multiple.into())),
            channels: channels.iter().take(LISTED_CHANNELS).map(ChannelView::of).collect(),
            warnings: health::troubles(context, purse).iter().map(ToString::to_string).collect(),
        }
    }
}

impl Run {
    fn of(context: &Context) -> Option<Self> {
        let presence = context.net.presence().borrow().clone();
        Some(Self {
            uptime_secs: context.running_since?.elapsed().as_secs(),
            refusal: context.ensure_fit().err().map(|refusal| refusal.detail),
            answered: context.answered.load(Ordering::Relaxed),
            refused: context.refused.load(Ordering::Relaxed),
            price: Wei(context.config.prices.of(&[Call::Account(Address::ZERO)])),
            peers: presence.connected.len(),
            reachable: (presence.reachability != Reachability::Unknown)
                .then_some(presence.reachability == Reachability::Public),
            addresses: crate::advertiser::addresses(&context.config.external_addresses, &presence)
                .iter()
                .map(|address| printable(&address.to_string()))
                .collect(),
        })
    }
}

impl ChannelView {
    fn of(channel: &Channel) -> Self {
        let state = match channel.chain.status {
            Status::Closing => "closing",
            _ if channel.released_at.is_some() => "released",
            _ => "open",
        };
        Self {
            id: channel.parties.id(),
            wallet: channel.parties.wallet,
            state: state.into(),
            budget: Wei(channel.chain.budget),
            served: Wei(channel.till.served),
            paid: Wei(channel.chain.paid),
        }
    }
}
