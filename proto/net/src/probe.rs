//! Has staked nodes dial this one back, with AutoNAT v2.
//!
//! libp2p's client tests an address once for ever, takes candidates from any stranger, and asks any peer. So each round
//! gets a new one, which is shown only the round's addresses and connections.

use std::collections::{HashSet, VecDeque};
use std::task::{Context, Poll};

use libp2p::autonat::v2::client::{Behaviour as Client, Event};
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::behaviour::NewExternalAddrCandidate;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent, THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};

#[derive(Default)]
pub(crate) struct Probe {
    client: Client,
    /// Those to this round's helpers.
    connections: HashSet<ConnectionId>,
    dials: VecDeque<DialOpts>,
}

impl Probe {
    pub(crate) fn begin_round(&mut self, addresses: &[Multiaddr], helpers: Vec<DialOpts>) {
        self.client = Client::default();
        for addr in addresses {
            self.client.on_swarm_event(FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr }));
        }
        self.connections = helpers.iter().map(DialOpts::connection_id).collect();
        self.dials = helpers.into();
    }
}

impl NetworkBehaviour for Probe {
    type ConnectionHandler = THandler<Client>;
    type ToSwarm = Event;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.client.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        if self.connections.contains(&id) {
            self.client.handle_established_outbound_connection(id, peer, address, role, port)
        } else {
            self.client.handle_established_inbound_connection(id, peer, address, address)
        }
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        let id = match event {
            FromSwarm::ConnectionEstablished(opened) => opened.connection_id,
            FromSwarm::ConnectionClosed(closed) => closed.connection_id,
            _ => return,
        };
        if self.connections.contains(&id) {
            self.client.on_swarm_event(event);
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: THandlerOutEvent<Self>) {
        let is_dial_back = event.is_right();
        if is_dial_back || self.connections.contains(&id) {
            self.client.on_connection_handler_event(peer, id, event);
        }
    }

    fn poll(&mut self, task: &mut Context<'_>) -> Poll<ToSwarm<Event, THandlerInEvent<Self>>> {
        match self.dials.pop_front() {
            Some(opts) => Poll::Ready(ToSwarm::Dial { opts }),
            None => self.client.poll(task),
        }
    }
}
