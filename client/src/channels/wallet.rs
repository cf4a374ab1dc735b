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
use parp_core::header::Header;
use parp_core::lookup::{Account, StateReader};
use parp_core::units::GWEI;

use crate::Error;
use crate::context::Context;

/// Nodes that are asked for a quote, and that get the transaction: one alone could starve it of gas or drop it.
const NODES: usize = 2;
/// Bounds on what a lying quote can cost. Gas that is not used is not paid for.
const MAX_GAS: u64 = 2_000_000;
const MAX_QUOTED_TIP: u128 = 2 * GWEI;
const MAX_TIP: u128 = 10 * GWEI;

pub(super) struct Wallet<'a> {
    context: &'a Context,
    last: Option<Attempt>,
}

#[derive(Clone, Copy)]
struct Attempt {
    nonce: u64,
    tip: u128,
    max_fee: u128,
    /// When a node took it, if one did.
    taken_at: Option<Instant>,
}

/// The wallet's proven account.
pub(super) async fn account(context: &Context, header: &Header) -> Result<Account, Error> {
    let account = context.config.key.address();
    let nodes = context.peers.prove(header, &[Target { account, slots: Vec::new() }]).await?;
    Ok(StateReader::new(header, &nodes).account(account)?)
}

/// The most that gas may cost in a transaction sent now. It outlasts six full blocks.
pub(super) fn max_fee(header: &Header, tip: Option<u128>) -> u128 {
    2 * u128::from(header.base_fee_per_gas.unwrap_or_default()) + tip.unwrap_or(MAX_QUOTED_TIP)
}

/// The highest quote with a margin, as far as the wallet can pay for it, and never less than the lowest.
/// A pool refuses a limit that the sender cannot cover, so one inflated quote could otherwise block every close.
fn gas_limit(quotes: &[u64], spare_wei: u128, max_fee: u128) -> u64 {
    let limits = || quotes.iter().map(|gas| MAX_GAS.min(*gas) * 5 / 4);
    let affordable = spare_wei.checked_div(max_fee).and_then(|gas| gas.try_into().ok()).unwrap_or(u64::MAX);
    affordable.clamp(limits().min().unwrap_or_default(), limits().max().unwrap_or_default())
}

impl<'a> Wallet<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        Self { context, last: None }
    }

    /// Whether the last transaction is still expected to be mined.
    pub(super) async fn is_waiting(&mut self, header: &Header) -> Result<bool, Error> {
        let Some(last) = self.last else { return Ok(false) };
        if account(self.context, header).await?.nonce != last.nonce {
            self.last = None;
            return Ok(false);
        }
        Ok(last.taken_at.is_some_and(|at| at.elapsed() < self.context.config.mining_timeout))
    }

    pub(super) async fn send(&mut self, header: &Header, action: &Action) -> Result<(), Error> {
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
        let tip = tips.into_iter().max().unwrap_or_default();

        // A pool replaces a transaction only for a tenth more on both fees.
        let raised = |fee: u128| fee + fee / 8 + 1;
        let Account { nonce, balance, .. } = account(self.context, header).await?;
        let replaced = self.last.filter(|last| last.nonce == nonce);
        let tip = tip.min(MAX_QUOTED_TIP).max(replaced.map_or(0, |last| raised(last.tip))).min(MAX_TIP);
        let usual = max_fee(header, Some(tip));
        let max_fee = usual.max(replaced.map_or(0, |last| raised(last.max_fee))).min(2 * usual);
        let spare_wei = balance.saturating_to::<u128>().saturating_sub(draft.value);
        let transaction = TxEip1559 {
            chain_id: deployment.chain_id(),
            nonce,
            gas_limit: gas_limit(&gas, spare_wei, max_fee),
            max_fee_per_gas: max_fee,
            max_priority_fee_per_gas: tip,
            to: draft.to.into(),
            value: U256::from(draft.value),
            input: draft.input.into(),
            ..Default::default()
        };
        let raw = TxEnvelope::from(config.key.sign_transaction(transaction)).encoded_2718();

        let relayed = peers.ask(&FreeRequest::Relay(raw.into()), NODES, Some).await;
        self.last = Some(Attempt { nonce, tip, max_fee, taken_at: relayed.is_ok().then(Instant::now) });
        relayed.map(drop).map_err(|errors| peers.unanswered(&errors))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_false_quote_neither_starves_a_transaction_nor_prices_it_out() {
        let limit = |quotes: [u64; 2], affordable: u128| gas_limit(&quotes, affordable * GWEI, GWEI);
        assert_eq!(limit([80_000, 1], 250_000), 100_000);
        assert_eq!(limit([80_000, u64::MAX], 250_000), 250_000);
        assert_eq!(limit([80_000, u64::MAX], 9_000_000), 2_500_000);
        // Too little ether ends in the pool's refusal, and not in a transaction that runs out of gas.
        assert_eq!(limit([80_000, 80_000], 50_000), 100_000);
        assert_eq!(gas_limit(&[80_000, 1], 0, 0), 100_000);
    }
}
