//! Closes a wallet's channels through a backend, with no head and no peer, so that no fork can trap their budgets.
//!
//! A backend that lies can hold the close up or waste some gas. It cannot redirect money: the contract pays the wallet.

use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256, Bytes, U64, U128, U256};
use parp_contracts::{channels, deposits};
use parp_core::internals::channel::{Action, Parties, State, Status, derive_parties};
use parp_core::internals::digest::Deployment;
use parp_core::internals::fees::{self, LastBid, Market, says_underpriced};
use parp_core::internals::gas::{GasCosts, Probe};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::says_already_known;
use parp_net::Backoff;
use parp_net::runtime::now_secs;
use serde::Deserialize;
use serde_json::json;
use tokio::time::sleep;

use super::backend::{Backend, BackendError};
use crate::channels::gas::{Funds, MAX_QUOTED_TIP, gas_limit};
use crate::channels::policy::closing::can_settle;
use crate::channels::wallet::signed;
use crate::store::{Saved, Store};
use crate::{Config, Error};

const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(12);
/// Within every backend's cap on a call's gas.
const CHANNELS_AT_ONCE: usize = 500;
/// A backend that shows more nodes, or more channels with one node, is not believed.
const MAX_COUNT: u64 = 1_000_000;
/// Each channel takes two transactions. Beyond this many they are failing, and burning gas.
const MAX_TRANSACTIONS_EACH: usize = 4;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DirectError {
    #[error(transparent)]
    Backend(#[from] BackendError),
    #[error("the backend is on chain {found}, and the network is on chain {expected}. Give another --backend")]
    WrongChain { found: u64, expected: u64 },
    #[error("the transactions are mined, and the channels stay as they were. Try another --backend")]
    NoEffect,
    #[error(transparent)]
    Client(#[from] Error),
}

/// What is being done about the channel with a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Closing(Address),
    Waiting { node: Address, until: u64 },
    Settling(Address),
    Paying { cost: u128, base_fee: u128 },
    PricedOut,
}

/// The fields of a block that no fork takes away.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Head {
    number: U64,
    timestamp: U64,
    #[serde(default)]
    base_fee_per_gas: U64,
}

struct Closer<'a> {
    config: &'a Config,
    backend: &'a Backend,
    deployment: Deployment,
}

/// Returns the last states of the channels that held money. `tell` hears of each step.
pub(crate) async fn close(
    config: &Config,
    backend: &Backend,
    mut tell: impl FnMut(Step),
) -> Result<Vec<State>, DirectError> {
    let found = backend.request::<U64>("eth_chainId", json!([])).await?.to();
    if found != config.network.chain.id {
        return Err(DirectError::WrongChain { found, expected: config.network.chain.id });
    }
    // The store stays locked, so that no client of this key sends a transaction meanwhile.
    let (_store, saved) = Store::open(config).await?;
    let closer = Closer { config, backend, deployment: config.network.deployment() };
    let unsettled = closer.find_unsettled().await?;
    let mut pauses = Backoff::new(SHORTEST_PAUSE, LONGEST_PAUSE);
    let mut sent = 0;
    loop {
        let states = closer.states(&unsettled).await?;
        if states.iter().all(|state| state.status == Status::Closed) {
            return Ok(states);
        }
        let now = now_secs().max(closer.head().await?.timestamp.to());
        for (&parties, state) in unsettled.iter().zip(states) {
            let node = parties.node;
            let is_slashed = backend.view(closer.deployment.deposits(), deposits::isSlashedCall { node }).await?;
            let (step, action) = match state.status {
                _ if can_settle(state, is_slashed, now) => (Step::Settling(node), Some(Action::Settle(parties))),
                Status::Open => (Step::Closing(node), Some(Action::StartClose(parties, owed(&saved, parties)))),
                Status::Closing => (Step::Waiting { node, until: state.deadline }, None),
                Status::None | Status::Closed => continue,
            };
            tell(step);
            let Some(action) = action else { continue };
            pauses.reset();
            sent += 1;
            if sent > MAX_TRANSACTIONS_EACH * unsettled.len() {
                return Err(DirectError::NoEffect);
            }
            // The node may have closed the channel first.
            if let Err(error) = closer.send(&action, &mut tell).await
                && closer.states(&[parties]).await? == [state]
            {
                return Err(error);
            }
        }
        sleep(pauses.advance()).await;
    }
}

/// What was signed on a channel, as far as the store knows. The node has the dispute window to show more.
fn owed(saved: &Saved, parties: Parties) -> u128 {
    let row = saved.channels.iter().find(|row| (row.node, row.salt) == (parties.node, parties.salt));
    let allowance = saved.spending.allowances.iter().find(|allowance| allowance.channel == parties.id());
    row.map_or(0, |row| row.spent).max(allowance.map_or(0, |allowance| allowance.signed_at_most))
}

