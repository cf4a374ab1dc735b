//! Sends the wallet's transactions through nodes, one at a time.
//!
//! The nonce is always the proven one. So whatever was sent before a crash or a timeout, only one
//! transaction can be mined for it.

use std::time::Duration;

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::U256;
use alloy_primitives::map::B256Map;
use parking_lot::Mutex;
use parp_core::channel::State;
use parp_core::header::Header;
use parp_core::internals::channel::{Action, Status};
use parp_core::internals::fees::{self, Bid, LastBid, Market, says_underpriced};
use parp_core::internals::free::{Draft, FreeReply, FreeRequest};
use parp_core::internals::lookup::Account;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::{decimal, says_already_known};
use parp_evm::gas_costs;
use parp_net::AskError;
use parp_net::runtime::{Instant, now_secs};
use serde::{Deserialize, Serialize};

use super::approvals::Approvals;
use super::gas::{Funds, GasBudget, MAX_QUOTED_TIP, Urgency, enough_gas, gas_limit};
use super::policy::effect::has_had_effect;
use super::{Channels, Event};
use crate::peers::Peers;
use crate::store::{Change, Store};
use crate::{Config, Error};

/// Nodes that are asked for a quote, and that get the transaction: one alone could drop it.
const NODES: usize = 2;
/// Whatever waits for gas is tried again within this time. If it is not, it is no longer wanted.
const WAIT_LIFETIME: Duration = Duration::from_secs(10);

/// What a transaction was expected to cost when it was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TransactionCost {
    /// The wallet's nonce.
    pub nonce: u64,
    /// Wei for its gas.
    #[serde(with = "decimal")]
    pub cost: u128,
    /// The base fee at that time, in wei.
    #[serde(with = "decimal")]
    pub base_fee: u128,
}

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

    /// Why a transaction waits for lower fees or for funds, if one does.
    pub(crate) fn wait(&self) -> Option<&Error> {
        self.wait.as_ref().filter(|(_, at)| at.elapsed() < WAIT_LIFETIME).map(|(why, _)| why)
    }

    fn note_wait(&mut self, why: Error) {
        if self.wait().is_none() {
            tracing::warn!("{why}");
        }
        self.wait = Some((why, Instant::now()));
    }
}

pub(super) struct Wallet<'a> {
    config: &'a Config,
    store: &'a Store,
    peers: &'a Peers,
    channels: &'a Channels,
    gas: &'a Mutex<GasAccount>,
    last: Option<Attempt>,
    failure: Option<Error>,
    resting_until: Instant,
    /// How many nonces were used while this run had a transaction in a pool for them.
    mined: u64,
    /// Whether one of those has had no effect, and so may have lost its nonce to another device.
    is_in_doubt: bool,
    /// In place of all that, if the transactions are an outside wallet's.
    approvals: Option<Approvals<'a>>,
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
    /// The channels of that time, as they were last proven.
    channels: B256Map<State>,
    /// What the wallet had then, with those channels.
    holdings: u128,
}

