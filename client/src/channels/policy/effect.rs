//! Whether the chain shows what a transaction was sent for.

use parp_core::internals::channel::{Action, Parties, State, Status};

/// `proven` has nothing for a channel that is settled and forgotten.
pub(crate) fn has_had_effect(action: &Action, proven: impl Fn(&Parties) -> Option<State>) -> bool {
    let status = |parties: &Parties| proven(parties).map(|state| state.status);
    match action {
        Action::Open(openings) => openings.iter().any(|(parties, _)| status(parties) != Some(Status::None)),
        Action::TopUp(raises, _) => {
            raises.iter().any(|(parties, consent)| proven(parties).is_some_and(|state| state.budget >= consent.budget))
        }
        Action::StartClose(parties, _) => status(parties) != Some(Status::Open),
        Action::CloseByRelease(parties, ..) | Action::Settle(parties) => {
            status(parties).is_none_or(|status| status == Status::Closed)
        }
        Action::Redeem(..) | Action::Dispute(..) | Action::CloseByNode(..) => true,
    }
}
