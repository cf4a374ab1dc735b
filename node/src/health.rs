//! What stands in the way of earning, for the log and the status page.

use std::sync::atomic::Ordering;
use std::time::Duration;

use alloy_primitives::Address;
use parp_contracts::deposits::rewardOfCall;
use parp_core::refusal::Reason;
use parp_core::schedule::ForkWarning;
use parp_core::text::printable;
use parp_core::units::{format_wei, span};
use parp_net::host::now_secs;
use parp_net::{Beacon, Multiaddr, Presence, Reachability};
use tokio::time::{sleep, timeout};

use crate::BeaconApi;
use crate::beacon::BeaconNodeRecord;
use crate::context::Context;
use crate::overview::Standing;
use crate::reserve::Shortfall;
use crate::software::Need;

/// How often troubles are looked for. It is also how long a backend has to get a block that others have.
const PAUSE: Duration = Duration::from_secs(5);
const BACKEND_PATIENCE: Duration = Duration::from_secs(3);
/// Clients read a block or two behind the backend's head, and wallets up to 20 seconds more.
const NARROW_WINDOW: u64 = 16;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Trouble {
    #[error("paid requests are refused: {0}")]
    Refusing(String),
    #[error("the node has no proven stake, so no client will use it: have its owner run `parp-node stake`")]
    Unstaked,
    #[error("the node is leaving or has left, and takes no new channels")]
    Leaving,
    #[error("the node was slashed, and serves no more")]
    Slashed,
    #[error("no peer is reachable ({0}): check the firewall, or give a running node as --peer")]
    Alone(String),
    #[error("no other node can dial this one: forward its ports, or give --external-address")]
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
    #[error("{0}")]
    Fork(ForkWarning),
}

/// The node's ether outside its channels and its stake, in wei.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Purse {
    pub(crate) gas: u128,
    pub(crate) rewards: u128,
    gas_reserve: u128,
}

impl Purse {
    /// Also stops or resumes sales, by whether the key could defend them. None if the backend does not tell soon.
    pub(crate) async fn read(context: &Context) -> Option<Self> {
        let (backend, node) = (context.backend(), context.config.key.address());
        let rewards = backend.view(context.deployment().deposits(), rewardOfCall { node });
        let reading = async { tokio::try_join!(backend.balance(node), rewards, backend.market(), context.gas_costs()) };
        let (gas, rewards, market, costs) = timeout(BACKEND_PATIENCE, reading).await.ok()?.ok()?;

        let half_window = Duration::from_secs(context.config.network.contracts.dispute_window_secs.into()) / 2;
        let price = context.gas_price.lock().note(market.price(), std::time::Instant::now(), half_window);
        let debts = context.book.select(|_, channel| channel.is_unsettled().then(|| channel.owed()));
        *context.gas_shortfall.lock() = Shortfall::of(node, gas, price.saturating_mul(costs.closing().into()), &debts);
        Some(Self { gas, rewards: rewards.saturating_to(), gas_reserve: market.cost(costs.node_reserve()) })
    }
}

/// Whether a window is too narrow for a chain of this length.
pub(crate) fn is_narrow(window: u64, head: u64) -> bool {
    window < NARROW_WINDOW.min(head.saturating_sub(2))
}

/// Why no client can read through this node, or can only for as long as other nodes bring it heads.
pub(crate) fn outage(context: &Context) -> Option<String> {
    let is_staked = matches!(Standing::of(context.entry()), Standing::Active | Standing::Leaving);
    match context.ensure_fit() {
        Err(refusal) => Some(refusal.detail),
        Ok(()) if !is_staked => Some("the node has no stake".into()),
        Ok(()) => beacon_node_fault(context).or(lacks_beacon_head(context).then(|| Trouble::NoBeaconHead.to_string())),
    }
}

fn lacks_beacon_head(context: &Context) -> bool {
    context.net.directory().beacon().is_some_and(|beacon| is_stale(beacon, beacon.head_age_secs()))
}

fn is_stale(beacon: &Beacon, age_secs: Option<u64>) -> bool {
    age_secs.is_none_or(|age| age > beacon.settings().max_age_secs.get().into())
}

/// What is wrong with the operator's beacon node. One failed poll is nothing while its last update is fresh.
fn beacon_node_fault(context: &Context) -> Option<String> {
    let (beacon, api) = context.net.directory().beacon().zip(context.config.beacon.as_ref())?;
    let BeaconNodeRecord { newest_update_at, failure } = context.beacon_node.lock().clone();
    let age_secs = newest_update_at.map(|time| now_secs().saturating_sub(time));
    match (failure, age_secs) {
        (Some(failure), _) if is_stale(beacon, age_secs) || lacks_beacon_head(context) => Some(failure.to_string()),
        (None, Some(age)) if is_stale(beacon, age_secs) => Some(stale_updates(api, age)),
        _ => None,
    }
}

