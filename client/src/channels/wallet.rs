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
        let (gas, tip) = quotes.into_iter().fold((0, 0), |(gas, tip), quote| (quote.0.max(gas), quote.1.max(tip)));

        // A pool replaces a transaction only for a tenth more on both fees.
        let raised = |fee: u128| fee + fee / 8 + 1;
        let nonce = account(self.context, header).await?.nonce;
        let replaced = self.last.filter(|last| last.nonce == nonce);
        let tip = tip.min(MAX_QUOTED_TIP).max(replaced.map_or(0, |last| raised(last.tip))).min(MAX_TIP);
        let usual = max_fee(header, Some(tip));
        let max_fee = usual.max(replaced.map_or(0, |last| raised(last.max_fee))).min(2 * usual);
        let transaction = TxEip1559 {
            chain_id: deployment.chain_id(),
            nonce,
            gas_limit: gas.min(MAX_GAS) * 5 / 4,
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
