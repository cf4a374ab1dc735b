//! The client's metrics.

use parp_net::Net;

use crate::{ChannelState, Status};

pub(super) fn render(status: &Status, net: &Net) -> String {
    let Status { head, gas, verdicts, channels, .. } = status;
    let count = |count: usize| Some(count as u128);
    let bonded = || channels.iter().filter(|channel| channel.state == ChannelState::Bonded);
    let metrics = [
        ("ready", "Whether there are a fresh head and a channel", Some(status.problem.is_none().into())),
        ("warnings", "Troubles that the status page lists", count(status.warnings.len())),
        ("head_number", "The trusted head", head.as_ref().map(|head| head.number.into())),
        ("head_age_seconds", "Time since it was last confirmed", head.as_ref().map(|head| head.age_secs.into())),
        ("peers", "Connected peers", count(status.peers)),
        ("nodes", "Nodes found with a proven stake", count(status.nodes.len())),
        ("channels", "Channels in use", count(bonded().count())),
        (
            "budget_left_wei",
            "What they can still pay",
            Some(bonded().map(|one| one.budget.saturating_sub(one.spent)).sum()),
        ),
        ("spent_today_wei", "Signed for requests in this UTC day", Some(status.spent_today)),
        ("daily_limit_wei", "The most that may be", Some(status.daily_limit)),
        ("spent_wei", "Signed for requests with this data folder", Some(status.spent_in_all)),
        ("gas_today_wei", "Gas in this UTC day", Some(gas.spent_today)),
        ("responses_valid_total", "Responses that passed the check", Some(verdicts.valid.into())),
        ("responses_invalid_total", "Responses that did not", Some(verdicts.invalid.into())),
        ("responses_fraud_total", "Signed lies", Some(verdicts.fraud.into())),
    ];
    net.metrics_with("parp_client", &metrics)
}
