//! Each peer's connections, and the replacing of those that have died without a word.
//!
//! After a change of address or a laptop's sleep, a TCP connection lingers for minutes. Silence alone proves nothing on
//! a busy link, so a new connection is dialled, and the old ones go only if they are still silent when that has ended.

use std::collections::HashMap;
use std::time::Duration;

use libp2p::core::ConnectedPoint;
use libp2p::swarm::ConnectionId;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId};
use prometheus_client::metrics::counter::Counter;

use super::Driver;
use crate::identity;
use crate::progress::Heard;
use crate::requests::HEARTBEAT;
use crate::runtime::Instant;

/// How long a circuit stays beside a direct connection, for the replies that are on their way through it.
const CIRCUIT_GRACE: Duration = Duration::from_secs(30);

pub(super) struct Connections {
    by_peer: HashMap<PeerId, Vec<Connection>>,
    /// With when each began.
    redials: HashMap<ConnectionId, (PeerId, Instant)>,
    heard: Heard,
    outages: Counter,
}

pub(super) struct Connection {
    pub(super) id: ConnectionId,
    endpoint: ConnectedPoint,
    pub(super) since: Instant,
}

impl Connections {
    pub(super) fn new(heard: Heard, outages: Counter) -> Self {
        Self { by_peer: HashMap::new(), redials: HashMap::new(), heard, outages }
    }

    /// Oldest first.
    pub(super) fn of(&self, peer: PeerId) -> &[Connection] {
        self.by_peer.get(&peer).map_or(&[], Vec::as_slice)
    }

    pub(super) fn dialled_addresses(&self, peer: PeerId) -> impl Iterator<Item = &Multiaddr> {
        self.of(peer)
            .iter()
            .map(|connection| &connection.endpoint)
            .filter(|end| end.is_dialer())
            .map(ConnectedPoint::get_remote_address)
    }
}

impl Driver {
    pub(super) fn on_connected(&mut self, peer: PeerId, id: ConnectionId, endpoint: ConnectedPoint) {
        if endpoint.is_dialer() {
            self.dialled.add(peer, Instant::now());
        }
        self.connections.by_peer.entry(peer).or_default().push(Connection { id, endpoint, since: Instant::now() });
        self.connections.heard.connected(peer);
        self.note_connections(peer);
        self.rank(peer);
        self.on_redial_ended(id, true);
    }

    pub(super) fn on_closed(&mut self, peer: PeerId, id: ConnectionId) {
        self.connections.by_peer.entry(peer).or_default().retain(|connection| connection.id != id);
        if self.connections.of(peer).is_empty() {
            self.connections.by_peer.remove(&peer);
            self.connections.heard.forget(peer);
            self.dialled.remove(peer);
            self.reach.forget(peer);
            self.relays.forget_guest(peer);
            self.forget_reader(peer);
        }
        self.note_connections(peer);
    }

    fn note_connections(&mut self, peer: PeerId) {
        self.spares.forget(peer);
        let all = self.connections.of(peer);
        let is_relayed = !all.is_empty() && all.iter().all(|connection| connection.endpoint.is_relayed());
        self.presence.send_if_modified(|presence| {
            let path_changed = if is_relayed { presence.relayed.insert(peer) } else { presence.relayed.remove(&peer) };
            let came_or_went = presence.connected.contains_key(&peer) == all.is_empty();
            if all.is_empty() {
                presence.connected.remove(&peer);
            } else {
                presence.connected.entry(peer).or_insert_with(|| identity::node_of(peer));
            }
            path_changed || came_or_went
        });
    }

    /// Dials a silent peer again. If all are silent, this peer's own link has failed, and all that it dialled are.
    pub(super) fn doubt(&mut self, peer: PeerId) {
        if self.connections.heard.anyone_within(HEARTBEAT + HEARTBEAT / 2) {
            return self.redial(peer);
        }
        self.connections.outages.inc();
        let mut peers = Vec::from_iter(self.connections.by_peer.keys().copied());
        peers.retain(|other| *other == peer || self.connections.dialled_addresses(*other).next().is_some());
        peers.into_iter().for_each(|peer| self.redial(peer));
    }

    fn redial(&mut self, peer: PeerId) {
        if !self.swarm.is_connected(&peer) || self.connections.redials.values().any(|(other, _)| *other == peer) {
            return;
        }
        let mut addresses = self.directory.addresses(peer);
        addresses.extend(self.connections.dialled_addresses(peer).cloned());
        let dial = DialOpts::peer_id(peer).addresses(addresses).condition(PeerCondition::Always).build();
        let id = dial.connection_id();
        self.connections.redials.insert(id, (peer, Instant::now()));
        if self.swarm.dial(dial).is_err() {
            self.on_redial_ended(id, false);
        }
    }

    pub(super) fn on_redial_ended(&mut self, id: ConnectionId, has_succeeded: bool) {
        let Some((peer, began)) = self.connections.redials.remove(&id) else { return };
        if self.connections.heard.within(peer, began.elapsed()) {
            // The old ones work. The new one goes, unless they have closed meanwhile.
            if has_succeeded && self.connections.of(peer).len() > 1 {
                self.swarm.close_connection(id);
            }
            return;
        }
        if has_succeeded {
            // Only the old path was dead, and not the peer.
            self.connections.outages.inc();
            self.connections.heard.note(peer);
        }
        for old in self.connections.of(peer).iter().filter(|connection| connection.since < began) {
            self.swarm.close_connection(old.id);
        }
    }

    /// Frees a relay of the circuits that a punched hole has made needless.
    pub(super) fn close_spare_circuits(&mut self) {
        for all in self.connections.by_peer.values().filter(|all| all.len() > 1) {
            if all.iter().any(|other| !other.endpoint.is_relayed() && other.since.elapsed() > CIRCUIT_GRACE) {
                for circuit in all.iter().filter(|other| other.endpoint.is_relayed() && other.endpoint.is_dialer()) {
                    self.swarm.close_connection(circuit.id);
                }
            }
        }
    }
}
