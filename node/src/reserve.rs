//! Whether the serving key can pay for the disputes that its sales may call for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256};
use parking_lot::Mutex;
use parp_contracts::deposits::rewardOfCall;
use parp_core::internals::gas::GasCosts;
use parp_core::internals::network::NetworkDetails;
use parp_core::units::format_wei;
use tokio::time::timeout;

use crate::channels::Channels;
use crate::heads::Heads;
use crate::{Backend, BackendError, Config};

/// A backend that is stuck at a fork gives no new head, and prices may have changed all the same.
const GAS_COSTS_LIFETIME: Duration = Duration::from_secs(60);

const BACKEND_PATIENCE: Duration = Duration::from_secs(3);

/// The node's ether outside its channels and its stake, in wei.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Balances {
    pub(crate) gas: u128,
    pub(crate) rewards: u128,
    /// What the serving key should hold at today's fees.
    pub(crate) advised_gas: u128,
}

pub(crate) struct GasReserve {
    config: Arc<Config>,
    backend: Backend,
    heads: Arc<Heads>,
    channels: Arc<Channels>,
    costs: tokio::sync::Mutex<Option<(B256, Instant, GasCosts)>>,
    price: Mutex<LowPrice>,
    shortfall: Mutex<Option<Shortfall>>,
}

impl GasReserve {
    pub(crate) fn new(config: Arc<Config>, backend: Backend, heads: Arc<Heads>, channels: Arc<Channels>) -> Self {
        Self { config, backend, heads, channels, costs: None.into(), price: Mutex::default(), shortfall: None.into() }
    }

    /// What the chain charges, measured once for each head at most.
    pub(crate) async fn costs(&self) -> Result<GasCosts, BackendError> {
        let head = self.heads.head().hash();
        let mut known = self.costs.lock().await;
        match *known {
            Some((block, at, costs)) if block == head && at.elapsed() < GAS_COSTS_LIFETIME => Ok(costs),
            _ => self.backend.gas_costs().await.inspect(|costs| *known = Some((head, Instant::now(), *costs))),
        }
    }

    /// As of the last [`Self::read`].
    pub(crate) fn check(&self) -> Result<(), Shortfall> {
        self.shortfall.lock().map_or(Ok(()), Err)
    }

    /// Also stops or resumes sales, by whether the key could defend them. None if the backend does not tell soon.
    pub(crate) async fn read(&self) -> Option<Balances> {
        let node = self.config.key.address();
        let rewards = self.backend.view(self.config.network.deployment().deposits(), rewardOfCall { node });
        let reading =
            async { tokio::try_join!(self.backend.balance(node), rewards, self.backend.market(), self.costs()) };
        let (gas, rewards, market, costs) = timeout(BACKEND_PATIENCE, reading).await.ok()?.ok()?;

        let half_window = Duration::from_secs(self.config.network.contracts.dispute_window_secs.into()) / 2;
        let price = self.price.lock().note(market.price(), Instant::now(), half_window);
        let debts = self.channels.select(|_, channel| channel.is_unsettled().then(|| channel.owed()));
        *self.shortfall.lock() = Shortfall::of(node, gas, price.saturating_mul(costs.closing().into()), &debts);
        Some(Balances { gas, rewards: rewards.saturating_to(), advised_gas: market.cost(costs.node_reserve()) })
    }
}

/// The lowest price of gas for some time back. A dispute can wait out a spike, so a spike stops no sales.
#[derive(Debug, Default)]
struct LowPrice(Option<(u128, Instant)>);

impl LowPrice {
    fn note(&mut self, price: u128, now: Instant, span: Duration) -> u128 {
        let kept = self.0.filter(|(low, at)| *low < price && now.duration_since(*at) < span);
        self.0.insert(kept.unwrap_or((price, now))).0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "the serving key has {}, and could not answer stale closes: send {node} at least {} for gas",
    format_wei(*balance), format_wei(needed - balance)
)]
pub(crate) struct Shortfall {
    node: Address,
    balance: u128,
    needed: u128,
}

impl Shortfall {
    /// What is missing to dispute each of `debts` that is worth it, and one in any case.
    fn of(node: Address, balance: u128, dispute_cost: u128, debts: &[u128]) -> Option<Self> {
        let disputes = debts.iter().filter(|owed| **owed > dispute_cost).count().max(1);
        // The last one's gas limit has a margin, which the pool wants covered too.
        let needed = dispute_cost.saturating_mul(disputes as u128 + 1);
        (balance < needed).then_some(Self { node, balance, needed })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_must_cover_each_debt_that_is_worth_a_dispute() {
        let needed = |balance, debts: &[u128]| Shortfall::of(Address::ZERO, balance, 10, debts).map(|lack| lack.needed);
        assert_eq!([needed(19, &[]), needed(20, &[]), needed(20, &[10, 10, 11])], [Some(20), None, None]);
        assert_eq!([needed(39, &[11; 3]), needed(40, &[11; 3])], [Some(40), None]);
    }

    #[test]
    fn a_price_counts_once_it_has_lasted() {
        let mut low = LowPrice::default();
        let start = Instant::now();
        let prices = [(0, 5), (1, 900), (9, 900), (10, 900), (11, 7)];
        let lows =
            prices.map(|(secs, price)| low.note(price, start + Duration::from_secs(secs), Duration::from_secs(10)));
        assert_eq!(lows, [5, 5, 5, 900, 7]);
    }
}
