//! The way to an older block passes only if each step is proven.

use alloy_eips::eip2935::HISTORY_STORAGE_ADDRESS;
use alloy_primitives::{Address, B256, U256, keccak256};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::history::{HistoryRoot, HistoryTree};
use parp_core::internals::lookup::Account;
use parp_core::internals::response::{Claim, Subclaim};
use parp_core::internals::ring::{self, RING_BLOCKS};
use parp_core::internals::verdict::{Answer, check};

use crate::fixture::{claim, header};
use crate::tries::{self, Entries};

fn block(number: u64, parent_hash: B256) -> Header {
    header(alloy_consensus::Header { number, parent_hash, ..Default::default() })
}

/// A block in which `account` has the hash of `earlier` in that one's slot, and the subclaim that shows it.
fn remembering(number: u64, account: Address, earlier: &Header) -> Subclaim {
    let slot = B256::from(U256::from(earlier.number % RING_BLOCKS));
    let value = alloy_rlp::encode(U256::from_be_bytes(earlier.hash().0));
    let (storage_root, storage_proof) =
        tries::prove(&Entries::from([(keccak256(slot).to_vec(), value.clone())]), keccak256(slot).as_slice());
    let leaf = alloy_rlp::encode(Account { storage_root, ..Account::default() });
    let (state_root, proof) =
        tries::prove(&Entries::from([(keccak256(account).to_vec(), leaf)]), keccak256(account).as_slice());
    Subclaim {
        header: header(alloy_consensus::Header { number, state_root, ..Default::default() }),
        call: Call::Storage(account, slot),
        claim: claim(value, [proof, storage_proof].concat()),
    }
}

fn follow(pinned: &Header, number: u64, headers: &[&Header], hops: &[&Subclaim]) -> Option<Vec<u64>> {
    let items = headers.iter().map(|header| header.raw().clone()).collect();
    let claim = Claim { subclaims: hops.iter().copied().cloned().collect(), ..Claim::of_list(items) };
    let verified = check(pinned, &Call::Ancestor { number, hops: 2 }, &claim).ok()?;
    let Answer::Ancestors { lineage, .. } = verified.answer() else { panic!() };
    Some(lineage.iter().map(|header| header.number).collect())
}

#[test]
fn each_header_is_the_parent_of_the_one_before_or_in_its_ring() {
    let oldest = block(9, B256::ZERO);
    let old = block(10, oldest.hash());
    let second = remembering(8_000, HISTORY_STORAGE_ADDRESS, &old);
    let middle = &second.header;
    let first = remembering(15_000, HISTORY_STORAGE_ADDRESS, middle);
    let pinned = &first.header;
    assert_eq!(first.call, ring::hash_of(8_000));
    assert_eq!(follow(pinned, 9, &[middle, &old, &oldest], &[&first, &second]), Some(vec![8_000, 10, 9]));
    assert_eq!(follow(pinned, 9, &[middle], &[&first]), Some(vec![8_000]));

    let invented = block(10, B256::repeat_byte(1));
    let aside = remembering(8_000, HISTORY_STORAGE_ADDRESS, &invented);
    for (headers, hops) in [
        (vec![middle, &old], vec![&first]),
        (vec![&old], vec![&first, &second]),
        (vec![middle, &invented], vec![&first, &second]),
        (vec![middle, &invented], vec![&first, &aside]),
        (vec![middle, &old, &block(9, B256::repeat_byte(1))], vec![&first, &second]),
    ] {
        assert_eq!(follow(pinned, 9, &headers, &hops), None);
    }
    assert_eq!(follow(pinned, 8_001, &[middle], &[&first]), None, "past the block that was asked for");
    let anyones = remembering(8_000, Address::repeat_byte(7), &invented);
    assert_eq!(follow(&anyones.header, 9, &[&invented], &[&anyones]), None);
}

#[test]
fn a_historic_header_is_the_one_asked_for_under_the_root_asked_for() {
    let blocks = Vec::from_iter((0..5).map(|number| block(number, B256::ZERO)));
    let hashes = Vec::from_iter(blocks.iter().map(Header::hash));
    let tree = HistoryTree::default();
    let prefix = tree.prefix(5, &hashes).unwrap();
    let passes = |number, root, header: &Header, path_of| {
        let value = prefix.path(path_of, &hashes).concat().into();
        let claim = Claim { value, ..Claim::of_list(vec![header.raw().clone()]) };
        check(&blocks[4], &Call::Historic { number, root }, &claim).is_ok()
    };
    let root = prefix.root();
    assert!(passes(2, root, &blocks[2], 2));
    assert!(!passes(2, root, &blocks[3], 3) && !passes(2, root, &block(2, hashes[1]), 2));
    assert!(!passes(2, HistoryRoot { root: hashes[2], ..root }, &blocks[2], 2));
}
