//! Reads a stream's requests, queues those that are within their limits, and writes the replies.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use libp2p::{PeerId, Stream};
use parp_core::internals::WireError;
use parp_core::internals::free::FreeRequest;
use parp_core::internals::refusal::{Reason, Refusal};
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{broadcast, mpsc, oneshot};

use super::streams::Accepted;
use super::{IDLE_TIMEOUT, Inbound, Inbox, Service, codec};
use crate::directory::Directory;
use crate::gate::Gate;
use crate::idle::Dialled;
use crate::runtime::{Instant, sleep, timeout};
use crate::topic::Topic;

const PAID_QUEUE: usize = 2_048;
const FAVOURED_QUEUE: usize = 2_048;
const STRANGERS_QUEUE: usize = 512;
/// How long a stream rests after a refusal for overload. Without it, requests sent in a row would cost no tokens
/// and still keep a core busy.
const REST: Duration = Duration::from_millis(100);
const USUAL_COST: u32 = 5;
const FEED_COST: u32 = 10;
const FEED_QUEUE: usize = 256;
/// The longest that a feed stays silent.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(3);

/// What the tasks that serve streams share.
pub(crate) struct Server {
    gate: Gate,
    dialled: Dialled,
    received: Counter,
    directory: Arc<Directory>,
    news: broadcast::Sender<Bytes>,
    paid: mpsc::Sender<Inbound<Bytes>>,
    favoured: mpsc::Sender<Inbound<FreeRequest>>,
    strangers: mpsc::Sender<Inbound<FreeRequest>>,
}

/// Why a stream is served no further.
enum End {
    Closed,
    Malformed,
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

impl Server {
    pub(crate) fn new(gate: Gate, dialled: Dialled, received: Counter, directory: Arc<Directory>) -> (Self, Inbox) {
        let paid = mpsc::channel(PAID_QUEUE);
        let favoured = mpsc::channel(FAVOURED_QUEUE);
        let strangers = mpsc::channel(STRANGERS_QUEUE);
        let server = Self {
            gate,
            dialled,
            received,
            directory,
            news: broadcast::Sender::new(FEED_QUEUE),
            paid: paid.0,
            favoured: favoured.0,
            strangers: strangers.0,
        };
        (server, Inbox { paid: paid.1, favoured: favoured.1, strangers: strangers.1 })
    }

    /// Serves a stream until it ends. Returns its peer if that has sent something malformed.
    pub(crate) async fn serve(self: Arc<Self>, mut accepted: Accepted) -> Option<PeerId> {
        loop {
            let length = timeout(IDLE_TIMEOUT, codec::read_length(&mut accepted.stream)).await.ok()?.ok()?;
            match self.answer(&mut accepted, length).await {
                Ok(()) => {}
                Err(End::Closed) => return None,
                Err(End::Malformed) => return Some(accepted.peer),
            }
        }
    }

    async fn answer(&self, accepted: &mut Accepted, length: usize) -> Result<(), End> {
        let Accepted { peer, service, stream, budget, .. } = accepted;
        self.received.inc();
        self.dialled.touch(*peer, Instant::now());
        if length > service.limits().request_bytes {
            return Err(End::Malformed);
        }
        if *service == Service::Feed {
            return self.feed(*peer, stream).await;
        }
        let work = async {
            let queued = match codec::read_request(stream, length, budget).await? {
                Some(request) => self.enqueue(*service, *peer, request).map_err(|_| End::Malformed)?,
                None => Err(Reason::Overloaded),
            };
            match queued {
                Ok(reply) => reply.await.map(Ok).map_err(|_| End::Closed),
                Err(reason) => Ok(Err(reason)),
            }
        };
        match timeout(service.time_to_reply(length), work).await.unwrap_or(Err(End::Closed))? {
            Ok(reply) => codec::write(stream, &reply).await?,
            Err(reason) => {
                codec::write(stream, &Refusal::from(reason).encode()).await?;
                if reason == Reason::Overloaded {
                    sleep(REST).await;
                }
            }
        }
        Ok(())
    }

    /// Writes the newest heads, and then each piece of news. An empty message shows that the link still works.
    async fn feed(&self, peer: PeerId, stream: &mut Stream) -> Result<(), End> {
        if !self.gate.lock().allows(peer, FEED_COST, Instant::now()) {
            return Err(End::Closed);
        }
        let mut news = self.news.subscribe();
        for head in self.directory.newest_heads() {
            codec::write(stream, &Topic::Heads.tag(&head)).await?;
        }
        loop {
            // A reader that lags misses the oldest news.
            let message = timeout(HEARTBEAT, news.recv()).await.ok().and_then(Result::ok).unwrap_or_default();
            codec::write(stream, &message).await?;
        }
    }

    /// Passes a checked message to every peer that follows the feed.
    pub(crate) fn push(&self, topic: Topic, message: &[u8]) {
        let _ = self.news.send(topic.tag(message));
    }

    fn enqueue(
        &self,
        service: Service,
        peer: PeerId,
        bytes: Bytes,
    ) -> Result<Result<oneshot::Receiver<Bytes>, Reason>, WireError> {
        let favoured = self.gate.lock().is_favoured(peer);
        let allows = |cost| self.gate.lock().allows(peer, cost, Instant::now());
        let (reply, receiver) = oneshot::channel();
        let queued = match service {
            // Until a peer has paid once, nothing says that its paid requests are not a flood.
            Service::Paid => {
                (favoured || allows(1)) && self.paid.try_send(Inbound { peer, request: bytes, reply }).is_ok()
            }
            Service::Free | Service::Feed => {
                let Some(request) = FreeRequest::decode(bytes)? else {
                    return Ok(Err(if allows(USUAL_COST) { Reason::Unavailable } else { Reason::Overloaded }));
                };
                let queue = if favoured { &self.favoured } else { &self.strangers };
                allows(cost(&request)) && queue.try_send(Inbound { peer, request, reply }).is_ok()
            }
        };
        Ok(if queued { Ok(receiver) } else { Err(Reason::Overloaded) })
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
        FreeRequest::GroupRoots(_) | FreeRequest::RingRecords(_) => 100,
        _ => USUAL_COST,
    }
}
