//! Each verdict, for its own reason.

use alloy_primitives::{Address, B256, U256};
use bytes::Bytes;
use parp_contracts::Version;
use parp_core::internals::call::{Call, Location, Target};
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::{Accusation, Evidence, Exchange, Offence};
use parp_core::internals::limits::MAX_EVIDENCE_PROOF_BYTES;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::Node;
use parp_core::internals::verdict::{Answer, Invalid, Verdict, Verified, check, judge, truths_wanted};

use crate::fixture::{AMOUNT, Block, CAST, CHAIN_ID, CODE, CONTRACT, NOBODY, SLOT, claim, exchange, on_terms, request};

#[derive(Debug, PartialEq)]
enum Outcome {
    Valid,
    Invalid(Invalid),
    Fraud(Offence),
    Undecided(Call),
}

fn outcome(exchange: &Exchange, truths: &[Verified]) -> Outcome {
    match judge(&CAST.deployment, exchange, truths) {
        Verdict::Valid(_) => Outcome::Valid,
        Verdict::Invalid(why) => Outcome::Invalid(why),
        Verdict::Fraud(evidence) => Outcome::Fraud(evidence.offence()),
        Verdict::Undecided(call) => Outcome::Undecided(call),
    }
}

fn after(call: Call, change: impl FnOnce(&mut Claim)) -> Outcome {
    let block = Block::new();
    let mut claim = block.claim(&call);
    change(&mut claim);
    outcome(&exchange(&block.header, vec![call], vec![claim]), &block.truths())
}

#[test]
fn honest_claims_of_every_kind_give_their_answers() {
    let block = Block::new();
    let Verdict::Valid(verified) = judge(&CAST.deployment, &block.honest(Block::calls()), &[]) else { panic!() };
    assert!(verified.iter().map(Verified::call).eq(&Block::calls()));
    assert!(verified.iter().all(|answer| answer.block_hash() == block.header.hash()));

    let account = Some(block.contract);
    let proof = |call| block.claim(&call).proof;
    let storage = |slot, value| {
        let proof = proof(Call::Storage(CONTRACT, slot)).split_off(proof(Call::Account(CONTRACT)).len());
        Answer::Storage { account, value: U256::from(value), proof }
    };
    let checked = |call| check(&block.header, &call, &block.claim(&call)).unwrap();
    let expected = [
        Answer::Account { account, proof: proof(Call::Account(CONTRACT)) },
        Answer::Account { account: None, proof: proof(Call::Account(NOBODY)) },
        storage(SLOT, 42),
        storage(B256::ZERO, 0),
        Answer::Storage { account: None, value: U256::ZERO, proof: Vec::new() },
        Answer::Code { account, code: CODE.into() },
        Answer::Code { account: None, code: Bytes::new() },
        Answer::Item(Some(vec![1; 40].into())),
        Answer::Item(None),
        Answer::Item(Some(vec![4; 40].into())),
        Answer::Item(None),
        Answer::List(block.list(&Call::Transactions)),
        Answer::List(block.list(&Call::Receipts)),
        Answer::List(block.list(&Call::Withdrawals)),
        Answer::Ommers(vec![0xc0].into()),
        Answer::Touched(
            [Call::Account(CONTRACT), Call::Code(CONTRACT), Call::Storage(CONTRACT, SLOT)].map(checked).into(),
        ),
        Answer::Located(Some(Location { number: 3, index: 4 })),
        Answer::Sent(Ok(())),
    ];
    assert_eq!(verified.iter().map(|answer| answer.answer().clone()).collect::<Vec<_>>(), expected);
}

