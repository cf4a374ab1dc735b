//! A node as its operator sees it: on the status page, in the metrics, and in `parp-node status`.

use std::fmt;

use alloy_primitives::{Address, B256};
use parp_core::channel::Status;
use parp_core::internals::units::span;
use serde::{Deserialize, Serialize};

use super::health::Standing;
use crate::channels::Channel;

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
    /// None unless the node runs, and keeps an index of logs.
    #[serde(default)]
    pub(crate) log_index: Option<IndexView>,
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
    /// How clients reach it, in words.
    #[serde(default)]
    pub(crate) reached: String,
    pub(crate) addresses: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Stake {
    pub(crate) standing: Standing,
    pub(crate) amount: Wei,
    pub(crate) owner: Option<Address>,
    pub(crate) unbonded_at: Option<u64>,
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

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct IndexView {
    /// How many blocks up to the head are indexed.
    pub(crate) blocks: u64,
    /// How many are to be.
    pub(crate) wanted: u64,
}

impl fmt::Display for IndexView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of the last {} blocks", self.blocks, self.wanted)
    }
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

impl ChannelView {
    pub(super) fn of(channel: &Channel) -> Self {
        let state = match channel.chain.status {
            Status::Closing => "closing",
            _ if channel.released_at().is_some() => "released",
            _ => "open",
        };
        Self {
            id: channel.parties.id(),
            wallet: channel.parties.wallet,
            state: state.into(),
            budget: Wei(channel.chain.budget),
            served: Wei(channel.ledger.served),
            paid: Wei(channel.chain.paid),
        }
    }
}
