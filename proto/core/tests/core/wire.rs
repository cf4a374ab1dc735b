//! Messages cross the wire unchanged, cheaply, and only within their limits.

use alloy_primitives::{B256, U256};
use bytes::Bytes;
use parp_core::internals::WireError;
use parp_core::internals::advert::{Advert, Offer, OldestBlocks, Service};
use parp_core::internals::call::{Call, Execution, Target};
use parp_core::internals::channel::{Consent, MAX_BUDGET};
use parp_core::internals::digest::Deployment;
use parp_core::internals::free::{Draft, FreeReply, FreeRequest};
use parp_core::internals::history::HistoryRoot;
use parp_core::internals::limits::{
    MAX_ADDRESSES, MAX_CALLS, MAX_HEADERS, MAX_NODES, MAX_RESPONSE_BYTES, MAX_TARGET_SLOTS, MAX_TARGETS,
};
use parp_core::internals::prices::Prices;
use parp_core::internals::quorum::Attestation;
use parp_core::internals::refusal::{Reason, Refusal, Standing};
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::Node;

use crate::fixture::{Block, CAST, CONTRACT, NOBODY, SLOT, claim, exchange, header, on_terms, request};

pub(crate) fn offer() -> Offer {
    Offer {
        addresses: vec!["here".into(), "there".into()],
        prices: Prices::at_level(3),
        proof_window: 128,
        last_fork: parp_core::internals::schedule::AnnouncedFork::new("heze", 77),
        service: Service {
            last_call_kind: 99,
            log_window: 7,
            oldest: OldestBlocks { body: Some(0), receipts: None, indexed: Some(5) },
        },
        sequence: 4,
        expiry: 5,
    }
}

pub(crate) fn execution() -> Execution {
    Execution {
        from: NOBODY,
        to: Some(CONTRACT),
        value: U256::MAX,
        input: "input".into(),
        gas: 9,
        known_code: vec![SLOT],
        overrides: "{}".into(),
        page: 3,
        plan: "plan".into(),
    }
}

pub(crate) fn standing() -> Box<Standing> {
    Standing { served: 5, voucher: *request(7, SLOT, vec![Call::Ommers]).voucher() }.into()
}

/// Each free request, with a reply that goes with it.
pub(crate) fn free_pairs() -> Vec<(FreeRequest, FreeReply)> {
    let block = Block::new();
    let parties = CAST.parties;
    let signature = CAST.node.sign(SLOT);
    let child = header(alloy_consensus::Header { parent_hash: block.header.hash(), number: 1, ..Default::default() });
    let consent = Box::new(Consent::sign(&CAST.deployment, &CAST.node, &parties, MAX_BUDGET, Prices::at_level(2), 99));
    let targets = vec![
        Target { account: CONTRACT, slots: vec![SLOT, B256::ZERO] },
        Target { account: NOBODY, slots: Vec::new() },
    ];
    let mut beacon = crate::beacon::Stage::new();
    vec![
        (
            FreeRequest::Hello,
            FreeReply::Greeting { attestations: vec!["a".into()], adverts: vec!["b".into(), "c".into()] },
        ),
        (FreeRequest::Headers(child.hash(), 3), FreeReply::Headers(vec![child, block.header.clone()])),
        (FreeRequest::Proofs(SLOT, targets), FreeReply::Nodes(block.claim(&Call::Account(CONTRACT)).proof)),
        (FreeRequest::Handshake(parties, 10), FreeReply::Consent(consent.clone())),
        (FreeRequest::Adopt(parties, signature), FreeReply::Adoption(consent.clone(), Some(standing()))),
        (FreeRequest::Adopt(parties, signature), FreeReply::Adoption(consent.clone(), None)),
        (FreeRequest::Bind(parties, consent), FreeReply::Done),
        (FreeRequest::Close(parties, signature), FreeReply::Release(Some(standing()), signature)),
        (FreeRequest::Close(parties, signature), FreeReply::Release(None, signature)),
        (
            FreeRequest::Quote(Draft { from: NOBODY, to: CONTRACT, value: 1, input: "input".into() }),
            FreeReply::Fees { gas: 0, tip: 0 },
        ),
        (FreeRequest::Relay("transaction".into()), FreeReply::Done),
        (FreeRequest::Report("report".into()), FreeReply::Done),
        (FreeRequest::Committee(0), FreeReply::Update(beacon.update(100, Some(64), 512).into())),
        (FreeRequest::Bootstrap(SLOT), FreeReply::Bootstrap(beacon.bootstrap.into())),
    ]
}

