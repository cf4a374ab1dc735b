//! Requests in both directions.

use std::collections::HashMap;
use std::time::Instant;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use libp2p::PeerId;
use libp2p::core::upgrade::NegotiationError;
use libp2p::request_response::{self, Event, Message, OutboundFailure, OutboundRequestId, ResponseChannel};
use parp_core::WireError;
use parp_core::free::FreeRequest;
use parp_core::refusal::{Reason, Refusal};
use tokio::sync::{mpsc, oneshot};

use super::Driver;
use crate::codec::{Codec, Frame, Room};
use crate::traffic::Kind;
use crate::{AskError, Inbound, Inbox, identity};

const PAID_QUEUE: usize = 2_048;
const FAVOURED_QUEUE: usize = 2_048;
const STRANGERS_QUEUE: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Service {
    Paid,
    Free,
}

type Reply = (Service, ResponseChannel<Frame>, Option<Bytes>);

pub(super) struct Requests {
    outbound: HashMap<(Service, OutboundRequestId), oneshot::Sender<Result<Bytes, AskError>>>,
    paid: mpsc::Sender<Inbound<Bytes>>,
    favoured: mpsc::Sender<Inbound<FreeRequest>>,
    strangers: mpsc::Sender<Inbound<FreeRequest>>,
    /// One for each request that is queued or being served.
    pub(super) replies: FuturesUnordered<BoxFuture<'static, Reply>>,
}

impl Requests {
    pub(super) fn new() -> (Self, Inbox) {
        let (paid, favoured, strangers) =
            (mpsc::channel(PAID_QUEUE), mpsc::channel(FAVOURED_QUEUE), mpsc::channel(STRANGERS_QUEUE));
        let requests = Self {
            outbound: HashMap::new(),
            paid: paid.0,
            favoured: favoured.0,
            strangers: strangers.0,
            replies: FuturesUnordered::new(),
        };
        (requests, Inbox { paid: paid.1, favoured: favoured.1, strangers: strangers.1 })
    }
}

/// A free request's cost in the gate's tokens, which follows the work that it can cause.
fn cost(request: &FreeRequest) -> u32 {
    match request {
        FreeRequest::Headers(_, count) => 1 + count / 8,
        FreeRequest::Proofs(_, targets) => {
            targets.iter().map(|target| 1 + target.slots.len() as u32 / 4).sum::<u32>().max(1)
        }
        FreeRequest::Quote(_) | FreeRequest::Relay(_) | FreeRequest::Bootstrap(_) | FreeRequest::Committee(_) => 20,
        FreeRequest::Report(_) => 50,
        _ => 5,
    }
}

/// With lazy negotiation, a peer's refusal of a protocol comes as an error of the read.
fn is_unsupported(error: &std::io::Error) -> bool {
    matches!(error.get_ref().and_then(|cause| cause.downcast_ref()), Some(NegotiationError::Failed))
}

impl Driver {
    fn service(&mut self, service: Service) -> &mut request_response::Behaviour<Codec> {
        match service {
            Service::Paid => &mut self.swarm.behaviour_mut().paid,
            Service::Free => &mut self.swarm.behaviour_mut().free,
        }
    }

    pub(super) fn send_request(
        &mut self,
        service: Service,
        peer: PeerId,
        bytes: Bytes,
        reply: oneshot::Sender<Result<Bytes, AskError>>,
    ) {
        self.dialled.touch(peer, Instant::now());
        let advert = || identity::node_of(peer).and_then(|node| self.directory.advert(node));
        let addresses =
            (!self.swarm.is_connected(&peer)).then(advert).flatten().map(|advert| identity::addresses(&advert));
        let id = self.service(service).send_request_with_addresses(&peer, bytes.into(), addresses.unwrap_or_default());
        self.requests.outbound.insert((service, id), reply);
    }

    pub(super) fn send_reply(&mut self, (service, channel, bytes): Reply) {
        // It fails if the peer has gone, and then nobody is waiting.
        bytes.map(|bytes| self.service(service).send_response(channel, bytes.into()));
    }

    pub(super) fn on_request_event(&mut self, service: Service, event: Event<Frame, Frame>) {
        if let Event::Message { peer, .. } = event {
            self.dialled.touch(peer, Instant::now());
            self.meter.count(Kind::Request);
        }
        let (id, outcome) = match event {
            Event::Message { peer, message: Message::Request { request, channel, .. }, .. } => {
                return self.on_request(service, peer, request, channel);
            }
            Event::Message { peer, message: Message::Response { request_id, response }, .. } => match response {
                Frame::Message(bytes, _) => (request_id, Ok(bytes)),
                Frame::Oversized | Frame::NoRoom => {
                    self.ban(peer);
                    (request_id, Err(AskError::Malformed(WireError::Limit("bytes"))))
                }
            },
            Event::OutboundFailure { request_id, error, .. } => match error {
                OutboundFailure::DialFailure => (request_id, Err(AskError::Unreachable)),
                OutboundFailure::UnsupportedProtocols => (request_id, Err(AskError::Foreign)),
                OutboundFailure::Io(error) if is_unsupported(&error) => (request_id, Err(AskError::Foreign)),
                _ => (request_id, Err(AskError::NoReply)),
            },
            _ => return,
        };
        self.requests.outbound.remove(&(service, id)).map(|reply| reply.send(outcome));
    }

    fn on_request(&mut self, service: Service, peer: PeerId, frame: Frame, channel: ResponseChannel<Frame>) {
        let queued = match frame {
            Frame::Message(bytes, room) => self.enqueue(service, peer, bytes, room),
            Frame::NoRoom => Ok(Err(Reason::Overloaded)),
            Frame::Oversized => Err(WireError::Limit("bytes")),
        };
        match queued {
            Ok(Ok(reply)) => self.requests.replies.push(Box::pin(async move { (service, channel, reply.await.ok()) })),
            Ok(Err(reason)) => self.send_reply((service, channel, Some(Refusal::from(reason).encode()))),
            Err(_) => self.ban(peer),
        }
    }

    fn enqueue(
        &mut self,
        service: Service,
        peer: PeerId,
        bytes: Bytes,
        room: Room,
    ) -> Result<Result<oneshot::Receiver<Bytes>, Reason>, WireError> {
        let (gate, now) = (&mut self.swarm.behaviour_mut().gate, Instant::now());
        let favoured = gate.is_favoured(peer);
        let (reply, receiver) = oneshot::channel();
        let queued = match service {
            // Until a peer has paid once, nothing says that its paid requests are not a flood.
            Service::Paid => {
                (favoured || gate.allows(peer, 1, now))
                    && self.requests.paid.try_send(Inbound { peer, request: bytes, reply, room }).is_ok()
            }
            Service::Free => {
                let Some(request) = FreeRequest::decode(bytes)? else { return Ok(Err(Reason::Unavailable)) };
                let queue = if favoured { &self.requests.favoured } else { &self.requests.strangers };
                gate.allows(peer, cost(&request), now) && queue.try_send(Inbound { peer, request, reply, room }).is_ok()
            }
        };
        Ok(if queued { Ok(receiver) } else { Err(Reason::Overloaded) })
    }
}
