//! Claims that name their own block and call.

use parp_contracts::Version;
use parp_core::internals::WireError;
use parp_core::internals::call::Call;
use parp_core::internals::evidence::{Accusation, Evidence, Exchange, Offence};
use parp_core::internals::response::{Claim, Response, Subclaim};
use parp_core::internals::trie::Node;
use parp_core::internals::verdict::{Invalid, Verdict, judge, truths_wanted};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::Court;
use super::values::spoil;
use crate::fixture::{Block, CAST, CONTRACT, NOBODY, SLOT, exchange, seeded};

/// A block other than the one that requests pin.
fn elsewhere() -> Block {
    Block::with_items((1..=7).map(|byte| vec![byte; 50].into()).collect())
}

/// A search that is answered with these subclaims, after a true claim.
fn found(subclaims: Vec<Subclaim>) -> Exchange {
    let pinned = Block::new();
    let calls = vec![Call::Account(CONTRACT), Call::Find(Default::default())];
    let claims = vec![pinned.claim(&calls[0]), Claim { subclaims, ..Claim::default() }];
    exchange(&pinned.header, calls, claims)
}

#[test]
fn a_false_subclaim_slashes_and_a_true_one_never_does() {
    let mut court = Court::new();
    let rng = &mut seeded(40);
    let block = elsewhere();
    let calls = &Block::calls()[..13];
    let proofs = Vec::from_iter(calls.iter().step_by(2).map(|call| block.claim(call).proof));
    for call in calls.iter().cycle().take(130) {
        let mut told = block.subclaim(call.clone());
        match rng.random_range(0..4) {
            0 => {}
            1 if !told.claim.items.is_empty() => told.claim.items.swap(0, 1),
            _ => told.claim = spoil(rng, told.claim),
        }
        let truth = block.claim(call);
        let is_false =
            if truth.items.is_empty() { told.claim.value != truth.value } else { told.claim.items != truth.items };
        let subclaims = vec![block.subclaim(calls.choose(rng).unwrap().clone()), told];
        let proofs = [&proofs[..], &[truth.proof]].concat();
        let verdict = court.hear_with_proofs(&found(subclaims), &block.truths(), &proofs);
        assert_eq!(["Value", "List"].contains(&&*verdict), is_false, "{verdict} for {call:?}");
    }
    court.saw(&[("Present", 25), ("Value", 10), ("List", 2), ("Uncheckable", 10)]);
}

#[test]
fn the_truth_is_bought_at_the_subclaims_own_block_and_the_evidence_is_stored_and_read_back() {
    let block = elsewhere();
    for (call, offence) in [(Call::Storage(CONTRACT, SLOT), Offence::Value), (Call::Receipts, Offence::List)] {
        let claim = Claim { value: "false".into(), ..Claim::of_list(vec!["false".into()]) };
        let lie = found(vec![Subclaim { claim, ..block.subclaim(call.clone()) }]);
        assert_eq!(truths_wanted(&CAST.deployment, &lie), [(block.header.clone(), call.clone())]);
        assert!(matches!(judge(&CAST.deployment, &lie, &Block::new().truths()), Verdict::Undecided(_)));
        let Verdict::Fraud(evidence) = judge(&CAST.deployment, &lie, &block.truths()) else { panic!() };
        let stored = Evidence::decode(&evidence.encode()).unwrap();
        assert_eq!((stored.offence(), Court::new().slash(&stored)), (offence, Ok(())));
        let report = stored.report(&CAST.deployment, &CAST.session, NOBODY);
        assert_eq!(Accusation::read(&CAST.deployment, &report).unwrap().input, report);

        let first = CAST.deployment.clone().with_version(Version::V1);
        assert!(matches!(judge(&first, &lie, &block.truths()), Verdict::Invalid(Invalid::Uncheckable)));
        assert!(truths_wanted(&first, &lie).is_empty());
    }
}

#[test]
fn a_subclaim_is_not_judged_at_the_pinned_block_nor_as_the_answer_to_a_call() {
    let mut court = Court::new();
    let honest = found(vec![elsewhere().subclaim(Call::Transaction(1))]);
    assert_eq!(court.slash(&Evidence::of_proof(&honest, Offence::Proof, 2)), Err("CallNotInRequest"));
    let mut moved = honest.clone();
    moved.response.claims[1].subclaims[0].header = honest.header.clone();
    let proof = Block::new().claim(&Call::Transaction(1)).proof;
    assert_eq!(court.slash(&Evidence::of_value(&moved, 2, &proof)), Err("NotSignedByNode"));
}

#[test]
fn subclaims_are_of_refutable_kinds_and_their_proofs_are_bounded() {
    let block = elsewhere();
    let unrefutable = found(vec![block.subclaim(Call::Ommers)]).response.encode().unwrap();
    assert_eq!(Response::decode(unrefutable, CAST.parties.id()), Err(WireError::Field("call")));

    let claim = Claim { proof: vec![Node::new(vec![0; 1 << 20])], ..Claim::default() };
    let heavy = |count| found(vec![Subclaim { claim: claim.clone(), ..block.subclaim(Call::Receipt(0)) }; count]);
    assert!(heavy(64).response.encode().is_ok());
    assert_eq!(heavy(65).response.encode(), Err(WireError::Limit("bytes of proofs")));
}
