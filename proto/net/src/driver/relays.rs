//! Gets a node a place on relays, for those who cannot dial it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, relay};
use rand::seq::{IteratorRandom, SliceRandom};

use super::Driver;
use crate::addresses::{AddressPolicy, is_websocket, suits_browsers, without_peer};
use crate::runtime::Instant;

/// For each of the [`Needs`]. One relay can meet both.
const RELAYS: usize = 2;
/// Beside one for browsers.
const ADDRESSES_PER_RELAY: usize = 2;
/// How long a node that gave no reservation, or ended one, is not asked.
const RELAY_PAUSE: Duration = Duration::from_secs(20);

/// Who cannot dial this node.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) for_programs: bool,
    pub(super) for_browsers: bool,
}

#[derive(Default)]
pub(super) struct Relays {
    reserved: HashMap<ListenerId, PeerId>,
    lost: HashMap<PeerId, Instant>,
    /// The nodes that this one is a relay for.
    guests: HashSet<PeerId>,
}

impl Relays {
    /// The peers whose connection carries a reservation.
    pub(super) fn partners(&self) -> impl Iterator<Item = PeerId> {
        self.reserved.values().chain(&self.guests).copied()
    }

    pub(super) fn forget_guest(&mut self, peer: PeerId) {
        self.guests.remove(&peer);
    }

    /// Which of the circuits that it listens on are worth advertising.
    pub(super) fn circuits(&self, all: &[Multiaddr], needs: Needs, policy: &AddressPolicy) -> BTreeSet<Multiaddr> {
        let through = |relay: &PeerId| {
            let own = all
                .iter()
                .filter(|circuit| policy.allows(circuit) && circuit.iter().any(|part| part == Protocol::P2p(*relay)));
            let for_browsers = own.clone().find(|circuit| needs.for_browsers && suits_browsers(circuit));
            let for_programs = own.filter(|circuit| needs.for_programs && !is_websocket(circuit));
            Vec::from_iter(for_programs.take(ADDRESSES_PER_RELAY).chain(for_browsers).cloned())
        };
        self.reserved.values().flat_map(through).collect()
    }
}

impl Driver {
    pub(super) fn on_relay_event(&mut self, event: &relay::Event) {
        if let relay::Event::ReservationReqAccepted { src_peer_id, .. } = event
            && self.swarm.is_connected(src_peer_id)
        {
            self.relays.guests.insert(*src_peer_id);
        }
    }

    pub(super) fn on_listener_closed(&mut self, id: ListenerId) {
        if let Some(relay) = self.relays.reserved.remove(&id) {
            self.relays.lost.insert(relay, Instant::now());
        }
        self.publish_addresses();
    }

    pub(super) fn tend_relays(&mut self, needs: Needs) {
        let directory = self.directory.clone();
        let takes_browsers = |peer: PeerId| !directory.websocket_addresses(peer).is_empty();
        let is_of_use = |peer: PeerId| needs.for_programs || needs.for_browsers && takes_browsers(peer);
        for (id, _) in self.relays.reserved.extract_if(|_, relay| !is_of_use(*relay)) {
            self.swarm.remove_listener(id);
        }
        let lacks = |relays: &Relays| Needs {
            for_programs: needs.for_programs && relays.reserved.len() < RELAYS,
            for_browsers: needs.for_browsers
                && relays.reserved.values().filter(|relay| takes_browsers(**relay)).count() < RELAYS,
        };
        if matches!(lacks(&self.relays), Needs { for_programs: false, for_browsers: false }) {
            return;
        }

        self.relays.lost.retain(|_, at| at.elapsed() < RELAY_PAUSE);
        let mut nodes = self.public_nodes();
        nodes.retain(|(peer, _)| {
            !self.relays.lost.contains_key(peer) && !self.relays.reserved.values().any(|own| own == peer)
        });
        nodes.shuffle(&mut rand::rng());
        nodes.sort_by_cached_key(|(peer, _)| {
            (needs.for_browsers && !takes_browsers(*peer), !self.swarm.is_connected(peer))
        });
        for (peer, addresses) in nodes {
            let lack = lacks(&self.relays);
            if (lack.for_programs || lack.for_browsers && takes_browsers(peer))
                && let Some(address) = addresses.into_iter().choose(&mut rand::rng())
                && let Ok(id) =
                    self.swarm.listen_on(without_peer(&address).with(Protocol::P2p(peer)).with(Protocol::P2pCircuit))
            {
                self.relays.reserved.insert(id, peer);
            }
        }
    }
}
