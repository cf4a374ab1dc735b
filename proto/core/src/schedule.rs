//! Forks that are scheduled, and whether a peer can follow them with its release and its network file.

use std::fmt;

use serde::de::value::{Error as NameError, StrDeserializer};
use serde::{Deserialize, Serialize};

use crate::beacon::{self, Settings};
use crate::network::{Heads, Network};

const MAX_NAME_BYTES: usize = 32;

/// A fork's name and date, as a beacon node, a backend, a network file or an advert gives them.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AnnouncedFork {
    /// When it begins, in Unix seconds.
    pub time: u64,
    /// A beacon fork's name, or an execution fork's id of EIP-2124.
    pub name: ForkName,
}

/// One short word in lower case. Peers choose it and users read it, so it has no room for a message or a link.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ForkName(String);

/// Text that is no [`ForkName`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a fork's name is one word of up to {MAX_NAME_BYTES} letters and digits")]
pub struct BadForkName;

impl TryFrom<String> for ForkName {
    type Error = BadForkName;

    fn try_from(name: String) -> Result<Self, BadForkName> {
        let name = name.trim().to_ascii_lowercase();
        let is_word =
            (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if is_word { Ok(Self(name)) } else { Err(BadForkName) }
    }
}

impl fmt::Display for ForkName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl AnnouncedFork {
    /// `None` unless `name` is a [`ForkName`].
    pub fn new(name: &str, time: u64) -> Option<Self> {
        Some(Self { name: name.to_owned().try_into().ok()?, time })
    }

    /// Whether this release has no rules for it.
    pub fn is_unknown(&self) -> bool {
        self.beacon_fork().is_none()
    }

    fn beacon_fork(&self) -> Option<beacon::Fork> {
        beacon::Fork::deserialize(StrDeserializer::<NameError>::new(&self.name.0)).ok()
    }
}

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
            Some(secs) => write!(f, "the fork \"{name}\" begins in {}", crate::units::span(secs))?,
            None => write!(f, "the fork \"{name}\" has begun")?,
        }
        f.write_str(if self.fork.is_unknown() {
            ", and this release cannot follow it. Upgrade PARP"
        } else {
            ", and the network file does not have that date. Start again with a newer network file"
        })
    }
}
