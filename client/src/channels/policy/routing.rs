//! Which channel pays for the next request.

use alloy_primitives::Address;
use parp_net::runtime::Instant;
use rand::Rng;
use rand::seq::IteratorRandom;

use crate::channels::Channel;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    is_avoided: bool,
    is_low: bool,
    cost: u128,
}

/// The best bonded channel whose node is not `passed_over`.
pub(crate) fn best<'a>(channels: &'a [Channel], passed_over: &[Address], now: Instant) -> Option<&'a Channel> {
    usable(channels, passed_over).min_by_key(|channel| {
        let rank = channel.rank(now);
        Preference { is_avoided: rank.is_avoided, is_low: channel.is_low(), cost: rank.cost }
    })
}

/// Like [`best`], at random among those that are not avoided.
pub(crate) fn any<'a>(
    channels: &'a [Channel],
    passed_over: &[Address],
    now: Instant,
    random: &mut impl Rng,
) -> Option<&'a Channel> {
    let good = usable(channels, passed_over).filter(|channel| !channel.rank(now).is_avoided);
    good.choose(random).or_else(|| best(channels, passed_over, now))
}

fn usable<'a>(channels: &'a [Channel], passed_over: &[Address]) -> impl Iterator<Item = &'a Channel> {
    channels.iter().filter(|channel| channel.is_bonded() && !passed_over.contains(&channel.node()))
}
