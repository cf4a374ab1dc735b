//! Forks that are scheduled.

use std::fmt;

use serde::de::value::{Error as NameError, StrDeserializer};
use serde::{Deserialize, Serialize};

use crate::internals::beacon::{self};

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

    pub(crate) fn beacon_fork(&self) -> Option<beacon::Fork> {
        beacon::Fork::deserialize(StrDeserializer::<NameError>::new(&self.name.0)).ok()
    }
}
