//! Gets a request its stream, and dials for that if need be.

use libp2p::multiaddr::Protocol;
use libp2p::swarm::DialError;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId};

use super::Driver;
use crate::requests::Opening;

impl Driver {
    pub(super) fn open_stream(&mut self, peer: PeerId, opening: Opening) {
        if self.swarm.is_connected(&peer) {
            return self.swarm.behaviour_mut().streams.open(peer, opening);
        }
        let addresses = self.directory.addresses(peer);
        let is_first =
            self.openings.get(&peer).is_none_or(|waiting| waiting.iter().all(|other| other.reply.is_closed()));
        let condition = if is_first && self.is_dialling_elsewhere(peer, &addresses) {
            PeerCondition::Disconnected
        } else {
            PeerCondition::DisconnectedAndNotDialing
        };
        let dial = DialOpts::peer_id(peer)
            .condition(condition)
            .addresses(addresses)
            .extend_addresses_through_behaviour()
            .build();
        // The condition fails while another dial is under way, whose outcome serves as well.
        if let Ok(()) | Err(DialError::DialPeerConditionFalse(_)) = self.swarm.dial(dial) {
            let waiting = self.openings.entry(peer).or_default();
            waiting.retain(|opening| !opening.reply.is_closed());
            waiting.push(opening);
        }
    }

    /// Whether a node is being dialled where it no longer advertises. With QUIC that hangs for seconds, again and again.
    fn is_dialling_elsewhere(&self, peer: PeerId, advertised: &[Multiaddr]) -> bool {
        let is_outdated =
            |mut address: Multiaddr| address.pop() == Some(Protocol::P2p(peer)) && !advertised.contains(&address);
        !advertised.is_empty() && self.dials.values().any(|dial| is_outdated(dial.address.clone()))
    }

    /// Meets the wishes that waited for a dial, or drops them if it has failed.
    pub(super) fn on_dial_ended(&mut self, peer: PeerId) {
        for opening in self.openings.remove(&peer).unwrap_or_default() {
            self.swarm.behaviour_mut().streams.open(peer, opening);
        }
    }
}
