//! Nothing that reads a stranger's bytes panics. Each reader gets real messages, damaged.

use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::advert::Advert;
use parp_core::internals::beacon::{Bootstrap, Follower, Update};
use parp_core::internals::call::{Call, Execution};
use parp_core::internals::evidence::{Accusation, Exchange};
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::quorum::Attestation;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::verdict::{Verdict, judge};
use parp_core::network::Network;
use rand::Rng;

use crate::fixture::{Block, CAST, CONTRACT, NOBODY, exchange, mutate, random_bytes, seeded};
use crate::{network, wire};

/// Both outcomes must occur, or the damage never got past the reader's first check.
#[track_caller]
fn survives(samples: &[Bytes], rounds: usize, accepts: impl Fn(Bytes) -> bool) {
    let rng = &mut seeded(4);
    let mut accepted = 0;
    for round in 0..rounds {
        let sample = samples[round % samples.len()].to_vec();
        let bytes = match rng.random_range(0..10) {
            0 => random_bytes(rng, 0..64),
            1 => [&sample[..], &sample[rng.random_range(0..=sample.len())..]].concat(),
            _ => (0..rng.random_range(1..4)).fold(sample, |bytes, _| mutate(rng, &bytes)),
        };
        accepted += usize::from(accepts(bytes.into()));
    }
    assert!((rounds / 200..rounds - rounds / 200).contains(&accepted), "{accepted} of {rounds} were accepted");
}

#[test]
fn requests() {
    survives(&[Block::new().honest(Block::calls()).request.encode()], 3_000, |bytes| {
        Request::decode(bytes).inspect(|it| assert_eq!(Request::decode(it.encode()).as_ref(), Ok(it))).is_ok()
    });
    survives(&[wire::execution().encode()], 3_000, |bytes| Execution::decode(bytes).is_ok());
}

#[test]
fn responses_and_their_verdicts() {
    let block = Block::new();
    let honest = block.honest(Block::calls());
    let truths = block.truths();
    let refusal = Refusal { standing: Some(wire::standing()), ..Reason::Underpaid.because("short") };
    survives(&[refusal.encode()], 2_000, |bytes| Response::decode(bytes, CAST.parties.id()).is_ok());
    survives(&[honest.response.encode().unwrap()], 1_500, |bytes| {
        let Ok(Ok(response)) = Response::decode(bytes, CAST.parties.id()) else { return false };
        // Signed again, so that the damage reaches the checks behind the signature.
        let signed = exchange(&block.header, Block::calls(), response.claims.clone());
        judge(&CAST.deployment, &signed, &truths);
        let unchanged = response == honest.response;
        let verdict = judge(&CAST.deployment, &Exchange { response, ..honest.clone() }, &truths);
        assert!(if unchanged { matches!(verdict, Verdict::Valid(_)) } else { matches!(verdict, Verdict::Invalid(_)) });
        true
    });
}

#[test]
fn packed_responses_with_subclaims() {
    let block = Block::with_items((0..9).map(|byte| vec![byte; 300].into()).collect());
    let packed = block.honest(Block::later_calls()).response.encode_packed().unwrap();
    assert!(Response::unpacked_len(&packed) > packed.len());
    let truths = block.truths();
    survives(&[packed], 1_500, |bytes| {
        let Ok(Ok(response)) = Response::decode(bytes, CAST.parties.id()) else { return false };
        judge(&CAST.deployment, &exchange(&block.header, Block::later_calls(), response.claims), &truths);
        true
    });
}

#[test]
fn free_requests_and_replies() {
    let pairs = wire::free_pairs();
    let requests: Vec<_> = pairs.iter().map(|(request, _)| request.encode()).collect();
    survives(&requests, 10_000, |bytes| FreeRequest::decode(bytes).is_ok());
    let replies: Vec<_> = pairs.iter().map(|(_, reply)| reply.encode()).collect();
    survives(&replies, 5_000, |bytes| {
        pairs.iter().filter(|(request, _)| FreeReply::decode(bytes.clone(), request).is_ok()).count() > 0
    });
}

#[test]
fn headers_and_gossip() {
    let header = Block::new().header;
    survives(&[header.raw().clone()], 5_000, |bytes| Header::decode(&bytes).is_ok());
    let attestation = Attestation::sign(&CAST.deployment, &CAST.node, header, 1);
    survives(&[attestation.encode()], 2_000, |bytes| {
        let decoded = Attestation::decode(&CAST.deployment, bytes);
        decoded.inspect(|it| assert!(*it == attestation || it.signer() != attestation.signer())).is_ok()
    });
    let advert = Advert::sign(&CAST.deployment, &CAST.node, &wire::offer()).unwrap();
    survives(&[advert.encode()], 2_000, |bytes| {
        Advert::decode(&CAST.deployment, &bytes)
            .inspect(|it| assert!(*it == advert || it.node() != advert.node()))
            .is_ok()
    });
}

#[test]
fn beacon_bootstraps() {
    let stage = crate::beacon::Stage::new();
    survives(&[stage.bootstrap.encode()], 400, |bytes| {
        let Ok(bootstrap) = Bootstrap::decode(bytes) else { return false };
        assert_eq!(Follower::new(stage.settings.clone(), &bootstrap).is_ok(), bootstrap == stage.bootstrap);
        true
    });
}

/// What is still accepted after the damage says nothing new: it can only have lost a part, or name a later slot.
#[test]
fn beacon_updates() {
    let mut stage = crate::beacon::Stage::new();
    let whole = stage.update(200, Some(128), 400);
    let light = Update { next_committee: None, ..whole.clone() };
    let now = stage.spec.time_of(1_000);
    for (sample, rounds) in [(&light, 2_000), (&whole, 400)] {
        survives(&[sample.encode()], rounds, |bytes| {
            let Ok(update) = Update::decode(bytes) else { return false };
            let accepted = stage.follower.clone().apply(&update, now).is_ok_and(|news| news.any());
            let says_the_same = update.attested == whole.attested
                && (update.finality.is_none() || update.finality == whole.finality)
                && (update.next_committee.is_none() || update.next_committee == whole.next_committee);
            assert!(!accepted || says_the_same, "{update:?}");
            true
        });
    }
}

#[test]
fn reports() {
    let lie = exchange(&Block::new().header, vec![Call::Account(CONTRACT)], vec![Claim::default()]);
    let Verdict::Fraud(evidence) = judge(&CAST.deployment, &lie, &[]) else { panic!() };
    let report = evidence.report(&CAST.deployment, &CAST.session, NOBODY);
    survives(&[report], 2_000, |bytes| Accusation::read(&CAST.deployment, &bytes).is_some());
}

#[test]
fn network_files() {
    survives(&[network::FILE.into()], 2_000, |bytes| Network::parse(&bytes).is_ok());
}
