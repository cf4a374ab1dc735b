//! What is done with each input. None may panic, and what is accepted must be true.

use alloy_primitives::B256;
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::advert::Advert;
use parp_core::internals::beacon::{Bootstrap, Follower, Update};
use parp_core::internals::call::{Call, Execution};
use parp_core::internals::evidence::Accusation;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::lookup::{StateReader, lookup};
use parp_core::internals::quorum::Attestation;
use parp_core::internals::registry::Registry;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::{Node, Pool};
use parp_core::internals::verdict::{self, Verdict, judge};

use crate::fixture::{CONTRACT, FIXTURE};

/// In an input of [`proof`] this ends a node.
pub(crate) const END: u8 = 0xfe;
/// And this stands for the hash of the node before, which no fuzzer would find.
pub(crate) const CHILD: u8 = 0xfd;
/// And this makes the next byte plain.
pub(crate) const ESCAPE: u8 = 0xfc;

/// All that a node reads from a client: paid and free requests, calls to trace, and reports of fraud.
pub fn request(bytes: Bytes) {
    if let Ok(request) = Request::decode(bytes.clone()) {
        assert_eq!(Request::decode(request.encode()), Ok(request));
    }
    if let Ok(Some(request)) = FreeRequest::decode(bytes.clone()) {
        assert_eq!(FreeRequest::decode(request.encode()), Ok(Some(request)));
    }
    let _ = Accusation::read(&FIXTURE.deployment, &bytes);
    let _ = Execution::decode(bytes);
}

/// A byte that picks a call, and then a response. It is signed anew, so that the checks behind the signature run.
pub fn response(bytes: Bytes) {
    let Some(pick) = bytes.first() else { return };
    let (request, truth) = &FIXTURE.cases[usize::from(*pick) % FIXTURE.cases.len()];
    let Ok(Ok(response)) = Response::decode(bytes.slice(1..), FIXTURE.parties.id()) else { return };
    let exchange = FIXTURE.exchange(request, response.claims);
    let has_proof = !matches!(request.calls(), [Call::Touched(_) | Call::Locate(_) | Call::Send(_)]);
    match (judge(&FIXTURE.deployment, &exchange, &FIXTURE.lists), &exchange.response.claims[..]) {
        (Verdict::Valid(answers), _) if has_proof => {
            assert_eq!(
                answers[0].answer(),
                verdict::check(&FIXTURE.header, &request.calls()[0], truth).unwrap().answer()
            );
        }
        (Verdict::Fraud(evidence), claims) => {
            assert_ne!(claims, std::slice::from_ref(truth));
            assert!(
                Accusation::read(
                    &FIXTURE.deployment,
                    &evidence.report(&FIXTURE.deployment, &FIXTURE.session, CONTRACT)
                )
                .is_some()
            );
        }
        _ => {}
    }
}

/// A reply to each kind of free request.
pub fn reply(bytes: Bytes) {
    for (request, _) in &FIXTURE.free {
        if let Ok(Ok(reply)) = FreeReply::decode(bytes.clone(), request) {
            assert_eq!(FreeReply::decode(reply.encode(), request), Ok(Ok(reply)));
        }
    }
}

/// Trie nodes from the deepest to the root, which a header is then made to have as each of its roots.
pub fn proof(bytes: Bytes) {
    let (mut nodes, mut rlp, mut input) = (Vec::<Node>::new(), Vec::new(), bytes.into_iter());
    while let Some(byte) = input.next() {
        match byte {
            END => nodes.push(Node::new(Bytes::copy_from_slice(&std::mem::take(&mut rlp)))),
            CHILD => rlp.extend(nodes.last().map_or(B256::ZERO, Node::hash)),
            ESCAPE => rlp.extend(input.next()),
            plain => rlp.push(plain),
        }
    }
    let Some(root) = nodes.last().map(Node::hash) else { return };
    let fields = alloy_consensus::Header {
        state_root: root,
        transactions_root: root,
        receipts_root: root,
        ..Default::default()
    };
    let (header, pool) = (Header::from_fields(&fields).unwrap(), Pool::from_iter(nodes));
    for call in
        FIXTURE.cases.iter().flat_map(|(request, _)| request.calls()).filter(|call| !matches!(call, Call::Code(_)))
    {
        // What a node finds by walking, a client must accept or refuse without a panic, and never from fewer nodes.
        let Some(Ok(shown)) = lookup(&header, call, &mut &pool) else { continue };
        let mut claim = Claim { value: shown.value, proof: shown.proof, ..Claim::default() };
        let _ = verdict::check(&header, call, &claim);
        assert!(claim.proof.pop().is_none() || verdict::check(&header, call, &claim).is_err());
    }
    let mut state = StateReader::new(&header, &pool);
    if let Ok(account) = state.account(CONTRACT) {
        let _ = Registry::read(&mut state, &account, None);
    }
}

/// A raw header, by itself and in an attestation.
pub fn header(bytes: Bytes) {
    if let Ok(header) = Header::decode(&bytes) {
        assert_eq!(*Header::from_fields(&header).unwrap(), *header);
    }
    if let Ok(attestation) = Attestation::decode(&FIXTURE.deployment, bytes) {
        assert!(attestation.signer() != FIXTURE.node.address() || *attestation.header() == FIXTURE.header);
    }
}

/// An advert.
pub fn advert(bytes: Bytes) {
    if let Ok(advert) = Advert::decode(&FIXTURE.deployment, &bytes) {
        assert!(advert.node() != FIXTURE.node.address() || *advert.offer() == crate::seeds::offer());
        assert_eq!(Advert::decode(&FIXTURE.deployment, &advert.encode()), Ok(advert));
    }
}

/// A bootstrap or an update of the beacon chain.
pub fn beacon(bytes: Bytes) {
    let chain = &FIXTURE.beacon;
    if let Ok(bootstrap) = Bootstrap::decode(bytes.clone()) {
        assert_eq!(Follower::new(chain.settings.clone(), &bootstrap).is_ok(), bootstrap == chain.bootstrap);
    }
    let Ok(update) = Update::decode(bytes) else { return };
    assert_eq!(Update::decode(update.encode()).as_ref(), Ok(&update));
    let now = chain.settings.chain.time_of(chain.update.signature_slot + 20_000);
    if chain.follower.clone().apply(&update, now).is_ok_and(|news| news.any()) {
        assert_eq!(update.attested, chain.update.attested);
        assert!(update.finality.is_none() || update.finality == chain.update.finality);
        assert!(update.next_committee.is_none() || update.next_committee == chain.update.next_committee);
    }
}
