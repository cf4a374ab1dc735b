//! The four promises, checked at the end of every scenario.

use std::collections::BTreeMap;

use alloy_consensus::Transaction as _;
use alloy_primitives::map::{AddressMap, AddressSet, B256Map, B256Set};
use alloy_primitives::{Address, U64, U256, address, keccak256};
use alloy_rpc_types_eth::{Block, TransactionReceipt};
use anyhow::Result;
use parp_client::Status;
use parp_contracts::deposits::{RewardPaid, Slashed, Withdrawn};
use parp_core::internals::channel::{self, Parties, State};
use parp_core::internals::network::NetworkDetails;
use parp_core::units::format_wei;
use parp_node::internals::BackendReads;
use serde_json::{Value, json};

use super::{SimNode, World};
use crate::report::NodePlot;

const BURN: Address = address!("000000000000000000000000000000000000dEaD");
/// The most that a client signs for beyond what it counts as spent, in account reads.
const UNANSWERED_READS: u128 = 4_096;

/// What the clients of a run have seen.
#[derive(Debug, Default)]
pub struct Observations {
    answers: u64,
    false_answers: Vec<String>,
    /// For each channel: the wei for requests that were answered, and the wei counted as spent.
    spending: B256Map<(u128, u128)>,
    accounts_read: u64,
    /// On any fork.
    slashed: AddressSet,
}

impl Observations {
    /// Notes an answer, with what is false about it if anything is. Returns whether it is true.
    pub fn note_answer(&mut self, fault: Option<String>) -> bool {
        self.answers += 1;
        let is_true = fault.is_none();
        self.false_answers.extend(fault);
        is_true
    }

    /// What was false about the last answer that was.
    pub fn last_fault(&self) -> Option<&str> {
        self.false_answers.last().map(String::as_str)
    }

    /// Notes what a client owes on each of its channels.
    pub fn note_spending(&mut self, status: &Status) {
        for (id, channel) in status.channels.iter().filter_map(|channel| Some((channel.id?, channel))) {
            let (answered, spent) = self.spending.entry(id).or_default();
            (*answered, *spent) = ((*answered).max(channel.spent - channel.unanswered), (*spent).max(channel.spent));
        }
    }

    /// Notes a slash, and returns whether it is news.
    pub(super) fn note_slash(&mut self, node: Address) -> bool {
        self.slashed.insert(node)
    }

    /// A new address each time.
    pub fn unread_account(&mut self) -> Address {
        self.accounts_read += 1;
        Address::from_word(keccak256(self.accounts_read.to_be_bytes()))
    }
}

/// The first place where `answer` lacks or contradicts something of `truth`.
pub fn difference(answer: &Value, truth: &Value) -> Option<String> {
    match (answer, truth) {
        (Value::Object(answer), Value::Object(truth)) => {
            // Execution clients do not agree among themselves on these.
            let has_blobs = truth.get("type").is_some_and(|kind| kind == "0x3");
            let unsettled = |name: &str| {
                matches!(name, "totalDifficulty" | "blockTimestamp" | "size") || name == "blobGasPrice" && !has_blobs
            };
            truth.iter().filter(|(name, _)| !unsettled(name)).find_map(|(name, truth)| {
                difference(answer.get(name).unwrap_or(&Value::Null), truth).map(|within| format!(".{name}{within}"))
            })
        }
        (Value::Array(answer), Value::Array(truth)) if answer.len() == truth.len() => {
            let pairs = answer.iter().zip(truth).enumerate();
            pairs.into_iter().find_map(|(index, (answer, truth))| {
                difference(answer, truth).map(|within| format!("[{index}]{within}"))
            })
        }
        // Go writes 0.0 as 0.
        (Value::Number(answer), Value::Number(truth)) if answer.is_f64() && answer.as_f64() == truth.as_f64() => None,
        _ => (answer != truth).then(|| format!(" is {answer:.200}, not {truth:.200}")),
    }
}

impl World {
    /// Checks the promises. Call it once the clients have closed their channels and nothing is under way.
    pub async fn audit(&self) -> Result<()> {
        let (answers, mut false_answers) = {
            let observations = self.observations.lock();
            (observations.answers, observations.false_answers.clone())
        };
        false_answers.extend((answers == 0).then(|| "no answer was compared".to_owned()));
        self.recorder.check_none("no false answer", &false_answers, format_args!("{answers} compared with the chain"));

        let slashes = self.events::<Slashed>(self.testbed.network.deployment().deposits()).await?;
        let slashed: Vec<Address> = slashes.iter().map(|log| log.inner.node).collect();
        let (liars, honest): (Vec<_>, Vec<_>) = self.nodes.iter().partition(|node| !node.liar.told().is_empty());
        let ever_slashed = self.observations.lock().slashed.clone();
        let those = |nodes: &[&SimNode], are_wronged: &dyn Fn(&Address) -> bool| -> Vec<String> {
            nodes.iter().map(|node| node.address()).filter(are_wronged).map(|node| node.to_string()).collect()
        };
        let framed = those(&honest, &|node| slashed.contains(node) || ever_slashed.contains(node));
        self.recorder.check_none("no honest node slashed", &framed, format_args!("{} honest", honest.len()));
        let at_large = those(&liars, &|node| !slashed.contains(node));
        self.recorder.check_none("every fraud punished", &at_large, format_args!("{} lied", liars.len()));

        let channels = self.testbed.channels().await?;
        self.plot(&channels, &slashed);
        let mut faults = self.channel_faults(&channels, &slashed);
        faults.extend(self.balance_faults(&channels).await?);
        let paid = format_wei(channels.iter().map(|(_, state)| state.paid).sum());
        self.recorder.check_none(
            "every wei accounted for",
            &faults,
            format_args!("{} channels paid {paid}", channels.len()),
        );
        Ok(())
    }

