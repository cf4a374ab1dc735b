//! A sync committee's keys, and its BLS signatures.

use alloy_primitives::{B256, FixedBytes};
use blst::BLST_ERROR;
use blst::min_pk::{PublicKey, Signature};
use bytes::Bytes;
use tree_hash::merkle_root;

use super::{Rejection, merkle};

/// The members of a sync committee.
pub const COMMITTEE_SIZE: usize = 512;

const KEY_BYTES: usize = 48;
/// Every member's key, and their sum.
pub(super) const KEYS_BYTES: usize = (COMMITTEE_SIZE + 1) * KEY_BYTES;
pub(super) const CIPHERSUITE: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

#[derive(Debug)]
pub(super) struct Committee {
    pub(super) encoded: Bytes,
    members: Vec<PublicKey>,
}

impl Committee {
    /// The keys must come from a trusted state, which holds only keys whose subgroup and owner were checked.
    pub(super) fn new(keys: &[u8]) -> Result<Self, Rejection> {
        let members = keys.chunks(KEY_BYTES).take(COMMITTEE_SIZE).map(PublicKey::uncompress);
        let members = members.collect::<Result<Vec<_>, _>>().ok().filter(|_| keys.len() == KEYS_BYTES);
        Ok(Self { encoded: Bytes::copy_from_slice(keys), members: members.ok_or(Rejection::CommitteeKey)? })
    }

    pub(super) fn has_signed(&self, signers: &FixedBytes<64>, message: B256, signature: &FixedBytes<96>) -> bool {
        let is_named = |place: usize| (signers[place / 8] >> (place % 8)) & 1 == 1;
        let keys: Vec<&PublicKey> =
            self.members.iter().enumerate().filter_map(|(place, key)| is_named(place).then_some(key)).collect();
        Signature::uncompress(&signature[..]).is_ok_and(|signature| {
            signature.fast_aggregate_verify(true, &message[..], CIPHERSUITE, &keys) == BLST_ERROR::BLST_SUCCESS
        })
    }
}

/// The root of the keys as a beacon state has them. `None` if there are too few or too many.
pub(super) fn root(keys: &[u8]) -> Option<B256> {
    let mut leaves: Vec<B256> =
        (keys.len() == KEYS_BYTES).then_some(keys)?.chunks(KEY_BYTES).map(|key| merkle_root(key, 0)).collect();
    let sum = leaves.pop()?;
    Some(merkle::root(&[merkle::root(&leaves), sum]))
}
