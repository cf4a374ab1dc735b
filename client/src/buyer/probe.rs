//! Finds out whether a node that has failed is back. Other reads avoid it, so nothing else would.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use futures::future::join_all;
use parp_core::internals::call::Call;
use parp_net::Progress;
use parp_net::runtime::sleep;

use super::Buyer;
use crate::channels::{Channel, Event};

const INTERVAL: Duration = Duration::from_secs(10);

impl Buyer {
    /// Buys one read from each failing node now and then. A refused one pays for the next, so an outage costs one read.
    pub(crate) async fn probe_failing_nodes(self: &Arc<Self>) {
        loop {
            sleep(INTERVAL.min(self.config.tuning.abandon_after / 4)).await;
            let Ok(head) = &self.heads.fresh() else { continue };
            let probe = |channel: Channel| async move {
                // A node must not be able to tell it from the reads that it refuses.
                let call = Call::Account(Address::new(rand::random()));
                let outcome =
                    self.clone().purchase(channel.parties(), head.clone(), vec![call], Progress::expecting(0)).await;
                if outcome.is_err_and(|failure| failure.is_excuse()) {
                    self.channels.apply(channel.id(), Event::Inexcusable(self.moment()));
                }
            };
            let mut failing = self.channels.all();
            failing.retain(|channel| channel.is_bonded() && channel.reputation().is_failing());
            join_all(failing.into_iter().map(probe)).await;
        }
    }
}