#[test]
fn a_response_that_the_node_did_not_sign_for_this_request_is_invalid() {
    let block = Block::new();
    let lie = exchange(&block.header, vec![Call::Account(CONTRACT)], vec![Claim::default()]);
    assert_eq!(outcome(&lie, &[]), Outcome::Fraud(Offence::Proof));
    let signed = |deployment: &Deployment, key| {
        Response::sign(deployment, key, &lie.request, AMOUNT, lie.header.hash(), lie.response.claims.clone())
    };
    let changes: [&dyn Fn(&mut Exchange); 9] = [
        &|it| it.response = signed(&CAST.deployment, &CAST.wallet),
        &|it| it.response = signed(&Deployment::new(CHAIN_ID + 1, CAST.deployment.fraud_proofs()), &CAST.node),
        &|it| it.response = signed(&Deployment::new(CHAIN_ID, Address::ZERO), &CAST.node),
        &|it| it.request = request(AMOUNT, it.header.hash(), vec![Call::Account(NOBODY)]),
        &|it| it.request = request(AMOUNT + 1, it.header.hash(), vec![Call::Account(CONTRACT)]),
        &|it| it.parties.salt += 1,
        &|it| it.header = Block::with_items(Vec::new()).header,
        &|it| it.response.amount += 1,
        &|it| it.response.claims[0].value = "changed on the way".into(),
    ];
    for (number, change) in changes.iter().enumerate() {
        let mut changed = lie.clone();
        change(&mut changed);
        assert_eq!(outcome(&changed, &[]), Outcome::Invalid(Invalid::Signature), "change {number}");
    }
}

#[test]
fn other_terms_are_fraud() {
    let honest = Block::new().honest(vec![Call::Account(CONTRACT)]);
    let terms = |amount, block_hash| outcome(&on_terms(honest.clone(), amount, block_hash), &[]);
    assert_eq!(terms(AMOUNT, honest.header.hash()), Outcome::Valid);
    assert_eq!(terms(AMOUNT + 1, honest.header.hash()), Outcome::Fraud(Offence::Amount));
    assert_eq!(terms(AMOUNT, honest.header.parent_hash), Outcome::Fraud(Offence::Block));
}

#[test]
fn a_false_value_a_false_absence_and_a_broken_proof_are_fraud() {
    for call in [
        Call::Account(CONTRACT),
        Call::Storage(CONTRACT, SLOT),
        Call::Code(CONTRACT),
        Call::Transaction(0),
        Call::Receipt(1),
    ] {
        assert_eq!(after(call.clone(), |claim| claim.value = "false".into()), Outcome::Fraud(Offence::Value));
        assert_eq!(after(call.clone(), |claim| claim.value.clear()), Outcome::Fraud(Offence::Value));
        assert_eq!(after(call, |claim| drop(claim.proof.pop())), Outcome::Fraud(Offence::Proof));
    }
}

#[test]
fn a_false_list_is_undecided_until_the_true_one_of_that_block_is_there() {
    let block = Block::new();
    let lie = exchange(&block.header, vec![Call::Receipts], vec![block.claim(&Call::Transactions)]);
    for truths in [&[][..], &block.truths()[..1], &Block::with_items(Vec::new()).truths()] {
        assert_eq!(outcome(&lie, truths), Outcome::Undecided(Call::Receipts));
    }
    assert_eq!(outcome(&lie, &block.truths()), Outcome::Fraud(Offence::List));
    assert_eq!(after(Call::Transactions, |claim| claim.items.push(Bytes::new())), Outcome::Fraud(Offence::List));
}

#[test]
fn from_version_2_on_a_padded_lie_is_convicted_by_the_true_proof() {
    let block = Block::new();
    let calls = vec![Call::Account(NOBODY), Call::Storage(CONTRACT, SLOT)];
    // The first claim's value is true, and is there to draw the accuser off.
    let padded = |bytes: usize| {
        let padding = vec![Node::new(vec![1; bytes])];
        exchange(&block.header, calls.clone(), vec![claim("", padding.clone()), claim("false", padding)])
    };
    let [modest, dear, huge] = [100, MAX_EVIDENCE_PROOF_BYTES, MAX_EVIDENCE_PROOF_BYTES + 1].map(padded);
    assert_eq!([&modest, &dear, &huge].map(|lie| truths_wanted(&CAST.deployment, lie).len()), [0, 2, 2]);
    assert_eq!(outcome(&dear, &[]), Outcome::Fraud(Offence::Proof));
    assert_eq!(outcome(&huge, &[]), Outcome::Undecided(Call::Account(NOBODY)));
    for lie in [&dear, &huge] {
        let Verdict::Fraud(evidence) = judge(&CAST.deployment, lie, &block.truths()) else { panic!() };
        assert!(evidence.offence() == Offence::Value && evidence.encode().len() < 4_000);
    }

    let first = CAST.deployment.clone().with_version(Version::V1);
    assert!(matches!(judge(&first, &huge, &block.truths()), Verdict::Invalid(Invalid::TooLarge)));
    assert_eq!(truths_wanted(&first, &huge), []);
}

