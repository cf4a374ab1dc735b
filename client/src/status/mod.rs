//! What `parp_status` tells.

mod monitor;

use std::fmt;

use alloy_primitives::{Address, B256};
use parp_core::internals::digest::Deployment;
use parp_core::internals::network::{Heads, Network};
use parp_core::internals::text::decimal;
use serde::{Deserialize, Serialize};

pub(crate) use self::monitor::Monitor;
use crate::ChannelState;
use crate::buyer::Purchase;
use crate::cases::VerdictCounts;
use crate::channels::wallet::TransactionCost;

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
    /// Wei signed for requests since the data folder was made.
    #[serde(default, with = "decimal")]
    pub spent_in_all: u128,
    /// How many seconds the budgets last at the rate of yesterday and today. None if nothing was spent then.
    #[serde(default)]
    pub budgets_last_secs: Option<u64>,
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
    /// The last 32 responses that were paid for, oldest first.
    #[serde(default)]
    pub purchases: Vec<Purchase>,
    /// How the searches for logs since the start were made.
    #[serde(default)]
    pub log_searches: LogSearches,
    /// The lies whose slash is not final yet.
    pub evidence: Vec<CaseStatus>,
    /// The nodes that the registry proves to be slashed, on anyone's evidence.
    pub slashed: Vec<Address>,
}

/// How many searches for logs were made in each way.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogSearches {
    /// Every block that may match was read, so it is proven that no log is missing.
    pub exact: u64,
    /// Two nodes have said which blocks to read, and their stakes bond that.
    pub bonded: u64,
    /// These were to be bonded, and the second opinion was missing. They were made exactly, or refused.
    pub without_second_opinion: u64,
}

/// What opening, topping up and closing channels costs.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GasStatus {
    /// Wei in this UTC day. A transaction under way counts at the most that it may cost.
    #[serde(with = "decimal")]
    pub spent_today: u128,
    /// Wei since the data folder was made.
    #[serde(default, with = "decimal")]
    pub spent_in_all: u128,
    /// Wei in a UTC day, for what can wait.
    #[serde(with = "decimal")]
    pub daily_limit: u128,
    /// Why a transaction waits for lower fees or for funds, if one does.
    pub waiting: Option<String>,
    /// The newest transaction since the start.
    pub last_transaction: Option<TransactionCost>,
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
    /// Wei put into it, top-ups included, or about to be.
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
