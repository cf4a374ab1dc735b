//! What peers pass on of the beacon chain. Of an execution block it holds only the hash, so one form fits every fork.

use alloy_primitives::{B256, FixedBytes};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tree_hash::TreeHash;
use tree_hash_derive::TreeHash;

use super::committee::{self, Committee, KEYS_BYTES};
use super::{COMMITTEE_SIZE, Checkpoint, Rejection, Spec, merkle};
use crate::internals::WireError;
use crate::internals::limits::{MAX_BEACON_BRANCH, MAX_BEACON_BYTES};
use crate::internals::text::decimal;
use crate::internals::wire::{self, FEW_FIELDS, pb};

/// A beacon block's header.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, TreeHash)]
#[allow(missing_docs)]
pub struct BeaconHeader {
    #[serde(with = "decimal")]
    pub slot: u64,
    #[serde(with = "decimal")]
    pub proposer_index: u64,
    pub parent_root: B256,
    pub state_root: B256,
    pub body_root: B256,
}

/// A beacon block, and the execution block in it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    /// The beacon block.
    pub beacon: BeaconHeader,
    /// The execution block's hash. From Gloas on it is the one that this block builds on, since its own comes later.
    pub hash: B256,
    /// From that hash to the body's root.
    pub branch: Vec<B256>,
}

/// A sync committee in a beacon state.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommitteeProof {
    /// The members' keys and then their sum, 48 bytes each.
    pub keys: Bytes,
    /// From the committee to the state's root.
    pub branch: Vec<B256>,
}

/// The block that a beacon state holds to be final.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Finality {
    /// The block.
    pub block: Block,
    /// From its root to the state's.
    pub branch: Vec<B256>,
}

/// A checkpoint's block, and the committee of its period.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bootstrap {
    /// The block.
    pub block: Block,
    /// The committee, in the block's state.
    pub committee: CommitteeProof,
}

/// A committee's signature of a block, and what that block's state shows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Update {
    /// The block that is signed.
    pub attested: Block,
    /// What is final by its state.
    pub finality: Option<Finality>,
    /// The committee of the period after its own.
    pub next_committee: Option<CommitteeProof>,
    /// A bit for each member that has signed, lowest first.
    pub signers: FixedBytes<64>,
    /// The sum of their signatures.
    pub signature: FixedBytes<96>,
    /// The slot of the block that took the signature in.
    pub signature_slot: u64,
}

impl BeaconHeader {
    /// The beacon block's root.
    pub fn root(&self) -> B256 {
        self.tree_hash_root()
    }
}

impl Block {
    /// The beacon block's slot.
    pub fn slot(&self) -> u64 {
        self.beacon.slot
    }

    /// This block as a checkpoint.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { slot: self.slot(), root: self.beacon.root() }
    }

    fn holds_its_hash(&self, spec: &Spec) -> Result<bool, Rejection> {
        Ok(merkle::holds(self.beacon.body_root, spec.places_at(self.slot())?.block_hash, self.hash, &self.branch))
    }

    fn check_committee(&self, place: u64, proof: &CommitteeProof) -> Result<(), Rejection> {
        let holds = |root| merkle::holds(self.beacon.state_root, place, root, &proof.branch);
        ensure(committee::root(&proof.keys).is_some_and(holds), Rejection::CommitteeBranch)
    }

    pub(super) fn to_wire(&self) -> Option<pb::BeaconBlock> {
        let BeaconHeader { slot, proposer_index, parent_root, state_root, body_root } = self.beacon;
        Some(pb::BeaconBlock {
            slot,
            proposer_index,
            parent_root: wire::copy(parent_root),
            state_root: wire::copy(state_root),
            body_root: wire::copy(body_root),
            block_hash: wire::copy(self.hash),
            branch: wire::joined(&self.branch),
        })
    }

    pub(super) fn from_wire(block: Option<pb::BeaconBlock>) -> Result<Self, WireError> {
        let block = wire::required(block, "beacon block")?;
        let beacon = BeaconHeader {
            slot: block.slot,
            proposer_index: block.proposer_index,
            parent_root: wire::hash(&block.parent_root)?,
            state_root: wire::hash(&block.state_root)?,
            body_root: wire::hash(&block.body_root)?,
        };
        Ok(Self { beacon, hash: wire::hash(&block.block_hash)?, branch: branch(&block.branch)? })
    }
}

impl CommitteeProof {
    fn to_wire(&self) -> pb::SyncCommittee {
        pb::SyncCommittee { keys: self.keys.clone(), branch: wire::joined(&self.branch) }
    }

    fn from_wire(proof: pb::SyncCommittee) -> Result<Self, WireError> {
        // A copy, so that what is kept does not hold on to the whole of a padded reply.
        let keys = wire::required((proof.keys.len() == KEYS_BYTES).then(|| wire::copy(&proof.keys)), "committee")?;
        Ok(Self { keys, branch: branch(&proof.branch)? })
    }
}

