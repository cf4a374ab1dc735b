//! What stands in the way of earning, for the log and the status page.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::Address;
use parp_core::internals::fork_warning::ForkWarning;
use parp_core::internals::text::printable;
use parp_core::internals::units::{format_wei, span};
use parp_core::registry::Entry;
use parp_net::runtime::now_secs;
use parp_net::{Beacon, Clock, Multiaddr, Net, Presence, Reachability};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::beacon_relay::{BeaconNodeRecord, BeaconRelay};
use crate::heads::Heads;
use crate::proof_window::ProofWindow;
use crate::readiness::{Readiness, Unready};
use crate::reserve::Balances;
use crate::software::{Need, Software};
use crate::{BeaconApi, Config};

/// How often troubles are looked for.
const PAUSE: Duration = Duration::from_secs(5);
/// Clients read a block or two behind the backend's head, and wallets up to 20 seconds more.
const NARROW_WINDOW: u64 = 16;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Trouble {
    #[error("paid requests are refused: {0}")]
    Refusing(Unready),
    #[error("the node has no proven stake, so no client will use it: have its owner run `parp-node stake`")]
    Unstaked,
    #[error("the node is leaving or has left, and takes no new channels")]
    Leaving,
    #[error("the node was slashed, and serves no more")]
    Slashed,
    #[error("no peer is reachable ({0}): check the firewall, or give a running node as --peer")]
    Alone(String),
    #[error("no other node can dial this one, and none is its relay: forward its ports, or give --external-address")]
    Hidden,
    #[error(
        "the serving key has {}, which is little gas for disputes and reports: send {node} at least {}",
        format_wei(*balance), format_wei(*advised)
    )]
    LowGas { node: Address, balance: u128, advised: u128 },
    #[error("the backend proves only {0} blocks back, so many requests will be refused. Widen that with {1}")]
    NarrowWindow(u64, String),
    #[error("the node has no recent beacon head to pass on to clients: give a synced beacon node as --beacon-url")]
    NoBeaconHead,
    #[error("{0}")]
    BeaconNode(String),
    #[error("heads arrive {} s {} they were signed, so this machine's clock seems wrong: set it", .0.abs(), if *.0 < 0 { "before" } else { "after" })]
    Clock(i64),
    #[error("{0}")]
    Fork(ForkWarning),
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

pub(crate) struct Health {
    pub(crate) config: Arc<Config>,
    pub(crate) net: Net,
    pub(crate) heads: Arc<Heads>,
    pub(crate) readiness: Readiness,
    pub(crate) beacon: Arc<BeaconRelay>,
    pub(crate) proof_window: ProofWindow,
    pub(crate) software: Software,
    /// None if the store was opened only for a command of the operator.
    pub(crate) running_since: Option<Instant>,
}

impl Health {
    /// Why no client can read through this node, or can only for as long as other nodes bring it heads.
    pub(crate) fn outage(&self) -> Option<String> {
        let is_staked = matches!(Standing::of(self.heads.own_entry()), Standing::Active | Standing::Leaving);
        match self.readiness.check() {
            Err(cause) => Some(cause.to_string()),
            Ok(()) if !is_staked => Some("the node has no stake".into()),
            Ok(()) => self.beacon_node_fault().or(self.lacks_beacon_head().then(|| Trouble::NoBeaconHead.to_string())),
        }
    }

    fn lacks_beacon_head(&self) -> bool {
        self.net.directory().beacon().is_some_and(|beacon| is_stale(beacon, beacon.head_age_secs()))
    }

    /// What is wrong with the operator's beacon node. One failed poll is nothing while its last update is fresh.
    fn beacon_node_fault(&self) -> Option<String> {
        let (beacon, api) = self.net.directory().beacon().zip(self.config.beacon.as_ref())?;
        let BeaconNodeRecord { newest_update_at, failure } = self.beacon.record();
        let age_secs = newest_update_at.map(|time| now_secs().saturating_sub(time));
        match (failure, age_secs) {
            (Some(failure), _) if is_stale(beacon, age_secs) || self.lacks_beacon_head() => Some(failure.to_string()),
            (None, Some(age)) if is_stale(beacon, age_secs) => Some(stale_updates(api, age)),
            _ => None,
        }
    }

