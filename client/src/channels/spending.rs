//! The user's limits on paying for requests. What is signed is spent, since a node can redeem it whatever it replies.
//!
//! A voucher's amount is cumulative, so only a rise above all earlier ones counts. Nothing is signed beyond an
//! allowance that is in the store, and after a crash the whole allowance counts as spent. Later vouchers up to it are
//! not counted again.

use alloy_primitives::B256;
use alloy_primitives::map::B256Map;
use parp_core::internals::call::Call;
use parp_core::internals::ledger::{CannotPay, ClientLedger, DailyTotal};
use parp_core::internals::prices::{Prices, Pricing};

use crate::store::{PastSpending, SavedAllowance, SavedSpending};

/// What may be paid without an answer on one channel, in account reads. Half of it may be lost before the
/// channel is given up, and the other half leaves room for the requests under way.
const UNANSWERED_READS: u128 = 4_096;
/// A channel that lasts for years meets more accidents, so this part of what was answered on it comes on top.
const UNANSWERED_SHARE: u128 = 256;
const DAY_SECS: u64 = 86_400;
/// How far an allowance is ahead, in account reads. Each one costs a write, and a crash may cost all of it.
const ALLOWANCE_READS: u128 = 256;
/// An allowance takes no more than this part of what is left of the day's limit.
const ALLOWANCE_SHARE: u128 = 8;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) max_price_wei: u128,
    pub(crate) daily_wei: u128,
}

/// What is fixed for one channel.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) channel: B256,
    pub(crate) prices: Prices,
    pub(crate) budget: u128,
}

/// A request's price, and the cumulative amount that may be signed for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Charge {
    pub(crate) price: u128,
    pub(crate) amount: u128,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Declined {
    TooDear,
    DailyLimit,
    Channel(CannotPay),
    /// Store a [`Spending::snapshot`], and try again.
    NotStored,
}

/// Cumulative amounts of one channel. All but the first start anew each day.
#[derive(Debug, Clone, Copy, Default)]
struct Allowance {
    /// No voucher is above it.
    signed_at_most: u128,
    /// Up to here it is in a day's total.
    counted: u128,
    granted: u128,
    /// The part of `granted` that the store has.
    stored: u128,
}

pub(crate) struct Spending {
    limits: Limits,
    today: DailyTotal,
    past: PastSpending,
    allowances: B256Map<Allowance>,
}

/// What was signed for with this store.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) in_all: u128,
    /// Wei of yesterday and today, and the seconds in which the store has existed since yesterday began.
    lately: (u128, u64),
}

impl Usage {
    /// The seconds that `wei` last at that rate. None if nothing was spent lately.
    pub(crate) fn time_for(self, wei: u128) -> Option<u64> {
        let (spent, secs) = self.lately;
        wei.saturating_mul(secs.into()).checked_div(spent).map(|secs| secs.try_into().unwrap_or(u64::MAX))
    }
}

pub(crate) fn max_unanswered(price_level: u64, ledger: &ClientLedger) -> u128 {
    UNANSWERED_READS * u128::from(price_level) + (ledger.spent() - ledger.lost()) / UNANSWERED_SHARE
}

impl Spending {
    pub(crate) fn resume(limits: Limits, saved: &SavedSpending) -> Self {
        let allowance = |&SavedAllowance { channel, signed_at_most, counted }: &SavedAllowance| {
            (channel, Allowance { signed_at_most, counted, granted: counted, stored: counted })
        };
        Self {
            limits,
            today: saved.total,
            past: saved.past,
            allowances: saved.allowances.iter().map(allowance).collect(),
        }
    }

    pub(crate) fn today(&self, now_secs: u64) -> u128 {
        self.today.at(now_secs).wei
    }

    pub(crate) fn usage(&self, now_secs: u64) -> Usage {
        let yesterday = (now_secs / DAY_SECS).saturating_sub(1);
        let days = [self.past.last_day, self.today].into_iter().filter(|total| total.day >= yesterday);
        let secs = now_secs.saturating_sub(self.past.since_secs.max(yesterday * DAY_SECS)).max(1);
        Usage {
            in_all: self.past.wei.saturating_add(self.today.wei),
            lately: (days.map(|total| total.wei).sum(), secs),
        }
    }

