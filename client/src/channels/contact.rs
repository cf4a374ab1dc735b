//! Stays in touch with the node of each open channel.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::B256;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parp_core::free::FreeRequest;
use parp_core::header::Header;
use parp_net::AskError;
use tokio::time::{sleep, timeout};

use super::{Channel, ChannelState};
use crate::Error;
use crate::context::Context;

/// Well within the swarm's idle timeout, so that failing over needs no new connection.
const PING_INTERVAL: Duration = Duration::from_secs(15);
const FIRST_RETRY: Duration = Duration::from_millis(50);
/// Between walks of the DHT for a node that is gone, each of which costs a score of connections.
const FIRST_LOOKUP_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_LOOKUP_PAUSE: Duration = Duration::from_secs(300);

/// Binds each open channel to its node, and then keeps the connection alive.
pub(crate) async fn stay_in_touch(context: &Context) -> Result<(), Error> {
    let mut book = context.book.subscribe();
    let (mut tended, mut tending) = (HashSet::new(), FuturesUnordered::new());
    loop {
        for channel in context.book.channels() {
            let wanted = channel.live().is_wanted();
            if wanted && tended.insert(channel.id) {
                tending.push(tend(context, channel));
            }
        }
        tokio::select! {
            _ = book.changed() => {}
            Some(id) = tending.next() => { tended.remove(&id); }
        }
    }
}

async fn tend(context: &Context, channel: Arc<Channel>) -> B256 {
    let mut book = context.book.subscribe();
    let ping_interval = PING_INTERVAL.min(context.config.abandon_after / 2);
    let (mut retry, mut lookup) = (FIRST_RETRY, (Instant::now(), FIRST_LOOKUP_PAUSE));
    while channel.live().is_wanted() {
        let unbound = Some(channel.live()).filter(|live| !live.bound).and_then(|live| live.consent);
        let head = context.proven.borrow().as_ref().map(Header::hash).unwrap_or_default();
        let request =
            unbound.map_or(FreeRequest::Headers(head, 1), |consent| FreeRequest::Bind(channel.parties, consent.into()));
        let outcome = match context.net.directory().peer(channel.parties.node) {
            Some(peer) => context.net.ask(peer, &request).await,
            None => Err(AskError::Unreachable),
        };
        // Any reply answers a ping.
        let reached = outcome.is_ok() || unbound.is_none() && matches!(outcome, Err(AskError::Refused(_)));
        channel.live().record.reached(reached, context.moment());
        if !reached {
            if outcome == Err(AskError::Unreachable) && Instant::now() >= lookup.0 {
                lookup = (Instant::now() + lookup.1, (2 * lookup.1).min(LONGEST_LOOKUP_PAUSE));
                // It may have moved while this client heard no gossip.
                let _ = timeout(ping_interval / 4, context.net.find(channel.parties.node)).await;
            }
            sleep(retry).await;
            retry = (2 * retry).min(ping_interval / 4);
            continue;
        }
        if unbound.is_some() {
            channel.live().bound = true;
            tracing::info!(node = %channel.parties.node, "a channel is bonded");
            context.book.announce();
        }
        (retry, lookup.1) = (FIRST_RETRY, FIRST_LOOKUP_PAUSE);
        let unbonded =
            async { while channel.live().state() == ChannelState::Bonded && book.changed().await.is_ok() {} };
        let _ = timeout(ping_interval, unbonded).await;
        sleep(retry).await;
    }
    channel.id
}
