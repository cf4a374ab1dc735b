//! Sends the wallet's transactions through nodes, one at a time.
//!
//! The nonce is always the proven one. So whatever was sent before a crash or a timeout, only one
//! transaction can be mined for it.

use std::time::Instant;

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::U256;
use parp_core::call::Target;
use parp_core::channel::Action;
use parp_core::free::{Draft, FreeReply, FreeRequest};
use parp_core::gas::GasCosts;
use parp_core::header::Header;
use parp_core::lookup::{Account, StateReader};
use parp_core::units::GWEI;

use crate::context::Context;
use crate::rules::gas_costs;
use crate::{Config, Error};

/// Nodes that are asked for a quote, and that get the transaction: one alone could starve it of gas or drop it.
const NODES: usize = 2;
/// Bounds on what a lying quote can cost. Gas that is not used is not paid for.
const MAX_QUOTED_RESERVES: u64 = 8;
pub(super) const MAX_QUOTED_TIP: u128 = 2 * GWEI;
const MAX_TIP: u128 = 10 * GWEI;

pub(super) struct Wallet<'a> {
    context: &'a Context,
    last: Option<Attempt>,
    failure: Option<Error>,
}

#[derive(Clone, Copy)]
struct Attempt {
    nonce: u64,
    offer: Offer,
    /// When a node took it, if one did.
    taken_at: Option<Instant>,
}

/// What a transaction offers for its gas.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Offer {
    pub(super) tip: u128,
    pub(super) max_fee: u128,
}

impl Offer {
    pub(super) fn new(base_fee: u128, tip: u128) -> Self {
        // It outlasts six full blocks.
        Self { tip, max_fee: 2 * base_fee + tip }
    }

    /// Outbids `last`, which a pool may hold even if every node refused it. No raise goes beyond `affordable`,
    /// or refusals alone could price the wallet out of its close.
    pub(super) fn replacing(self, last: Self, affordable: u128) -> Self {
        // A pool replaces a transaction only for a tenth more on both fees.
        let raised = |fee: u128| fee + fee / 8 + 1;
        let tip = self.tip.max(raised(last.tip)).min(MAX_TIP);
        let usual = self.max_fee - self.tip + tip;
        let max_fee = usual.max(raised(last.max_fee)).min(2 * usual).min(affordable).max(self.max_fee);
        Self { tip: tip.min(max_fee), max_fee }
    }
}

/// The wallet's proven account.
pub(super) async fn account(context: &Context, header: &Header) -> Result<Account, Error> {
    let account = context.config.key.address();
    let nodes = context.peers.prove(header, &[Target { account, slots: Vec::new() }]).await?;
    Ok(StateReader::new(header, &nodes).account(account)?)
}

/// The most that gas may cost in a transaction that is first sent now.
pub(super) fn max_fee(header: &Header) -> u128 {
    Offer::new(base_fee(header), MAX_QUOTED_TIP).max_fee
}

fn base_fee(header: &Header) -> u128 {
    header.base_fee_per_gas.unwrap_or_default().into()
}

fn with_margin(quote: u64, costs: GasCosts) -> u64 {
    (MAX_QUOTED_RESERVES * costs.channel_reserve()).min(quote) * 5 / 4
}

/// The highest quote with room for a hostile payee, as far as the wallet can pay for it, and never less than the lowest.
/// A pool refuses a limit that the sender cannot cover, so one inflated quote could otherwise block every close.
pub(super) fn gas_limit(quotes: &[u64], costs: GasCosts, spare_wei: u128, max_fee: u128) -> u64 {
    let limits = || quotes.iter().map(|quote| with_margin(*quote, costs));
    let affordable = spare_wei.checked_div(max_fee).and_then(|gas| gas.try_into().ok()).unwrap_or(u64::MAX);
    affordable.clamp(limits().min().unwrap_or_default(), limits().max().unwrap_or_default() + costs.hostile_payee())
}

/// The wallet's transaction to the channel module, as it is sent.
pub(super) fn signed(config: &Config, action: &Action, nonce: u64, gas_limit: u64, offer: Offer) -> Vec<u8> {
    let transaction = TxEip1559 {
        chain_id: config.network.chain.id,
        nonce,
        gas_limit,
        max_fee_per_gas: offer.max_fee,
        max_priority_fee_per_gas: offer.tip,
        to: config.network.deployment().channels().into(),
        value: U256::from(action.value()),
        input: action.input().into(),
        ..Default::default()
    };
    TxEnvelope::from(config.key.sign_transaction(transaction)).encoded_2718()
}

