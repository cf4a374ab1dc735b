//! One channel, and every way in which it can change.
//!
//! The chain moves it from Open through Closing to Closed, as in the paper's diagram. The node's own side goes from
//! [`Service::Bound`] to [`Service::Released`], and never back.

use std::time::Instant;

use parp_contracts::Version;
use parp_core::internals::channel::{Consent, Parties, State, Status};
use parp_core::internals::ledger::NodeLedger;
use parp_core::internals::prices::Pricing;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::request::{Request, Voucher};

use super::unpaid::{Leeway, UnpaidWork};

/// Half of what the node serves at once, and more than a client sends.
const MAX_UNDER_WAY: u32 = 128;

/// Whether the node serves a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    /// It does, at the prices of this consent, while the chain shows the channel Open.
    Bound(Consent),
    /// It stopped for good at this Unix time. A channel that was never bound has no consent.
    Released { consent: Option<Consent>, at: u64 },
}

/// What a request leaves unpaid, if it ends now. Work is in account reads.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Unpaid {
    /// Its price, which goes back unless it is answered.
    pub(super) refund: u128,
    pub(super) refused_reads: u32,
    /// What the price does not cover, even if it is kept.
    pub(super) overtime_reads: u32,
}

/// Other modules get copies, so only the table changes a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Channel {
    pub(crate) parties: Parties,
    pub(crate) ledger: NodeLedger,
    service: Service,
    /// This and the rest are not stored.
    pub(crate) chain: State,
    /// That of the contracts. From version 2 on a budget can rise, and a reorg can lower it again.
    pub(super) version: Version,
    /// A block by which it was Closed, as it has been ever since.
    closed_by: Option<u64>,
    under_way: u32,
    refused_work: UnpaidWork,
    /// It is metered apart, or a slow backend would get requests refused that pay for all of their work.
    overtime: UnpaidWork,
}

impl Channel {
    /// One that the node meets for the first time.
    pub(crate) fn new(parties: Parties, service: Service, chain: State) -> Self {
        Self { chain, ..Self::restored(parties, service, NodeLedger { served: chain.paid, best: None }) }
    }

    /// One from the store. It is not served until the chain has shown it Open.
    pub(super) fn restored(parties: Parties, service: Service, ledger: NodeLedger) -> Self {
        Self {
            parties,
            ledger,
            service,
            chain: State::default(),
            version: Version::V1,
            closed_by: None,
            under_way: 0,
            refused_work: UnpaidWork::default(),
            overtime: UnpaidWork::default(),
        }
    }

    pub(super) fn consent(&self) -> Option<Consent> {
        match self.service {
            Service::Bound(consent) => Some(consent),
            Service::Released { consent, .. } => consent,
        }
    }

    pub(crate) fn released_at(&self) -> Option<u64> {
        if let Service::Released { at, .. } = self.service { Some(at) } else { None }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.under_way == 0
    }

    pub(crate) fn is_unsettled(&self) -> bool {
        matches!(self.chain.status, Status::Open | Status::Closing)
    }

    /// Wei that were served and can be redeemed, and that the chain has not paid.
    pub(crate) fn owed(&self) -> u128 {
        self.voucher().map_or(0, |best| self.earned_by(&best) - self.chain.paid)
    }

    /// Whether its wallet has closed it below what was served, and no dispute has mended that.
    pub(super) fn is_in_default(&self) -> bool {
        matches!(self.chain.status, Status::Closing | Status::Closed) && self.owed() > 0
    }

    /// The voucher to show the chain, if the node is owed anything.
    pub(crate) fn voucher(&self) -> Option<Voucher> {
        let is_taken = |best: &Voucher| best.amount <= self.chain.budget || self.version > Version::V1;
        self.ledger.best.filter(|best| self.earned_by(best) > self.chain.paid && is_taken(best))
    }

    fn earned_by(&self, voucher: &Voucher) -> u128 {
        self.ledger.served.min(voucher.amount).min(self.chain.budget)
    }

    /// The consent whose prices hold, if the channel may be served.
    pub(crate) fn terms(&self) -> Result<&Consent, Refusal> {
        match (&self.service, self.chain.status) {
            (Service::Bound(consent), Status::Open) => Ok(consent),
            (Service::Bound(_), Status::None) => Err(Reason::UnknownChannel.into()),
            _ => Err(Reason::ChannelClosed.into()),
        }
    }

    /// Its client has shown this consent, and the chain this state.
    pub(super) fn bind(&mut self, consent: &Consent, chain: State) -> Result<(), Refusal> {
        if self.chain.status == Status::None {
            self.chain = chain;
        }
        // Its client may have seen a top-up before the watchtower has.
        self.chain.budget = self.chain.budget.max(chain.budget);
        // Anyone can get a consent for any parties, so a second one must not change the prices.
        if self.terms()?.prices != consent.prices {
            return Err(Reason::Rejected.because("the channel is bound at other prices"));
        }
        Ok(())
    }

    pub(super) fn begin_request(&mut self, now: Instant) -> Result<Leeway, Refusal> {
        self.terms()?;
        if self.under_way >= MAX_UNDER_WAY {
            return Err(Reason::Overloaded.because("the channel has too many requests under way"));
        }
        if self.refused_work.bars_channel(now) {
            return Err(Reason::Overloaded.because("too many of the channel's requests have failed"));
        }
        self.under_way += 1;
        Ok(self.overtime.leeway(now))
    }

    /// Counts the request as served, and gives its price.
    pub(super) fn take_voucher(&mut self, request: &Request) -> Result<u128, Refusal> {
        let price = self.terms()?.prices.of(request.calls());
        // The best voucher counts too, since a reorg can open the channel again with less.
        if request.voucher().amount.max(self.ledger.amount()) > self.chain.budget {
            // A backend that lags may have yet to show a top-up.
            let reason = if self.version > Version::V1 { Reason::UnknownChannel } else { Reason::Rejected };
            return Err(reason.because("the amount is above the budget"));
        }
        if !self.ledger.admit(request.voucher(), price) {
            return Err(Refusal { standing: self.ledger.standing().map(Box::new), ..Reason::Underpaid.into() });
        }
        Ok(price)
    }

    pub(super) fn end_request(&mut self, unpaid: Unpaid, node: &mut UnpaidWork, now: Instant) {
        self.under_way = self.under_way.saturating_sub(1);
        self.ledger.refund(unpaid.refund);
        let meters = [(&mut self.refused_work, unpaid.refused_reads), (&mut self.overtime, unpaid.overtime_reads)];
        for (meter, reads) in meters.into_iter().filter(|(_, reads)| *reads > 0) {
            UnpaidWork::charge(meter, node, reads, now);
        }
    }

    pub(super) fn release(&mut self, now: u64) {
        if let Service::Bound(consent) = self.service {
            self.service = Service::Released { consent: Some(consent), at: now };
        }
    }

    /// Takes the state that the chain had by block `number`, and tells for how many blocks it has been Closed.
    pub(super) fn observe(&mut self, state: State, number: u64) -> Option<u64> {
        self.chain = state;
        self.closed_by = (state.status == Status::Closed).then(|| self.closed_by.unwrap_or(number));
        self.closed_by.map(|closed| number.saturating_sub(closed))
    }
}