    fn plot(&self, channels: &[(Parties, State)], slashed: &[Address]) {
        let node = |node: &SimNode| {
            let address = node.address();
            let own = channels.iter().filter(|(parties, _)| parties.node == address);
            let lied = !node.liar.told().is_empty();
            let earned_wei = own.map(|(_, state)| state.paid).sum();
            NodePlot { address, lied, slashed: slashed.contains(&address), earned_wei }
        };
        let mut by_wallet = BTreeMap::<Address, Vec<usize>>::new();
        for (parties, _) in channels {
            by_wallet.entry(parties.wallet).or_default().extend(self.index_of(parties.node));
        }
        self.recorder.plot(|plots| {
            (plots.nodes, plots.channels) = (self.nodes.iter().map(node).collect(), by_wallet.into_values().collect());
        });
    }

    /// Every channel is settled, for all that was answered and for no more than was signed.
    fn channel_faults(&self, channels: &[(Parties, State)], slashed: &[Address]) -> Vec<String> {
        let observations = self.observations.lock();
        let fault = |(parties, state): &(Parties, State)| {
            let (answered, spent) = observations.spending.get(&parties.id()).copied().unwrap_or_default();
            let price = self.index_of(parties.node).map_or(0, |index| self.nodes[index].config.prices.level());
            let fault = if state.status != channel::Status::Closed {
                format!("still holds {}", format_wei(state.budget - state.paid))
            } else if state.paid < answered && !slashed.contains(&parties.node) {
                format!("paid {} for answers worth {}", format_wei(state.paid), format_wei(answered))
            } else if state.paid > spent + UNANSWERED_READS * u128::from(price) {
                format!("paid {}, and the client spent {}", format_wei(state.paid), format_wei(spent))
            } else {
                return None;
            };
            Some(format!("channel {} {fault}", parties.id()))
        };
        let on_chain: B256Set = channels.iter().map(|(parties, _)| parties.id()).collect();
        let undone =
            observations.spending.iter().filter(|(id, (answered, _))| *answered > 0 && !on_chain.contains(*id));
        let undone = undone.map(|(id, _)| format!("channel {id} gave answers, and is not on the chain"));
        channels.iter().filter_map(fault).chain(undone).collect()
    }

    /// Every balance is what transactions, gas and the protocol's rules make it.
    async fn balance_faults(&self, channels: &[(Parties, State)]) -> Result<Vec<String>> {
        let deployment = self.testbed.network.deployment();
        let mut flows = self.transaction_flows().await?;
        let payee = |node| self.index_of(node).map_or(node, |index| self.nodes[index].owner.address());
        for (parties, state) in channels {
            let refund = if state.status == channel::Status::Closed { state.budget - state.paid } else { 0 };
            flows.add(deployment.channels(), payee(parties.node), U256::from(state.paid));
            flows.add(deployment.channels(), parties.wallet, U256::from(refund));
        }
        let deposits = deployment.deposits();
        for slash in self.events::<Slashed>(deposits).await?.iter().map(|log| log.data()) {
            flows.add(deposits, slash.client, slash.toClient);
            flows.add(deposits, payee(slash.witness), slash.toWitness);
            flows.add(deposits, BURN, slash.burnt);
        }
        for log in self.events::<Withdrawn>(deposits).await? {
            flows.add(deposits, payee(log.inner.node), log.inner.stake);
        }
        for log in self.events::<RewardPaid>(deposits).await? {
            flows.add(deposits, payee(log.inner.node), log.inner.amount);
        }

        let mut faults = Vec::new();
        // The funder starts rich, and the zero address gets the tips.
        for (account, expected) in
            flows.0.into_iter().filter(|(account, _)| ![self.testbed.funder.address(), Address::ZERO].contains(account))
        {
            let balance = self.balance(account).await?;
            if U256::from(balance) != expected {
                faults.push(format!("{account} has {balance} wei, and should have {expected}"));
            }
        }
        Ok(faults)
    }

    async fn transaction_flows(&self) -> Result<Flows> {
        let backend = &self.testbed.backend;
        let mut flows = Flows::default();
        for number in (1..=backend.head().await?.number).map(U64::from) {
            let block: Block = backend.request("eth_getBlockByNumber", json!([number, true])).await?;
            let receipts: Vec<TransactionReceipt> = backend.request("eth_getBlockReceipts", json!([number])).await?;
            for (transaction, receipt) in block.transactions.txns().zip(&receipts) {
                flows.add(
                    receipt.from,
                    Address::ZERO,
                    U256::from(u128::from(receipt.gas_used) * receipt.effective_gas_price),
                );
                if let Some(to) = receipt.to.or(receipt.contract_address).filter(|_| receipt.status()) {
                    flows.add(receipt.from, to, transaction.value());
                }
            }
        }
        Ok(flows)
    }
}

/// What each account should hold, if it started with nothing.
#[derive(Default)]
struct Flows(AddressMap<U256>);

impl Flows {
    /// Flows are added in no order, so a balance may wrap below zero on the way.
    fn add(&mut self, from: Address, to: Address, wei: U256) {
        for (account, change) in [(from, wei.wrapping_neg()), (to, wei)] {
            let balance = self.0.entry(account).or_default();
            *balance = balance.wrapping_add(change);
        }
    }
}
