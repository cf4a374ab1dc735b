//! Finds out whether a node that has failed is back. Other reads avoid it, so nothing else would.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use futures::future::join_all;
use parp_core::call::Call;

use super::purchase::purchase;
use crate::channels::Channel;
use crate::context::Context;
use crate::{ChannelState, Error};

const INTERVAL: Duration = Duration::from_secs(10);

/// Buys one read from each failing node now and then. A refused one pays for the next, so an outage costs one read.
pub(crate) async fn probe_failing_nodes(context: &Arc<Context>) -> Result<(), Error> {
    let is_due = |channel: &Arc<Channel>| {
        let live = channel.live();
        live.state() == ChannelState::Bonded && live.record.is_failing()
    };
    loop {
        tokio::time::sleep(INTERVAL.min(context.config.abandon_after / 4)).await;
        let Ok(head) = context.heads.fresh(&context.peers) else { continue };
        let probe = async |channel: Arc<Channel>| {
            // A node must not be able to tell it from the reads that it refuses.
            let call = Call::Account(Address::new(rand::random()));
            let outcome = purchase(context.clone(), channel.clone(), head.clone(), vec![call]).await;
            if outcome.is_err_and(|failure| failure.is_excuse()) {
                channel.live().record.was_of_no_use(context.moment());
            }
        };
        join_all(Vec::from_iter(context.book.channels().into_iter().filter(is_due)).into_iter().map(probe)).await;
    }
}
