//! The next step toward getting the rest of a budget back.

use parp_core::channel::{State, Status};

use crate::channels::Channel;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// With the node's release if it gives one, and else through the dispute window.
    Close,
    Settle,
}

/// Where a channel's node stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stake {
    Intact,
    /// A slash would return the budget in one step.
    AboutToBeSlashed,
    Slashed,
}

pub(crate) fn next_step(channel: &Channel, stake: Stake, now_secs: u64) -> Option<Step> {
    let state = channel.on_chain();
    if can_settle(state, stake == Stake::Slashed, now_secs) {
        return Some(Step::Settle);
    }
    let is_done_with = state.status == Status::Open && channel.is_retired() && channel.ledger().under_way() == 0;
    (is_done_with && stake == Stake::Intact).then_some(Step::Close)
}

/// Whether one transaction brings the rest of the budget back now. A chain that mines only on demand shows no time
/// passing, so `now_secs` should be the later of its time and the clock.
pub(crate) fn can_settle(channel: State, is_slashed: bool, now_secs: u64) -> bool {
    match channel.status {
        Status::Open => is_slashed,
        Status::Closing => is_slashed || now_secs >= channel.deadline,
        Status::None | Status::Closed => false,
    }
}
