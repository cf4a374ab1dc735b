//! Buys verified answers: merges reads, picks a node, pays, judges, and fails over.

mod failover;
mod probe;
mod purchase;
mod queue;

pub(crate) use self::failover::consult;
pub(crate) use self::probe::probe_failing_nodes;
pub(crate) use self::purchase::Verdicts;
pub(crate) use self::queue::{Queue, read};

use parp_core::call::Call;

/// Whether a call's answer is a few kilobytes and quick to make. Only those are merged and timed.
fn is_light(call: &Call) -> bool {
    matches!(call, Call::Account(_) | Call::Storage(..) | Call::Code(_) | Call::Locate(_))
}