    pub(crate) fn troubles(&self, balances: Option<Balances>) -> Vec<Trouble> {
        let standing = match Standing::of(self.heads.own_entry()) {
            Standing::Active => None,
            Standing::Unstaked => Some(Trouble::Unstaked),
            Standing::Leaving | Standing::Withdrawn => Some(Trouble::Leaving),
            Standing::Slashed => Some(Trouble::Slashed),
        };
        let refusal = self.readiness.check().err().filter(|_| standing != Some(Trouble::Slashed));
        let low_gas = balances.filter(|balances| balances.gas < balances.advised_gas).map(|balances| Trouble::LowGas {
            node: self.config.key.address(),
            balance: balances.gas,
            advised: balances.advised_gas,
        });
        let window = self.proof_window.borrow().filter(|window| is_narrow(*window, self.heads.head().number));
        let narrow = window.map(|window| Trouble::NarrowWindow(window, self.software.remedy(Need::ProofWindow)));
        let swarm = swarm_trouble(&self.config.external_addresses, &self.net.presence().borrow());
        // A node that has just started has had no time to catch up.
        let settled_in = self.running_since.is_some_and(|since| since.elapsed() >= PAUSE);
        let beacon = self.beacon_node_fault().map(Trouble::BeaconNode);
        let beacon = beacon.or((settled_in && self.lacks_beacon_head()).then_some(Trouble::NoBeaconHead));
        // One that has begun is the reason for the refusals.
        let fork = self.readiness.forks.warning().filter(|warning| !warning.has_begun()).map(Trouble::Fork);
        let refusing = refusal.map(Trouble::Refusing);
        let clock = if let Clock::Wrong { lead_secs } = self.net.directory().clock() {
            Some(Trouble::Clock(lead_secs))
        } else {
            None
        };
        [refusing, standing, swarm, clock, beacon, fork, low_gas, narrow].into_iter().flatten().collect()
    }

    /// Warns of each trouble when it begins.
    pub(crate) async fn warn_operator(&self) {
        let mut known = Vec::new();
        let mut balances = None;
        loop {
            balances = self.readiness.reserve.read().await.or(balances);
            let troubles = self.troubles(balances);
            for trouble in troubles.iter().filter(|trouble| !known.contains(&std::mem::discriminant(*trouble))) {
                tracing::warn!("{trouble}");
            }
            known = troubles.iter().map(std::mem::discriminant).collect();
            sleep(PAUSE).await;
        }
    }
}

/// Whether a window is too narrow for a chain of this length.
pub(crate) fn is_narrow(window: u64, head: u64) -> bool {
    window < NARROW_WINDOW.min(head.saturating_sub(2))
}

fn is_stale(beacon: &Beacon, age_secs: Option<u64>) -> bool {
    age_secs.is_none_or(|age| age > beacon.settings().max_age_secs.get().into())
}

pub(crate) fn stale_updates(api: &BeaconApi, age_secs: u64) -> String {
    format!(
        "the beacon node at {api:?} answers on /eth/v1/beacon/light_client/optimistic_update, but its newest update \
         is {} old. Check that it is synced, and that its release serves light clients in the present fork",
        span(age_secs)
    )
}

fn swarm_trouble(given: &[Multiaddr], presence: &Presence) -> Option<Trouble> {
    // A network's first node finds itself in the network file.
    let is_own = |seed| [given, &presence.listening, &presence.external].iter().any(|own| own.contains(seed));
    match presence.seed_errors.iter().filter(|(seed, _)| !is_own(seed)).min() {
        Some((seed, error)) if presence.connected.is_empty() => {
            Some(Trouble::Alone(printable(&format!("{seed}: {error}"))))
        }
        _ => (presence.reachability == Reachability::Private).then_some(Trouble::Hidden),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_says_when_nobody_can_reach_it_or_it_reaches_nobody() {
        let mut presence = Presence::default();
        assert_eq!(swarm_trouble(&[], &presence), None);
        presence.seed_errors.insert("/ip4/127.0.0.1/tcp/1".parse().unwrap(), "no\x1b[2J".into());
        assert_eq!(swarm_trouble(&[], &presence), Some(Trouble::Alone("/ip4/127.0.0.1/tcp/1: no [2J".into())));
        assert_eq!(swarm_trouble(&["/ip4/127.0.0.1/tcp/1".parse().unwrap()], &presence), None);
        presence.connected.insert(parp_net::PeerId::random(), None);
        assert_eq!(swarm_trouble(&[], &presence), None);
        presence.reachability = Reachability::Private;
        assert_eq!(swarm_trouble(&[], &presence), Some(Trouble::Hidden));
    }
}
