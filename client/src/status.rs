//! What `parp_status` tells.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::Ordering;
use std::time::Duration;

use alloy_primitives::{Address, B256};
use parking_lot::Mutex;
use parp_core::digest::Deployment;
use parp_core::network::{Heads, Network};
use parp_core::text::decimal;
use parp_net::host::now_secs;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::{ChannelState, Error};

const LOG_INTERVAL: Duration = Duration::from_secs(5);
/// An hour of steady spending, and longer with pauses.
const MAX_LOG: usize = 720;

/// A client at one moment. In JSON, amounts are decimal strings of wei.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The network.
    pub network: NetworkStatus,
    /// The wallet that funds the channels.
    pub wallet: Address,
    /// Why reads would fail now, if they would.
    pub problem: Option<String>,
    /// What will make reads fail later, unless the user acts: a fork that this client cannot follow.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The newest trusted head.
    pub head: Option<HeadStatus>,
    /// How many peers are connected.
    pub peers: usize,
    /// The nodes that were found, and whose stake is proven now.
    pub nodes: Vec<NodeStatus>,
    /// The channels that are not finally settled.
    pub channels: Vec<ChannelStatus>,
    /// Wei signed for requests in this UTC day, answered or not.
    #[serde(with = "decimal")]
    pub spent_today: u128,
    /// Wei that may be paid for requests in a UTC day.
    #[serde(with = "decimal")]
    pub daily_limit: u128,
    /// What channels cost in gas.
    #[serde(default)]
    pub gas: GasStatus,
    /// How `spent_today` has changed lately, oldest first.
    pub spending: Vec<Spent>,
    /// Whether the client was told to close its channels, and all of the wallet's money is proven to be out of them.
    pub settled: bool,
    /// The verdicts since the start.
    pub verdicts: VerdictCounts,
    /// The lies whose slash is not final yet.
    pub evidence: Vec<CaseStatus>,
    /// The nodes that the registry proves to be slashed, on anyone's evidence.
    pub slashed: Vec<Address>,
}

/// What opening and closing channels costs.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GasStatus {
    /// Wei in this UTC day. A transaction under way counts at the most that it may cost.
    #[serde(with = "decimal")]
    pub spent_today: u128,
    /// Wei in a UTC day, for what can wait.
    #[serde(with = "decimal")]
    pub daily_limit: u128,
    /// Why a transaction waits for lower fees, if one does.
    pub waiting: Option<String>,
    /// The newest transaction since the start.
    pub last_transaction: Option<TransactionCost>,
}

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

/// What tells one network from another.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NetworkStatus {
    /// The name in the network file.
    pub name: String,
    /// The chain's id.
    pub chain_id: u64,
    /// The fraud module, from which the other contracts' addresses follow.
    pub fraud_proofs: Address,
    /// Why a head is trusted.
    pub trust: Trust,
}

/// Who signs the heads that a client trusts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trust {
    /// More than half of the stake of the largest nodes.
    StakeQuorum,
    /// Two thirds of the beacon chain's sync committee.
    Beacon,
}

/// What had been paid in its UTC day at some time.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spent {
    /// Unix seconds.
    pub time: u64,
    /// Wei.
    #[serde(with = "decimal")]
    pub amount: u128,
}

/// A trusted head.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HeadStatus {
    /// The block's number.
    pub number: u64,
    /// The block's hash.
    pub hash: B256,
    /// How long ago it was last confirmed as the head.
    pub age_secs: u64,
}

/// A node.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its serving key.
    pub address: Address,
    /// Its proven stake.
    #[serde(with = "decimal")]
    pub stake: u128,
    /// Its advertised price level: about the price of an account read.
    #[serde(with = "decimal")]
    pub price: u128,
    /// Whether it has started to leave.
    pub leaving: bool,
}

/// A channel.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChannelStatus {
    /// The node's serving key.
    pub node: Address,
    /// The channel's id, once the node has consented.
    pub id: Option<B256>,
    /// Where it is in its life.
    pub state: ChannelState,
    /// Whether some of the wallet's money is proven to be in it.
    pub funded: bool,
    /// Wei locked, or about to be.
    #[serde(with = "decimal")]
    pub budget: u128,
    /// Wei that the node has earned.
    #[serde(with = "decimal")]
    pub spent: u128,
    /// Wei that the node has collected on chain. Once the channel is settled, the rest is back in the wallet.
    #[serde(with = "decimal")]
    pub collected: u128,
    /// The part of `spent` that brought no answer.
    #[serde(with = "decimal")]
    pub unanswered: u128,
    /// The node's recent time for a light read.
    pub latency_ms: Option<f64>,
}

/// How many responses got each verdict.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VerdictCounts {
    /// Answers.
    pub valid: u64,
    /// No answers, for which nobody can be slashed.
    pub invalid: u64,
    /// Signed lies.
    pub fraud: u64,
}

