//! Reads canonical RLP in place. The twin of the contracts' `Rlp.sol`.

/// How RLP begins a string of 32 bytes.
const HASH_PREFIX: u8 = alloy_rlp::EMPTY_STRING_CODE + 32;

/// The bytes are not of the shape that was expected.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed RLP")]
pub struct Malformed;

/// An item's payload.
#[derive(Clone, Copy)]
pub(crate) enum Item<'a> {
    String(&'a [u8]),
    List(&'a [u8]),
}

impl<'a> Item<'a> {
    pub(crate) fn string(self) -> Result<&'a [u8], Malformed> {
        if let Self::String(bytes) = self { Ok(bytes) } else { Err(Malformed) }
    }

    pub(crate) fn list(self) -> Result<&'a [u8], Malformed> {
        if let Self::List(items) = self { Ok(items) } else { Err(Malformed) }
    }
}

#[inline]
pub(crate) fn next_item<'a>(rlp: &mut &'a [u8]) -> Result<Item<'a>, Malformed> {
    // Nearly every item of a proof is a hash.
    if let Some(([HASH_PREFIX, hash @ ..], rest)) = rlp.split_first_chunk::<33>() {
        *rlp = rest;
        return Ok(Item::String(hash));
    }
    let header = alloy_rlp::Header::decode(rlp).map_err(|_| Malformed)?;
    let payload = rlp.split_off(..header.payload_length).ok_or(Malformed)?;
    Ok(if header.list { Item::List(payload) } else { Item::String(payload) })
}

/// The items of `rlp`, if it is one list and nothing more.
pub(crate) fn list_items(mut rlp: &[u8]) -> Result<&[u8], Malformed> {
    match next_item(&mut rlp)? {
        Item::List(items) if rlp.is_empty() => Ok(items),
        _ => Err(Malformed),
    }
}
