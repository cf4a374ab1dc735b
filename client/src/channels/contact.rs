//! Stays in touch with the node of each open channel.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parp_core::header::Header;
use parp_core::internals::free::FreeRequest;
use parp_core::internals::refusal::Reason;
use parp_net::runtime::{Instant, sleep, timeout};
use parp_net::{AskError, Backoff, Net};

use super::adoption::Adoption;
use super::policy::retirement::Retirement;
use super::{Channel, Channels, Event, Moment};
use crate::Config;
use crate::heads::Heads;

/// Well within the swarm's idle timeout, so that failing over needs no new connection.
const PING_INTERVAL: Duration = Duration::from_secs(15);
const FIRST_RETRY: Duration = Duration::from_millis(50);
/// Between walks of the DHT for a node that is gone, each of which costs a score of connections.
const LOOKUP_PAUSES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));

/// Binds each open channel to its node, after adopting it if need be, and then keeps the connection alive.
pub(crate) struct Contact {
    pub(crate) net: Net,
    pub(crate) heads: Arc<Heads>,
    pub(crate) channels: Arc<Channels>,
    pub(crate) config: Arc<Config>,
}

impl Contact {
    pub(crate) async fn run(&self) {
        let mut changes = self.channels.changes();
        let mut tended = HashSet::new();
        let mut tending = FuturesUnordered::new();
        loop {
            for channel in self.channels.all() {
                if channel.is_wanted() && tended.insert(channel.id()) {
                    tending.push(self.tend(channel.id()));
                }
            }
            tokio::select! {
                _ = changes.changed() => {}
                Some(id) = tending.next() => drop(tended.remove(&id)),
            }
        }
    }

    async fn tend(&self, id: B256) -> B256 {
        let ping_interval = PING_INTERVAL.min(self.config.tuning.abandon_after / 2);
        let mut retries = Backoff::new(FIRST_RETRY, ping_interval / 4);
        let mut lookups = LOOKUP_PAUSES;
        let mut next_lookup = Instant::now();
        let mut refused_as_closed_at = None;
        while let Some(channel) = self.channels.get(id).filter(Channel::is_wanted) {
            let outcome = self.bind_or_ping(&channel).await;
            let is_closed =
                matches!(&outcome, Err(AskError::Refused(refusal)) if refusal.reason == Reason::ChannelClosed);
            // Another device may have asked for the release, and the chain will show that.
            if is_closed
                && refused_as_closed_at.get_or_insert_with(Instant::now).elapsed() > self.config.tuning.closing_time()
            {
                self.channels.retire(id, Retirement::ClosedByNode);
            }
            let moment = Moment::now(self.heads.confirmed_at());
            self.channels.apply(id, Event::Pinged { reached: outcome.is_ok() || is_closed, moment });
            match outcome {
                Ok(()) => {
                    refused_as_closed_at = None;
                    retries.reset();
                    lookups.reset();
                    let is_unbonded =
                        |channels: &Channels| !channels.get(id).is_some_and(|channel| channel.is_bonded());
                    let _ = timeout(ping_interval, self.channels.until(is_unbonded)).await;
                }
                Err(AskError::Unreachable) if Instant::now() >= next_lookup => {
                    next_lookup = Instant::now() + lookups.advance();
                    // It may have moved while this client heard no gossip.
                    let _ = timeout(ping_interval / 4, self.net.find(channel.node())).await;
                }
                Err(_) => {}
            }
            sleep(retries.advance()).await;
        }
        id
    }

    async fn bind_or_ping(&self, channel: &Channel) -> Result<(), AskError> {
        let peer = self.net.directory().peer(channel.node()).ok_or(AskError::Unreachable)?;
        let Some(consent) = channel.consent() else {
            let adoption =
                Adoption { net: &self.net, channels: &self.channels, max_price_wei: self.config.max_price_wei };
            return adoption.adopt(channel, peer).await;
        };
        if !channel.is_bonded() {
            self.net.ask(peer, &FreeRequest::Bind(channel.parties(), consent.into())).await?;
            tracing::info!(node = %channel.node(), "a channel is bonded");
            self.channels.apply(channel.id(), Event::Bound);
            return Ok(());
        }
        let head = self.heads.proven().borrow().as_ref().map(Header::hash).unwrap_or_default();
        match self.net.ask(peer, &FreeRequest::Headers(head, 1)).await {
            Ok(_) | Err(AskError::Refused(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}