/// A lie that is being reported.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CaseStatus {
    /// The accused.
    pub node: Address,
    /// What it signed. Some lies have none until the true answer is at hand.
    pub offence: Option<String>,
    /// Whether the slash is proven at the head.
    pub slashed: bool,
}

impl Status {
    pub(crate) fn of(context: &Context) -> Self {
        let directory = context.net.directory();
        let registry = directory.registry().unwrap_or_default();
        let node = |entry: &parp_core::registry::Entry| {
            let price = directory.advert(entry.node)?.offer().prices.level().into();
            Some(NodeStatus { address: entry.node, stake: entry.stake, price, leaving: entry.unbonded_at.is_some() })
        };
        let case = |(node, case): (Address, crate::reporter::Case)| CaseStatus {
            node,
            offence: case.offence.map(|offence| offence.to_string()),
            slashed: registry.get(node).is_some_and(|entry| entry.slashed),
        };
        let head = context.heads.subscribe().borrow().clone();
        let [valid, invalid, fraud] = [&context.verdicts.valid, &context.verdicts.invalid, &context.verdicts.fraud]
            .map(|count| count.load(Ordering::Relaxed));
        let peers = context.net.presence().borrow().connected.len();
        let spent_today = context.spending.lock().today(now_secs());
        Self {
            network: NetworkStatus::of(&context.config.network),
            wallet: context.config.key.address(),
            problem: readiness(context).err().map(|error| error.to_string()),
            warnings: context.heads.fork_warning(&context.peers).iter().map(ToString::to_string).collect(),
            head: head.map(|head| HeadStatus {
                number: head.number,
                hash: head.hash(),
                age_secs: context.heads.age_ms() / 1000,
            }),
            peers,
            nodes: registry.entries().iter().filter_map(node).collect(),
            channels: channels(context),
            spent_today,
            gas: GasStatus::of(context),
            daily_limit: context.config.daily_limit_wei,
            spending: context.spending_log.0.lock().iter().copied().collect(),
            settled: context.book.wanted() == 0 && context.book.is_settled(),
            verdicts: VerdictCounts { valid, invalid, fraud },
            evidence: context.cases.all().into_iter().map(case).collect(),
            slashed: registry.entries().iter().filter(|entry| entry.slashed).map(|entry| entry.node).collect(),
        }
    }
}

impl GasStatus {
    fn of(context: &Context) -> Self {
        let gas = context.gas.lock();
        Self {
            spent_today: gas.budget.totals().spent.at(now_secs()).wei,
            daily_limit: context.config.daily_gas_wei,
            waiting: gas.wait().map(ToString::to_string),
            last_transaction: gas.last_transaction,
        }
    }
}

impl NetworkStatus {
    pub(crate) fn of(network: &Network) -> Self {
        Self {
            name: network.name.clone(),
            chain_id: network.chain.id,
            fraud_proofs: network.contracts.fraud_proofs,
            trust: match network.heads {
                Heads::StakeQuorum(_) => Trust::StakeQuorum,
                Heads::Beacon(_) => Trust::Beacon,
            },
        }
    }

    pub(crate) fn deployment(&self) -> Deployment {
        Deployment::new(self.chain_id, self.fraud_proofs)
    }
}

impl fmt::Display for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::StakeQuorum => "over half of the committee's stake",
            Self::Beacon => "two thirds of the beacon sync committee",
        })
    }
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

/// Notes each change of the day's spending, for the status page's chart.
pub(crate) async fn log_spending(context: &Context) -> Result<(), Error> {
    loop {
        context.spending_log.note(Spent { time: now_secs(), amount: context.spending.lock().today(now_secs()) });
        tokio::time::sleep(LOG_INTERVAL).await;
    }
}

/// Whether there are a fresh head and a bonded channel.
pub(crate) fn readiness(context: &Context) -> Result<(), Error> {
    context.heads.fresh(&context.peers)?;
    context.book.best(&[]).map(drop).ok_or_else(|| context.book.obstacle().unwrap_or(Error::NoChannel))
}

fn channels(context: &Context) -> Vec<ChannelStatus> {
    let budget = context.config.budget_wei;
    let handshake = |node: Address| ChannelStatus {
        node,
        id: None,
        state: ChannelState::Handshaking,
        funded: false,
        budget,
        spent: 0,
        collected: 0,
        unanswered: 0,
        latency_ms: None,
    };
    let handshakes = context.book.handshaking.lock().clone();
    let known = context.book.channels().into_iter().map(|channel| {
        let live = channel.live();
        ChannelStatus {
            node: channel.parties.node,
            id: Some(channel.id),
            state: live.state(),
            funded: live.is_unsettled(),
            budget: live.consent.filter(|_| live.chain.budget == 0).map_or(live.chain.budget, |consent| consent.budget),
            spent: live.tab.spent().max(live.chain.paid),
            collected: live.chain.paid,
            unanswered: live.tab.lost(),
            latency_ms: live.record.latency().map(|latency| latency.as_micros() as f64 / 1000.0),
        }
    });
    known.chain(handshakes.into_iter().map(handshake)).collect()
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
