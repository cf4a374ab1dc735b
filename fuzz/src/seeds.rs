//! Valid inputs for each target, from which the fuzzer starts.

use bytes::Bytes;
use parp_core::internals::advert::{Advert, Offer};
use parp_core::internals::beacon::Update;
use parp_core::internals::call::Call;
use parp_core::internals::prices::Prices;
use parp_core::internals::quorum::Attestation;
use parp_core::internals::refusal::Reason;
use parp_core::internals::response::Claim;
use parp_core::internals::trie::Node;
use parp_core::internals::verdict::{Verdict, judge};

use crate::fixture::{CONTRACT, FIXTURE};
use crate::targets::{CHILD, END, ESCAPE};

pub fn request() -> Vec<Bytes> {
    let mut seeds = Vec::from_iter(FIXTURE.free.iter().map(|(request, _)| request.encode()));
    for (request, _) in &FIXTURE.cases {
        seeds.push(request.encode());
        if let [Call::Touched(execution)] = request.calls() {
            seeds.push(execution.clone());
        }
        let lie = FIXTURE.exchange(request, vec![Claim::default()]);
        if let Verdict::Fraud(evidence) = judge(&FIXTURE.deployment, &lie, &FIXTURE.lists) {
            seeds.push(evidence.report(&FIXTURE.deployment, &FIXTURE.session, CONTRACT));
        }
    }
    seeds
}

pub fn response() -> Vec<Bytes> {
    let honest = FIXTURE.cases.iter().map(|(request, claim)| {
        let exchange = FIXTURE.exchange(request, vec![claim.clone()]);
        assert!(matches!(judge(&FIXTURE.deployment, &exchange, &[]), Verdict::Valid(_)), "{request:?}");
        exchange.response.encode().unwrap()
    });
    let responses = honest.chain([Reason::Pruned.because("too old").encode()]);
    (0..).zip(responses).map(|(pick, response)| [&[pick], &response[..]].concat().into()).collect()
}

pub fn reply() -> Vec<Bytes> {
    FIXTURE.free.iter().map(|(_, reply)| reply.encode()).chain([Reason::Overloaded.because("later").encode()]).collect()
}

pub fn proof() -> Vec<Bytes> {
    FIXTURE.cases.iter().filter(|(_, claim)| !claim.proof.is_empty()).map(|(_, claim)| spelt(&claim.proof)).collect()
}

pub fn header() -> Vec<Bytes> {
    let header = &FIXTURE.header;
    let newest = alloy_consensus::Header {
        blob_gas_used: Some(1),
        excess_blob_gas: Some(2),
        parent_beacon_block_root: Some(header.hash()),
        requests_hash: Some(header.hash()),
        ..(**header).clone()
    };
    let attestation = Attestation::sign(&FIXTURE.deployment, &FIXTURE.node, header.clone(), 1);
    vec![header.raw().clone(), alloy_rlp::encode(newest).into(), attestation.encode()]
}

pub fn advert() -> Vec<Bytes> {
    vec![Advert::sign(&FIXTURE.deployment, &FIXTURE.node, &offer()).unwrap().encode()]
}

pub fn beacon() -> Vec<Bytes> {
    let whole = &FIXTURE.beacon.update;
    let finality = Update { next_committee: None, ..whole.clone() };
    let head = Update { finality: None, ..finality.clone() };
    vec![FIXTURE.beacon.bootstrap.encode(), whole.encode(), finality.encode(), head.encode()]
}

pub(crate) fn offer() -> Offer {
    Offer {
        addresses: vec!["here".into(), "there".into()],
        prices: Prices::at_level(1),
        proof_window: 2,
        last_fork: parp_core::internals::schedule::AnnouncedFork::new("heze", 3),
        service: Default::default(),
        sequence: 3,
        expiry: 4,
    }
}

/// A proof as the input of its target.
fn spelt(proof: &[Node]) -> Bytes {
    let (mut input, mut child) = (Vec::new(), None::<&Node>);
    for node in proof.iter().rev() {
        let mut rest = &node.rlp()[..];
        while let Some((&byte, after)) = rest.split_first() {
            if let Some(after) = child.and_then(|child| rest.strip_prefix(child.hash().as_slice())) {
                input.push(CHILD);
                rest = after;
            } else {
                input.extend([END, CHILD, ESCAPE].contains(&byte).then_some(ESCAPE));
                input.push(byte);
                rest = after;
            }
        }
        input.push(END);
        child = Some(node);
    }
    input.into()
}
