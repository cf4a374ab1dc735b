//! A chain's id and the rules that hold at each of its blocks.

use alloy_eips::eip7840::BlobParams;
use serde::{Deserialize, Serialize};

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
}

/// When a fork begins: at the first block that has reached both the number and the time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Activation {
    /// The fork.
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

/// A chain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Chain {
    /// Its EIP-155 id.
    pub id: u64,
    /// Its forks. Before the first, Frontier's rules hold.
    pub forks: Vec<Activation>,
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
    /// A chain that has had the rules of `fork` from its first block.
    pub fn always(id: u64, fork: Fork) -> Self {
        Self { id, forks: vec![Activation { fork, block: 0, time: 0, blobs: None }] }
    }

    /// The rules of the block with this number and time.
    pub fn rules(&self, number: u64, timestamp: u64) -> Rules {
        let active = self.forks.iter().filter(|entry| number >= entry.block && timestamp >= entry.time);
        let newest = active.max_by_key(|entry| (entry.fork, entry.time));
        let fork = newest.map_or(Fork::Frontier, |entry| entry.fork);
        let usual = match fork {
            Fork::Cancun => BlobParams::cancun(),
            Fork::Prague => BlobParams::prague(),
            Fork::Osaka => BlobParams::osaka(),
            Fork::Bpo1 => BlobParams::bpo1(),
            Fork::Bpo2 => BlobParams::bpo2(),
            _ => return Rules { fork, blobs: None },
        };
        let stated = newest.and_then(|entry| entry.blobs).map(|blobs| BlobParams {
            target_blob_count: blobs.target.min(blobs.max.get()).into(),
            max_blob_count: blobs.max.get().into(),
            update_fraction: blobs.update_fraction.get().into(),
            ..usual
        });
        Rules { fork, blobs: Some(stated.unwrap_or(usual)) }
    }
}