/// The wallet's transaction to the channel module, as it is sent.
pub(crate) fn signed(config: &Config, action: &Action, nonce: u64, gas_limit: u64, bid: Bid) -> Vec<u8> {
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
fn holdings(account: &Account, channels: &B256Map<State>) -> u128 {
    let outside = channels.values().map(|state| if state.status == Status::Closed { state.paid } else { state.budget });
    account.balance.saturating_to::<u128>().saturating_add(outside.sum())
}

impl Attempt {
    fn had_effect(&self) -> bool {
        has_had_effect(&self.action, |parties| self.channels.get(&parties.id()).copied())
    }
}

impl<'a> Wallet<'a> {
    pub(super) fn new(
        config: &'a Config,
        store: &'a Store,
        peers: &'a Peers,
        channels: &'a Channels,
        gas: &'a Mutex<GasAccount>,
    ) -> Self {
        Self {
            config,
            store,
            peers,
            channels,
            gas,
            last: None,
            failure: None,
            resting_until: Instant::now(),
            mined: 0,
            is_in_doubt: false,
            approvals: config.outside_wallet.as_deref().map(|wallet| Approvals::new(wallet, config, channels)),
        }
    }

    /// What the next transaction's gas may cost. An outside wallet's user is shown that, and decides.
    pub(super) fn allowance(&self, urgency: Urgency) -> u128 {
        if self.approvals.is_some() { u128::MAX } else { self.gas.lock().budget.allowance(urgency, now_secs()) }
    }

    /// How many of the wallet's transactions cannot be this run's. An outside wallet's nonce says nothing of channels.
    pub(super) fn sent_by_others(&self, account: &Account) -> u64 {
        if self.approvals.is_some() { 0 } else { account.nonce.saturating_sub(self.mined) }
    }

    /// Whether a transaction that has passed for this run's since the last call may have been another device's.
    pub(super) fn take_doubt(&mut self) -> bool {
        std::mem::take(&mut self.is_in_doubt)
    }

    /// Tells the user why a transaction waits, and gives that reason back.
    pub(super) fn wait_for(&self, why: Error) -> Error {
        self.gas.lock().note_wait(why.clone());
        why
    }

    /// Sees the last transaction through, and says whether the next must wait. The channels must be proven at `header`.
    pub(super) async fn is_waiting(&mut self, header: &Header) -> Result<bool, Error> {
        if let Some(approvals) = &mut self.approvals {
            return Ok(approvals.is_waiting());
        }
        let Some(last) = &mut self.last else { return Ok(Instant::now() < self.resting_until) };
        for channel in self.channels.all() {
            last.channels.entry(channel.id()).and_modify(|state| *state = channel.on_chain());
        }
        let account = self.peers.account(header, self.config.key.address()).await?;
        if account.nonce != last.nonce {
            return self.conclude(&account).await;
        }
        let Some(taken_at) = last.taken_at else { return Ok(false) };
        if taken_at.elapsed() < self.config.tuning.mining_timeout {
            self.failure.iter().for_each(|why| self.gas.lock().note_wait(why.clone()));
            return Ok(true);
        }
        last.taken_at = None;
        let is_closing_all = self.channels.wanted() == 0;
        let urgency = match &last.action {
            Action::Open(openings) | Action::TopUp(openings, _)
                if is_closing_all || openings.iter().any(|(_, consent)| consent.expiry < now_secs()) =>
            {
                return Ok(false);
            }
            _ if is_closing_all => Urgency::Asked,
            _ => last.urgency,
        };
        let action = last.action.clone();
        Ok(self.send(header, action, urgency).await.is_ok())
    }

    /// Counts what the last transaction has cost, now that its nonce is used or a reorg has undone an earlier one.
    async fn conclude(&mut self, account: &Account) -> Result<bool, Error> {
        let Self { channels, gas, store, .. } = *self;
        let Some(last) = self.last.take() else { return Ok(false) };
        self.failure = None;
        if account.nonce > last.nonce {
            channels.apply_to_all(&Event::NonceUsed);
            self.mined += u64::from(last.had_effect() || last.bid.is_some());
            self.is_in_doubt |= !last.had_effect();
            let cost = last.holdings.saturating_sub(holdings(account, &last.channels));
            let rest = gas.lock().budget.settle(cost, last.had_effect(), now_secs());
            if !rest.is_zero() {
                tracing::warn!(pause_secs = rest.as_secs(), "a transaction has had no effect");
            }
            self.resting_until = Instant::now() + rest;
            let totals = gas.lock().budget.totals();
            store.write(Change::Gas(totals)).await?;
        }
        Ok(Instant::now() < self.resting_until)
    }

    /// Why the last transaction could not be sent or cannot be mined now, if so.
    pub(super) fn failure(&self) -> Option<Error> {
        self.failure.clone()
    }

    pub(super) async fn send(&mut self, header: &Header, action: Action, urgency: Urgency) -> Result<(), Error> {
        if let Some(approvals) = &mut self.approvals {
            approvals.ask(action);
            return Ok(());
        }
        let outcome = self.offer(header, action, urgency).await;
        self.failure = outcome.clone().unwrap_or_else(Some);
        let mut gas = self.gas.lock();
        match &self.failure {
            Some(why @ (Error::NoGas { .. } | Error::GasLimit { .. })) => gas.note_wait(why.clone()),
            Some(_) => {}
            None => gas.wait = None,
        }
        outcome.map(drop)
    }

    /// Has nodes take the transaction. If it then waits for fees to fall, this gives the reason.
    async fn offer(&mut self, header: &Header, action: Action, urgency: Urgency) -> Result<Option<Error>, Error> {
        let Self { config, peers, gas, .. } = *self;
        let account = peers.account(header, config.key.address()).await?;
        let costs = gas_costs(&config.network.chain, header);
        let funds = Funds {
            spare: account.balance.saturating_to::<u128>().saturating_sub(action.value()),
            allowance: self.allowance(urgency),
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

        let channels =
            self.channels.read(|channels| channels.iter().map(|channel| (channel.id(), channel.on_chain())).collect());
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
        let Self { config, peers, .. } = *self;
        let to = peers.net().deployment().channels();
        let draft = Draft { from: config.key.address(), to, value: action.value(), input: action.input() };
        let fees = |reply| if let FreeReply::Fees { gas, tip } = reply { Some((gas, tip)) } else { None };
        let quotes =
            peers.ask(&FreeRequest::Quote(draft), NODES, fees).await.map_err(|errors| peers.unanswered(&errors))?;
        let (gas, tip) = quotes.into_iter().fold((0, 0), |most, (gas, tip)| (gas.max(most.0), tip.max(most.1)));
        Ok((gas, Market::at(header, MAX_QUOTED_TIP.min(tip.into()))))
    }

    /// A node can send a transaction and say that it has not, so its cost is stored first.
    async fn relay(&self, raw: Vec<u8>, gas_limit: u64, bid: Bid) -> Result<Result<(), Vec<AskError>>, Error> {
        let Self { peers, gas, store, .. } = *self;
        let totals = {
            let budget = &mut gas.lock().budget;
            budget.reserve(bid.max_fee.saturating_mul(gas_limit.into()), now_secs());
            budget.totals()
        };
        store.write(Change::Gas(totals)).await?;
        Ok(match peers.ask(&FreeRequest::Relay(raw.into()), NODES, Some).await {
            Err(errors) if !any_says(&errors, says_already_known) => Err(errors),
            _ => Ok(()),
        })
    }
}

fn any_says(errors: &[AskError], says: fn(&str) -> bool) -> bool {
    errors.iter().any(|error| matches!(error, AskError::Refused(refusal) if says(&refusal.detail)))
}
