//! Gets a request its stream, and dials for that if need be.

use libp2p::PeerId;
use libp2p::swarm::DialError;
use libp2p::swarm::dial_opts::DialOpts;

use super::Driver;
use crate::requests::Opening;

impl Driver {
    pub(super) fn open_stream(&mut self, peer: PeerId, opening: Opening) {
        if self.swarm.is_connected(&peer) {
            return self.swarm.behaviour_mut().streams.open(peer, opening);
        }
        let addresses = self.directory.addresses(peer);
        let dial = DialOpts::peer_id(peer).addresses(addresses).extend_addresses_through_behaviour().build();
        // The condition fails while another dial is under way, whose outcome serves as well.
        if let Ok(()) | Err(DialError::DialPeerConditionFalse(_)) = self.swarm.dial(dial) {
            let waiting = self.openings.entry(peer).or_default();
            waiting.retain(|opening| !opening.reply.is_closed());
            waiting.push(opening);
        }
    }

    /// Meets the wishes that waited for a dial, or drops them if it has failed.
    pub(super) fn on_dial_ended(&mut self, peer: PeerId) {
        for opening in self.openings.remove(&peer).unwrap_or_default() {
            self.swarm.behaviour_mut().streams.open(peer, opening);
        }
    }
}
