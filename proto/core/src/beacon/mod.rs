//! Heads by Ethereum's own consensus: a block counts once two thirds of the beacon chain's sync committee sign it.
//!
//! A [`Follower`] starts from a trusted checkpoint, and takes [`Update`]s from anyone. Each committee names the next.

pub mod api;
mod committee;
mod follower;
pub mod merkle;
mod messages;
mod spec;
pub mod synthetic;

pub use self::committee::COMMITTEE_SIZE;
pub use self::follower::{Anchor, Follower, News};
pub use self::messages::{BeaconHeader, Block, Bootstrap, CommitteeProof, Finality, Update};
pub use self::spec::{Activation, Checkpoint, Fork, Settings, Spec};

/// Why a bootstrap or an update is not believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    /// The slot is before the first fork of the schedule.
    #[error("slot {0} is in a fork of the beacon chain that this release cannot follow")]
    UnknownFork(u64),
    /// A bootstrap is of another block than the one asked for.
    #[error("the bootstrap is not that of the checkpoint")]
    WrongCheckpoint,
    /// The beacon block does not hold the execution block's hash.
    #[error("the beacon block does not hold that execution block")]
    ExecutionBranch,
    /// The same, of the finalized block.
    #[error("the finalized beacon block does not hold that execution block")]
    FinalizedExecutionBranch,
    /// The attested state does not hold the finalized block.
    #[error("the beacon state does not hold that finalized block")]
    FinalityBranch,
    /// The state does not hold the committee.
    #[error("the beacon state does not hold that committee")]
    CommitteeBranch,
    /// A committee has a key that is no point of the curve.
    #[error("a key of the committee is malformed")]
    CommitteeKey,
    /// The signature is not after the attested block, or that is before the finalized one.
    #[error("its slots are out of order")]
    SlotOrder,
    /// The signature's slot has not begun.
    #[error("it is signed in a slot that has not begun by this machine's clock")]
    FromTheFuture,
    /// Fewer than two thirds have signed.
    #[error("only {0} of the committee's 512 members have signed")]
    TooFewSigners(usize),
    /// The committee of the signature's period is not known yet, or no longer.
    #[error("the committee of period {0} is not known")]
    UnknownCommittee(u64),
    /// The named members have not signed this block on this chain and fork.
    #[error("the committee did not sign it")]
    Signature,
    /// What the follower trusts is so old that its committee may have nothing left to lose.
    #[error("the newest trusted block is {} hours old", age_secs / 3600)]
    Expired {
        /// Its age.
        age_secs: u64,
    },
}

impl Rejection {
    /// Whether no honest peer would have passed it on. The others can come of our own clock, age or ignorance.
    pub fn blames_sender(self) -> bool {
        !matches!(self, Self::UnknownFork(_) | Self::FromTheFuture | Self::UnknownCommittee(_) | Self::Expired { .. })
    }
}
