//! Sends a request on a stream, and keeps the stream for the next.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::{AsyncReadExt, FutureExt};
use libp2p::core::upgrade::NegotiationError;
use libp2p::{PeerId, Stream};
use parking_lot::Mutex;
use parp_core::internals::WireError;
use parp_core::internals::refusal::Refusal;

use super::{IDLE_TIMEOUT, Service, codec};
use crate::runtime::{Instant, timeout};

/// Why a request brought no reply.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AskError {
    /// There was no connection, so the request never left.
    #[error("unreachable")]
    Unreachable,
    /// The peer does not speak this network's protocols, so it has not read the request.
    #[error("not a peer of this network")]
    Foreign,
    /// The time ran out or the connection ended. The request may have been served.
    #[error("no reply")]
    NoReply,
    /// As [`Self::NoReply`], when this peer's own link or a relay is to blame.
    #[error("the connection was interrupted")]
    Interrupted,
    /// The reply is malformed, and the peer has lost its connection.
    #[error("malformed reply: {0}")]
    Malformed(WireError),
    /// The peer said no.
    #[error(transparent)]
    Refused(Refusal),
}

/// Well within the server's patience, so that no paid request crosses with the end of its stream.
const KEPT_FOR: Duration = Duration::from_secs(IDLE_TIMEOUT.as_secs() / 2);

/// The streams that have no request under way, each with the time of its last reply. There are no more of them than
/// requests were under way at once.
#[derive(Default)]
pub(crate) struct Spares(Mutex<HashMap<(PeerId, Service), Vec<Spare>>>);

type Spare = (Stream, Instant);

impl Spares {
    /// The one that was used last, so that those beyond the need grow old.
    pub(crate) fn take(&self, peer: PeerId, service: Service) -> Option<Stream> {
        loop {
            let (mut stream, since) = self.0.lock().get_mut(&(peer, service))?.pop()?;
            // Anything to read is the stream's end, or bytes that nobody asked for.
            if since.elapsed() < KEPT_FOR && stream.read(&mut [0]).now_or_never().is_none() {
                return Some(stream);
            }
        }
    }

    pub(crate) fn put(&self, peer: PeerId, service: Service, stream: Stream) {
        self.0.lock().entry((peer, service)).or_default().push((stream, Instant::now()));
    }

    pub(crate) fn forget(&self, peer: PeerId) {
        Service::ALL.into_iter().for_each(|service| drop(self.0.lock().remove(&(peer, service))));
    }

    pub(crate) fn end_the_old(&self) {
        self.0.lock().retain(|_, spares| {
            spares.retain(|(_, since)| since.elapsed() < KEPT_FOR);
            !spares.is_empty()
        });
    }
}

/// After an error the stream is of no more use.
pub(crate) async fn exchange(
    stream: &mut Stream,
    service: Service,
    request: &[u8],
    on_bytes: impl Fn(usize),
) -> Result<Bytes, AskError> {
    let reply = async {
        codec::write(stream, request).await.map_err(explain)?;
        read_length(stream, service).await
    };
    let length = timeout(service.time_to_reply(request.len()), reply).await.unwrap_or(Err(AskError::NoReply))?;
    codec::read_reply(stream, length, on_bytes).await.map_err(explain)
}

/// Asks for a feed, whose messages [`next_in_feed`] then reads.
pub(crate) async fn subscribe(stream: &mut Stream) -> Result<(), AskError> {
    codec::write(stream, &[]).await.map_err(explain)
}

pub(crate) async fn next_in_feed(stream: &mut Stream) -> Result<Bytes, AskError> {
    let length = read_length(stream, Service::Feed).await?;
    codec::read_reply(stream, length, drop).await.map_err(explain)
}

async fn read_length(stream: &mut Stream, service: Service) -> Result<usize, AskError> {
    let length = codec::read_length(stream).await.map_err(explain)?;
    if length > service.limits().reply_bytes { Err(AskError::Malformed(WireError::Limit("bytes"))) } else { Ok(length) }
}

/// With lazy negotiation, a peer's refusal of a protocol comes as an error of the stream.
fn explain(error: io::Error) -> AskError {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(NegotiationError::Failed) => AskError::Foreign,
        _ => AskError::NoReply,
    }
}