#[test]
fn paid_messages_of_every_kind_round_trip() {
    let root = HistoryRoot { blocks: 9, root: SLOT };
    let past = request(1, SLOT, vec![Call::Ancestor { number: 5, hops: 16 }, Call::Historic { number: 4, root }]);
    assert_eq!(Request::decode(past.encode()), Ok(past));
    for hops in [0, 17] {
        let request = request(1, SLOT, vec![Call::Ancestor { number: 5, hops }]);
        assert_eq!(Request::decode(request.encode()), Err(WireError::Field("hops")));
    }

    let exchange = Block::new().honest([Block::calls(), Block::later_calls()].concat());
    let request = Request::decode(exchange.request.encode()).unwrap();
    assert_eq!(request, exchange.request);
    assert!(request.voucher().is_signed_by(&CAST.deployment, CAST.session.address()));
    assert!(!request.voucher().is_signed_by(&CAST.deployment, CAST.wallet.address()));
    assert_eq!(Response::decode(exchange.response.encode().unwrap(), CAST.parties.id()), Ok(Ok(exchange.response)));

    let refusal = Refusal { standing: Some(standing()), ..Reason::Underpaid.into() };
    assert_eq!(Response::decode(refusal.encode(), CAST.parties.id()), Ok(Err(refusal)));
    for execution in [execution(), Execution::default()] {
        assert_eq!(Execution::decode(execution.encode()), Ok(execution));
    }
}

#[test]
fn free_messages_of_every_kind_round_trip() {
    for (request, reply) in free_pairs() {
        assert_eq!(FreeRequest::decode(request.encode()), Ok(Some(request.clone())));
        assert_eq!(FreeReply::decode(reply.encode(), &request), Ok(Ok(reply)));
        let refusal = Reason::Pruned.because("too old");
        assert_eq!(FreeReply::decode(refusal.encode(), &request), Ok(Err(refusal)));
    }
}

#[test]
fn gossip_names_its_signer_only_in_its_own_deployment() {
    let elsewhere = Deployment::new(1, NOBODY);
    let advert = Advert::sign(&CAST.deployment, &CAST.node, &offer()).unwrap();
    assert_eq!((advert.node(), advert.offer()), (CAST.node.address(), &offer()));
    assert_eq!(Advert::decode(&CAST.deployment, &advert.encode()).as_ref(), Ok(&advert));
    assert_ne!(Advert::decode(&elsewhere, &advert.encode()).unwrap().node(), advert.node());

    let attestation = Attestation::sign(&CAST.deployment, &CAST.node, Block::new().header, 12);
    assert_eq!(Attestation::decode(&CAST.deployment, attestation.encode()).as_ref(), Ok(&attestation));
    assert_ne!(Attestation::decode(&elsewhere, attestation.encode()).unwrap().signer(), attestation.signer());
}

#[test]
fn a_request_adds_at_most_170_bytes_to_its_call_and_a_response_160_to_its_result() {
    let block = Block::new();
    for (call, size) in [(Call::Account(CONTRACT), 20), (Call::Storage(CONTRACT, SLOT), 52), (Call::Receipt(1), 1)] {
        let overhead = request(MAX_BUDGET, block.header.hash(), vec![call]).encode().len() - size;
        assert!(overhead <= 170, "{overhead}");
    }
    // The result is the value and its proof, here of an account as deep as mainnet has them.
    let proof: Vec<_> = (0..10).map(|byte| Node::new(vec![byte; 532])).collect();
    let deep = claim(vec![1; 104], proof);
    for claim in [block.claim(&Call::Account(CONTRACT)), block.claim(&Call::Storage(CONTRACT, SLOT)), deep] {
        let result = claim.value.len() + claim.proof.iter().map(|node| node.rlp().len()).sum::<usize>();
        let exchange = on_terms(exchange(&block.header, vec![Call::Account(CONTRACT)], vec![claim]), MAX_BUDGET, SLOT);
        let overhead = exchange.response.encode().unwrap().len() - result;
        assert!(overhead <= 160, "{overhead}");
    }
}

