//! Whether a peer can follow a scheduled fork with its release and its network file.

use std::fmt;

use crate::internals::beacon::Settings;
use crate::internals::network::{Heads, Network};
use crate::internals::schedule::AnnouncedFork;

/// A scheduled fork that a peer cannot follow.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ForkWarning {
    /// It is unknown to this release, or else the network file lacks it or has another date.
    pub fork: AnnouncedFork,
    /// Seconds until it begins. `None` once it has.
    pub begins_in_secs: Option<u64>,
}

impl ForkWarning {
    /// The warning at the Unix time `now`, for the first of `announced` that a peer of `network` cannot follow.
    pub fn of<'a>(network: &Network, announced: impl IntoIterator<Item = &'a AnnouncedFork>, now: u64) -> Option<Self> {
        let is_followed = |announced: &AnnouncedFork| match (announced.beacon_fork(), &network.heads) {
            (None, _) => false,
            (Some(fork), Heads::Beacon(Settings { chain, checkpoint, .. })) => {
                chain.start_of(fork) == Some(announced.time) || announced.time <= chain.time_of(checkpoint.slot)
            }
            (Some(_), Heads::StakeQuorum(_)) => true,
        };
        let fork = announced.into_iter().filter(|fork| !is_followed(fork)).min()?.clone();
        Some(Self { begins_in_secs: fork.time.checked_sub(now).filter(|secs| *secs > 0), fork })
    }

    /// Whether the chain has passed the fork.
    pub fn has_begun(&self) -> bool {
        self.begins_in_secs.is_none()
    }
}

impl fmt::Display for ForkWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.fork.name;
        match self.begins_in_secs {
            Some(secs) => write!(f, "the fork \"{name}\" begins in {}", crate::internals::units::span(secs))?,
            None => write!(f, "the fork \"{name}\" has begun")?,
        }
        f.write_str(if self.fork.is_unknown() {
            ", and this release cannot follow it. Upgrade PARP"
        } else {
            ", and the network file does not have that date. Start again with a newer network file"
        })
    }
}
