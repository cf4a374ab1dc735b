//! A chain's id and the rules that hold at each of its blocks.

use alloy_eips::eip4844::DATA_GAS_PER_BLOB;
use alloy_eips::eip7840::BlobParams;
use serde::{Deserialize, Serialize};

use crate::internals::header::Header;
use crate::internals::history::HistoryRoot;
use crate::internals::schedule::AnnouncedFork;

/// The forks that changed execution, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Fork {
    Frontier,
    Homestead,
    TangerineWhistle,
    SpuriousDragon,
    Byzantium,
    Petersburg,
    Istanbul,
    Berlin,
    London,
    Paris,
    Shanghai,
    Cancun,
    Prague,
    Osaka,
    Bpo1,
    Bpo2,
    Amsterdam,
}

/// When a fork begins: at the first block that has reached both the number and the time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Activation {
    /// A file may name it in any letter case.
    #[serde(deserialize_with = "crate::internals::text::any_case")]
    pub fork: Fork,
    /// A block number.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub block: u64,
    /// A Unix time.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub time: u64,
    /// Blob limits, where they are not the fork's usual ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blobs: Option<Blobs>,
}

fn is_zero(value: &u64) -> bool {
    *value == 0
}

/// One entry of a blob schedule, as in EIP-7840.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Blobs {
    /// Blobs in a block at which the fee stays the same.
    pub target: u16,
    /// Blobs in a block at most.
    pub max: std::num::NonZeroU16,
    /// How slowly the fee moves.
    pub update_fraction: std::num::NonZeroU32,
}

impl Blobs {
    /// What Ethereum has chosen for each maximum since Prague: two thirds as the target, and a fee that rises by an
    /// eighth over half of the maximum. It is a custom, and no rule.
    pub fn customary(max: std::num::NonZeroU16) -> Option<Self> {
        let blobs = f64::from(max.get());
        let update_fraction = (blobs * DATA_GAS_PER_BLOB as f64 / (2.0 * 1.125f64.ln())).round() as u64;
        let update_fraction = u32::try_from(update_fraction).ok()?.try_into().ok()?;
        Some(Self { target: (blobs * 2.0 / 3.0).round() as u16, max, update_fraction })
    }

    fn applied_to(self, usual: BlobParams) -> BlobParams {
        BlobParams {
            target_blob_count: self.target.min(self.max.get()).into(),
            max_blob_count: self.max.get().into(),
            update_fraction: self.update_fraction.get().into(),
            ..usual
        }
    }
}

/// A chain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Chain {
    /// Its EIP-155 id.
    pub id: u64,
    /// Its forks. Before the first, Frontier's rules hold.
    pub forks: Vec<Activation>,
    /// Scheduled forks, of either side of the chain, that the release which wrote this did not know.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub announced: Vec<AnnouncedFork>,
    /// A root over its first blocks, which is trusted as the checkpoint is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<HistoryRoot>,
}

/// Why a block's rules are not known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum UnknownRules {
    /// Its header has fields of a later fork, or such a fork is announced for its time.
    #[error("the block is of a fork that this release does not know, so it cannot run calls there. Upgrade PARP")]
    LaterFork,
    /// Its time was set back from a block of Amsterdam.
    #[error("the network file does not say when Amsterdam began, so an earlier time has no known rules")]
    UndatedFork,
}

/// The rules of one block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rules {
    /// The newest fork.
    pub fork: Fork,
    /// From Cancun on, the blob limits and fee curve.
    pub blobs: Option<BlobParams>,
}

impl Chain {
    /// A chain with these forks, and no others announced.
    pub fn new(id: u64, forks: Vec<Activation>) -> Self {
        Self { id, forks, announced: Vec::new(), history: None }
    }

    /// A chain that has had the rules of `fork` from its first block.
    pub fn always(id: u64, fork: Fork) -> Self {
        Self::new(id, vec![Activation { fork, block: 0, time: 0, blobs: None }])
    }

    /// The rules that the schedule gives to the block with this number and time.
    pub fn rules(&self, number: u64, timestamp: u64) -> Rules {
        let active = || self.forks.iter().filter(|entry| number >= entry.block && timestamp >= entry.time);
        let fork = active().map(|entry| entry.fork).max().unwrap_or(Fork::Frontier);
        // Amsterdam keeps the blob limits that it finds.
        let limits = active().filter(|entry| entry.fork < Fork::Amsterdam || entry.blobs.is_some());
        let limits = limits.filter(|entry| entry.fork >= Fork::Cancun).max_by_key(|entry| (entry.fork, entry.time));
        let usual = match limits.map_or(fork, |entry| entry.fork) {
            Fork::Cancun => BlobParams::cancun(),
            Fork::Prague => BlobParams::prague(),
            Fork::Osaka => BlobParams::osaka(),
            Fork::Bpo1 => BlobParams::bpo1(),
            Fork::Bpo2 | Fork::Amsterdam => BlobParams::bpo2(),
            _ => return Rules { fork, blobs: None },
        };
        let stated = limits.and_then(|entry| entry.blobs);
        Rules { fork, blobs: Some(stated.map_or(usual, |blobs| blobs.applied_to(usual))) }
    }

    /// The rules for running a call on `header`, whose number and time a caller may have overridden with these.
    ///
    /// A header shows by its fields whether Amsterdam has begun, and is believed over the schedule: a file can be
    /// older than the fork's date, and a date can move.
    pub fn rules_on(&self, header: &Header, number: u64, timestamp: u64) -> Result<Rules, UnknownRules> {
        if header.has_unknown_fields() || self.announced.iter().any(|fork| fork.is_unknown() && fork.time <= timestamp)
        {
            return Err(UnknownRules::LaterFork);
        }
        let scheduled = self.rules(number, timestamp);
        let is_scheduled = self.rules(header.number, header.timestamp).fork >= Fork::Amsterdam;
        match (header.slot_number.is_some(), is_scheduled) {
            (true, false) if timestamp < header.timestamp => Err(UnknownRules::UndatedFork),
            (true, false) => Ok(Rules { fork: Fork::Amsterdam, blobs: scheduled.blobs.or(Some(BlobParams::bpo2())) }),
            (false, true) => Ok(Rules { fork: scheduled.fork.min(Fork::Bpo2), ..scheduled }),
            _ => Ok(scheduled),
        }
    }

    /// Has `fork` begin at `time`, in place of any other date.
    pub fn schedule(&mut self, fork: Fork, time: u64) {
        match self.forks.iter_mut().filter(|entry| entry.fork == fork).min_by_key(|entry| entry.time) {
            Some(first) => first.time = time,
            None => self.forks.push(Activation { fork, block: 0, time, blobs: None }),
        }
    }

    /// Has these blob limits hold from `time` on, unless they do already or the chain has no blobs by then.
    pub fn schedule_blobs(&mut self, blobs: Blobs, time: u64) {
        let Rules { fork, blobs: Some(known) } = self.rules(u64::MAX, time) else { return };
        if blobs.applied_to(known) == known {
            return;
        }
        match self.forks.iter_mut().find(|entry| (entry.fork, entry.time) == (fork, time)) {
            Some(entry) => entry.blobs = Some(blobs),
            None => self.forks.push(Activation { fork, block: 0, time, blobs: Some(blobs) }),
        }
    }
}
