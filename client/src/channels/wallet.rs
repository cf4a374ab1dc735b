//! Sends the wallet's transactions through nodes, one at a time.
//!
//! The nonce is always the proven one. So whatever was sent before a crash or a timeout, only one
//! transaction can be mined for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::U256;
use parp_core::call::Target;
use parp_core::channel::{Action, Parties, Status};
use parp_core::fees::{self, Bid, LastBid, Market, says_underpriced};
use parp_core::free::{Draft, FreeReply, FreeRequest};
use parp_core::header::Header;
use parp_core::lookup::{Account, StateReader};
use parp_core::text::says_already_known;
use parp_net::AskError;
use parp_net::host::now_secs;

use super::Channel;
use super::gas::{Funds, GasBudget, MAX_QUOTED_TIP, Urgency, enough_gas, gas_limit};
use crate::context::Context;
use crate::rules::gas_costs;
use crate::status::TransactionCost;
use crate::{Config, Error};

/// Nodes that are asked for a quote, and that get the transaction: one alone could drop it.
const NODES: usize = 2;
/// Whatever waits for gas is tried again within this time. If it is not, it is no longer wanted.
const WAIT_LIFETIME: Duration = Duration::from_secs(10);

/// What the wallet has spent on gas, and what the user is told about it.
pub(crate) struct GasAccount {
    pub(crate) budget: GasBudget,
    pub(crate) last_transaction: Option<TransactionCost>,
    wait: Option<(Error, Instant)>,
}

impl GasAccount {
    pub(crate) fn new(budget: GasBudget) -> Self {
        Self { budget, last_transaction: None, wait: None }
    }

    /// Why a transaction waits for lower fees, if one does.
    pub(crate) fn wait(&self) -> Option<&Error> {
        self.wait.as_ref().filter(|(_, at)| at.elapsed() < WAIT_LIFETIME).map(|(why, _)| why)
    }

    pub(super) fn note_wait(&mut self, why: Error) {
        if self.wait().is_none() {
            tracing::warn!("{why}");
        }
        self.wait = Some((why, Instant::now()));
    }
}

pub(super) struct Wallet<'a> {
    context: &'a Context,
    last: Option<Attempt>,
    failure: Option<Error>,
    resting_until: Instant,
}

/// The newest transaction that was signed for a nonce.
struct Attempt {
    action: Action,
    urgency: Urgency,
    nonce: u64,
    gas_limit: u64,
    /// The highest bid that a pool is said to have, or to have found too low.
    bid: Option<Bid>,
    /// When a node took it, if one did.
    taken_at: Option<Instant>,
    /// The channels at that time, and what the wallet had with them.
    channels: Vec<Arc<Channel>>,
    holdings: u128,
}

/// The wallet's proven account.
pub(super) async fn account(context: &Context, header: &Header) -> Result<Account, Error> {
    let account = context.config.key.address();
    let nodes = context.peers.prove(header, &[Target { account, slots: Vec::new() }]).await?;
    Ok(StateReader::new(header, &nodes).account(account)?)
}

/// The wallet's transaction to the channel module, as it is sent.
pub(super) fn signed(config: &Config, action: &Action, nonce: u64, gas_limit: u64, bid: Bid) -> Vec<u8> {
    let transaction = TxEip1559 {
        chain_id: config.network.chain.id,
        nonce,
        gas_limit,
        max_fee_per_gas: bid.max_fee,
        max_priority_fee_per_gas: bid.tip,
        to: config.network.deployment().channels().into(),
        value: U256::from(action.value()),
        input: action.input().into(),
        ..Default::default()
    };
    TxEnvelope::from(config.key.sign_transaction(transaction)).encoded_2718()
}

/// The balance and all that the wallet has put into these channels and not got back. Only gas lowers that sum.
fn holdings(account: &Account, channels: &[Arc<Channel>]) -> u128 {
    let outside = channels.iter().map(|channel| channel.live().chain);
    let outside = outside.map(|state| if state.status == Status::Closed { state.paid } else { state.budget });
    account.balance.saturating_to::<u128>().saturating_add(outside.sum())
}

