//! What each side of a channel counts. Requests may be answered, refused or lost in any order.

use crate::internals::refusal::Standing;
use crate::internals::request::Voucher;

/// Why a client cannot pay for a request on a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CannotPay {
    /// The budget does not reach.
    #[error("the channel's budget is used up")]
    Budget,
    /// Too much would be paid without an answer.
    #[error("too much is paid without an answer")]
    Unanswered,
}

/// The client's side.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ClientLedger {
    /// What the node has earned, as far as the client knows: answered requests, and lost ones that it may have served.
    spent: u128,
    /// The part of `spent` that brought no answer.
    lost: u128,
    under_way: u128,
    /// The highest amount signed since this ledger was made.
    signed: u128,
    /// The highest voucher that another device with the same key is seen to have signed.
    signed_elsewhere: u128,
    /// Up to here, what the node has served beyond this ledger may have gone to that device.
    shared_until: u128,
}

impl ClientLedger {
    /// Goes on from stored figures. If they are behind, the node will show so with [`Self::catch_up`].
    pub fn resume(spent: u128, lost: u128) -> Self {
        Self { spent, lost: lost.min(spent), signed: spent, ..Self::default() }
    }

    /// Wei that the node has earned.
    pub fn spent(&self) -> u128 {
        self.spent
    }

    /// Wei that were paid without an answer.
    pub fn lost(&self) -> u128 {
        self.lost
    }

    /// Wei in requests that have no outcome yet.
    pub fn under_way(&self) -> u128 {
        self.under_way
    }

    /// The highest amount that is known to be signed.
    pub fn signed(&self) -> u128 {
        self.signed
    }

    /// The amount to sign for a request of this price. One of the three outcomes must follow.
    pub fn charge(&mut self, price: u128, budget: u128, max_unanswered: u128) -> Result<u128, CannotPay> {
        let amount = self.spent + self.under_way + price;
        if amount > budget {
            return Err(CannotPay::Budget);
        }
        if self.lost + self.under_way + price > max_unanswered {
            return Err(CannotPay::Unanswered);
        }
        self.under_way += price;
        self.signed = self.signed.max(amount);
        Ok(amount)
    }

    /// The request got a valid answer.
    pub fn answered(&mut self, price: u128) {
        self.under_way -= price;
        self.spent += price;
    }

    /// The request was refused. The node keeps the voucher, so its price counts toward the next one.
    pub fn refused(&mut self, price: u128) {
        self.under_way -= price;
    }

    /// The request got no answer, and may have been served all the same.
    pub fn unanswered(&mut self, price: u128) {
        self.answered(price);
        self.lost += price;
    }

    /// Whether a voucher of another device tells of payments that this ledger has not heard of.
    pub fn is_news(&self, amount: u128) -> bool {
        amount > self.spent.max(self.signed_elsewhere)
    }

    /// Another device has signed this amount. The node may have served it on vouchers that are signed here by now,
    /// or within the next `margin` wei.
    pub fn note_other_device(&mut self, amount: u128, margin: u128) {
        if self.is_news(amount) {
            self.signed_elsewhere = amount;
            self.shared_until = self.signed.max(amount).saturating_add(margin);
        }
    }

    /// Accepts that the node has served more than this ledger knows, up to the voucher. The caller has checked that
    /// the voucher's signature is its own. Returns the rise.
    pub fn catch_up(&mut self, standing: &Standing) -> u128 {
        let known = self.spent + self.under_way;
        let served = standing.served.min(standing.voucher.amount);
        let rise = served.saturating_sub(known);
        self.spent += rise;
        // A voucher above all that this ledger signed is from before a crash, and its requests were answered then.
        if standing.voucher.amount <= self.signed {
            self.lost += served.saturating_sub(known.max(self.shared_until));
        }
        self.signed = self.signed.max(standing.voucher.amount);
        rise
    }
}

/// The node's side: it serves while the prices served sum to no more than its best voucher.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct NodeLedger {
    /// The sum of the prices of requests that were served, or are being served.
    pub served: u128,
    /// The voucher with the highest amount.
    pub best: Option<Voucher>,
}

impl NodeLedger {
    /// Takes payment for a request if it is covered. The caller has checked the voucher's signature and the budget.
    #[must_use]
    pub fn admit(&mut self, voucher: &Voucher, price: u128) -> bool {
        if self.served + price > self.amount().max(voucher.amount) {
            return false;
        }
        self.served += price;
        if self.best.is_none_or(|best| voucher.amount > best.amount) {
            self.best = Some(*voucher);
        }
        true
    }

    /// Gives credit for an admitted request that was refused after all.
    pub fn refund(&mut self, price: u128) {
        self.served = self.served.saturating_sub(price);
    }

    /// What the node can redeem in all.
    pub fn amount(&self) -> u128 {
        self.best.map_or(0, |best| best.amount)
    }

    /// What to show a client that disagrees.
    pub fn standing(&self) -> Option<Standing> {
        self.best.map(|voucher| Standing { served: self.served, voucher })
    }
}

/// Wei that count toward a limit for one UTC day.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct DailyTotal {
    /// Days since 1970.
    pub day: u64,
    /// The sum so far.
    pub wei: u128,
}

impl DailyTotal {
    /// This total if it is of the day of `now_secs`, and else an empty one.
    #[must_use]
    pub fn at(self, now_secs: u64) -> Self {
        let day = now_secs / 86_400;
        if day == self.day { self } else { Self { day, wei: 0 } }
    }

    /// Counts `wei` more on the day of `now_secs`. The entry that it returns can be taken back.
    pub fn add(&mut self, wei: u128, now_secs: u64) -> Self {
        *self = self.at(now_secs);
        self.wei = self.wei.saturating_add(wei);
        Self { day: self.day, wei }
    }

    /// Undoes [`Self::add`], unless that was on another day.
    pub fn take_back(&mut self, entry: Self) {
        if entry.day == self.day {
            self.wei = self.wei.saturating_sub(entry.wei);
        }
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::B256;

    use super::*;
    use crate::internals::key::Signature;

    fn standing(served: u128) -> Standing {
        let signature = Signature([0; 64]);
        Standing { served, voucher: Voucher { channel: B256::ZERO, amount: served, request: B256::ZERO, signature } }
    }

    #[test]
    fn another_devices_voucher_excuses_only_what_was_signed_by_then_and_a_margin() {
        let mut ledger = ClientLedger::default();
        let refused_yet_served = |ledger: &mut ClientLedger, elsewhere| {
            let amount = ledger.charge(10, 100, 100).unwrap();
            ledger.note_other_device(elsewhere, 10);
            ledger.refused(10);
            ledger.catch_up(&standing(amount));
            (ledger.spent(), ledger.lost())
        };
        assert_eq!(refused_yet_served(&mut ledger, 5), (10, 0));
        assert_eq!(refused_yet_served(&mut ledger, 5), (20, 0));
        assert_eq!(refused_yet_served(&mut ledger, 5), (30, 10), "the same voucher excuses nothing more");
    }
}