pub(crate) fn stale_updates(api: &BeaconApi, age_secs: u64) -> String {
    format!(
        "the beacon node at {api:?} answers on /eth/v1/beacon/light_client/optimistic_update, but its newest update \
         is {} old. Check that it is synced, and that its release serves light clients in the present fork",
        span(age_secs)
    )
}

pub(crate) fn troubles(context: &Context, purse: Option<Purse>) -> Vec<Trouble> {
    let standing = match Standing::of(context.entry()) {
        Standing::Active => None,
        Standing::Unstaked => Some(Trouble::Unstaked),
        Standing::Leaving | Standing::Withdrawn => Some(Trouble::Leaving),
        Standing::Slashed => Some(Trouble::Slashed),
    };
    let refusal = context.ensure_fit().err().filter(|_| standing != Some(Trouble::Slashed));
    let low_gas = purse.filter(|purse| purse.gas < purse.gas_reserve).map(|purse| Trouble::LowGas {
        node: context.config.key.address(),
        balance: purse.gas,
        advised: purse.gas_reserve,
    });
    let window = context.proof_window.borrow().filter(|window| is_narrow(*window, context.head().number));
    let narrow = window.map(|window| Trouble::NarrowWindow(window, context.software.remedy(Need::ProofWindow)));
    let swarm = swarm_trouble(&context.config.external_addresses, &context.net.presence().borrow());
    // A node that has just started has had no time to catch up.
    let settled_in = context.running_since.is_some_and(|since| since.elapsed() >= PAUSE);
    let beacon = beacon_node_fault(context).map(Trouble::BeaconNode);
    let beacon = beacon.or((settled_in && lacks_beacon_head(context)).then_some(Trouble::NoBeaconHead));
    // One that has begun is the reason for the refusals.
    let fork = context.fork_warning().filter(|warning| !warning.has_begun()).map(Trouble::Fork);
    let refusing = refusal.map(|refusal| Trouble::Refusing(refusal.detail));
    [refusing, standing, swarm, beacon, fork, low_gas, narrow].into_iter().flatten().collect()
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

/// Warns of each trouble when it begins.
pub(crate) async fn warn_operator(context: &Context) {
    let (mut known, mut purse) = (Vec::new(), None);
    loop {
        purse = Purse::read(context).await.or(purse);
        let troubles = troubles(context, purse);
        for trouble in troubles.iter().filter(|trouble| !known.contains(&std::mem::discriminant(*trouble))) {
            tracing::warn!("{trouble}");
        }
        known = troubles.iter().map(std::mem::discriminant).collect();
        sleep(PAUSE).await;
    }
}

/// Notes the height that the backend should have reached, since one that has stalled reports no sync.
pub(crate) async fn follow_committee(context: &Context) {
    if let Some(beacon) = context.net.directory().beacon() {
        return follow_beacon(context, beacon).await;
    }
    loop {
        let directory = context.net.directory();
        let committee = directory.registry().and_then(|registry| registry.committee());
        let members = committee.iter().flat_map(|committee| committee.members());
        let height = |node| directory.attestations().borrow().get(&node).map_or(0, |newest| newest.header().number);
        let reached = reached_by_half(members.map(|member| (height(member.node), member.stake)).collect());
        sleep(PAUSE).await;
        context.due_height.store(reached, Ordering::Relaxed);
    }
}

/// A beacon head has no height, so a backend that lacks it is taken to be a block short for each slot.
async fn follow_beacon(context: &Context, beacon: &Beacon) {
    loop {
        let signed = beacon.follower().borrow().as_ref().map(|follower| follower.head().clone());
        sleep(PAUSE).await;
        let Some(block) = signed else { continue };
        let lags = context.prover.header(block.hash).await.is_err_and(|refusal| refusal.reason == Reason::UnknownBlock);
        let head = context.head();
        let slots = block.slot().saturating_sub(beacon.settings().chain.slot_at(head.timestamp));
        context.due_height.store(if lags { head.number.saturating_add(slots) } else { 0 }, Ordering::Relaxed);
    }
}

/// Half of the committee's stake can stop all heads anyway, so believing it gives nobody new power.
fn reached_by_half(heights_and_stakes: Vec<(u64, u128)>) -> u64 {
    let stake_from = |bar| heights_and_stakes.iter().filter(|(height, _)| *height >= bar).map(|(_, stake)| stake).sum();
    let total: u128 = stake_from(0);
    heights_and_stakes.iter().map(|(height, _)| *height).filter(|bar| 2 * stake_from(*bar) >= total).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minority_cannot_make_a_backend_look_behind() {
        assert_eq!(reached_by_half(vec![(10, 3), (11, 3), (u64::MAX, 5)]), 11);
        assert_eq!(reached_by_half(vec![(10, 1), (50, 1)]), 50);
        assert_eq!(reached_by_half(Vec::new()), 0);
    }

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
