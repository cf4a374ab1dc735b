//! Finds out where a node can be dialled.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId, relay};
use rand::seq::IteratorRandom;

use super::Driver;
use super::relays::Needs;
use crate::Reachability;
use crate::addresses::{ip_of, is_circuit, is_public, is_websocket, suits_browsers, without_peer};
use crate::runtime::Instant;

const HELPERS: usize = 2;
const MAX_CANDIDATES: usize = 8;
/// Time for a probe's timer, a dial that fails, and the reply.
const ROUND: Duration = Duration::from_secs(30);
const RETEST: Duration = Duration::from_secs(900);
/// After a round with no verdict, whose helpers may have been of an earlier release.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Reach {
    given: Vec<Multiaddr>,
    given_websockets: Vec<Multiaddr>,
    /// Where each staked peer sees this node.
    observed: HashMap<PeerId, IpAddr>,
    /// Whether the last test of an address could dial it.
    verdicts: HashMap<Multiaddr, bool>,
    round: Option<Round>,
    /// What this module has told the swarm of. UPnP adds others.
    announced: BTreeSet<Multiaddr>,
}

struct Round {
    began: Instant,
    candidates: BTreeSet<Multiaddr>,
    /// Empty once it has ended.
    helpers: Vec<PeerId>,
}

impl Reach {
    pub(super) fn new(given: Vec<Multiaddr>) -> Self {
        let (given_websockets, given) = given.into_iter().partition(is_websocket);
        Self { given, given_websockets, ..Self::default() }
    }

    pub(super) fn forget(&mut self, peer: PeerId) {
        self.observed.remove(&peer);
    }

    /// The public addresses that it listens on, and its ports at the addresses where most peers see it.
    fn candidates(&self, listening: &[Multiaddr]) -> BTreeSet<Multiaddr> {
        let votes = |ip: &IpAddr| (self.observed.values().filter(|other| *other == ip).count(), *ip);
        let seen_at = |is_v4| self.observed.values().copied().filter(|ip| ip.is_ipv4() == is_v4).max_by_key(votes);
        let outside =
            |own: &Multiaddr| own.replace(0, |_| seen_at(ip_of(own).is_some_and(|ip| ip.is_ipv4())).map(Into::into));
        let all = listening.iter().cloned().chain(listening.iter().filter_map(outside)).filter(is_public);
        BTreeSet::from_iter(all).into_iter().take(MAX_CANDIDATES).collect()
    }
}

impl Driver {
    pub(super) fn on_observed(&mut self, peer: PeerId, seen_at: &Multiaddr) {
        if let Some(ip) = ip_of(seen_at).filter(|_| is_public(seen_at) && !is_circuit(seen_at) && self.is_staked(peer))
        {
            self.reach.observed.insert(peer, ip);
        }
    }

    pub(super) fn on_probed(&mut self, address: Multiaddr, is_reachable: bool) {
        tracing::debug!(%address, is_reachable, "an address was tested");
        self.reach.announced.insert(address.clone());
        self.reach.verdicts.insert(address, is_reachable);
        self.tend_reach();
    }

    pub(super) fn tend_reach(&mut self) {
        if !self.is_node {
            return;
        }
        let is_public_network = self.directory.policy.is_public_network();
        let mut listening = self.presence.borrow().listening.clone();
        // Other nodes do not dial WebSockets, so they cannot test one.
        listening.retain(|own| !is_websocket(own));
        if is_public_network && self.reach.given.is_empty() {
            self.test_addresses(&listening);
        }
        self.announce(&listening);
        let is_dialable = self.swarm.external_addresses().any(|address| !is_circuit(address));
        if let Some(relay) = self.swarm.behaviour_mut().relay.as_mut() {
            relay.set_status(Some(if is_dialable { relay::Status::Enable } else { relay::Status::Disable }));
        }
        self.tend_relays(self.needs());
        self.publish_addresses();
    }

    /// Many clients have no IPv6, so an IPv6 address alone does not do.
    fn needs(&self) -> Needs {
        let serves_all = |address: &Multiaddr| {
            !is_circuit(address) && !is_websocket(address) && ip_of(address).is_none_or(|ip| ip.is_ipv4())
        };
        let is_reached = !self.reach.given.is_empty() || self.swarm.external_addresses().any(serves_all);
        let serves_browsers = |address: &Multiaddr| !is_circuit(address) && suits_browsers(address);
        Needs {
            for_programs: self.directory.policy.is_public_network() && !is_reached,
            for_browsers: !self.swarm.external_addresses().any(serves_browsers),
        }
    }

    /// The operator's WebSocket addresses, or else those that it listens on and that the network may dial.
    fn websockets(&self) -> Vec<Multiaddr> {
        if !self.reach.given_websockets.is_empty() {
            return self.reach.given_websockets.clone();
        }
        let mut own = self.presence.borrow().listening.clone();
        own.retain(|address| suits_browsers(address) && self.directory.policy.allows(address));
        own
    }

