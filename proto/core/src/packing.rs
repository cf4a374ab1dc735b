//! The short form of a response's items: receipts lose their blooms, which their logs determine, and all is deflated.

use alloy_primitives::Bloom;
use bytes::{Bytes, BytesMut};
use miniz_oxide::deflate::compress_to_vec;
use miniz_oxide::inflate::decompress_to_vec_with_limit;
use prost::encoding::{decode_varint, encode_varint};

use crate::internals::limits::{MAX_ITEMS, MAX_RESPONSE_BYTES};
use crate::internals::receipt::{self, Receipt};
use crate::internals::{WireError, wire};

/// Fewer fit a packet or two as they are.
const LEAST_BYTES: usize = 2 << 10;
/// Items that are shorter on average are hashes, which do not shrink.
const HASH_LIKE_BYTES: usize = 40;
/// More are deflated the quickest way, which is some times faster and saves a little less.
const USUAL_BYTES: usize = 1 << 20;
/// An item's two varints.
const FRAME_BYTES: usize = 8;

/// `None` if it is not worth it.
pub(crate) fn pack(items: &[Bytes]) -> Option<Bytes> {
    let bytes: usize = items.iter().map(Bytes::len).sum();
    if bytes < LEAST_BYTES || bytes < HASH_LIKE_BYTES * items.len() {
        return None;
    }
    let mut plain = Vec::with_capacity(bytes);
    for item in items {
        let (head, tail) = around_bloom(item).unwrap_or((item, &[]));
        for part in [head, tail] {
            encode_varint(part.len() as u64, &mut plain);
            plain.extend_from_slice(part);
        }
    }
    let packed = compress_to_vec(&plain, if bytes <= USUAL_BYTES { 3 } else { 1 });
    (packed.len() < bytes).then(|| packed.into())
}

/// The items, which must have `bytes` in all. Nothing beyond that is ever allocated.
pub(crate) fn unpack(packed: &[u8], bytes: usize) -> Result<Vec<Bytes>, WireError> {
    let bad = || WireError::Field("packed items");
    wire::at_most(bytes, MAX_RESPONSE_BYTES, "bytes")?;
    let plain = decompress_to_vec_with_limit(packed, bytes + FRAME_BYTES * MAX_ITEMS).map_err(|_| bad())?;
    let mut rest = &plain[..];
    let mut room = BytesMut::with_capacity(bytes);
    let mut left = bytes;
    let mut items = Vec::new();
    while !rest.is_empty() {
        wire::at_most(items.len() + 1, MAX_ITEMS, "items")?;
        let head = next_part(&mut rest).ok_or_else(bad)?;
        let tail = next_part(&mut rest).ok_or_else(bad)?;
        let bloom = (!tail.is_empty()).then(|| receipt::bloom(tail)).transpose().map_err(|_| bad())?;
        for part in [head, bloom.as_ref().map_or(&[], |bloom| bloom.as_slice()), tail] {
            left = left.checked_sub(part.len()).ok_or_else(bad)?;
            room.extend_from_slice(part);
        }
        items.push(room.split().freeze());
    }
    if left == 0 { Ok(items) } else { Err(bad()) }
}

/// What comes before and after the bloom, if the item is a receipt whose logs give that bloom.
fn around_bloom(item: &[u8]) -> Option<(&[u8], &[u8])> {
    let Receipt { bloom, tail, .. } = Receipt::parse(item).ok()?;
    let is_implied = receipt::bloom(tail).ok()?.as_slice() == bloom;
    is_implied.then(|| (&item[..item.len() - tail.len() - size_of::<Bloom>()], tail))
}

fn next_part<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(decode_varint(rest).ok()?).ok()?;
    rest.split_off(..length)
}

#[cfg(test)]
mod tests {
    use alloy_consensus::ReceiptEnvelope;
    use alloy_eips::Encodable2718;
    use alloy_primitives::{Address, B256, Log, keccak256};

    use super::*;

    fn receipt(seed: u8) -> Bytes {
        let topics = vec![keccak256([seed]), B256::ZERO];
        let logs =
            vec![Log::new_unchecked(Address::repeat_byte(seed), topics, [seed; 9].into()); usize::from(seed % 4)];
        let receipt = alloy_consensus::Receipt { status: true.into(), cumulative_gas_used: 21_000, logs };
        ReceiptEnvelope::Eip1559(receipt.with_bloom()).encoded_2718().into()
    }

    fn size(items: &[Bytes]) -> usize {
        items.iter().map(Bytes::len).sum()
    }

    #[test]
    fn every_item_comes_back_as_it_was() {
        let mut false_bloom = receipt(1).to_vec();
        false_bloom[100] ^= 1;
        let odd = [Bytes::new(), false_bloom.into(), receipt(2).slice(..300), "no receipt".into()];
        assert!(odd.iter().all(|item| around_bloom(item).is_none()) && around_bloom(&receipt(0)).is_some());
        let items = Vec::from_iter((0..40).map(receipt).chain(odd));
        assert_eq!(unpack(&pack(&items).unwrap(), size(&items)), Ok(items));
    }

    #[test]
    fn what_would_not_shrink_is_left_alone() {
        let noise = Bytes::from_iter((0..200u8).flat_map(|seed| keccak256([seed]).0));
        assert_eq!((pack(&[noise]), pack(&[receipt(0)])), (None, None));
    }

    #[test]
    fn nothing_unpacks_to_more_than_it_says_or_than_a_response_holds() {
        let bad = Err(WireError::Field("packed items"));
        let items = vec![receipt(0); 100];
        let packed = pack(&items).unwrap();
        assert_eq!([unpack(&packed, size(&items) - 1), unpack(&packed, size(&items) + 1)], [bad.clone(), bad.clone()]);
        assert_eq!(unpack(&packed[..packed.len() / 2], size(&items)), bad);

        let bomb = pack(&[vec![0; MAX_RESPONSE_BYTES + 1].into()]).unwrap();
        assert_eq!([unpack(&bomb, MAX_RESPONSE_BYTES + 1), unpack(&bomb, 9)], [Err(WireError::Limit("bytes")), bad]);
        let empties = compress_to_vec(&[0; 2 * MAX_ITEMS + 2], 1);
        assert_eq!(unpack(&empties, 0), Err(WireError::Limit("items")));
    }
}
