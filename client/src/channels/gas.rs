//! The user's limit on gas, and the gas limit of each transaction.

use std::time::Duration;

use parp_core::internals::channel::Action;
use parp_core::internals::gas::GasCosts;
use parp_core::internals::ledger::DailyTotal;
use parp_core::units::{ETHER, GWEI};
use parp_net::Backoff;

use crate::store::SavedGas;

/// Bounds on what a lying quote can cost. Gas that is not used is not paid for.
const MAX_QUOTED_RESERVES: u64 = 8;
pub(crate) const MAX_QUOTED_TIP: u128 = 2 * GWEI;
/// geth and reth refuse a transaction whose gas may cost more.
const BACKEND_FEE_CAP: u128 = ETHER;
const PAUSES_AFTER_FAILURES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(1_024));

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// A first channel, or an order to close. It goes at any fee, unless failures have used up the day's limit.
    Asked,
    CanWait,
}

#[derive(Debug)]
pub(crate) struct GasBudget {
    limit: u128,
    totals: SavedGas,
    /// The most that the transaction under way may cost. It is a part of the day's total.
    reserved: DailyTotal,
    pauses: Backoff,
}

impl GasBudget {
    pub(crate) fn resume(limit: u128, totals: SavedGas) -> Self {
        Self { limit, totals, reserved: DailyTotal::default(), pauses: PAUSES_AFTER_FAILURES }
    }

    pub(crate) fn totals(&self) -> SavedGas {
        self.totals
    }

    /// What the next transaction may cost, in place of the one under way.
    pub(crate) fn allowance(&self, urgency: Urgency, now_secs: u64) -> u128 {
        let spent = self.totals.spent.at(now_secs).wei.saturating_sub(self.reserved.at(now_secs).wei);
        match urgency {
            Urgency::Asked if self.totals.wasted.at(now_secs).wei <= self.limit => u128::MAX,
            _ => self.limit.saturating_sub(spent),
        }
    }

    /// Counts a transaction at its worst. Any of those that were signed for a nonce may be the one that is mined.
    pub(crate) fn reserve(&mut self, wei: u128, now_secs: u64) {
        self.totals.spent.take_back(self.reserved);
        self.reserved = self.totals.spent.add(wei.max(self.reserved.wei), now_secs);
    }

    /// The nonce is used, and the wallet has lost `wei`. Returns how long to send nothing.
    pub(crate) fn settle(&mut self, wei: u128, had_effect: bool, now_secs: u64) -> Duration {
        let reserved = std::mem::take(&mut self.reserved);
        self.totals.spent.take_back(reserved);
        self.totals.spent.add(wei.min(reserved.wei), now_secs);
        self.totals.in_all = self.totals.in_all.saturating_add(wei.min(reserved.wei));
        if had_effect {
            self.pauses.reset();
            return Duration::ZERO;
        }
        self.totals.wasted.add(wei.min(reserved.wei), now_secs);
        self.pauses.advance()
    }
}

/// What a transaction's gas may cost, in wei.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Funds {
    /// The wallet's balance, less what the transaction carries.
    pub(crate) spare: u128,
    pub(crate) allowance: u128,
}

impl Funds {
    /// The most to offer for a unit of gas.
    pub(crate) fn ceiling(self, gas_limit: u64) -> u128 {
        self.least() / u128::from(gas_limit.max(1))
    }

    fn least(self) -> u128 {
        self.spare.min(self.allowance).min(BACKEND_FEE_CAP)
    }
}

/// The gas that the client itself knows to be enough, unless a payee is hostile.
pub(crate) fn enough_gas(action: &Action, costs: GasCosts) -> u64 {
    match action {
        Action::Open(openings) => costs.opening(openings.len()),
        Action::TopUp(raises, _) => costs.topping_up(raises.len()),
        _ => costs.closing(),
    }
}