impl Bootstrap {
    /// Checks that it is the bootstrap of the beacon block with this root.
    pub fn check(&self, spec: &Spec, root: B256) -> Result<(), Rejection> {
        ensure(self.block.beacon.root() == root, Rejection::WrongCheckpoint)?;
        ensure(self.block.holds_its_hash(spec)?, Rejection::ExecutionBranch)?;
        self.block.check_committee(spec.places_at(self.block.slot())?.current_committee, &self.committee)
    }

    /// The wire form.
    pub fn encode(&self) -> Bytes {
        wire::encode(&pb::BeaconBootstrap { block: self.block.to_wire(), committee: Some(self.committee.to_wire()) })
    }

    /// Reads the wire form.
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        let message: pb::BeaconBootstrap = wire::decode(bytes, MAX_BEACON_BYTES, FEW_FIELDS)?;
        let committee = CommitteeProof::from_wire(wire::required(message.committee, "committee")?)?;
        Ok(Self { block: Block::from_wire(message.block)?, committee })
    }
}

impl Update {
    /// How many members it names as signers.
    pub fn signer_count(&self) -> usize {
        self.signers.iter().map(|byte| byte.count_ones() as usize).sum()
    }

    /// Whether it names the next committee beyond a reorg: a state has that from the start of its period.
    pub fn settles_committee(&self, spec: &Spec) -> bool {
        let period = |block: &Block| spec.period_of(block.slot());
        self.next_committee.is_some()
            && self.finality.as_ref().is_some_and(|finality| period(&finality.block) == period(&self.attested))
    }

    /// Checks all that needs no committee: the slots, the number of signers and every branch.
    pub fn check_proofs(&self, spec: &Spec) -> Result<(), Rejection> {
        let attested = &self.attested;
        let signers = self.signer_count();
        let finalized_slot = self.finality.as_ref().map_or(0, |finality| finality.block.slot());
        ensure(finalized_slot <= attested.slot() && attested.slot() < self.signature_slot, Rejection::SlotOrder)?;
        ensure(3 * signers >= 2 * COMMITTEE_SIZE, Rejection::TooFewSigners(signers))?;
        ensure(attested.holds_its_hash(spec)?, Rejection::ExecutionBranch)?;
        let places = spec.places_at(attested.slot())?;
        if let Some(Finality { block, branch }) = &self.finality {
            let holds = merkle::holds(attested.beacon.state_root, places.finalized_root, block.beacon.root(), branch);
            ensure(holds, Rejection::FinalityBranch)?;
            ensure(block.holds_its_hash(spec)?, Rejection::FinalizedExecutionBranch)?;
        }
        self.next_committee.as_ref().map_or(Ok(()), |proof| attested.check_committee(places.next_committee, proof))
    }

    /// Whether the committee with these keys, which served in `period`, has named the next one by this update.
    pub fn hands_over(&self, spec: &Spec, period: u64, keys: &[u8]) -> Result<bool, Rejection> {
        self.check_proofs(spec)?;
        let is_within = [self.attested.slot(), self.signature_slot].iter().all(|slot| spec.period_of(*slot) == period);
        Ok(is_within && self.next_committee.is_some() && self.is_signed_by(spec, &Committee::new(keys)?)?)
    }

    pub(super) fn is_signed_by(&self, spec: &Spec, committee: &Committee) -> Result<bool, Rejection> {
        let message = spec.signing_root(self.attested.beacon.root(), self.signature_slot)?;
        Ok(committee.has_signed(&self.signers, message, &self.signature))
    }

    /// The wire form.
    pub fn encode(&self) -> Bytes {
        wire::encode(&pb::BeaconUpdate {
            attested: self.attested.to_wire(),
            finalized: self.finality.as_ref().and_then(|finality| finality.block.to_wire()),
            finality_branch: self.finality.as_ref().map(|finality| wire::joined(&finality.branch)).unwrap_or_default(),
            next_committee: self.next_committee.as_ref().map(CommitteeProof::to_wire),
            signers: wire::copy(self.signers),
            signature: wire::copy(self.signature),
            signature_slot: self.signature_slot,
        })
    }

    /// Reads the wire form.
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        let message: pb::BeaconUpdate = wire::decode(bytes, MAX_BEACON_BYTES, FEW_FIELDS)?;
        let finality =
            |block| Ok(Finality { block: Block::from_wire(Some(block))?, branch: branch(&message.finality_branch)? });
        Ok(Self {
            attested: Block::from_wire(message.attested)?,
            finality: message.finalized.map(finality).transpose()?,
            next_committee: message.next_committee.map(CommitteeProof::from_wire).transpose()?,
            signers: wire::required(message.signers[..].try_into().ok(), "signers")?,
            signature: wire::required(message.signature[..].try_into().ok(), "signature")?,
            signature_slot: message.signature_slot,
        })
    }
}

pub(super) fn ensure(holds: bool, otherwise: Rejection) -> Result<(), Rejection> {
    if holds { Ok(()) } else { Err(otherwise) }
}

fn branch(bytes: &[u8]) -> Result<Vec<B256>, WireError> {
    wire::at_most(bytes.len(), 32 * MAX_BEACON_BRANCH, "hashes in a branch")?;
    wire::hashes(bytes)
}
