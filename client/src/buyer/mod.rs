//! Buys verified answers: merges reads, picks a node, pays, judges, and fails over.

mod error;
mod failover;
mod policy;
mod probe;
mod purchase;
mod queue;
mod record;
mod searches;

use std::sync::Arc;

use parp_core::internals::call::Call;

use self::queue::Queue;
pub use self::record::Purchase;
pub(crate) use self::record::Purchases;
use crate::Config;
use crate::cases::Cases;
use crate::channels::Channels;
use crate::heads::Heads;
use crate::peers::Peers;

pub(crate) struct Buyer {
    config: Arc<Config>,
    peers: Arc<Peers>,
    heads: Arc<Heads>,
    cases: Arc<Cases>,
    channels: Arc<Channels>,
    queue: Queue,
    pub(crate) purchases: Arc<Purchases>,
}

impl Buyer {
    pub(crate) fn new(
        config: Arc<Config>,
        peers: Arc<Peers>,
        heads: Arc<Heads>,
        cases: Arc<Cases>,
        channels: Arc<Channels>,
    ) -> Self {
        Self { config, peers, heads, cases, channels, queue: Queue::new(), purchases: Arc::default() }
    }
}

/// Whether a call's answer is a few kilobytes and quick to make. Only those are merged and timed.
fn is_light(call: &Call) -> bool {
    matches!(call, Call::Account(_) | Call::Storage(..) | Call::Code(_) | Call::Locate(_))
}
