//! Finds out where a node can be dialled, and gets it a place on relays if that is nowhere.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::time::Duration;

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId, relay};
use rand::seq::{IteratorRandom, SliceRandom};

use super::Driver;
use crate::Reachability;
use crate::addresses::{ip_of, is_circuit, is_public, without_peer};
use crate::runtime::Instant;

const RELAYS: usize = 2;
const ADDRESSES_PER_RELAY: usize = 2;
/// How long a node that gave no reservation, or ended one, is not asked.
const RELAY_PAUSE: Duration = Duration::from_secs(20);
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
    /// Where each staked peer sees this node.
    observed: HashMap<PeerId, IpAddr>,
    /// Whether the last test of an address could dial it.
    verdicts: HashMap<Multiaddr, bool>,
    round: Option<Round>,
    /// What this module has told the swarm of. UPnP adds others.
    announced: BTreeSet<Multiaddr>,
    relays: HashMap<ListenerId, PeerId>,
    relays_lost: HashMap<PeerId, Instant>,
    /// The nodes that this one is a relay for.
    guests: HashSet<PeerId>,
}

struct Round {
    began: Instant,
    candidates: BTreeSet<Multiaddr>,
    /// Empty once it has ended.
    helpers: Vec<PeerId>,
}

impl Reach {
    pub(super) fn new(given: Vec<Multiaddr>) -> Self {
        Self { given, ..Self::default() }
    }

    /// The peers whose connection carries a reservation.
    pub(super) fn relay_partners(&self) -> impl Iterator<Item = PeerId> {
        self.relays.values().chain(&self.guests).copied()
    }

    pub(super) fn forget(&mut self, peer: PeerId) {
        self.observed.remove(&peer);
        self.guests.remove(&peer);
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

    pub(super) fn on_relay_event(&mut self, event: &relay::Event) {
        if let relay::Event::ReservationReqAccepted { src_peer_id, .. } = event
            && self.swarm.is_connected(src_peer_id)
        {
            self.reach.guests.insert(*src_peer_id);
        }
    }

    pub(super) fn on_listener_closed(&mut self, id: ListenerId) {
        if let Some(relay) = self.reach.relays.remove(&id) {
            self.reach.relays_lost.insert(relay, Instant::now());
        }
        self.publish_addresses();
    }

    pub(super) fn tend_reach(&mut self) {
        if !self.is_node || !self.directory.policy.is_public_network() {
            return;
        }
        let listening = self.presence.borrow().listening.clone();
        if self.reach.given.is_empty() {
            self.test_addresses(&listening);
        }
        self.announce(&listening);
        let is_dialable = self.swarm.external_addresses().any(|address| !is_circuit(address));
        if let Some(relay) = self.swarm.behaviour_mut().relay.as_mut() {
            relay.set_status(Some(if is_dialable { relay::Status::Enable } else { relay::Status::Disable }));
        }
        if self.needs_relays() {
            if self.reach.relays.len() < RELAYS {
                self.reserve();
            }
        } else {
            self.reach.relays.drain().for_each(|(id, _)| _ = self.swarm.remove_listener(id));
        }
        self.publish_addresses();
    }

    /// Many clients have no IPv6, so an IPv6 address alone does not do.
    fn needs_relays(&self) -> bool {
        let serves_all = |address: &Multiaddr| !is_circuit(address) && ip_of(address).is_none_or(|ip| ip.is_ipv4());
        self.reach.given.is_empty() && !self.swarm.external_addresses().any(serves_all)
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
        let Reach { given, verdicts, announced, .. } = &mut self.reach;
        let untested = listening.iter().filter(|own| is_public(own) && !verdicts.contains_key(own));
        let found =
            untested.chain(verdicts.iter().filter_map(|(address, is_reachable)| is_reachable.then_some(address)));
        let believed = BTreeSet::from_iter(found.filter(|_| given.is_empty()).chain(&*given).cloned());
        announced.difference(&believed).for_each(|old| self.swarm.remove_external_address(old));
        believed.difference(announced).for_each(|new| self.swarm.add_external_address(new.clone()));
        *announced = believed;
    }

    fn reserve(&mut self) {
        self.reach.relays_lost.retain(|_, at| at.elapsed() < RELAY_PAUSE);
        let mut nodes = self.public_nodes();
        nodes.retain(|(peer, _)| {
            !self.reach.relays_lost.contains_key(peer) && !self.reach.relays.values().any(|own| own == peer)
        });
        nodes.shuffle(&mut rand::rng());
        nodes.sort_by_key(|(peer, _)| !self.swarm.is_connected(peer));
        for (peer, addresses) in nodes.into_iter().take(RELAYS.saturating_sub(self.reach.relays.len())) {
            let Some(address) = addresses.into_iter().choose(&mut rand::rng()) else { continue };
            if let Ok(id) =
                self.swarm.listen_on(without_peer(&address).with(Protocol::P2p(peer)).with(Protocol::P2pCircuit))
            {
                self.reach.relays.insert(id, peer);
            }
        }
    }

    /// The other active nodes that need no relay themselves, with their addresses.
    fn public_nodes(&self) -> Vec<(PeerId, Vec<Multiaddr>)> {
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
        let through = |relay: &PeerId| {
            let own = circuits
                .iter()
                .filter(|circuit| policy.allows(circuit) && circuit.iter().any(|part| part == Protocol::P2p(*relay)));
            Vec::from_iter(own.take(ADDRESSES_PER_RELAY).cloned())
        };
        let relayed = BTreeSet::from_iter(self.reach.relays.values().flat_map(through));
        let is_mapped = confirmed.iter().any(|address| !self.reach.announced.contains(address));
        let reachability = match self.reach.verdicts.values().max() {
            _ if !relayed.is_empty() => Reachability::Relayed,
            _ if is_mapped => Reachability::Public,
            Some(true) => Reachability::Public,
            Some(false) => Reachability::Private,
            None => Reachability::Unknown,
        };
        // One helper's word does not take a public address out of the advert.
        let mut external = Vec::new();
        for address in relayed.iter().chain(&confirmed).chain(&listening).filter(|own| policy.allows(own)) {
            if !external.contains(address) {
                external.push(address.clone());
            }
        }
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