#[test]
fn what_the_contract_cannot_check_is_invalid() {
    let hint = || Call::Touched(Bytes::new());
    let unproven = Target::encode_list(&[Target { account: Address::repeat_byte(2), slots: Vec::new() }]);
    for outcome in [
        after(Call::Withdrawals, |claim| claim.items.clear()),
        after(Call::Ommers, |claim| claim.value.clear()),
        after(Call::Locate(B256::ZERO), |claim| claim.value.truncate(5)),
        after(hint(), |claim| drop(claim.proof.pop())),
        after(hint(), |claim| claim.value = unproven),
    ] {
        assert_eq!(outcome, Outcome::Invalid(Invalid::Uncheckable));
    }
    let padding = Node::new(vec![0; MAX_EVIDENCE_PROOF_BYTES]);
    assert_eq!(after(Call::Account(CONTRACT), |claim| claim.proof.push(padding)), Outcome::Invalid(Invalid::TooLarge));
}

#[test]
fn false_code_in_a_hint_is_left_out() {
    let block = Block::new();
    let call = Call::Touched(Bytes::new());
    let hint = Claim { items: vec!["false code".into()], ..block.claim(&call) };
    let Answer::Touched(answers) = check(&block.header, &call, &hint).unwrap().answer().clone() else { panic!() };
    assert!(answers.iter().map(Verified::call).eq(&[Call::Account(CONTRACT), Call::Storage(CONTRACT, SLOT)]));
}

#[test]
fn one_provable_lie_convicts_whatever_else_is_wrong() {
    let block = Block::new();
    let calls = vec![Call::Ommers, Call::Receipts, Call::Code(CONTRACT), Call::Account(NOBODY)];
    let with = |claims| outcome(&exchange(&block.header, calls.clone(), claims), &[]);
    let honest = block.honest(calls.clone()).response.claims;
    assert_eq!(with(honest[..3].to_vec()), Outcome::Invalid(Invalid::ClaimCount));
    assert_eq!(with([&honest[..], &honest[..1]].concat()), Outcome::Invalid(Invalid::ClaimCount));
    let lie = claim("false", honest[2].proof.clone());
    assert_eq!(with(vec![Claim::default(), Claim::default(), lie]), Outcome::Fraud(Offence::Value));
}

#[test]
fn a_witness_reads_who_is_accused_only_from_a_signed_response() {
    let block = Block::new();
    for (call, nodes, amount) in [
        (Call::Ommers, 0, 1),
        (Call::Account(CONTRACT), 0, AMOUNT),
        (Call::Account(CONTRACT), 131, AMOUNT),
        (Call::Receipts, 0, AMOUNT),
    ] {
        let lie = exchange(&block.header, vec![call], vec![claim("", vec![Node::new(vec![1]); nodes])]);
        let lie = on_terms(lie, amount, block.header.hash());
        let Verdict::Fraud(evidence) = judge(&CAST.deployment, &lie, &block.truths()) else { panic!() };
        let report = evidence.report(&CAST.deployment, &CAST.session, NOBODY);
        let expected = Accusation { accused: CAST.node.address(), witness: NOBODY, input: report.clone() };
        assert_eq!(Accusation::read(&CAST.deployment, &report), Some(expected));
        assert_eq!(Accusation::read(&Deployment::new(CHAIN_ID, Address::ZERO), &report), None);
        assert_eq!(Accusation::read(&CAST.deployment, &[&[0; 4], &report[4..]].concat()), None);
        assert_eq!(Accusation::read(&CAST.deployment, &[&report[..], &[0; 32]].concat()), None);

        let stored = Evidence::decode(&evidence.encode()).unwrap();
        assert_eq!(stored.offence(), evidence.offence());
        assert_eq!(stored.report(&CAST.deployment, &CAST.session, NOBODY), report);
    }
}