    fn test_addresses(&mut self, listening: &[Multiaddr]) {
        let candidates = self.reach.candidates(listening);
        if let Some(round) = &mut self.reach.round {
            if round.began.elapsed() < ROUND {
                return;
            }
            // The test has left connections each way that nothing else would close.
            for helper in std::mem::take(&mut round.helpers) {
                for extra in self.connections.of(helper).iter().skip(1).filter(|other| other.since >= round.began) {
                    self.swarm.close_connection(extra.id);
                }
            }
            let pause = if self.reach.verdicts.is_empty() { RETRY } else { RETEST };
            if round.candidates == candidates && round.began.elapsed() < pause {
                return;
            }
        }
        let helpers = self.public_nodes().into_iter().choose_multiple(&mut rand::rng(), HELPERS);
        if candidates.is_empty() || helpers.is_empty() {
            return;
        }
        self.reach.verdicts.retain(|address, _| candidates.contains(address));
        let dial = |(peer, addresses): &(PeerId, Vec<Multiaddr>)| {
            DialOpts::peer_id(*peer).addresses(addresses.clone()).condition(PeerCondition::Always).build()
        };
        if let Some(probe) = self.swarm.behaviour_mut().probe.as_mut() {
            probe.begin_round(&Vec::from_iter(candidates.iter().cloned()), helpers.iter().map(dial).collect());
        }
        let helpers = helpers.into_iter().map(|(peer, _)| peer).collect();
        self.reach.round = Some(Round { began: Instant::now(), candidates, helpers });
    }

    /// A public address that it listens on is believed until a test says otherwise.
    fn announce(&mut self, listening: &[Multiaddr]) {
        let websockets = self.websockets();
        let is_public_network = self.directory.policy.is_public_network();
        let Reach { given, verdicts, announced, .. } = &mut self.reach;
        let untested = listening.iter().filter(|own| is_public(own) && !verdicts.contains_key(own));
        let found =
            untested.chain(verdicts.iter().filter_map(|(address, is_reachable)| is_reachable.then_some(address)));
        let others = found.filter(|_| given.is_empty()).chain(&*given).filter(|_| is_public_network);
        let believed = BTreeSet::from_iter(others.cloned().chain(websockets));
        announced.difference(&believed).for_each(|old| self.swarm.remove_external_address(old));
        believed.difference(announced).for_each(|new| self.swarm.add_external_address(new.clone()));
        *announced = believed;
    }

    /// The other active nodes that need no relay themselves, with their addresses.
    pub(super) fn public_nodes(&self) -> Vec<(PeerId, Vec<Multiaddr>)> {
        let registry = self.directory.registry().unwrap_or_default();
        let peers =
            registry.active().filter_map(|entry| self.directory.peer(entry.node)).filter(|peer| *peer != self.peer());
        let nodes = peers.map(|peer| (peer, self.directory.addresses(peer)));
        nodes.filter(|(_, addresses)| !addresses.is_empty() && !addresses.iter().any(is_circuit)).collect()
    }

    pub(super) fn publish_addresses(&mut self) {
        let all: BTreeSet<Multiaddr> = self.swarm.listeners().map(without_peer).collect();
        let (circuits, listening): (Vec<_>, Vec<_>) = all.into_iter().partition(is_circuit);
        let policy = &self.directory.policy;
        listening.iter().for_each(|own| policy.note_listening(own));

        let confirmed = BTreeSet::from_iter(self.swarm.external_addresses().filter(|own| !is_circuit(own)).cloned());
        let relayed = self.relays.circuits(&circuits, self.needs(), policy);
        let is_mapped = confirmed.iter().any(|address| !self.reach.announced.contains(address));
        let reachability = match self.reach.verdicts.values().max() {
            _ if !relayed.iter().all(is_websocket) => Reachability::Relayed,
            _ if is_mapped => Reachability::Public,
            Some(true) => Reachability::Public,
            Some(false) => Reachability::Private,
            None => Reachability::Unknown,
        };
        // One helper's word does not take a public address out of the advert.
        let mut external = Vec::new();
        for address in relayed.iter().chain(&confirmed).chain(&listening).filter(|own| policy.allows(own)) {
            if !external.contains(address) && (!is_websocket(address) || suits_browsers(address)) {
                external.push(address.clone());
            }
        }
        external.sort_by_key(is_websocket);
        self.presence.send_if_modified(|presence| {
            let is_new = (&presence.listening, &presence.external, presence.reachability)
                != (&listening, &external, reachability);
            presence.listening = listening;
            presence.external = external;
            presence.reachability = reachability;
            is_new
        });
    }
}
