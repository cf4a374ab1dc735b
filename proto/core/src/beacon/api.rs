//! The light client objects of the standard Beacon API, and their reduction to what peers pass on.

use alloy_primitives::{Address, B256, Bloom, Bytes, FixedBytes, U256};
use serde::{Deserialize, Serialize};
use tree_hash::{TreeHash, merkle_root, mix_in_length};

use super::merkle::{self, BLOCK_HASH};
use super::{BeaconHeader, Block, CommitteeProof, Finality, Fork, Rejection, Spec};
use crate::internals::text::decimal;

/// `ExecutionPayloadHeader`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Payload {
    pub parent_hash: B256,
    pub fee_recipient: Address,
    pub state_root: B256,
    pub receipts_root: B256,
    pub logs_bloom: Bloom,
    pub prev_randao: B256,
    #[serde(with = "decimal")]
    pub block_number: u64,
    #[serde(with = "decimal")]
    pub gas_limit: u64,
    #[serde(with = "decimal")]
    pub gas_used: u64,
    #[serde(with = "decimal")]
    pub timestamp: u64,
    pub extra_data: Bytes,
    #[serde(with = "decimal")]
    pub base_fee_per_gas: U256,
    pub block_hash: B256,
    pub transactions_root: B256,
    pub withdrawals_root: B256,
    #[serde(default, with = "decimal")]
    pub blob_gas_used: u64,
    #[serde(default, with = "decimal")]
    pub excess_blob_gas: u64,
}

/// `LightClientHeader`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Header {
    pub beacon: BeaconHeader,
    #[serde(flatten)]
    pub execution: Execution,
    pub execution_branch: Vec<B256>,
}

/// What a header has of its execution block. Around the fork a block of Fulu comes in the form of Gloas, so the form
/// says how to read it, and only the slot says how to check it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Execution {
    /// The form before Gloas.
    #[serde(rename = "execution")]
    Payload(Box<Payload>),
    /// The form of Gloas.
    #[serde(rename = "execution_block_hash")]
    Hash(B256),
}

impl Default for Execution {
    fn default() -> Self {
        Self::Hash(B256::ZERO)
    }
}

impl Execution {
    /// The execution block's hash.
    pub fn block_hash(&self) -> B256 {
        match self {
            Self::Payload(payload) => payload.block_hash,
            Self::Hash(hash) => *hash,
        }
    }
}

/// `SyncCommittee`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Committee {
    pub pubkeys: Vec<FixedBytes<48>>,
    pub aggregate_pubkey: FixedBytes<48>,
}

/// `SyncAggregate`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Aggregate {
    pub sync_committee_bits: FixedBytes<64>,
    pub sync_committee_signature: FixedBytes<96>,
}

/// `LightClientBootstrap`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Bootstrap {
    pub header: Header,
    pub current_sync_committee: Committee,
    pub current_sync_committee_branch: Vec<B256>,
}

/// `LightClientUpdate`, or a finality or optimistic update, which have fewer of its fields.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Update {
    pub attested_header: Header,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_sync_committee: Option<Committee>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub next_sync_committee_branch: Vec<B256>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finalized_header: Option<Header>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub finality_branch: Vec<B256>,
    pub sync_aggregate: Aggregate,
    #[serde(with = "decimal")]
    pub signature_slot: u64,
}

impl Payload {
    /// The roots of the fields that it has in `fork`.
    pub fn leaves(&self, fork: Fork) -> Vec<B256> {
        let mut leaves = vec![
            self.parent_hash,
            self.fee_recipient.tree_hash_root(),
            self.state_root,
            self.receipts_root,
            merkle_root(&self.logs_bloom[..], 0),
            self.prev_randao,
            self.block_number.tree_hash_root(),
            self.gas_limit.tree_hash_root(),
            self.gas_used.tree_hash_root(),
            self.timestamp.tree_hash_root(),
            mix_in_length(&merkle_root(&self.extra_data, 1), self.extra_data.len()),
            self.base_fee_per_gas.tree_hash_root(),
            self.block_hash,
            self.transactions_root,
            self.withdrawals_root,
        ];
        if fork >= Fork::Deneb {
            leaves.extend([self.blob_gas_used.tree_hash_root(), self.excess_blob_gas.tree_hash_root()]);
        }
        leaves
    }
}

impl Header {
    fn reduce(&self, spec: &Spec) -> Result<Block, Rejection> {
        let slot = self.beacon.slot;
        let branch = match &self.execution {
            Execution::Payload(payload) => {
                [merkle::branch(&payload.leaves(spec.fork_of(slot)?), BLOCK_HASH), self.execution_branch.clone()]
                    .concat()
            }
            Execution::Hash(_) => unpadded(&self.execution_branch, spec.places_at(slot)?.block_hash),
        };
        Ok(Block { beacon: self.beacon, hash: self.execution.block_hash(), branch })
    }
}

impl Committee {
    pub(super) fn keys(&self) -> bytes::Bytes {
        self.pubkeys.iter().chain([&self.aggregate_pubkey]).map(|key| key.0).collect::<Vec<_>>().into_flattened().into()
    }
}

impl Bootstrap {
    /// The form for peers. Nothing is checked.
    pub fn reduce(&self, spec: &Spec) -> Result<super::Bootstrap, Rejection> {
        let branch =
            unpadded(&self.current_sync_committee_branch, spec.places_at(self.header.beacon.slot)?.current_committee);
        let committee = CommitteeProof { keys: self.current_sync_committee.keys(), branch };
        Ok(super::Bootstrap { block: self.header.reduce(spec)?, committee })
    }
}

impl Update {
    /// The form for peers, without the parts that the API fills with zeros for want of them. Nothing is checked.
    pub fn reduce(&self, spec: &Spec) -> Result<super::Update, Rejection> {
        let places = spec.places_at(self.attested_header.beacon.slot)?;
        let finality = |header: &Header| {
            Ok(Finality { block: header.reduce(spec)?, branch: unpadded(&self.finality_branch, places.finalized_root) })
        };
        let committee = |committee: &Committee| CommitteeProof {
            keys: committee.keys(),
            branch: unpadded(&self.next_sync_committee_branch, places.next_committee),
        };
        let has_committee = self.next_sync_committee_branch.iter().any(|hash| !hash.is_zero());
        Ok(super::Update {
            attested: self.attested_header.reduce(spec)?,
            finality: self
                .finalized_header
                .as_ref()
                .filter(|header| header.beacon.slot > 0)
                .map(finality)
                .transpose()?,
            next_committee: self.next_sync_committee.as_ref().filter(|_| has_committee).map(committee),
            signers: self.sync_aggregate.sync_committee_bits,
            signature: self.sync_aggregate.sync_committee_signature,
            signature_slot: self.signature_slot,
        })
    }
}

/// An object of an earlier fork can come in a later fork's form, with zeros before its shorter branches.
fn unpadded(branch: &[B256], place: u64) -> Vec<B256> {
    branch[branch.len().saturating_sub(merkle::depth(place))..].to_vec()
}