#[test]
fn a_node_that_proofs_share_is_sent_once() {
    let block = Block::new();
    let encoded = block.honest(Block::calls()).response.encode().unwrap();
    let root = block.claim(&Call::Account(CONTRACT)).proof.remove(0);
    assert_eq!(encoded.windows(root.rlp().len()).filter(|window| window == root.rlp()).count(), 1);
}

#[test]
fn each_limit_is_reached_and_not_passed() {
    let calls = |count| Request::decode(request(1, SLOT, vec![Call::Ommers; count]).encode()).map(drop);
    assert_eq!(
        [0, MAX_CALLS, MAX_CALLS + 1].map(calls),
        [Err(WireError::Field("calls")), Ok(()), Err(WireError::Limit("calls"))]
    );

    let proofs = |accounts, slots| {
        let targets = vec![Target { account: CONTRACT, slots: vec![SLOT; slots] }; accounts];
        FreeRequest::decode(FreeRequest::Proofs(SLOT, targets).encode()).map(drop)
    };
    assert_eq!(proofs(MAX_TARGETS, MAX_TARGET_SLOTS / MAX_TARGETS), Ok(()));
    assert_eq!(proofs(MAX_TARGETS + 1, 0), Err(WireError::Limit("fields")));
    assert_eq!(proofs(1, MAX_TARGET_SLOTS + 1), Err(WireError::Limit("slots")));
    assert_eq!(
        FreeRequest::decode(FreeRequest::Headers(SLOT, u32::MAX).encode()),
        Ok(Some(FreeRequest::Headers(SLOT, MAX_HEADERS)))
    );

    let advert = |count| {
        Advert::sign(&CAST.deployment, &CAST.node, &Offer { addresses: vec!["a".into(); count], ..offer() }).map(drop)
    };
    assert_eq!([MAX_ADDRESSES, MAX_ADDRESSES + 1].map(advert), [Ok(()), Err(WireError::Limit("addresses"))]);

    let mut response = Block::new().honest(vec![Call::Ommers]).response;
    response.claims = vec![claim("", (0..MAX_NODES).map(|number| Node::new(number.to_string())).collect())];
    let encoded = response.encode().unwrap();
    assert!(Response::decode(encoded.clone(), SLOT) == Ok(Ok(response.clone())));
    // Field 4: one more claim, which refers to node 0.
    let one_more = [&encoded[..], &[0x22, 3, 0x12, 1, 0]].concat();
    assert_eq!(Response::decode(one_more.into(), SLOT).map(drop), Err(WireError::Limit("nodes")));
    response.claims = vec![Claim::of_value(vec![0; MAX_RESPONSE_BYTES])];
    assert_eq!(response.encode(), Err(WireError::Limit("bytes")));
}

#[test]
fn headers_must_start_at_the_hash_asked_for_and_form_a_chain() {
    let (request, FreeReply::Headers(chain)) = free_pairs().remove(1) else { panic!() };
    for headers in [vec![], chain[1..].to_vec(), vec![chain[0].clone(); 2]] {
        assert_eq!(
            FreeReply::decode(FreeReply::Headers(headers).encode(), &request),
            Err(WireError::Field("chain of headers"))
        );
    }
}

#[test]
fn what_a_later_version_adds_is_tolerated() {
    // Field 15, a number.
    let addition: &[u8] = &[0x78, 1];
    let request = request(1, SLOT, vec![Call::Ommers]);
    assert_eq!(Request::decode([&request.encode(), addition].concat().into()), Ok(request));
    assert_eq!(FreeRequest::decode(Bytes::from_static(addition)), Ok(None));
}