    /// The highest amount that may have been signed on a channel with this store.
    pub(crate) fn signed_at_most(&self, channel: B256) -> u128 {
        self.allowances.get(&channel).map_or(0, |allowance| allowance.signed_at_most)
    }

    /// The one check before a voucher is signed. If it passes, the amount counts as spent and `ledger` awaits an outcome.
    pub(crate) fn charge(
        &mut self,
        terms: Terms,
        ledger: &mut ClientLedger,
        calls: &[Call],
        now_secs: u64,
    ) -> Result<Charge, Declined> {
        let level = terms.prices.level();
        if u128::from(level) > self.limits.max_price_wei {
            return Err(Declined::TooDear);
        }
        let price = terms.prices.of(calls);
        let mut charged = *ledger;
        let amount = charged.charge(price, terms.budget, max_unanswered(level, ledger)).map_err(Declined::Channel)?;

        self.turn_to(now_secs);
        let allowance = self.allowances.entry(terms.channel).or_default();
        allowance.counted = allowance.counted.max(ledger.signed());
        let rise = amount.saturating_sub(allowance.counted);
        if self.today.wei.saturating_add(rise) > self.limits.daily_wei {
            return Err(Declined::DailyLimit);
        }
        if rise > 0 && amount > allowance.stored {
            self.grant(terms, amount, rise);
            return Err(Declined::NotStored);
        }
        allowance.counted += rise;
        allowance.signed_at_most = allowance.signed_at_most.max(amount);
        self.today.add(rise, now_secs);
        *ledger = charged;
        Ok(Charge { price, amount })
    }

    fn grant(&mut self, terms: Terms, amount: u128, rise: u128) {
        let left = self.limits.daily_wei.saturating_sub(self.total_with_allowances().wei + rise);
        let ahead = (ALLOWANCE_READS * u128::from(terms.prices.level())).min(left / ALLOWANCE_SHARE);
        if let Some(allowance) = self.allowances.get_mut(&terms.channel).filter(|allowance| allowance.granted < amount)
        {
            allowance.granted = terms.budget.min(amount + ahead);
        }
    }

    fn turn_to(&mut self, now_secs: u64) {
        if self.today.at(now_secs).day != self.today.day {
            self.past =
                PastSpending { wei: self.past.wei.saturating_add(self.today.wei), last_day: self.today, ..self.past };
            self.today = self.today.at(now_secs);
            for allowance in self.allowances.values_mut() {
                *allowance = Allowance { signed_at_most: allowance.signed_at_most, ..Allowance::default() };
            }
        }
    }

    fn total_with_allowances(&self) -> DailyTotal {
        let unused = self.allowances.values().map(|allowance| allowance.granted.saturating_sub(allowance.counted));
        DailyTotal { wei: self.today.wei + unused.sum::<u128>(), ..self.today }
    }

    /// Gives up the unused part of a channel's allowance, so that the next snapshot is exact.
    pub(crate) fn end_allowance(&mut self, channel: B256) {
        if let Some(allowance) = self.allowances.get_mut(&channel) {
            allowance.granted = allowance.granted.min(allowance.counted);
            allowance.stored = allowance.stored.min(allowance.granted);
        }
    }

    pub(crate) fn forget(&mut self, channel: B256) {
        self.allowances.remove(&channel);
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.allowances.values().all(|allowance| allowance.stored >= allowance.granted)
    }

    /// What to store. Snapshots must be stored in the order in which they were taken.
    pub(crate) fn snapshot(&self) -> SavedSpending {
        let saved = |(&channel, allowance): (&B256, &Allowance)| SavedAllowance {
            channel,
            signed_at_most: allowance.signed_at_most.max(allowance.granted),
            counted: allowance.counted.max(allowance.granted),
        };
        SavedSpending {
            total: self.total_with_allowances(),
            past: self.past,
            allowances: self.allowances.iter().map(saved).collect(),
        }
    }

    pub(crate) fn note_stored(&mut self, snapshot: &SavedSpending) {
        for saved in snapshot.allowances.iter().filter(|_| snapshot.total.day == self.today.day) {
            if let Some(allowance) = self.allowances.get_mut(&saved.channel) {
                allowance.stored = saved.counted.min(allowance.granted);
            }
        }
    }
}

#[cfg(test)]
mod tests;
