//! `parp-node status` and `redeem`. A store has one user at a time, so a running node is asked to do the work.

use std::path::Path;

use clap::Args;
use parp_core::units::format_wei;
use parp_host::{Exit, Failure, waiting_for};
use serde::de::DeserializeOwned;

use super::Output;
use super::args::NodeArgs;
use super::output::{Lines, span};
use crate::Node;
use crate::control::{Order, Redeemed, Remote};
use crate::node::Mode;
use crate::status::health::Standing;
use crate::status::overview::Overview;
use crate::store::SCHEMA;
use crate::watchtower::Sweep;

#[derive(Args)]
pub(super) struct Status {
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub(super) struct Redeem {
    #[command(flatten)]
    node: NodeArgs,
    /// Also redeem vouchers that are worth less than the gas
    #[arg(long)]
    all: bool,
    /// Close every channel too, whatever the gas, which gives the clients their budgets back
    #[arg(long)]
    close: bool,
    #[command(flatten)]
    output: Output,
}

impl Status {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let mut overview: Overview = order(&self.node, Order::Status).await?;
        overview.warnings.extend(missing_store(&self.node.data_dir()?));
        self.output.print(&overview, describe(&overview))
    }
}

impl Redeem {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let sweep = if self.all { Sweep::All } else { Sweep::WorthTheGas };
        let outcome = order(&self.node, if self.close { Order::Close } else { Order::Redeem(sweep) }).await?;
        let Redeemed { redeemed, owed, channels } = outcome;
        let hint = "which is worth less than its gas, is new, or waits for a client's close. --all or --close takes it";
        let text = Lines::default()
            .with("Redeemed", format_args!("{}, paid to the owner", format_wei(redeemed.0)))
            .with_each("Left", (owed.0 > 0).then(|| format!("{}, {hint}", format_wei(owed.0))))
            .with("Channels", format_args!("{channels} open"))
            .with("Data", self.node.data_dir()?.display());
        self.output.print(outcome, text)
    }
}

async fn order<T: DeserializeOwned>(node: &NodeArgs, order: Order) -> Result<T, Failure> {
    if let Some(remote) = Remote::of(&node.data_dir()?)?
        && let Some(reply) = waiting_for("the running node", remote.order(order)).await?
    {
        return Ok(serde_json::from_value(reply)?);
    }
    let config = node.config()?;
    // A new store would show nothing to redeem, and the operator might then wipe the true one.
    if order != Order::Status
        && let Some(cause) = missing_store(&config.data_dir)
    {
        return Err(Exit::Input.because(cause));
    }
    let alone = async {
        let mode = if order == Order::Status { Mode::Looking } else { Mode::Collecting };
        let node = Node::open(config, mode, |inbox, _| inbox).await?;
        order.carry_out(&node.monitor, &node.watchtower).await
    };
    Ok(serde_json::from_value(waiting_for("the chain", alone).await?)?)
}

fn missing_store(folder: &Path) -> Option<String> {
    let store = SCHEMA.path_in(folder);
    (!SCHEMA.was_used_in(folder))
        .then(|| format!("there is no store at {}. If the node has run, give its own --data-dir", store.display()))
}

fn describe(overview: &Overview) -> Lines {
    let Overview { stake, earnings, backend, .. } = overview;
    let amount = format_wei(stake.amount.0);
    let standing = match (stake.standing, stake.unbonded_at.map(|at| at.saturating_sub(backend.head_time))) {
        (Standing::Active, _) => amount,
        (Standing::Leaving, Some(left @ 1..)) => format!("{amount}, leaving: it can be withdrawn in {}", span(left)),
        (Standing::Leaving, _) => format!("{amount}, unbonded: the owner can withdraw it"),
        (Standing::Unstaked, _) => "none".into(),
        (Standing::Withdrawn, _) => "withdrawn".into(),
        (Standing::Slashed, _) => "slashed".into(),
    };
    let state = match &overview.run {
        None => "not running".into(),
        Some(run) => {
            let doing = if run.refusal.is_some() { "refusing" } else { "serving" };
            format!("{doing}, up for {}, with {}", span(run.uptime_secs), counted(run.peers, "peer"))
        }
    };
    let window = backend.proof_window.map_or("all blocks".into(), |blocks| format!("{blocks} blocks back"));
    let (collected, owed) = (format_wei(earnings.collected.0), format_wei(earnings.owed.0));
    let (locked, limit) = (format_wei(overview.locked.0), format_wei(overview.locked_limit.0));
    let limit = overview.run.as_ref().map(|_| format!(" of {limit} at most")).unwrap_or_default();
    Lines::default()
        .with("Node", format_args!("{} on {}", overview.node, overview.network))
        .with("State", state)
        .with_each("Reached", overview.run.as_ref().map(|run| &run.reached).filter(|words| !words.is_empty()))
        .with("Stake", standing)
        .with_each("Owner", stake.owner)
        .with("Earned", format_args!("{collected} paid to the owner, and {owed} in vouchers"))
        .with_each("Rewards", earnings.rewards.filter(|wei| wei.0 > 0).map(|wei| format_wei(wei.0)))
        .with(
            "Channels",
            format_args!(
                "{} open, with {}, locking {locked}{limit}",
                overview.open_channels,
                counted(overview.clients, "client")
            ),
        )
        .with_each("Gas", overview.gas.map(|wei| format_wei(wei.0)))
        .with("Backend", format_args!("{} at block {}, proving {window}", backend.origin, backend.head))
        .with_each("Log index", overview.log_index)
        .with_each("Beacon node", &overview.beacon)
        .with("Data", &overview.data_dir)
        .with_each("Warning", &overview.warnings)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
