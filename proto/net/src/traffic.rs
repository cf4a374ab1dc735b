//! Counts the messages that a peer receives.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use libp2p::gossipsub::{DataTransform, IdentityTransform, Message, RawMessage, TopicHash};

/// Messages received since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Gossip, with each duplicate.
    pub gossip: u64,
    /// Requests and replies, paid and free.
    pub requests: u64,
    /// DHT requests.
    pub dht: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Meter(Arc<[AtomicU64; 3]>);

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Gossip,
    Request,
    Dht,
}

impl Meter {
    pub(crate) fn count(&self, kind: Kind) {
        self.0[kind as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn read(&self) -> Traffic {
        let [gossip, requests, dht] = self.0.each_ref().map(|count| count.load(Ordering::Relaxed));
        Traffic { gossip, requests, dht }
    }
}

/// Gossipsub drops a duplicate without an event, and only its transform sees it first.
impl DataTransform for Meter {
    fn inbound_transform(&self, message: RawMessage) -> io::Result<Message> {
        self.count(Kind::Gossip);
        IdentityTransform.inbound_transform(message)
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(data)
    }
}
