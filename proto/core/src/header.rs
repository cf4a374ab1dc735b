//! Block headers, kept as the raw bytes that their hash is of.

use std::ops::Deref;
use std::sync::Arc;

use alloy_primitives::{B256, keccak256};
use alloy_rlp::Decodable;
use bytes::Bytes;

use crate::internals::WireError;
use crate::internals::limits::MAX_HEADER_BYTES;
use crate::internals::wire::at_most;

/// A header and its hash. Cloning is cheap. Fields that later forks append are hashed, and not read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header(Arc<Parsed>);

#[derive(Debug, PartialEq, Eq)]
struct Parsed {
    hash: B256,
    raw: Bytes,
    fields: alloy_consensus::Header,
    has_unknown_fields: bool,
}

impl Header {
    /// Reads a header's RLP.
    pub fn decode(raw: &[u8]) -> Result<Self, WireError> {
        at_most(raw.len(), MAX_HEADER_BYTES, "header bytes")?;
        let (fields, unread) = read_fields(raw).map_err(|_| WireError::Field("header"))?;
        let has_unknown_fields = !unread.is_empty();
        Ok(Self(Arc::new(Parsed {
            hash: keccak256(raw),
            raw: Bytes::copy_from_slice(raw),
            fields,
            has_unknown_fields,
        })))
    }

    /// Encodes a header from its fields.
    pub fn from_fields(fields: &alloy_consensus::Header) -> Result<Self, WireError> {
        Self::decode(&alloy_rlp::encode(fields))
    }

    /// The block's hash.
    pub fn hash(&self) -> B256 {
        self.0.hash
    }

    /// The RLP.
    pub fn raw(&self) -> &Bytes {
        &self.0.raw
    }

    /// Whether it has fields of a fork that this release does not know.
    pub(crate) fn has_unknown_fields(&self) -> bool {
        self.0.has_unknown_fields
    }

    /// Whether this block comes right after `parent`.
    pub fn follows(&self, parent: &Self) -> bool {
        self.parent_hash == parent.hash() && self.number.checked_sub(1) == Some(parent.number)
    }
}

impl Deref for Header {
    type Target = alloy_consensus::Header;

    fn deref(&self) -> &Self::Target {
        &self.0.fields
    }
}

/// The known fields, and the RLP of those after them.
fn read_fields(mut raw: &[u8]) -> alloy_rlp::Result<(alloy_consensus::Header, &[u8])> {
    fn next<T: Decodable>(rlp: &mut &[u8]) -> alloy_rlp::Result<T> {
        T::decode(rlp)
    }
    fn optional<T: Decodable>(rlp: &mut &[u8]) -> alloy_rlp::Result<Option<T>> {
        (!rlp.is_empty()).then(|| T::decode(rlp)).transpose()
    }
    let rlp = &mut alloy_rlp::Header::decode_bytes(&mut raw, true)?;
    if !raw.is_empty() {
        return Err(alloy_rlp::Error::UnexpectedLength);
    }
    let mut fields = alloy_consensus::Header {
        parent_hash: next(rlp)?,
        ommers_hash: next(rlp)?,
        beneficiary: next(rlp)?,
        state_root: next(rlp)?,
        transactions_root: next(rlp)?,
        receipts_root: next(rlp)?,
        logs_bloom: next(rlp)?,
        difficulty: next(rlp)?,
        number: next(rlp)?,
        gas_limit: next(rlp)?,
        gas_used: next(rlp)?,
        timestamp: next(rlp)?,
        extra_data: next(rlp)?,
        mix_hash: next(rlp)?,
        nonce: next(rlp)?,
        base_fee_per_gas: optional(rlp)?,
        withdrawals_root: optional(rlp)?,
        blob_gas_used: optional(rlp)?,
        excess_blob_gas: optional(rlp)?,
        parent_beacon_block_root: optional(rlp)?,
        requests_hash: optional(rlp)?,
        ..Default::default()
    };
    // Another chain may append something else than Amsterdam's two fields.
    let mut rest = *rlp;
    if let (Ok(access_list_hash), Ok(slot)) = (next(&mut rest), next(&mut rest)) {
        (fields.block_access_list_hash, fields.slot_number) = (Some(access_list_hash), Some(slot));
        *rlp = rest;
    }
    Ok((fields, *rlp))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prague() -> alloy_consensus::Header {
        alloy_consensus::Header {
            number: 7,
            base_fee_per_gas: Some(1),
            withdrawals_root: Some(B256::ZERO),
            blob_gas_used: Some(0),
            excess_blob_gas: Some(0),
            parent_beacon_block_root: Some(B256::ZERO),
            requests_hash: Some(B256::ZERO),
            ..Default::default()
        }
    }

    #[test]
    fn fields_of_a_later_fork_are_hashed_and_noticed() {
        let amsterdam =
            alloy_consensus::Header { block_access_list_hash: Some(B256::ZERO), slot_number: Some(9), ..prague() };
        for fields in [prague(), amsterdam] {
            let known = Header::from_fields(&fields).unwrap();
            assert_eq!((&*known, known.has_unknown_fields()), (&fields, false));

            let payload = alloy_rlp::Header::decode_bytes(&mut &known.raw()[..], true).unwrap();
            let payload = [payload, &[0xc1, 0x05, 0x06]].concat();
            let mut raw = Vec::new();
            alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut raw);
            raw.extend(payload);
            let later = Header::decode(&raw).unwrap();
            assert_eq!((later.hash(), &*later, later.has_unknown_fields()), (keccak256(&raw), &fields, true));
        }
    }

    #[test]
    fn bytes_before_the_end_or_after_it_are_refused() {
        let raw = alloy_rlp::encode(prague());
        assert!((0..raw.len()).all(|end| Header::decode(&raw[..end]).is_err()));
        assert!(Header::decode(&[&raw[..], &[0]].concat()).is_err());
    }
}