impl Closer<'_> {
    /// From the key alone: salts count up for each node that ever registered.
    async fn find_unsettled(&self) -> Result<Vec<Parties>, BackendError> {
        let too_many = || BackendError::Malformed("a search for channels");
        let derive = |node, salt| derive_parties(&self.deployment, &self.config.key, node, salt).0;
        let count = u64::from(self.backend.view(self.deployment.deposits(), deposits::totalsCall {}).await?.count);
        let indices = (count <= MAX_COUNT).then_some(0..count).ok_or_else(too_many)?;
        let calls = indices.map(|index| deposits::nodeAtCall { index: U256::from(index) });
        let mut nodes = self.backend.view_each(self.deployment.deposits(), calls).await?;
        let mut unsettled = Vec::new();
        for salt in 0..MAX_COUNT {
            let probes = Vec::from_iter(nodes.drain(..).map(|node| derive(node, salt)));
            for (parties, state) in probes.iter().zip(self.states(&probes).await?) {
                nodes.extend((state.status != Status::None).then_some(parties.node));
                unsettled.extend(matches!(state.status, Status::Open | Status::Closing).then_some(*parties));
            }
            if nodes.is_empty() {
                return Ok(unsettled);
            }
        }
        Err(too_many())
    }

    async fn states(&self, all: &[Parties]) -> Result<Vec<State>, BackendError> {
        let call = |some: &[Parties]| channels::channelsOfCall { ids: some.iter().map(Parties::id).collect() };
        let calls = Vec::from_iter(all.chunks(CHANNELS_AT_ONCE).map(call));
        let found = self.backend.view_each(self.deployment.channels(), calls.into_iter()).await?;
        let states = Vec::from_iter(found.into_iter().flatten().map(State::from));
        if states.len() == all.len() { Ok(states) } else { Err(BackendError::Malformed("a call for the channels")) }
    }

    async fn head(&self) -> Result<Head, BackendError> {
        self.backend.request("eth_getBlockByNumber", json!(["latest", false])).await
    }

    async fn nonce(&self) -> Result<u64, BackendError> {
        let params = json!([self.config.key.address(), "latest"]);
        Ok(self.backend.request::<U64>("eth_getTransactionCount", params).await?.to())
    }

    async fn estimate(&self, to: Option<Address>, input: &[u8]) -> Result<u64, BackendError> {
        let call = json!({ "from": self.config.key.address(), "to": to, "data": Bytes::copy_from_slice(input) });
        let at = |block| self.backend.request::<U64>("eth_estimateGas", json!([call, block]));
        match at("latest").await {
            // Only the pending block may be past the dispute window yet.
            Err(BackendError::Refused { .. }) => at("pending").await,
            outcome => outcome,
        }
        .map(|gas| gas.to())
    }

    async fn gas_costs(&self) -> Result<GasCosts, BackendError> {
        let mut gas = [0; 3];
        for (gas, Probe { to, input }) in gas.iter_mut().zip(GasCosts::probes()) {
            *gas = self.estimate(to, &input).await?;
        }
        Ok(GasCosts::measured(gas))
    }

    async fn market(&self) -> Result<Market, BackendError> {
        let tip = self.backend.request::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to::<u128>();
        let head = self.head().await?;
        Ok(Market { block: head.number.to(), base_fee: head.base_fee_per_gas.to(), tip: tip.min(MAX_QUOTED_TIP) })
    }

    /// Sends a transaction, and bids again as the chain calls for, until its nonce is used.
    async fn send(&self, action: &Action, tell: &mut impl FnMut(Step)) -> Result<(), DirectError> {
        let address = self.config.key.address();
        let nonce = self.nonce().await?;
        let gas = self.estimate(Some(self.deployment.channels()), &action.input()).await?;
        let balance = self.backend.request::<U256>("eth_getBalance", json!([address, "latest"])).await?.saturating_to();
        let funds = Funds { spare: balance, allowance: u128::MAX };
        let mut market = self.market().await?;
        let gas_limit = gas_limit(action, gas, self.gas_costs().await?, funds, market.price());
        let mut last = LastBid::None;
        loop {
            let no_gas = Error::NoGas { address, balance, needed: market.cost(gas_limit) };
            let bid = fees::bid(market, last, funds.ceiling(gas_limit)).ok_or(no_gas)?;
            if last == LastBid::None {
                tell(Step::Paying { cost: market.cost(gas), base_fee: market.base_fee });
            } else if bid.max_fee < market.base_fee {
                tell(Step::PricedOut);
            }
            let raw = Bytes::from(signed(self.config, action, nonce, gas_limit, bid));
            match self.backend.request::<B256>("eth_sendRawTransaction", json!([raw])).await {
                // An interrupted run may have left a transaction with this nonce.
                Err(BackendError::Refused { words, .. }) if says_underpriced(&words) => {
                    if std::mem::replace(&mut last, LastBid::Underpriced(bid)) != LastBid::Underpriced(bid) {
                        continue;
                    }
                }
                Err(BackendError::Refused { words, .. }) if says_already_known(&words) => last = LastBid::Pending(bid),
                outcome => last = outcome.map(|_| LastBid::Pending(bid))?,
            }
            let sent_at = Instant::now();
            while sent_at.elapsed() < self.config.tuning.mining_timeout {
                if self.nonce().await? > nonce {
                    return Ok(());
                }
                sleep(SHORTEST_PAUSE.max(sent_at.elapsed() / 4)).await;
            }
            market = self.market().await?;
        }
    }
}
