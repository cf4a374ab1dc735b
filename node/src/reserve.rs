//! Whether the serving key can pay for the disputes that its sales may call for.

use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256};
use parp_core::gas::GasCosts;
use parp_core::units::format_wei;

use crate::{Backend, BackendError};

/// A backend that is stuck at a fork gives no new head, and prices may have changed all the same.
const GAS_COSTS_LIFETIME: Duration = Duration::from_secs(60);

/// What the chain charges, measured once for each head at most.
#[derive(Default)]
pub(crate) struct GasCostCache(tokio::sync::Mutex<Option<(B256, Instant, GasCosts)>>);

impl GasCostCache {
    pub(crate) async fn get(&self, backend: &Backend, head: B256) -> Result<GasCosts, BackendError> {
        let mut known = self.0.lock().await;
        match *known {
            Some((block, at, costs)) if block == head && at.elapsed() < GAS_COSTS_LIFETIME => Ok(costs),
            _ => backend.gas_costs().await.inspect(|costs| *known = Some((head, Instant::now(), *costs))),
        }
    }
}

/// The lowest price of gas for some time back. A dispute can wait out a spike, so a spike stops no sales.
#[derive(Debug, Default)]
pub(crate) struct LowPrice(Option<(u128, Instant)>);

impl LowPrice {
    pub(crate) fn note(&mut self, price: u128, now: Instant, span: Duration) -> u128 {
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
    pub(crate) fn of(node: Address, balance: u128, dispute_cost: u128, debts: &[u128]) -> Option<Self> {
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
        let (mut low, start) = (LowPrice::default(), Instant::now());
        let prices = [(0, 5), (1, 900), (9, 900), (10, 900), (11, 7)];
        let lows =
            prices.map(|(secs, price)| low.note(price, start + Duration::from_secs(secs), Duration::from_secs(10)));
        assert_eq!(lows, [5, 5, 5, 900, 7]);
    }
}