/// Enough gas and room for a hostile payee. A low quote is not believed, and a high one only as far as the funds go:
/// a pool refuses a limit that the sender cannot cover.
pub(crate) fn gas_limit(action: &Action, quote: u64, costs: GasCosts, funds: Funds, price: u128) -> u64 {
    let gas_for = |wei: u128| wei.checked_div(price).and_then(|gas| gas.try_into().ok()).unwrap_or(u64::MAX);
    let enough = enough_gas(action, costs);
    let payee = if matches!(action, Action::Open(_) | Action::TopUp(..)) { 0 } else { costs.hostile_payee() };
    let quoted = enough.max(quote.min(MAX_QUOTED_RESERVES * costs.channel_reserve()) * 5 / 4);
    // A quarter of the funds, so that the fee can still rise.
    let wanted = gas_for(funds.least() / 4).clamp(enough + payee, quoted + payee);
    wanted.min(gas_for(funds.spare)).max(enough)
}

/// How many of the `missing` channels to open now, and how urgently. A first one does not wait for lower fees.
pub(crate) fn openings(
    missing: usize,
    is_first: bool,
    costs: GasCosts,
    price: u128,
    allowance: impl Fn(Urgency) -> u128,
) -> Option<(usize, Urgency)> {
    let urgency = |count| if is_first && count == 1 { Urgency::Asked } else { Urgency::CanWait };
    let fits = |count: &usize| price.saturating_mul(costs.opening(*count).into()) <= allowance(urgency(*count));
    (1..=missing).rev().find(fits).map(|count| (count, urgency(count)))
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use parp_core::channel::Parties;

    use super::*;

    /// A hostile payee takes 80,000 gas, and a channel's reserve is 250,000.
    fn costs() -> GasCosts {
        GasCosts::measured([80_000, 90_000, 0])
    }

    #[test]
    fn false_quotes_neither_starve_a_transaction_nor_price_it_out() {
        let close =
            Action::Settle(Parties { wallet: Address::ZERO, session_key: Address::ZERO, node: Address::ZERO, salt: 0 });
        let limit = |quote, spare, allowance| gas_limit(&close, quote, costs(), Funds { spare, allowance }, 1);
        assert_eq!([1, 80_000, u64::MAX].map(|quote| limit(quote, ETHER, ETHER)), [160_000, 180_000, 2_580_000]);
        assert_eq!([limit(u64::MAX, 1_000_000, ETHER), limit(u64::MAX, ETHER, 1)], [250_000, 160_000]);
        // Too little ether ends in a wait, and not in a transaction that runs out of gas.
        assert_eq!([limit(1, 100_000, ETHER), limit(1, 50_000, ETHER)], [100_000, 80_000]);
        assert_eq!(gas_limit(&close, 1, costs(), Funds { spare: 0, allowance: 0 }, 0), 160_000);
    }

    #[test]
    fn at_high_fees_only_a_first_channel_is_opened() {
        let budget = GasBudget::resume(1_000_000, SavedGas::default());
        let plan = |is_first, price| openings(3, is_first, costs(), price, |urgency| budget.allowance(urgency, 0));
        assert_eq!([plan(true, 5), plan(true, 7)], [Some((3, Urgency::CanWait)), Some((2, Urgency::CanWait))]);
        assert_eq!([plan(true, 117), plan(false, 117)], [Some((1, Urgency::Asked)), None]);
    }

    #[test]
    fn failures_back_off_and_end_even_what_was_asked_for_until_the_next_day() {
        let mut budget = GasBudget::resume(100, SavedGas::default());
        let mut pauses = Vec::new();
        while budget.allowance(Urgency::Asked, 0) > 0 {
            budget.reserve(30, 0);
            pauses.push(budget.settle(999, false, 0).as_secs());
        }
        assert_eq!((pauses, budget.totals().spent.wei, budget.totals().in_all), (vec![1, 2, 4, 8], 120, 120));
        assert_eq!(budget.allowance(Urgency::CanWait, 86_400), 100);
    }

    #[test]
    fn a_transaction_counts_at_its_worst_until_it_is_mined() {
        let mut budget = GasBudget::resume(100, SavedGas::default());
        [40, 60, 50].into_iter().for_each(|wei| budget.reserve(wei, 0));
        assert_eq!(budget.allowance(Urgency::CanWait, 0), 100);
        assert_eq!(GasBudget::resume(100, budget.totals()).allowance(Urgency::CanWait, 0), 40);
        assert_eq!((budget.settle(25, true, 0), budget.allowance(Urgency::CanWait, 0)), (Duration::ZERO, 75));
    }
}
