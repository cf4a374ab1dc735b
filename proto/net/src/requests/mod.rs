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
    MAX_FREE_REPLY_BYTES, MAX_FREE_REQUEST_BYTES, MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES,
};

pub use self::asking::AskError;
pub(crate) use self::asking::{Spares, exchange};
pub use self::inbox::{Inbound, Inbox};
pub(crate) use self::serving::Server;
pub(crate) use self::streams::{Opening, Streams};

/// How long a server waits for a stream's next request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Service {
    Paid,
    Free,
}

struct Limits {
    request_bytes: usize,
    reply_bytes: usize,
    /// On one connection. Any more are dropped without a word, so senders stay well below.
    streams: usize,
    /// From the first byte of a request to the last of its reply.
    time: Duration,
}

impl Service {
    pub(crate) const ALL: [Self; 2] = [Self::Paid, Self::Free];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Paid => "paid",
            Self::Free => "free",
        }
    }

    pub(crate) fn timeout(self) -> Duration {
        self.limits().time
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
        }
    }
}
