//! A beacon chain's clock and forks, and its part of the network file.

use std::num::{NonZeroU16, NonZeroU32};

use alloy_primitives::{B256, FixedBytes};
use serde::{Deserialize, Serialize};
use tree_hash::TreeHash;
use tree_hash_derive::TreeHash;

use super::Rejection;
use super::merkle::Places;
use crate::internals::text;

const DOMAIN_SYNC_COMMITTEE: [u8; 4] = [7, 0, 0, 0];

/// The settings of heads by the beacon chain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// A head whose slot began longer ago is not served.
    pub max_age_secs: NonZeroU32,
    /// Nothing older is trusted to lead to the head, since its validators may have withdrawn their stake.
    pub checkpoint_lifetime_secs: NonZeroU32,
    /// Where a new client starts.
    pub checkpoint: Checkpoint,
    /// The beacon chain.
    pub chain: Spec,
}

impl Settings {
    /// Settings for Ethereum's pace: a head lasts ten slots, and a checkpoint two weeks.
    pub fn new(chain: Spec, checkpoint: Checkpoint) -> Self {
        const MAX_AGE: NonZeroU32 = NonZeroU32::new(120).expect("not zero");
        const LIFETIME: NonZeroU32 = NonZeroU32::new(14 * 24 * 3600).expect("not zero");
        Self { max_age_secs: MAX_AGE, checkpoint_lifetime_secs: LIFETIME, checkpoint, chain }
    }

    /// Fails unless a block of `slot` can still lead to the head at the Unix time `now`.
    pub fn ensure_trusted(&self, slot: u64, now: u64) -> Result<(), Rejection> {
        let age_secs = now.saturating_sub(self.chain.time_of(slot));
        if age_secs > self.checkpoint_lifetime_secs.get().into() {
            Err(Rejection::Expired { age_secs })
        } else {
            Ok(())
        }
    }
}

/// A finalized beacon block that is trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Checkpoint {
    /// The block's slot.
    pub slot: u64,
    /// The block's root.
    #[serde(with = "text::hash")]
    pub root: B256,
}

/// The forks of the beacon chain since its light client has had execution blocks, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Fork {
    Capella,
    Deneb,
    Electra,
    Fulu,
    Gloas,
}

impl Fork {
    /// Every fork, in order.
    pub const ALL: &[Self] = &[Self::Capella, Self::Deneb, Self::Electra, Self::Fulu, Self::Gloas];

    fn places(self) -> Places {
        let [block_hash, finalized_root, current_committee, next_committee] = match self {
            Self::Capella => [412, 105, 54, 55],
            Self::Deneb => [812, 105, 54, 55],
            Self::Electra | Self::Fulu => [812, 169, 86, 87],
            Self::Gloas => [2856, 735, 2945, 2946],
        };
        Places { block_hash, finalized_root, current_committee, next_committee }
    }
}

/// When a fork begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Activation {
    /// A file may name it in any letter case.
    #[serde(deserialize_with = "crate::internals::text::any_case")]
    pub fork: Fork,
    /// Its first epoch.
    pub epoch: u64,
    /// What its signatures are bound to.
    pub version: FixedBytes<4>,
}

/// A beacon chain. Its sync committees have 512 members.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    /// When slot 0 began, in Unix seconds.
    pub genesis_time: u64,
    /// What tells this chain's signatures from another's.
    #[serde(with = "text::hash")]
    pub genesis_validators_root: B256,
    /// The length of a slot.
    pub slot_secs: NonZeroU16,
    /// The length of an epoch.
    pub slots_per_epoch: NonZeroU16,
    /// How long one committee serves.
    pub epochs_per_period: NonZeroU16,
    /// Its forks.
    pub forks: Vec<Activation>,
}

#[derive(TreeHash)]
struct ForkData {
    version: [u8; 4],
    genesis_validators_root: B256,
}

#[derive(TreeHash)]
struct SigningData {
    block: B256,
    domain: B256,
}

impl Spec {
    /// When a slot begins, in Unix seconds.
    pub fn time_of(&self, slot: u64) -> u64 {
        self.genesis_time.saturating_add(slot.saturating_mul(self.slot_secs.get().into()))
    }

    /// The slot at a Unix time.
    pub fn slot_at(&self, time: u64) -> u64 {
        time.saturating_sub(self.genesis_time) / u64::from(self.slot_secs.get())
    }

    /// The slots that one committee serves.
    pub(super) fn slots_per_period(&self) -> u64 {
        u64::from(self.slots_per_epoch.get()) * u64::from(self.epochs_per_period.get())
    }

    /// The period whose committee serves in a slot.
    pub fn period_of(&self, slot: u64) -> u64 {
        slot / self.slots_per_period()
    }

    /// The slot that begins an epoch.
    pub fn first_slot_of(&self, epoch: u64) -> u64 {
        epoch.saturating_mul(self.slots_per_epoch.get().into())
    }

    /// When a fork begins, in Unix seconds, if it is scheduled.
    pub fn start_of(&self, fork: Fork) -> Option<u64> {
        self.forks.iter().find(|entry| entry.fork == fork).map(|entry| self.time_of(self.first_slot_of(entry.epoch)))
    }

    /// Whether both have one genesis, whatever their forks.
    pub fn is_same_chain(&self, other: &Self) -> bool {
        (self.genesis_time, self.genesis_validators_root) == (other.genesis_time, other.genesis_validators_root)
    }

    pub(super) fn places_at(&self, slot: u64) -> Result<Places, Rejection> {
        self.fork_of(slot).map(Fork::places)
    }

    /// The fork of a slot. There is none before Capella.
    pub fn fork_of(&self, slot: u64) -> Result<Fork, Rejection> {
        self.activation(slot).map(|activation| activation.fork)
    }

    /// What a committee signs for a block. It signs a slot before its signature gets into one, under that slot's fork.
    pub(super) fn signing_root(&self, block: B256, signature_slot: u64) -> Result<B256, Rejection> {
        let version = self.activation(signature_slot.saturating_sub(1))?.version;
        let fork =
            ForkData { version: version.0, genesis_validators_root: self.genesis_validators_root }.tree_hash_root();
        let domain = B256::from_slice(&[&DOMAIN_SYNC_COMMITTEE, &fork[..28]].concat());
        Ok(SigningData { block, domain }.tree_hash_root())
    }

    fn activation(&self, slot: u64) -> Result<&Activation, Rejection> {
        let epoch = slot / u64::from(self.slots_per_epoch.get());
        let newest = self.forks.iter().filter(|entry| entry.epoch <= epoch).max_by_key(|entry| entry.fork);
        newest.ok_or(Rejection::UnknownFork(slot))
    }
}
