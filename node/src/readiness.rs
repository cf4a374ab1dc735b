//! Whether the node knows enough of the chain, and has enough gas, to be sure of its pay.

use std::sync::Arc;

use parp_core::internals::fork_warning::ForkWarning;
use parp_core::internals::refusal::{Reason, Refusal};

use crate::forks::Forks;
use crate::heads::{BadHead, Heads};
use crate::reserve::{GasReserve, Shortfall};
use crate::watchtower::Watchtower;

/// Why the node sells nothing now.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unready {
    #[error("{0}")]
    Fork(ForkWarning),
    #[error(transparent)]
    Head(#[from] BadHead),
    #[error("the node cannot see its channels")]
    Blind,
    #[error("the node was slashed")]
    Slashed,
    #[error(transparent)]
    Gas(#[from] Shortfall),
}

impl From<Unready> for Refusal {
    fn from(cause: Unready) -> Self {
        Reason::Unavailable.because(cause)
    }
}

#[derive(Clone)]
pub(crate) struct Readiness {
    pub(crate) forks: Arc<Forks>,
    pub(crate) heads: Arc<Heads>,
    pub(crate) watchtower: Arc<Watchtower>,
    pub(crate) reserve: Arc<GasReserve>,
}

impl Readiness {
    pub(crate) fn check(&self) -> Result<(), Unready> {
        if let Some(warning) = self.forks.warning().filter(ForkWarning::has_begun) {
            return Err(Unready::Fork(warning));
        }
        self.heads.check()?;
        if !self.watchtower.sees_channels() {
            return Err(Unready::Blind);
        }
        if self.heads.own_entry().is_some_and(|entry| entry.slashed) {
            return Err(Unready::Slashed);
        }
        Ok(self.reserve.check()?)
    }
}
