//! `parp nodes`, `parp channels` and `parp evidence`.

use std::io::{self, Write};

use parp_core::internals::text::printable;
use parp_core::internals::units::span;
use parp_core::units::format_wei;
use parp_host::Failure;
use parp_host::output::{Lines, Output};
use serde_json::json;

use super::session::Reach;
use crate::{CaseStatus, ChannelState, ChannelStatus, NodeStatus, Status, VerdictCounts};

#[derive(clap::Args)]
pub(super) struct Report {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

impl Report {
    pub(super) async fn nodes(self) -> Result<(), Failure> {
        let status = self.status().await?;
        let row = |node: &NodeStatus| {
            let channels = status.channels.iter().filter(|channel| channel.node == node.address);
            let latency = channels.filter_map(|channel| channel.latency_ms).next_back();
            [
                node.address.to_string(),
                format_wei(node.stake) + if node.leaving { ", leaving" } else { "" },
                format_wei(node.price),
                latency.map_or_else(|| "-".into(), |millis| format!("{millis:.1} ms")),
            ]
        };
        let text = table(["NODE", "STAKE", "PRICE", "LATENCY"], status.nodes.iter().map(row), "No node is found yet");
        self.output.print(json!({ "nodes": status.nodes }), text)
    }

    pub(super) async fn channels(self) -> Result<(), Failure> {
        let Status { channels, spent_today, spent_in_all, budgets_last_secs, daily_limit, gas, wallet, .. } =
            self.status().await?;
        let row = |channel: &ChannelStatus| {
            let state = format!("{:?}", channel.state).to_lowercase();
            [channel.node.to_string(), state, format_wei(channel.budget), format_wei(channel.spent)]
        };
        let (settled, held): (Vec<_>, Vec<_>) =
            channels.iter().partition(|channel| channel.state == ChannelState::Idle);
        let rows = table(["NODE", "STATE", "BUDGET", "SPENT"], held.into_iter().map(row), "No channel is open");
        let returned = |channel: &ChannelStatus| {
            let paid = channel.collected;
            let rest = channel.budget.saturating_sub(channel.collected);
            format!("{} got {}, and {} came back", channel.node, format_wei(paid), format_wei(rest))
        };
        let totals = Lines::default()
            .with_each("Settled", settled.into_iter().map(returned))
            .with("Wallet", wallet)
            .with("Spent today", format_args!("{} of {}", format_wei(spent_today), format_wei(daily_limit)))
            .with("Gas today", format_args!("{} of {}", format_wei(gas.spent_today), format_wei(gas.daily_limit)))
            .with(
                "So far",
                format_args!("{} for reads, {} for gas", format_wei(spent_in_all), format_wei(gas.spent_in_all)),
            )
            .with_each(
                "Budgets last",
                budgets_last_secs.map(|secs| format!("about {} at the present rate", span(secs))),
            );
        let spent_today = spent_today.to_string();
        let daily_limit = daily_limit.to_string();
        let json = json!({
            "wallet": wallet,
            "channels": channels,
            "spent_today": spent_today,
            "spent_in_all": spent_in_all.to_string(),
            "budgets_last_secs": budgets_last_secs,
            "daily_limit": daily_limit,
            "gas": gas,
        });
        self.output.print(json, format_args!("{rows}\n{totals}"))
    }

    pub(super) async fn evidence(self) -> Result<(), Failure> {
        let Status { verdicts, evidence, slashed, .. } = self.status().await?;
        let row = |case: &CaseStatus| {
            let state = if case.slashed { "slashed" } else { "reported" };
            [
                case.node.to_string(),
                state.into(),
                printable(case.offence.as_deref().unwrap_or("an answer that fails its check")),
            ]
        };
        let rows = table(["NODE", "STATE", "LIE"], evidence.iter().map(row), "No lie is being reported");
        let VerdictCounts { valid, invalid, fraud } = verdicts;
        let totals = Lines::default()
            .with("Verdicts", format_args!("{valid} valid, {invalid} invalid, {fraud} fraud, since the client started"))
            .with_each("Slashed", &slashed);
        let json = json!({ "verdicts": verdicts, "evidence": evidence, "slashed": slashed });
        self.output.print(json, format_args!("{rows}\n{totals}"))
    }

    async fn status(&self) -> Result<Status, Failure> {
        let session = self.reach.open().await?;
        let status = session.status().await;
        let status = session.end(status).await?;
        let waiting = status.gas.waiting.as_ref().filter(|why| status.problem.as_ref() != Some(why));
        for problem in status.problem.iter().chain(waiting).chain(&status.warnings) {
            let _ = writeln!(io::stderr(), "note: {}", printable(problem));
        }
        Ok(status)
    }
}

fn table<const N: usize>(titles: [&str; N], rows: impl Iterator<Item = [String; N]>, otherwise: &str) -> String {
    let rows = Vec::from_iter([titles.map(String::from)].into_iter().chain(rows));
    let widths: [usize; N] = std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = Vec::from_iter(row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")));
        format!("{}\n", cells.join("  ").trim_end())
    };
    if rows.len() > 1 { rows.iter().map(line).collect() } else { format!("{otherwise}\n") }
}
