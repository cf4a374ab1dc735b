//! Requests and replies. A stream carries one exchange at a time, and is kept for the next.
//!
//! libp2p's request-response opens a stream for each request and passes every message through the swarm's task,
//! which costs about as much as the request's signatures. Here the swarm only opens and accepts streams.

mod asking;
mod codec;
mod inbox;
mod serving;
mod streams;

use std::time::Duration;

use parp_core::internals::limits::{
    MAX_FREE_REPLY_BYTES, MAX_FREE_REQUEST_BYTES, MAX_GOSSIP_BYTES, MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES,
};

pub use self::asking::AskError;
pub(crate) use self::asking::{Spares, exchange, next_in_feed, subscribe};
pub use self::inbox::{Inbound, Inbox};
pub(crate) use self::serving::{HEARTBEAT, Server};
pub(crate) use self::streams::{Opening, Streams};
use crate::progress::time_for;

/// How long a server waits for a stream's next request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Service {
    Paid,
    Free,
    /// One request, which heads and adverts answer for as long as the stream lasts.
    Feed,
}

struct Limits {
    request_bytes: usize,
    reply_bytes: usize,
    /// On one connection. Any more are dropped without a word, so senders stay well below.
    streams: usize,
    /// For the work on a request.
    time: Duration,
}

impl Service {
    pub(crate) const ALL: [Self; 3] = [Self::Paid, Self::Free, Self::Feed];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Paid => "paid",
            Self::Free => "free",
            Self::Feed => "feed",
        }
    }

    /// From the first byte of a request of this size to the first of its reply.
    pub(crate) fn time_to_reply(self, request_bytes: usize) -> Duration {
        self.limits().time + time_for(request_bytes)
    }

    fn limits(self) -> Limits {
        match self {
            Self::Paid => Limits {
                request_bytes: MAX_REQUEST_BYTES,
                reply_bytes: MAX_RESPONSE_BYTES,
                streams: 128,
                time: Duration::from_secs(20),
            },
            Self::Free => Limits {
                request_bytes: MAX_FREE_REQUEST_BYTES,
                reply_bytes: MAX_FREE_REPLY_BYTES,
                streams: 64,
                time: Duration::from_secs(10),
            },
            Self::Feed => {
                Limits { request_bytes: 0, reply_bytes: 1 + MAX_GOSSIP_BYTES, streams: 2, time: Duration::ZERO }
            }
        }
    }
}
