//! The node's metrics.

use parp_net::Net;

use crate::status::overview::Overview;

/// A value that is not known is left out.
pub(super) fn render(overview: &Overview, net: &Net) -> String {
    let Overview { earnings, backend, .. } = overview;
    let run = overview.run.as_ref();
    let count = |count: usize| count as u128;
    let beacon = overview.beacon.as_ref();
    let age = |secs: Option<u64>| secs.or(run.map(|run| run.uptime_secs)).map(u128::from);
    let metrics = [
        ("serving", "Whether paid requests are taken", run.map(|run| run.refusal.is_none().into())),
        ("warnings", "Troubles that the status page lists", Some(count(overview.warnings.len()))),
        ("uptime_seconds", "Time since the start", run.map(|run| run.uptime_secs.into())),
        ("requests_answered_total", "Paid requests answered", run.map(|run| run.answered.into())),
        ("requests_refused_total", "Paid requests refused", run.map(|run| run.refused.into())),
        ("collected_wei", "Earnings paid to the owner", Some(earnings.collected.0)),
        ("owed_wei", "Earnings in vouchers", Some(earnings.owed.0)),
        ("rewards_wei", "Share of slashed stakes that waits to be withdrawn", earnings.rewards.map(|wei| wei.0)),
        ("stake_wei", "The node's stake", Some(overview.stake.amount.0)),
        ("gas_wei", "The serving key's balance", overview.gas.map(|wei| wei.0)),
        ("locked_wei", "Budgets of unsettled channels", Some(overview.locked.0)),
        ("channels", "Unsettled channels", Some(count(overview.open_channels))),
        ("clients", "Wallets with an unsettled channel", Some(count(overview.clients))),
        ("peers", "Connected peers", run.map(|run| count(run.peers))),
        ("head_number", "The backend's head", Some(backend.head.into())),
        ("head_timestamp_seconds", "The time of the backend's head", Some(backend.head_time.into())),
        (
            "proof_window_blocks",
            "How far back the backend proves",
            Some(backend.proof_window.unwrap_or(backend.head).into()),
        ),
        ("log_index_blocks", "Blocks in the index of logs", overview.log_index.map(|index| index.blocks.into())),
        ("log_window_blocks", "Blocks that it is to have", overview.log_index.map(|index| index.wanted.into())),
        (
            "beacon_update_age_seconds",
            "The age of the beacon node's newest update, or the uptime while it has given none",
            beacon.filter(|beacon| beacon.origin.is_some()).and_then(|beacon| age(beacon.update_age_secs)),
        ),
        (
            "beacon_head_age_seconds",
            "The age of the newest verified beacon head, or the uptime while there is none",
            beacon.and_then(|beacon| age(beacon.head_age_secs)),
        ),
    ];
    net.metrics_with("parp_node", &metrics)
}
