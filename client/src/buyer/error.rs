//! Why one request to one node has brought no answer.

use parp_core::internals::ledger::CannotPay;
use parp_core::internals::refusal::Reason;
use parp_net::AskError;

use crate::Error;

#[derive(Debug, thiserror::Error)]
pub(super) enum PurchaseError {
    #[error(transparent)]
    Limit(Error),
    #[error(transparent)]
    CannotPay(#[from] CannotPay),
    #[error(transparent)]
    Ask(#[from] AskError),
    #[error("invalid response: {0}")]
    Invalid(String),
    #[error("another device is paying on the channel")]
    Shared,
    #[error("a signed lie")]
    Lie,
    #[error("the block is outside the nodes' proof windows")]
    OutsideWindows,
}

impl PurchaseError {
    pub(super) fn is_refusal(&self, reason: Reason) -> bool {
        matches!(self, Self::Ask(AskError::Refused(refusal)) if refusal.reason == reason)
    }

    /// Whether the node has shown that it is owed more than this client knew.
    pub(super) fn is_behind(&self) -> bool {
        matches!(self, Self::Shared) || self.is_refusal(Reason::Underpaid)
    }

    pub(super) fn is_out_of_budget(&self) -> bool {
        matches!(self, Self::CannotPay(CannotPay::Budget))
    }

    pub(super) fn is_pruned(&self) -> bool {
        matches!(self, Self::OutsideWindows) || self.is_refusal(Reason::Pruned)
    }

    /// Whether it is a refusal that may be the request's fault, and so does not count against the node by itself.
    pub(super) fn is_excuse(&self) -> bool {
        self.is_refusal(Reason::UnknownBlock) || matches!(self, Self::Ask(_)) && !self.may_pass()
    }

    /// Whether the node has said that it is behind or busy.
    pub(super) fn is_lag(&self) -> bool {
        self.is_refusal(Reason::UnknownBlock) || self.is_refusal(Reason::Overloaded)
    }

    /// Whether asking again in a moment may go better, at this node or at the one that replaces it.
    pub(super) fn may_pass(&self) -> bool {
        let lasting = [Reason::Pruned, Reason::TooLarge, Reason::Rejected];
        !matches!(self, Self::Limit(_) | Self::OutsideWindows)
            && !lasting.into_iter().any(|reason| self.is_refusal(reason))
    }
}