impl Attempt {
    fn had_effect(&self) -> bool {
        let status = |parties: &Parties| {
            self.channels.iter().find(|channel| channel.parties == *parties).map(|channel| channel.live().chain.status)
        };
        match &self.action {
            Action::Open(openings) => openings.iter().any(|(parties, _)| status(parties) != Some(Status::None)),
            Action::StartClose(parties, _) => status(parties) != Some(Status::Open),
            Action::CloseByRelease(parties, ..) | Action::Settle(parties) => status(parties) == Some(Status::Closed),
            Action::Redeem(..) | Action::Dispute(..) | Action::CloseByNode(..) => true,
        }
    }
}

impl<'a> Wallet<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        Self { context, last: None, failure: None, resting_until: Instant::now() }
    }

    /// Sees the last transaction through, and says whether the next must wait. The channels must be proven at `header`.
    pub(super) async fn is_waiting(&mut self, header: &Header) -> Result<bool, Error> {
        let context = self.context;
        let Some(last) = &mut self.last else { return Ok(Instant::now() < self.resting_until) };
        let account = account(context, header).await?;
        if account.nonce != last.nonce {
            return self.conclude(&account).await;
        }
        let Some(taken_at) = last.taken_at else { return Ok(false) };
        if taken_at.elapsed() < context.config.mining_timeout {
            self.failure.iter().for_each(|why| context.gas.lock().note_wait(why.clone()));
            return Ok(true);
        }
        last.taken_at = None;
        let is_closing_all = context.book.wanted() == 0;
        let urgency = match &last.action {
            Action::Open(openings)
                if is_closing_all || openings.iter().any(|(_, consent)| consent.expiry < now_secs()) =>
            {
                return Ok(false);
            }
            _ if is_closing_all => Urgency::Asked,
            _ => last.urgency,
        };
        let action = last.action.clone();
        match self.send(header, action, urgency).await {
            Err(error @ Error::Store(_)) => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// Counts what the last transaction has cost, now that its nonce is used or a reorg has undone an earlier one.
    async fn conclude(&mut self, account: &Account) -> Result<bool, Error> {
        let Context { book, gas, store, .. } = self.context;
        let Some(last) = self.last.take() else { return Ok(false) };
        self.failure = None;
        if account.nonce > last.nonce {
            book.channels().iter().for_each(|channel| channel.live().expect_no_opening());
            let cost = last.holdings.saturating_sub(holdings(account, &last.channels));
            let rest = gas.lock().budget.settle(cost, last.had_effect(), now_secs());
            if !rest.is_zero() {
                tracing::warn!(pause_secs = rest.as_secs(), "a transaction has had no effect");
            }
            self.resting_until = Instant::now() + rest;
            let totals = gas.lock().budget.totals();
            store.save_gas(totals).await?;
        }
        Ok(Instant::now() < self.resting_until)
    }

    /// Why the last transaction could not be sent or cannot be mined now, if so.
    pub(super) fn failure(&self) -> Option<Error> {
        self.failure.clone()
    }

    pub(super) async fn send(&mut self, header: &Header, action: Action, urgency: Urgency) -> Result<(), Error> {
        let outcome = self.offer(header, action, urgency).await;
        self.failure = outcome.clone().unwrap_or_else(Some);
        let mut gas = self.context.gas.lock();
        match &self.failure {
            Some(why @ (Error::NoGas { .. } | Error::GasLimit { .. })) => gas.note_wait(why.clone()),
            Some(_) => {}
            None => gas.wait = None,
        }
        outcome.map(drop)
    }

    /// Has nodes take the transaction. If it then waits for fees to fall, this gives the reason.
    async fn offer(&mut self, header: &Header, action: Action, urgency: Urgency) -> Result<Option<Error>, Error> {
        let Context { config, peers, book, gas, .. } = self.context;
        let account = account(self.context, header).await?;
        let costs = gas_costs(&config.network.chain, header);
        let funds = Funds {
            spare: account.balance.saturating_to::<u128>().saturating_sub(action.value()),
            allowance: gas.lock().budget.allowance(urgency, now_secs()),
        };
        let shortage = |gas_limit, market: Market| {
            if funds.allowance < funds.spare {
                return Error::GasLimit { limit: config.daily_gas_wei };
            }
            Error::NoGas { address: config.key.address(), balance: funds.spare, needed: market.cost(gas_limit) }
        };

        let (quote, market) = self.quote(header, &action).await?;
        let earlier = self.last.as_ref().filter(|last| last.nonce == account.nonce);
        let same = earlier.filter(|last| last.action == action && last.bid.is_some());
        let gas_limit =
            same.map_or_else(|| gas_limit(&action, quote, costs, funds, market.price()), |last| last.gas_limit);
        let ceiling = funds.ceiling(gas_limit);
        let mut pooled = earlier.and_then(|last| last.bid);
        let next = match pooled {
            Some(bid) if same.is_some() => fees::bid(market, LastBid::Pending(bid), ceiling),
            Some(bid) if bid.max_fee <= ceiling => fees::bid(market, LastBid::Superseded(bid), ceiling),
            _ => fees::bid(market, LastBid::None, ceiling),
        };
        let mut bid = next.ok_or_else(|| shortage(gas_limit, market))?;

        let channels = book.channels();
        let holdings = holdings(&account, &channels);
        let relayed = loop {
            let outcome = self.relay(signed(config, &action, account.nonce, gas_limit, bid), gas_limit, bid).await?;
            let is_underpriced = outcome.as_ref().is_err_and(|errors| any_says(errors, says_underpriced));
            pooled = if outcome.is_ok() || is_underpriced { Some(bid) } else { pooled };
            match fees::bid(market, LastBid::Underpriced(bid), ceiling) {
                Some(higher) if is_underpriced && higher != bid => bid = higher,
                _ => break outcome,
            }
        };
        if relayed.is_ok() {
            let price = bid.max_fee.min(market.base_fee + bid.tip);
            let cost = price.saturating_mul(quote.min(enough_gas(&action, costs)).into());
            gas.lock().last_transaction =
                Some(TransactionCost { nonce: account.nonce, cost, base_fee: market.base_fee });
        }
        let taken_at = relayed.is_ok().then(Instant::now);
        self.last = Some(Attempt {
            action,
            urgency,
            nonce: account.nonce,
            gas_limit,
            bid: pooled,
            taken_at,
            channels,
            holdings,
        });
        relayed.map_err(|errors| peers.unanswered(&errors))?;
        Ok((bid.max_fee < market.base_fee).then(|| shortage(gas_limit, market)))
    }

    /// The highest gas and tip that nodes name.
    async fn quote(&self, header: &Header, action: &Action) -> Result<(u64, Market), Error> {
        let Context { config, peers, .. } = self.context;
        let to = self.context.deployment().channels();
        let draft = Draft { from: config.key.address(), to, value: action.value(), input: action.input() };
        let fees = |reply| if let FreeReply::Fees { gas, tip } = reply { Some((gas, tip)) } else { None };
        let quotes =
            peers.ask(&FreeRequest::Quote(draft), NODES, fees).await.map_err(|errors| peers.unanswered(&errors))?;
        let (gas, tip) = quotes.into_iter().fold((0, 0), |most, (gas, tip)| (gas.max(most.0), tip.max(most.1)));
        Ok((gas, Market::at(header, MAX_QUOTED_TIP.min(tip.into()))))
    }

    /// A node can send a transaction and say that it has not, so its cost is stored first.
    async fn relay(&self, raw: Vec<u8>, gas_limit: u64, bid: Bid) -> Result<Result<(), Vec<AskError>>, Error> {
        let Context { peers, gas, store, .. } = self.context;
        let totals = {
            let budget = &mut gas.lock().budget;
            budget.reserve(bid.max_fee.saturating_mul(gas_limit.into()), now_secs());
            budget.totals()
        };
        store.save_gas(totals).await?;
        Ok(match peers.ask(&FreeRequest::Relay(raw.into()), NODES, Some).await {
            Err(errors) if !any_says(&errors, says_already_known) => Err(errors),
            _ => Ok(()),
        })
    }
}

fn any_says(errors: &[AskError], says: fn(&str) -> bool) -> bool {
    errors.iter().any(|error| matches!(error, AskError::Refused(refusal) if says(&refusal.detail)))
}
