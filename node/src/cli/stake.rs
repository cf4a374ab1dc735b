//! `parp-node stake`, `leave` and `withdraw`: what the owner key signs.

use std::io::{self, IsTerminal};

use alloy_primitives::{Address, FixedBytes};
use clap::Args;
use parp_contracts::deposits;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::{parse_address, parse_hex};
use parp_core::key::Signature;
use parp_core::units::{format_wei, parse_wei};
use parp_host::{Exit, Failure};
use parp_net::runtime::now_secs;
use serde_json::json;

use super::Output;
use super::args::{ChainArgs, OwnerArgs, WhichNode};
use super::output::{Lines, span};
use super::owner::{Owner, ensure_funds};
use crate::status::overview::Wei;

#[derive(Args)]
struct Common {
    #[command(flatten)]
    chain: ChainArgs,
    #[command(flatten)]
    node: WhichNode,
    #[command(flatten)]
    owner: OwnerArgs,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub(super) struct Stake {
    #[command(flatten)]
    common: Common,
    /// What to deposit
    #[arg(long, value_name = "AMOUNT", value_parser = parse_wei)]
    amount: u128,
    /// Add the amount to a stake that is there
    #[arg(long)]
    top_up: bool,
    /// Also send this much to the serving key, which pays the gas of redeeming, disputing and witnessing
    #[arg(long, value_name = "AMOUNT", default_value = "0", value_parser = parse_wei)]
    gas: u128,
    /// What `parp-node key consent` printed. With --node, it stands in for --key
    #[arg(long, value_name = "HEX", value_parser = parse_hex::<64>)]
    consent: Option<FixedBytes<64>>,
}

#[derive(Args)]
pub(super) struct Leave {
    #[command(flatten)]
    common: Common,
    /// Do not ask before leaving
    #[arg(long)]
    yes: bool,
}

#[derive(Args)]
pub(super) struct Withdraw {
    #[command(flatten)]
    common: Common,
    /// Where to send payouts that the owner's account refused [default: the owner]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    refused_to: Option<Address>,
}

impl Common {
    async fn connect(&self) -> Result<Owner, Failure> {
        let (network, backend) = self.chain.connect().await?;
        Ok(Owner::new(backend, network.deployment(), self.owner.read()?))
    }
}

impl Stake {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let owner = self.common.connect().await?;
        ensure_funds(&owner.backend, owner.sender.address(), self.amount.saturating_add(self.gas)).await?;
        let (node, transaction) = if self.top_up {
            let node = self.common.node.address()?;
            owner.ensure_active(node).await?;
            (node, owner.send(owner.deployment.deposits(), self.amount, deposits::topUpCall { node }).await?)
        } else {
            let (node, consent) = self.consent(&owner)?;
            (node, owner.register(node, consent, self.amount).await?)
        };
        owner.give_gas(node, self.gas).await?;
        let stake = owner.deposit(node).await?.stake;
        let text =
            Lines::default().with("Node", node).with("Stake", format_wei(stake)).with("Transaction", transaction);
        self.common.output.print(json!({ "node": node, "stake": Wei(stake), "transaction": transaction }), text)
    }

    fn consent(&self, owner: &Owner) -> Result<(Address, Signature), Failure> {
        let address = owner.sender.address();
        let named = self.common.node.node;
        let ownership = owner.deployment.ownership(address);
        let (node, consent) = match (self.consent, self.common.node.key()) {
            (Some(consent), _) => (self.common.node.address()?, Signature(consent.0)),
            (None, Some(file)) => file.read().map(|key| (named.unwrap_or(key.address()), key.sign(ownership)))?,
            (None, None) => return Err(Exit::Input.because("give --key, or --node and --consent")),
        };
        if consent.signer(ownership) != Some(node) {
            return Err(Exit::Input.because(format!(
                "{node} has not consented to the owner {address} on this network. \
                 Run `parp-node key consent --owner {address}` with its key, and give that as --consent"
            )));
        }
        Ok((node, consent))
    }
}

impl Leave {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let node = self.common.node.address()?;
        let owner = self.common.connect().await?;
        owner.ensure_active(node).await?;
        let contract = owner.deployment.deposits();
        let delay = span(owner.view(contract, deposits::unbondingDelayCall {}).await?.into());
        if !self.yes {
            confirm(&format!("{node} will lose its clients for good, and its stake stays locked for {delay}"))?;
        }
        let transaction = owner.send(contract, 0, deposits::unbondCall { node }).await?;
        let unbonded_at = owner.deposit(node).await?.unbonded_at;
        let text = Lines::default()
            .with("Leaving", node)
            .with("Transaction", transaction)
            .with("Next", format_args!("keep it running for {delay}, then `parp-node redeem --close` and `withdraw`"));
        self.common.output.print(json!({ "node": node, "unbonded_at": unbonded_at, "transaction": transaction }), text)
    }
}

fn confirm(consequence: &str) -> Result<(), Failure> {
    if !io::stdin().is_terminal() {
        return Err(Exit::Input.because(format!("{consequence}. Give --yes to go on")));
    }
    eprint!("{consequence}. Go on? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") { Ok(()) } else { Err("nothing was sent".into()) }
}

impl Withdraw {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let node = self.common.node.address()?;
        let owner = self.common.connect().await?;
        let (contract, payee) = (owner.deployment.deposits(), owner.sender.address());
        let deposit = owner.own_deposit(node).await?;
        // An idle chain's next block has the present time, and a development chain's clock may be ahead of ours.
        let now = owner
            .backend
            .head_in_any_fork()
            .await
            .map_err(|cause| owner.backend.blame(cause))?
            .header
            .timestamp
            .max(now_secs());
        let stake = if deposit.unbonded_at.is_some_and(|time| time <= now) { deposit.stake } else { 0 };
        let rewards: u128 = owner.view(contract, deposits::rewardOfCall { node }).await?.saturating_to();

        let mut transactions = Vec::new();
        if stake > 0 {
            transactions.push(owner.send(contract, 0, deposits::withdrawCall { node }).await?);
        } else if rewards > 0 {
            transactions.push(owner.send(contract, 0, deposits::withdrawRewardCall { node }).await?);
        }
        let recipient = self.refused_to.unwrap_or(payee);
        let mut refused = 0;
        // Both modules keep refused payouts in the same way.
        for module in [contract, owner.deployment.channels()] {
            let owed: u128 = owner.view(module, deposits::owedCall { payee }).await?.saturating_to();
            if owed > 0 {
                transactions.push(owner.send(module, 0, deposits::collectCall { recipient }).await?);
                refused += owed;
            }
        }
        if transactions.is_empty() {
            return Err(format!("there is nothing to withdraw: {node} {}", deposit.fate(now)).into());
        }
        let text = Lines::default()
            .with("Stake", format_wei(stake))
            .with("Rewards", format_wei(rewards))
            .with_each("Refused", (refused > 0).then(|| format!("{}, now sent to {recipient}", format_wei(refused))))
            .with_each("Transaction", &transactions);
        let stake = Wei(stake);
        let rewards = Wei(rewards);
        let refused = Wei(refused);
        let json = json!({ "stake": stake, "rewards": rewards, "refused": refused, "transactions": transactions });
        self.common.output.print(json, text)
    }
}