impl<'a> Wallet<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        Self { context, last: None, failure: None }
    }

    /// Whether the last transaction is still expected to be mined. The channels must be proven at `header`.
    pub(super) async fn is_waiting(&mut self, header: &Header) -> Result<bool, Error> {
        let Some(last) = self.last else { return Ok(false) };
        let nonce = account(self.context, header).await?.nonce;
        if nonce > last.nonce {
            self.context.book.channels().iter().for_each(|channel| channel.live().expect_no_opening());
        }
        if nonce != last.nonce {
            self.last = None;
            return Ok(false);
        }
        Ok(last.taken_at.is_some_and(|at| at.elapsed() < self.context.config.mining_timeout))
    }

    /// Why the last transaction could not be sent, if it could not.
    pub(super) fn failure(&self) -> Option<Error> {
        self.failure.clone()
    }

    pub(super) async fn send(&mut self, header: &Header, action: &Action) -> Result<(), Error> {
        let outcome = self.offer(header, action).await;
        self.failure = outcome.clone().err();
        outcome
    }

    async fn offer(&mut self, header: &Header, action: &Action) -> Result<(), Error> {
        let Context { config, peers, .. } = self.context;
        let deployment = self.context.deployment();
        let draft = Draft {
            from: config.key.address(),
            to: deployment.channels(),
            value: action.value(),
            input: action.input(),
        };
        let fees = |reply| if let FreeReply::Fees { gas, tip } = reply { Some((gas, u128::from(tip))) } else { None };
        let quotes = peers
            .ask(&FreeRequest::Quote(draft.clone()), NODES, fees)
            .await
            .map_err(|errors| peers.unanswered(&errors))?;
        let (gas, tips): (Vec<u64>, Vec<u128>) = quotes.into_iter().unzip();
        let market = Offer::new(base_fee(header), tips.into_iter().max().unwrap_or_default().min(MAX_QUOTED_TIP));

        let Account { nonce, balance, .. } = account(self.context, header).await?;
        let spare_wei = balance.saturating_to::<u128>().saturating_sub(draft.value);
        let costs = gas_costs(&config.network.chain, header);
        let needed_gas = gas.iter().min().map_or(0, |least| with_margin(*least, costs)) + costs.hostile_payee();
        let replaced = self.last.filter(|last| last.nonce == nonce);
        let offer = replaced.map_or(market, |last| market.replacing(last.offer, spare_wei / u128::from(needed_gas)));
        let gas_limit = gas_limit(&gas, costs, spare_wei, offer.max_fee);
        let raw = signed(config, action, nonce, gas_limit, offer);

        let relayed = peers.ask(&FreeRequest::Relay(raw.into()), NODES, Some).await;
        self.last = Some(Attempt { nonce, offer, taken_at: relayed.is_ok().then(Instant::now) });
        relayed.map(drop).map_err(|errors| match u128::from(gas_limit) * offer.max_fee {
            needed if needed > spare_wei => Error::NoGas { address: draft.from, balance: spare_wei, needed },
            _ => peers.unanswered(&errors),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_false_quote_neither_starves_a_transaction_nor_prices_it_out() {
        // A hostile payee takes 80,000 gas, and a channel's reserve is 250,000.
        let costs = GasCosts::measured([80_000, 90_000, 0]);
        let limit = |quotes: [u64; 2], affordable: u128| gas_limit(&quotes, costs, affordable * GWEI, GWEI);
        assert_eq!(limit([80_000, 1], 250_000), 180_000);
        assert_eq!(limit([80_000, u64::MAX], 250_000), 250_000);
        assert_eq!(limit([80_000, u64::MAX], 9_000_000), 2_580_000);
        // Too little ether ends in the pool's refusal, and not in a transaction that runs out of gas.
        assert_eq!(limit([80_000, 80_000], 50_000), 100_000);
        assert_eq!(gas_limit(&[80_000, 1], costs, 0, 0), 180_000);
    }

    #[test]
    fn refusals_raise_an_offer_only_as_far_as_the_wallet_can_pay() {
        let market = Offer::new(GWEI, GWEI);
        let after = |refusals, affordable| (0..refusals).fold(market, |last, _| market.replacing(last, affordable));
        let second = after(1, u128::MAX);
        assert!(second.tip > market.tip * 11 / 10 && second.max_fee > market.max_fee * 11 / 10);
        assert_eq!(after(1_000, u128::MAX), Offer { tip: MAX_TIP, max_fee: 24 * GWEI });
        assert_eq!(after(1_000, 5 * GWEI), Offer { tip: 5 * GWEI, max_fee: 5 * GWEI });
        assert_eq!(after(1_000, 0).max_fee, market.max_fee);
    }
}
