//! The part of the swarm that opens and accepts the streams of requests.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::{InboundUpgrade, ReadyUpgrade, UpgradeInfo};
use libp2p::swarm::handler::{ConnectionEvent, FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm, NetworkBehaviour,
    NotifyHandler, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::Service;
use super::codec::Budget;

/// A wish for a new stream. It is dropped if it cannot be met.
#[derive(Debug)]
pub(crate) struct Opening {
    pub(crate) service: Service,
    pub(crate) reply: oneshot::Sender<Stream>,
}

/// A stream that a peer has opened, within its connection's limit.
#[derive(Debug)]
pub(crate) struct Accepted {
    pub(crate) peer: PeerId,
    pub(crate) service: Service,
    pub(super) stream: Stream,
    pub(super) budget: Budget,
    _seat: OwnedSemaphorePermit,
}

pub(crate) struct Streams {
    names: [Name; Service::ALL.len()],
    served: ServedProtocols,
    budgets: [Budget; Service::ALL.len()],
    /// Each peer's, oldest first, and whether it is direct.
    connections: HashMap<PeerId, Vec<(ConnectionId, bool)>>,
    events: VecDeque<ToSwarm<Accepted, Opening>>,
}

impl Streams {
    /// Every service can be asked for, and those in `served` are accepted.
    pub(crate) fn new(protocol: impl Fn(Service) -> StreamProtocol, served: &[Service]) -> Self {
        let name = |service| Name { service, protocol: protocol(service) };
        Self {
            names: Service::ALL.map(name),
            served: ServedProtocols(served.iter().copied().map(name).collect()),
            budgets: Service::ALL.map(|_| Budget::new()),
            connections: HashMap::new(),
            events: VecDeque::new(),
        }
    }

    /// Uses the newest connection, and a direct one before any circuit, since an older one may be to a run of the peer that has crashed.
    pub(crate) fn open(&mut self, peer: PeerId, opening: Opening) {
        if let Some(newest) = self
            .connections
            .get(&peer)
            .and_then(|connections| connections.iter().max_by_key(|(_, is_direct)| *is_direct))
        {
            let handler = NotifyHandler::One(newest.0);
            self.events.push_back(ToSwarm::NotifyHandler { peer_id: peer, handler, event: opening });
        }
    }

    fn handler(&self, peer: PeerId) -> Handler {
        let share = |service: Service| {
            let limits = service.limits();
            (Semaphore::new(limits.streams).into(), self.budgets[service as usize].share(limits.request_bytes))
        };
        Handler {
            peer,
            names: self.names.clone(),
            served: self.served.clone(),
            shares: Service::ALL.map(share),
            events: VecDeque::new(),
        }
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Accepted;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(self.handler(peer))
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(self.handler(peer))
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionEstablished(opened) => {
                self.connections
                    .entry(opened.peer_id)
                    .or_default()
                    .push((opened.connection_id, !opened.endpoint.is_relayed()));
            }
            FromSwarm::ConnectionClosed(closed) if closed.remaining_established == 0 => {
                self.connections.remove(&closed.peer_id);
            }
            FromSwarm::ConnectionClosed(closed) => {
                self.connections.entry(closed.peer_id).or_default().retain(|(id, _)| *id != closed.connection_id);
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, accepted: Accepted) {
        self.events.push_back(ToSwarm::GenerateEvent(accepted));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Accepted, Opening>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

type HandlerEvent = ConnectionHandlerEvent<ReadyUpgrade<StreamProtocol>, oneshot::Sender<Stream>, Accepted>;

pub(crate) struct Handler {
    peer: PeerId,
    names: [Name; Service::ALL.len()],
    served: ServedProtocols,
    /// For each service, the streams and the memory that this connection may have.
    shares: [(Arc<Semaphore>, Budget); Service::ALL.len()],
    events: VecDeque<HandlerEvent>,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Opening;
    type ToBehaviour = Accepted;
    type InboundProtocol = ServedProtocols;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = oneshot::Sender<Stream>;

    fn listen_protocol(&self) -> SubstreamProtocol<ServedProtocols> {
        SubstreamProtocol::new(self.served.clone(), ())
    }

    fn on_behaviour_event(&mut self, Opening { service, reply }: Opening) {
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(self.names[service as usize].protocol.clone()), reply);
        self.events.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, ServedProtocols, Self::OutboundProtocol, (), Self::OutboundOpenInfo>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound { protocol: (service, stream), .. }) => {
                let (seats, budget) = self.shares[service as usize].clone();
                if let Ok(seat) = seats.try_acquire_owned() {
                    let accepted = Accepted { peer: self.peer, service, stream, budget, _seat: seat };
                    self.events.push_back(ConnectionHandlerEvent::NotifyBehaviour(accepted));
                }
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound { protocol: stream, info: reply }) => {
                // A caller that has given up needs no stream.
                let _ = reply.send(stream);
            }
            _ => {}
        }
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<HandlerEvent> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

/// A service, and the name of its protocol on this network.
#[derive(Clone)]
pub(crate) struct Name {
    service: Service,
    protocol: StreamProtocol,
}

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        self.protocol.as_ref()
    }
}

/// The services that a peer accepts streams for.
#[derive(Clone)]
pub(crate) struct ServedProtocols(Vec<Name>);

impl UpgradeInfo for ServedProtocols {
    type Info = Name;
    type InfoIter = Vec<Name>;

    fn protocol_info(&self) -> Vec<Name> {
        self.0.clone()
    }
}

impl InboundUpgrade<Stream> for ServedProtocols {
    type Output = (Service, Stream);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, name: Name) -> Self::Future {
        ready(Ok((name.service, stream)))
    }
}
