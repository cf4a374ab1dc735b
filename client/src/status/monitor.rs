//! Puts a [`Status`] together.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use parking_lot::Mutex;
use parp_core::registry::Entry;
use parp_net::Net;
use parp_net::runtime::{now_secs, sleep};

use super::{CaseStatus, ChannelStatus, GasStatus, HeadStatus, LogSearches, NetworkStatus, NodeStatus, Spent, Status};
use crate::buyer::Purchases;
use crate::cases::{Case, Cases};
use crate::channels::wallet::GasAccount;
use crate::channels::{Channel, Channels};
use crate::heads::Heads;
use crate::{ChannelState, Config, Error};

const LOG_INTERVAL: Duration = Duration::from_secs(5);
/// An hour of steady spending, and longer with pauses.
const MAX_LOG: usize = 720;

/// It only reads the parts that it is handed.
pub(crate) struct Monitor {
    pub(crate) config: Arc<Config>,
    pub(crate) net: Net,
    pub(crate) heads: Arc<Heads>,
    pub(crate) cases: Arc<Cases>,
    pub(crate) channels: Arc<Channels>,
    pub(crate) gas: Arc<Mutex<GasAccount>>,
    pub(crate) purchases: Arc<Purchases>,
    /// That this run has had to trust the host of its network file, if it has.
    pub(crate) renewal: Option<String>,
    pub(crate) log: SpendingLog,
    pub(crate) log_searches: Mutex<LogSearches>,
}

#[derive(Default)]
pub(crate) struct SpendingLog(Mutex<VecDeque<Spent>>);

impl SpendingLog {
    fn note(&self, spent: Spent) {
        let mut log = self.0.lock();
        if log.back().is_none_or(|last| last.amount != spent.amount) {
            if log.len() == MAX_LOG {
                log.pop_front();
            }
            log.push_back(spent);
        }
    }
}

impl Monitor {
    /// Whether there are a fresh head and a bonded channel.
    pub(crate) fn readiness(&self) -> Result<(), Error> {
        self.heads.fresh()?;
        if self.channels.any(Channel::is_bonded) {
            Ok(())
        } else {
            Err(self.channels.progress().obstacle.unwrap_or(Error::NoChannel))
        }
    }

    /// Whether a read would work, which also takes room for the cheapest one under the daily limit.
    pub(crate) fn health(&self) -> Result<(), Error> {
        self.readiness()?;
        let limit = self.config.daily_limit_wei;
        let left = limit.saturating_sub(self.channels.spent_today());
        let is_affordable = |channel: &Channel| {
            channel.is_bonded() && channel.consent().is_some_and(|consent| u128::from(consent.prices.level()) <= left)
        };
        if self.channels.any(is_affordable) { Ok(()) } else { Err(Error::SpendingLimit { limit }) }
    }

    /// Notes each change of the day's spending, for the status page's chart.
    pub(crate) async fn log_spending(&self) {
        loop {
            self.log.note(Spent { time: now_secs(), amount: self.channels.spent_today() });
            sleep(LOG_INTERVAL).await;
        }
    }

    pub(crate) fn status(&self) -> Status {
        let directory = self.net.directory();
        let registry = directory.registry().unwrap_or_default();
        let node = |entry: &Entry| {
            let price = directory.advert(entry.node)?.offer().prices.level().into();
            Some(NodeStatus { address: entry.node, stake: entry.stake, price, leaving: entry.unbonded_at.is_some() })
        };
        let case = |(&node, case): (&Address, &Case)| CaseStatus {
            node,
            offence: case.offence.map(|offence| offence.to_string()),
            slashed: registry.get(node).is_some_and(|entry| entry.slashed),
        };
        let head = self.heads.subscribe().borrow().clone();
        let peers = self.net.presence().borrow().connected.len();
        let evidence = self.cases.subscribe().borrow().iter().map(case).collect();
        let spending = self.log.0.lock().iter().copied().collect();
        let usage = self.channels.usage();
        let remaining =
            self.channels.read(|all| all.iter().filter(|one| one.is_wanted()).map(Channel::remaining).sum());
        Status {
            network: NetworkStatus::of(&self.config.network),
            wallet: self.config.wallet(),
            problem: self.readiness().err().map(|error| error.to_string()),
            warnings: self.heads.warnings().into_iter().chain(self.renewal.clone()).collect(),
            head: head.map(|head| HeadStatus {
                number: head.number,
                hash: head.hash(),
                age_secs: self.heads.age_ms() / 1000,
            }),
            peers,
            nodes: registry.entries().iter().filter_map(node).collect(),
            channels: self.channels(),
            spent_today: self.channels.spent_today(),
            spent_in_all: usage.in_all,
            budgets_last_secs: usage.time_for(remaining),
            gas: self.gas(),
            daily_limit: self.config.daily_limit_wei,
            spending,
            settled: self.channels.is_settled(),
            verdicts: self.cases.verdicts(),
            purchases: self.purchases.newest(),
            log_searches: *self.log_searches.lock(),
            evidence,
            slashed: registry.entries().iter().filter(|entry| entry.slashed).map(|entry| entry.node).collect(),
        }
    }

    fn gas(&self) -> GasStatus {
        let gas = self.gas.lock();
        GasStatus {
            spent_today: gas.budget.totals().spent.at(now_secs()).wei,
            spent_in_all: gas.budget.totals().in_all,
            daily_limit: self.config.daily_gas_wei,
            waiting: gas.wait().map(ToString::to_string),
            last_transaction: gas.last_transaction,
        }
    }

    fn channels(&self) -> Vec<ChannelStatus> {
        let handshake = |node| ChannelStatus {
            node,
            id: None,
            state: ChannelState::Handshaking,
            funded: false,
            budget: self.config.budget_wei,
            spent: 0,
            collected: 0,
            unanswered: 0,
            latency_ms: None,
        };
        let known = |channel: Channel| {
            let state = channel.on_chain();
            ChannelStatus {
                node: channel.node(),
                id: Some(channel.id()),
                state: channel.state(),
                funded: channel.is_unsettled(),
                budget: channel.consent().filter(|_| state.budget == 0).map_or(state.budget, |consent| consent.budget),
                spent: channel.ledger().spent().max(state.paid),
                collected: state.paid,
                unanswered: channel.ledger().lost(),
                latency_ms: channel.reputation().latency().map(|latency| latency.as_micros() as f64 / 1000.0),
            }
        };
        self.channels
            .all()
            .into_iter()
            .map(known)
            .chain(self.channels.progress().handshaking.into_iter().map(handshake))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_keeps_the_newest_changes() {
        let log = SpendingLog::default();
        (0..4 * MAX_LOG as u64).for_each(|time| log.note(Spent { time, amount: (time / 2).into() }));
        assert!(log.0.lock().iter().map(|spent| spent.time as usize).eq((2 * MAX_LOG..4 * MAX_LOG).step_by(2)));
    }
}
