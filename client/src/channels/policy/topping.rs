//! When channels are topped up, and by how much.

use parp_net::runtime::Instant;

use super::opening::close_to;
use crate::channels::Channel;

/// The most in one transaction. Nodes relay twice as many.
const MAX_AT_ONCE: usize = 16;

/// One channel's part of a top-up.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Raise<'a> {
    pub(crate) channel: &'a Channel,
    /// Its new budget.
    pub(crate) total: u128,
}

impl Raise<'_> {
    pub(crate) fn wei(&self) -> u128 {
        self.total - self.channel.on_chain().budget
    }
}

/// The low channels, emptiest first, once one of them cannot wait. Until then reads go to a channel that is about as
/// good, so that several share a transaction.
pub(crate) fn due(channels: &[Channel], now: Instant) -> Vec<Raise<'_>> {
    let stands_in = |other: &Channel, low: &Channel| {
        let rank = other.rank(now);
        other.is_wanted()
            && !other.is_low()
            && !rank.is_avoided
            && u128::from(other.price_level()) <= close_to(low.price_level().into())
            && rank.cost <= 2 * low.rank(now).cost
    };
    // Second opinions are bought on every channel, so none may run dry.
    let can_wait = |&(low, allotment): &(&Channel, u128)| {
        low.remaining() > allotment / 10 && channels.iter().any(|other| stands_in(other, low))
    };
    let mut low = Vec::from_iter(channels.iter().filter_map(|channel| Some((channel, channel.wanted_top_up()?))));
    if low.iter().all(can_wait) {
        return Vec::new();
    }
    low.sort_by_key(|(channel, _)| channel.remaining());
    let raises = low.into_iter().map(|(channel, allotment)| Raise {
        channel,
        total: (channel.ledger().spent() + channel.ledger().under_way()).saturating_add(allotment),
    });
    raises.take(MAX_AT_ONCE).collect()
}
