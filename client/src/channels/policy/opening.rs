//! How many channels to open, with whom, and on what terms.

use std::time::Duration;

use alloy_primitives::Address;
use parp_core::internals::channel::{Consent, Parties};
use parp_core::internals::digest::Deployment;
use parp_core::internals::fees::Market;
use parp_core::internals::gas::GasCosts;
use parp_net::runtime::Instant;

use crate::channels::Channel;

/// A consent must leave this long to be mined, in seconds.
const CONSENT_MARGIN: u64 = 60;
/// Prices count as equal up to one part in this many above the lowest, so that undercutting by a wei wins nothing.
const CLOSE_PRICES: u128 = 10;
/// After this long out of service a channel gets a stand-in, though it is not yet given up.
const STAND_IN_AFTER: Duration = Duration::from_secs(20);

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Vacancies {
    pub(crate) missing: usize,
    /// The nodes that need no other channel.
    pub(crate) taken: Vec<Address>,
}

/// A client that has not `seen_enough` of the network may see only what its first peer shows it, and makes do with one.
pub(crate) fn vacancies(channels: &[Channel], wanted: usize, seen_enough: bool, abandon_after: Duration) -> Vacancies {
    let is_out = |channel: &Channel| channel.reputation().outage() > STAND_IN_AFTER.min(abandon_after);
    let is_ample = |channel: &Channel| channel.is_wanted() && !channel.is_running_out();
    let serving = channels.iter().filter(|channel| is_ample(channel) && !is_out(channel)).count();
    let taken = channels.iter().filter(|channel| is_ample(channel) || channel.is_unsettled() && is_out(channel));
    let taken = Vec::from_iter(taken.map(Channel::node));
    let needed = if seen_enough { wanted } else { wanted.min(1) };
    // Stand-ins lock money too, so there are never more of them than channels wanted.
    Vacancies { missing: needed.saturating_sub(serving).min((2 * wanted).saturating_sub(taken.len())), taken }
}

/// An active node that is not excluded.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Candidate {
    pub(crate) node: Address,
    /// As it was advertised. The node can change that at any time, and is held to this.
    pub(crate) price_level: u64,
    /// Among equals the lowest wins. It goes by stake, so that clients spread out.
    pub(crate) lot: f64,
    /// Whether this client looked for it, and was not just shown it.
    pub(crate) is_drawn: bool,
    /// How many channels have ended through its fault.
    pub(crate) faults: u32,
}

/// The candidates within the user's price, best first.
pub(crate) fn rank(
    mut candidates: Vec<Candidate>,
    channels: &[Channel],
    max_price_wei: u128,
    now: Instant,
) -> Vec<Candidate> {
    candidates.retain(|candidate| u128::from(candidate.price_level) <= max_price_wei);
    let standing = |candidate: &Candidate| {
        let last = channels.iter().rfind(|channel| channel.node() == candidate.node);
        let rank = last.map(|channel| *channel.reputation()).unwrap_or_default().rank(candidate.price_level, now);
        // Vouchers of a channel that a reorg has undone are worthless until it is opened again.
        let is_owed_nothing = !last.is_some_and(Channel::is_undone);
        ((is_owed_nothing, candidate.faults, rank.is_avoided, !candidate.is_drawn), rank.cost)
    };
    candidates.sort_by_cached_key(standing);
    let mut rest = &mut candidates[..];
    while let Some((class, lowest)) = rest.first().map(standing) {
        let is_close = |other: &&Candidate| standing(other).0 == class && standing(other).1 <= close_to(lowest);
        let equals;
        let count = rest.iter().take_while(is_close).count();
        (equals, rest) = rest.split_at_mut(count);
        equals.sort_by(|a, b| a.lot.total_cmp(&b.lot));
    }
    candidates
}

/// The highest price that counts as equal to this one.
pub(crate) fn close_to(price: u128) -> u128 {
    price + price / CLOSE_PRICES
}

/// The wei that a wallet must have for each channel: its budget, and its gas at twice the base fee.
pub(crate) fn funds_needed(budget: u128, costs: GasCosts, market: Market) -> u128 {
    budget.saturating_add(u128::from(costs.channel_reserve()) * (market.base_fee + market.price()))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadConsent {
    #[error("its consent is for another channel")]
    OtherChannel,
    #[error("its consent ends too soon")]
    EndsTooSoon,
    #[error("it asks more than it advertised")]
    Dearer,
}

/// What a node was asked to consent to.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Proposal {
    pub(crate) parties: Parties,
    pub(crate) budget: u128,
    pub(crate) price_level: u64,
}

impl Proposal {
    pub(crate) fn check(
        &self,
        deployment: &Deployment,
        consent: Consent,
        now_secs: u64,
    ) -> Result<Consent, BadConsent> {
        match consent {
            _ if consent.budget != self.budget || !consent.is_for(deployment, &self.parties) => {
                Err(BadConsent::OtherChannel)
            }
            _ if consent.expiry < now_secs + CONSENT_MARGIN => Err(BadConsent::EndsTooSoon),
            _ if consent.prices.level() > self.price_level => Err(BadConsent::Dearer),
            _ => Ok(consent),
        }
    }
}
