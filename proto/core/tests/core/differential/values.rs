//! True claims, and every way to spoil one, against headers whose tries are sound.

use alloy_primitives::B256;
use bytes::Bytes;
use parp_contracts::Version;
use parp_core::internals::call::Call;
use parp_core::internals::limits::{MAX_CALLS, MAX_EVIDENCE_PROOF_BYTES, MAX_EVIDENCE_PROOF_NODES, MAX_HEADER_BYTES};
use parp_core::internals::response::Claim;
use parp_core::internals::trie::Node;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::Court;
use crate::fixture::{AMOUNT, Block, CONTRACT, claim, exchange, header, mutate, on_terms, random_bytes, seeded};
use crate::vectors::{self, Recorded};

pub(super) fn spoil(rng: &mut StdRng, mut claim: Claim) -> Claim {
    let at = rng.random_range(0..claim.proof.len().max(1));
    match rng.random_range(0..8) {
        0 => claim.value = Bytes::new(),
        1 => claim.items.push(random_bytes(rng, 0..3).into()),
        2 => claim.proof.push(Node::new(random_bytes(rng, 0..3))),
        3 if !claim.proof.is_empty() => claim.proof[at] = Node::new(mutate(rng, claim.proof[at].rlp())),
        4 if !claim.proof.is_empty() => drop(claim.proof.remove(at)),
        5 if !claim.proof.is_empty() => claim.proof.insert(at, claim.proof[at].clone()),
        _ => claim.value = mutate(rng, &claim.value).into(),
    }
    claim
}

#[test]
fn mainnet_proofs_under_every_truncation_and_random_mutations() {
    let Some(all) = vectors::everything() else { return };
    let mut court = Court::new();
    let rng = &mut seeded(10);
    for Recorded { header, call, claim: truth } in &all {
        assert!(["Present", "Absent"].contains(&&*court.hear_claim(header, call, truth.clone())));
        // Absence is the claim that a proof cut short could pass for.
        for end in 0..truth.proof.len() {
            assert_eq!(court.hear_claim(header, call, claim("", truth.proof[..end].to_vec())), "Proof");
        }
        for _ in 0..2 {
            court.hear_claim(header, call, spoil(rng, truth.clone()));
        }
        if let Call::Account(address) = call {
            court.hear_claim(header, &Call::Code(*address), claim("", truth.proof.clone()));
        }
    }
    court.saw(&[("Present", 46), ("Absent", 8), ("Proof", 500), ("Value", 30)]);
}

#[test]
fn every_kind_of_call_under_every_truncation_and_random_mutations() {
    Version::ALL.iter().copied().map(Court::of).for_each(hear_every_kind);
}

fn hear_every_kind(mut court: Court) {
    let rng = &mut seeded(11);
    let block = Block::new();
    let truths = block.truths();
    for call in Block::calls() {
        let truth = block.claim(&call);
        let cut = (0..=truth.proof.len()).map(|end| Claim { proof: truth.proof[..end].to_vec(), ..truth.clone() });
        let others = Block::calls().into_iter().step_by(3).map(|other| block.claim(&other));
        for claim in cut.chain(others).chain((0..6).map(|_| spoil(rng, truth.clone()))) {
            court.hear(&exchange(&block.header, vec![call.clone()], vec![claim]), &truths);
        }
    }
    court.saw(&[("Present", 20), ("Absent", 5), ("Proof", 50), ("Value", 15), ("List", 8), ("Uncheckable", 20)]);
}

#[test]
fn a_padded_claim_slashes_by_a_true_proof_exactly_when_its_value_is_false() {
    let mut court = Court::new();
    let rng = &mut seeded(13);
    let block = Block::new();
    let truths = block.truths();
    let mut proofs = Vec::from_iter(Block::calls().iter().map(|call| block.claim(call).proof));
    proofs.extend(Block::calls().iter().map(|call| spoil(rng, block.claim(call)).proof));
    for call in Block::calls() {
        let truth = block.claim(&call);
        let padding = vec![Node::new(vec![1]); MAX_EVIDENCE_PROOF_NODES + 1];
        let values = [truth.value.clone(), Bytes::new(), mutate(rng, &truth.value).into()];
        let padded = values.map(|value| Claim { value, proof: padding.clone(), ..truth.clone() });
        for claim in padded.into_iter().chain([truth]) {
            court.hear_with_proofs(&exchange(&block.header, vec![call.clone()], vec![claim]), &truths, &proofs);
        }
    }
    court.saw(&[("Value", 16), ("TooLarge", 17), ("Present", 10), ("Absent", 6)]);
}

#[test]
fn batches_with_other_terms_other_counts_and_other_signatures() {
    let mut court = Court::new();
    let rng = &mut seeded(12);
    let block = Block::new();
    let truths = block.truths();
    let all = Block::calls();
    for round in 0..280 {
        let calls: Vec<Call> = (0..rng.random_range(1..8)).map(|_| all.choose(rng).unwrap().clone()).collect();
        let (mut claims, at): (Vec<_>, _) =
            (calls.iter().map(|call| block.claim(call)).collect(), rng.random_range(0..calls.len()));
        match round % 7 {
            0 => claims.truncate(at),
            1 => claims.insert(at, Claim::default()),
            2 | 3 => claims[at] = spoil(rng, claims[at].clone()),
            _ => {}
        }
        let mut exchange = exchange(&block.header, calls, claims);
        match round % 7 {
            4 => exchange = on_terms(exchange, *[0, AMOUNT - 1, u128::MAX].choose(rng).unwrap(), block.header.hash()),
            5 => exchange = on_terms(exchange, AMOUNT, B256::ZERO),
            6 => exchange.response.amount += 1,
            _ => {}
        }
        court.hear(&exchange, &truths);
    }
    court.saw(&[("Amount", 40), ("Block", 40), ("Signature", 40), ("ClaimCount", 30), ("Proof", 30), ("Value", 5)]);
}

#[test]
fn the_limits_of_evidence_are_the_same_and_the_largest_fits_a_transaction() {
    try_the_limits(Court::of(Version::V1), "TooLarge");
    try_the_limits(Court::of(Version::V2), "Undecided");
}

fn try_the_limits(mut court: Court, beyond: &str) {
    let header = header(alloy_consensus::Header {
        extra_data: vec![1; MAX_HEADER_BYTES - 510].into(),
        state_root: B256::ZERO,
        ..Default::default()
    });
    assert!(header.raw().len() > MAX_HEADER_BYTES - 32);
    for (nodes, bytes, verdict) in [
        (1, MAX_EVIDENCE_PROOF_BYTES, "Proof"),
        (1, MAX_EVIDENCE_PROOF_BYTES + 1, beyond),
        (MAX_EVIDENCE_PROOF_NODES, MAX_EVIDENCE_PROOF_BYTES, "Proof"),
        (MAX_EVIDENCE_PROOF_NODES + 1, 200, beyond),
    ] {
        // Nodes of one byte take the most padding.
        let mut proof = vec![Node::new(vec![1]); nodes - 1];
        proof.push(Node::new(vec![1; bytes - proof.len()]));
        let mut calls = vec![Call::Send(Bytes::new()); MAX_CALLS];
        let mut claims = vec![Claim::default(); MAX_CALLS];
        (calls[0], claims[0]) = (Call::Account(CONTRACT), claim("", proof));
        // Without a conviction every claim is tried, which a short batch shows as well.
        let size = if verdict == "Proof" { MAX_CALLS } else { 2 };
        assert_eq!(court.hear(&exchange(&header, calls[..size].to_vec(), claims[..size].to_vec()), &[]), verdict);
    }
}
