//! Which block the committee's signatures make the head.

use alloy_primitives::{Address, B256};
use parp_core::header::Header;
use parp_core::internals::key::seeded_key;
use parp_core::internals::quorum::{Attestation, COMMITTEE_SIZE, Committee, Member, Tally};
use parp_core::key::Key;

use crate::fixture::{CAST, header};

/// `length` blocks after `parent`, which comes first. `fork` tells branches apart.
fn chain(parent: &Header, length: usize, fork: u64) -> Vec<Header> {
    let child = |parent: &Header| {
        let (parent_hash, number) = (parent.hash(), parent.number + 1);
        Some(header(alloy_consensus::Header { parent_hash, number, timestamp: fork, ..Default::default() }))
    };
    std::iter::successors(Some(parent.clone()), child).take(length + 1).collect()
}

fn trunk() -> Vec<Header> {
    chain(&header(Default::default()), 9, 0)
}

fn key(place: usize) -> Key {
    seeded_key(&place.to_be_bytes())
}

/// Member `n` has `stakes[n]` and signs `votes[n]` with its time. Votes beyond the stakes are outsiders'.
fn tally(stakes: &[u128], votes: &[(&Header, u64)], known: &[Header]) -> Tally {
    let members = stakes.iter().enumerate().map(|(place, &stake)| Member { node: key(place).address(), stake });
    let sign = |(place, &(head, time)): (usize, &(&Header, u64))| {
        Attestation::sign(&CAST.deployment, &key(place), head.clone(), time)
    };
    let votes: Vec<_> = votes.iter().enumerate().map(sign).collect();
    Committee::new(members.collect()).unwrap().tally(
        |node| votes.iter().find(|vote| vote.signer() == node),
        |hash| known.iter().find(|header| header.hash() == hash).cloned(),
    )
}

fn head(header: &Header, time: u64) -> Tally {
    Tally { head: Some((header.clone(), time)), wanted: Vec::new() }
}

#[test]
fn exactly_half_of_the_stake_is_no_quorum() {
    let blocks = trunk();
    let votes = [(&blocks[5], 1), (&blocks[5], 1)];
    assert_eq!(tally(&[3, 2, 5], &votes, &blocks), Tally::default());
    assert_eq!(tally(&[3, 3, 5], &votes, &blocks), head(&blocks[5], 1));
}

#[test]
fn stake_counts_and_neither_heads_nor_outsiders_do() {
    let blocks = trunk();
    let votes = [(&blocks[2], 1), (&blocks[9], 1), (&blocks[9], 1), (&blocks[9], 1), (&blocks[9], 1)];
    assert_eq!(tally(&[4, 1, 1, 1], &votes, &blocks), head(&blocks[2], 1));
}

#[test]
fn a_vote_counts_for_its_ancestors_and_a_laggard_holds_nobody_back() {
    let blocks = trunk();
    assert_eq!(tally(&[1; 3], &[(&blocks[9], 1), (&blocks[7], 1), (&blocks[1], 1)], &blocks), head(&blocks[7], 1));
}

#[test]
fn a_split_falls_back_to_the_common_ancestor_until_one_side_has_more_than_half() {
    let blocks = trunk();
    let fork = chain(&blocks[4], 6, 1);
    let known = [&blocks[..], &fork].concat();
    let votes = [(&blocks[8], 1), (&blocks[9], 1), (&fork[6], 1), (&fork[2], 1)];
    assert_eq!(tally(&[1; 4], &votes, &known), head(&blocks[4], 1));
    assert_eq!(tally(&[1, 1, 1, 2], &votes, &known), head(&fork[2], 1));
}

#[test]
fn a_missing_ancestor_is_asked_of_a_member_that_built_on_it() {
    let blocks = trunk();
    let votes = [(&blocks[9], 1), (&blocks[6], 1)];
    let unsure = tally(&[1; 3], &votes, &[&blocks[..7], &blocks[8..]].concat());
    assert_eq!((unsure.head, unsure.wanted[0]), (None, (blocks[7].hash(), key(0).address())));
    assert_eq!(tally(&[1; 3], &votes, &blocks), head(&blocks[6], 1));
}

#[test]
fn a_minority_cannot_make_an_old_head_look_fresh() {
    let blocks = trunk();
    assert_eq!(tally(&[1; 3], &[(&blocks[5], 900), (&blocks[5], 20), (&blocks[5], 10)], &blocks), head(&blocks[5], 20));
}

#[test]
fn an_invented_header_moves_nothing() {
    let blocks = trunk();
    let invented = |number, parent_hash| header(alloy_consensus::Header { number, parent_hash, ..Default::default() });
    let with = |lie: &Header, stakes| tally(stakes, &[(lie, 1), (&blocks[5], 1), (&blocks[5], 1)], &blocks);
    assert_eq!(with(&invented(u64::MAX, B256::repeat_byte(1)), &[1; 3]), head(&blocks[5], 1));
    // A header that skips a number is no descendant of its parent.
    assert_eq!(with(&invented(7, blocks[5].hash()), &[2, 1, 1]).head, None);
    assert_eq!(with(&invented(6, blocks[5].hash()), &[2, 1, 1]).head, Some((blocks[5].clone(), 1)));
}

#[test]
fn a_committee_is_small_and_has_each_node_once() {
    let member = |byte: usize| Member { node: Address::repeat_byte(byte as u8), stake: 1 };
    let sized = |size| Committee::new((0..size).map(member).collect()).is_some();
    assert_eq!([0, 1, COMMITTEE_SIZE, COMMITTEE_SIZE + 1].map(sized), [false, true, true, false]);
    assert_eq!(Committee::new(vec![member(1), member(1)]), None);
}
