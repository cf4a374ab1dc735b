//! How requests reach the program that answers them.

use bytes::Bytes;
use libp2p::PeerId;
use parp_core::internals::free::FreeRequest;
use tokio::sync::{mpsc, oneshot};

/// A peer's request, which waits for its reply.
#[derive(Debug)]
pub struct Inbound<T> {
    /// Who asks.
    pub peer: PeerId,
    /// What.
    pub request: T,
    /// Takes the encoded reply. Dropping it ends the stream with none.
    pub reply: oneshot::Sender<Bytes>,
}

/// Requests that are within their rate limits. While a queue is full, more are refused as overloaded.
#[derive(Debug)]
pub struct Inbox {
    /// Paid requests, not yet decoded. A client gets none.
    pub paid: mpsc::Receiver<Inbound<Bytes>>,
    /// Free requests of peers that pay or are staked.
    pub favoured: mpsc::Receiver<Inbound<FreeRequest>>,
    /// Free requests of all others.
    pub strangers: mpsc::Receiver<Inbound<FreeRequest>>,
}
