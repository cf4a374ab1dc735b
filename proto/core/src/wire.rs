//! The generated protobuf types, and bounded decoding into them.

use alloy_primitives::{Address, B256, U256};
use bytes::{Buf, Bytes};
use prost::encoding::{DecodeContext, decode_key, skip_field};

#[allow(unreachable_pub)]
pub(crate) mod pb {
    include!(concat!(env!("OUT_DIR"), "/parp.rs"));
}

/// Room for a message's single fields, and for those that later versions add.
pub(crate) const FEW_FIELDS: usize = 32;

/// Why bytes from a peer are no message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// They are not protobuf of the expected type.
    #[error("not a protobuf message of this type")]
    Protobuf,
    /// The named field is missing, or has an impossible value.
    #[error("bad {0}")]
    Field(&'static str),
    /// There is more of the named thing than [`crate::internals::limits`] allows.
    #[error("too many {0}")]
    Limit(&'static str),
}

/// Counts the fields first, because two bytes on the wire can be a hundred in memory.
pub(crate) fn decode<M: prost::Message + Default>(
    bytes: Bytes,
    max_bytes: usize,
    max_fields: usize,
) -> Result<M, WireError> {
    at_most(bytes.len(), max_bytes, "bytes")?;
    let mut rest = &bytes[..];
    let mut fields = 0;
    while rest.has_remaining() {
        fields += 1;
        at_most(fields, max_fields, "fields")?;
        let (tag, wire_type) = decode_key(&mut rest).map_err(|_| WireError::Protobuf)?;
        skip_field(wire_type, tag, &mut rest, DecodeContext::default()).map_err(|_| WireError::Protobuf)?;
    }
    M::decode(bytes).map_err(|_| WireError::Protobuf)
}

pub(crate) fn encode(message: &impl prost::Message) -> Bytes {
    message.encode_to_vec().into()
}

pub(crate) fn at_most(count: usize, limit: usize, what: &'static str) -> Result<(), WireError> {
    if count <= limit { Ok(()) } else { Err(WireError::Limit(what)) }
}

pub(crate) fn required<T>(field: Option<T>, name: &'static str) -> Result<T, WireError> {
    field.ok_or(WireError::Field(name))
}

pub(crate) fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

pub(crate) fn hash(bytes: &[u8]) -> Result<B256, WireError> {
    B256::try_from(bytes).map_err(|_| WireError::Field("hash"))
}

pub(crate) fn hashes(bytes: &[u8]) -> Result<Vec<B256>, WireError> {
    bytes.chunks(32).map(hash).collect()
}

pub(crate) fn joined(hashes: &[B256]) -> Bytes {
    hashes.iter().flat_map(|hash| hash.0).collect()
}

pub(crate) fn address(bytes: &[u8]) -> Result<Address, WireError> {
    Address::try_from(bytes).map_err(|_| WireError::Field("address"))
}

pub(crate) fn number(bytes: &[u8]) -> Result<U256, WireError> {
    required(U256::try_from_be_slice(bytes).filter(|_| bytes.len() <= 32), "number")
}

pub(crate) fn amount(bytes: &[u8]) -> Result<u128, WireError> {
    required(number(bytes)?.try_into().ok().filter(|_| bytes.len() <= 16), "amount")
}

pub(crate) fn wei(amount: u128) -> Bytes {
    U256::from(amount).to_be_bytes_trimmed_vec().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_counted_before_they_are_decoded() {
        let message = encode(&pb::Targets { targets: vec![pb::Target::default(); 5] });
        assert_eq!(decode::<pb::Targets>(message.clone(), 100, 5).unwrap().targets.len(), 5);
        assert_eq!(decode::<pb::Targets>(message.clone(), 100, 4), Err(WireError::Limit("fields")));
        assert_eq!(decode::<pb::Targets>(message, 9, 5), Err(WireError::Limit("bytes")));
    }

    #[test]
    fn amounts_are_short_and_bounded() {
        assert!(wei(0).is_empty());
        assert_eq!(amount(&wei(u128::MAX)), Ok(u128::MAX));
        assert_eq!(amount(&[0; 17]), Err(WireError::Field("amount")));
    }
}
