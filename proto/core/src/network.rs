//! The network file: all that a client or a node needs to know of a network, and all that a client trusts.

use alloy_primitives::{Address, B256};
use parp_contracts::Version;
use serde::{Deserialize, Serialize};

use crate::internals::beacon;
use crate::internals::chain::{Chain, Fork};
use crate::internals::digest::Deployment;
use crate::internals::presets::Preset;
use crate::internals::quorum::Committee;
use crate::internals::text::{self, TextError};

/// The newest format that this release reads. It writes the oldest that can hold the network.
pub const FORMAT_VERSION: u32 = 2;

/// A network file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    /// The file's format.
    pub version: u32,
    /// A name for people.
    pub name: String,
    /// Multiaddrs to start from. Any one that is reachable will do.
    #[serde(default)]
    pub peers: Vec<String>,
    /// The chain.
    #[doc(hidden)]
    pub chain: Chain,
    /// The deployment.
    #[doc(hidden)]
    pub contracts: Contracts,
    /// How peers may look for each other.
    #[serde(default)]
    #[doc(hidden)]
    pub discovery: Discovery,
    /// Where trust in a head comes from.
    #[doc(hidden)]
    pub heads: Heads,
}

/// Where the contracts are, and the delays that they were deployed with.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Contracts {
    /// Format 1 has no such key, and means version 1.
    #[serde(default, with = "contracts_version", skip_serializing_if = "contracts_version::is_first")]
    pub version: Version,
    /// The fraud module. The addresses of the other two follow from it.
    #[serde(with = "text::address")]
    pub fraud_proofs: Address,
    /// How long a leaving node stays slashable.
    pub unbonding_delay_secs: u32,
    /// How long a node has to answer a client's close.
    pub dispute_window_secs: u32,
}

/// Ways to find peers that reach beyond the addresses given. All are off unless the file turns them on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Discovery {
    /// Look on the local network.
    pub mdns: bool,
    /// Nodes ask their router to forward their ports.
    pub upnp: bool,
    /// Resolve `/dns` and `/dnsaddr` addresses.
    pub dns: bool,
}

/// Where trust in a head comes from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Heads {
    /// The largest stakes sign heads.
    StakeQuorum(StakeQuorum),
    /// The beacon chain's sync committees sign heads.
    Beacon(beacon::Settings),
}

/// The settings of heads by stake quorum.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StakeQuorum {
    /// A head that no quorum has signed for this long is not served. Members sign four times as often.
    pub max_age_secs: std::num::NonZeroU32,
    /// How many blocks `safe` is behind `latest`.
    pub safe_depth: u64,
    /// How many blocks `finalized` is behind `latest`.
    pub finalized_depth: u64,
    /// Where a new client starts.
    pub checkpoint: Checkpoint,
}

/// A block that is trusted, and the committee at it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Checkpoint {
    /// The block's number.
    pub number: u64,
    /// The block's hash.
    #[serde(with = "text::hash")]
    pub hash: B256,
    /// When it was the head, in Unix seconds.
    pub time: u64,
    /// The committee at that block.
    pub committee: Committee,
}

impl Checkpoint {
    /// The form for a store.
    pub fn encode(&self) -> String {
        toml::to_string(self).expect("a checkpoint is a table of plain values")
    }
}

/// What follows from a [`Network`], beyond its stable API.
pub trait NetworkDetails {
    /// The oldest format that can hold it, so that earlier releases read the file for as long as they can follow.
    fn oldest_format(&self) -> u32;

    /// The deployment that signatures are bound to.
    fn deployment(&self) -> Deployment;

    /// How many blocks a client's head is behind the nodes' own, even when all is well. A sync committee signs a block
    /// in the next slot, and from Gloas on that block holds the payload before its own.
    fn head_lag(&self) -> u64;

    /// The proof window that it takes to serve a client's head. One that lags is a block further back while the next
    /// head is on its way.
    fn least_proof_window(&self) -> u64;
}

impl NetworkDetails for Network {
    fn oldest_format(&self) -> u32 {
        let Chain { forks, announced, history, .. } = &self.chain;
        let has_new_forks = !announced.is_empty() || forks.iter().any(|entry| entry.fork >= Fork::Amsterdam);
        if has_new_forks || history.is_some() || self.contracts.version > Version::V1 { 2 } else { 1 }
    }

    fn deployment(&self) -> Deployment {
        Deployment::new(self.chain.id, self.contracts.fraud_proofs).with_version(self.contracts.version)
    }

    fn head_lag(&self) -> u64 {
        if matches!(self.heads, Heads::Beacon(_)) { 2 } else { 0 }
    }

    fn least_proof_window(&self) -> u64 {
        self.head_lag() + self.head_lag().min(1)
    }
}

impl Network {
    /// Reads a network file, however it was saved.
    pub fn parse(bytes: &[u8]) -> Result<Self, TextError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: toml::Spanned<u32>,
        }
        let text = text::decode(bytes)?;
        // The version is read first, so that a newer file is not blamed for its new keys.
        let Versioned { version } = text::from_toml(&text)?;
        if !(1..=FORMAT_VERSION).contains(version.get_ref()) {
            let cause = format!(
                "the file has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade PARP"
            );
            return Err(TextError { line: text::line_at(&text, version.span().start), cause });
        }
        text::from_toml(&text).map(Self::with_later_forks)
    }

    /// A client that resumes from its store can keep a file for years. On a public chain this release knows the forks
    /// that came after that file's checkpoint.
    fn with_later_forks(mut self) -> Self {
        if let (Some(preset), Heads::Beacon(settings)) = (Preset::of_chain(self.chain.id), &mut self.heads)
            && settings.chain.is_same_chain(&preset.beacon)
        {
            let spec = &mut settings.chain;
            let written = settings.checkpoint.slot;
            for later in preset.beacon.forks {
                if spec.start_of(later.fork).is_none() && spec.first_slot_of(later.epoch) > written {
                    spec.forks.push(later);
                }
            }
        }
        self
    }

    /// The file's text.
    pub fn to_toml(&self) -> String {
        toml::to_string(&Self { version: self.oldest_format(), ..self.clone() })
            .expect("a network is a table of plain values")
    }

    /// How long a checkpoint can be trusted. For a stake quorum that is half the unbonding delay, so that its
    /// committee still has its stake.
    pub fn checkpoint_lifetime_secs(&self) -> u64 {
        match &self.heads {
            Heads::StakeQuorum(_) => u64::from(self.contracts.unbonding_delay_secs) / 2,
            Heads::Beacon(beacon) => beacon.checkpoint_lifetime_secs.get().into(),
        }
    }

    /// How deep a block must be before a reorg is no longer expected to undo it.
    pub fn finalized_depth(&self) -> u64 {
        match &self.heads {
            Heads::StakeQuorum(quorum) => quorum.finalized_depth,
            // A block waits an epoch at most for a checkpoint, which takes two more to be final.
            Heads::Beacon(beacon) => 3 * u64::from(beacon.chain.slots_per_epoch.get()),
        }
    }
}

mod contracts_version {
    use parp_contracts::Version;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn is_first(version: &Version) -> bool {
        *version == Version::V1
    }

    pub(super) fn serialize<S: Serializer>(version: &Version, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u32(*version as u32)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Version, D::Error> {
        let number = u32::deserialize(deserializer)?;
        Version::ALL.iter().copied().find(|version| *version as u32 == number).ok_or_else(|| {
            let newest = Version::NEWEST as u32;
            D::Error::custom(format!("the contracts have version {number}, and this release knows 1 to {newest}"))
        })
    }
}
