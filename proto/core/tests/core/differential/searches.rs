//! Searches for logs: Rust and the contract match the same logs, and nothing convicts an honest node.

use alloy_primitives::{Address, B256, keccak256};
use alloy_sol_types::SolCall;
use bytes::Bytes;
use parp_contracts::Version;
use parp_contracts::v2::fraud_proofs::{slashForHiddenLogCall, slashForProofCall};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::evidence::{Accusation, Evidence, Exchange, Offence};
use parp_core::internals::limits::MAX_EVIDENCE_PROOF_BYTES;
use parp_core::internals::listing::{Listing, LogPlace};
use parp_core::internals::receipt::Receipt;
use parp_core::internals::request::Request;
use parp_core::internals::response::Claim;
use parp_core::internals::search::{Listed, LogFilter, Search};
use parp_core::internals::trie::{Node, list_root};
use parp_core::internals::verdict::{Invalid, Verdict, judge};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::Court;
use crate::fixture::{CAST, NOBODY, exchange, header, mutate, seeded};
use crate::tries::{self, list, string};

const EMITTER: Address = Address::repeat_byte(1);

/// A block, and its receipts.
type Block = (Header, Vec<Bytes>);

fn log(address: Address, topics: &[B256], data: &[u8]) -> Vec<u8> {
    let topics = Vec::from_iter(topics.iter().map(|topic| string(topic.as_slice())));
    list(&[string(address.as_slice()), list(&topics), string(data)])
}

fn receipt(kind: &[u8], logs: &[Vec<u8>], later_fields: &[Vec<u8>]) -> Bytes {
    let fields = [&[string(&[1]), string(&[0x52, 0x08]), string(&[0; 8]), list(logs)], later_fields].concat();
    [kind, &list(&fields)].concat().into()
}

fn block_after(parent: Option<&Header>, receipts: Vec<Bytes>) -> Block {
    let number = parent.map_or(0, |parent| parent.number + 1);
    let parent_hash = parent.map(Header::hash).unwrap_or_default();
    let receipts_root = list_root(&receipts);
    (header(alloy_consensus::Header { number, parent_hash, receipts_root, ..Default::default() }), receipts)
}

/// From block 0 on. Those that are `logging` have a log of [`EMITTER`], and the others one of nobody.
fn chain(length: usize, logging: &[usize]) -> Vec<Block> {
    let mut blocks = Vec::<Block>::new();
    for number in 0..length {
        let emitter = if logging.contains(&number) { EMITTER } else { NOBODY };
        let receipts = vec![receipt(&[2], &[log(emitter, &[], b"data")], &[])];
        blocks.push(block_after(blocks.last().map(|(parent, _)| parent), receipts));
    }
    blocks
}

fn by_emitter() -> LogFilter {
    LogFilter::new([EMITTER], Default::default())
}

fn listed(blocks: &[Block], marked: &[usize]) -> Vec<Listed> {
    let item =
        |(place, (header, _)): (usize, &Block)| Listed { hash: header.hash(), is_marked: marked.contains(&place) };
    blocks.iter().enumerate().map(item).collect()
}

fn answered(pinned: &Header, filter: LogFilter, blocks: &[Listed]) -> Exchange {
    let search = Search { blocks: blocks.len() as u32, filter };
    exchange(pinned, vec![Call::Search(search)], vec![Claim::of_list(Listed::encode_all(blocks.iter().copied()))])
}

fn proof(receipts: &[Bytes], index: u32) -> Vec<Node> {
    tries::prove(&tries::of_items(receipts), &alloy_rlp::encode(index)).1
}

/// Every accusation that can be made with these blocks as exhibits.
fn accusations(exchange: &Exchange, exhibits: &[Block]) -> Vec<Evidence> {
    let listing = Listing::of(exchange, 0).unwrap();
    let mut all = Vec::from_iter(listing.accuse_of_last_block());
    for place in 0..exchange.response.claims[0].items.len() {
        for (header, receipts) in exhibits {
            all.extend(listing.accuse_of_parent(place, header));
            all.extend(listing.accuse_of_log(place, header, LogPlace::default(), &proof(receipts, 0)));
        }
    }
    all
}

#[test]
fn no_header_frames_an_honest_list_be_it_canonical_or_orphaned_and_from_genesis_or_not() {
    let mut court = Court::new();
    let canonical = chain(5, &[1, 4]);
    // The same up to block 2, and then with its logs elsewhere.
    let orphans = chain(5, &[1, 3]);
    let logging = canonical[1].1.clone();
    let crafted = [block_after(Some(&canonical[1].0), logging.clone()), block_after(None, logging)];
    let exhibits = [&canonical[..], &orphans[3..], &crafted].concat();
    for (blocks, marked) in [(&canonical[..], &[1, 4][..]), (&orphans[..], &[1, 3]), (&orphans[2..], &[1])] {
        let honest = answered(&blocks[blocks.len() - 1].0, by_emitter(), &listed(blocks, marked));
        assert!(matches!(judge(&CAST.deployment, &honest, &[]), Verdict::Valid(_)));
        for evidence in accusations(&honest, &exhibits) {
            let outcome = court.slash(&evidence);
            assert!(matches!(outcome, Err("NoFraud" | "WrongHeader")), "{outcome:?}");
        }
    }
}

#[test]
fn marking_too_many_is_no_fraud_and_a_count_past_genesis_is_no_answer() {
    let mut court = Court::new();
    let blocks = chain(3, &[1]);
    let all = answered(&blocks[2].0, by_emitter(), &listed(&blocks, &[0, 1, 2]));
    let search = Call::Search(Search { blocks: 9, filter: by_emitter() });
    let short = exchange(&blocks[2].0, vec![search], all.response.claims.clone());
    assert!(matches!(judge(&CAST.deployment, &short, &[]), Verdict::Invalid(Invalid::Uncheckable)));
    for evidence in [all, short].iter().flat_map(|exchange| accusations(exchange, &blocks)) {
        assert!(matches!(court.slash(&evidence), Err("NoFraud" | "WrongHeader")));
    }
}

#[test]
fn another_kinds_claim_or_another_filter_does_not_pass_for_the_search() {
    let mut court = Court::new();
    let blocks = chain(1, &[0]);
    let (header, receipts) = &blocks[0];
    let other = Search { blocks: 1, filter: LogFilter::new([NOBODY], Default::default()) };
    let lie = answered(header, by_emitter(), &listed(&blocks, &[]));
    let report = |exchange| {
        let evidence = Listing::of(exchange, 0).unwrap().hidden_log(0, header, receipts).unwrap();
        let report = evidence.report(&CAST.deployment, &CAST.session, NOBODY);
        slashForHiddenLogCall::abi_decode(&report).unwrap()
    };
    // A client can have a list hold any bytes, as code or as what a node takes for a transaction.
    for call in [Call::Transactions, Call::Locate(report(&lie).search.claim.call.key), Call::Search(other)] {
        let signed = exchange(header, vec![call.clone()], lie.response.claims.clone());
        let terms = Evidence::of_proof(&signed, Offence::Proof, 0).report(&CAST.deployment, &CAST.session, NOBODY);
        let true_parts = slashForProofCall::abi_decode(&terms).unwrap();
        let mut framing =
            slashForHiddenLogCall { exchange: true_parts.exchange, report: true_parts.report, ..report(&lie) };
        let mut outcome =
            |framing: &slashForHiddenLogCall| court.evm.simulate(CAST.deployment.fraud_proofs(), &framing.abi_encode());
        assert_eq!(outcome(&framing), Err("CallNotInRequest"));
        framing.search.claim = true_parts.claim;
        assert_eq!(outcome(&framing), Err("NotASearch"), "{call:?}");
    }
}

#[test]
fn a_hidden_log_a_forged_hash_and_a_false_end_each_slash() {
    let mut court = Court::new();
    let blocks = chain(4, &[1]);
    let pinned = &blocks[3].0;
    let hiding = answered(pinned, by_emitter(), &listed(&blocks, &[]));
    let hidden = |place: usize| Listing::of(&hiding, 0).unwrap().hidden_log(place, &blocks[place].0, &blocks[place].1);
    assert!(hidden(0).is_none());

    let forged = |place: usize| {
        let mut list = listed(&blocks, &[]);
        list[place].hash = B256::ZERO;
        answered(pinned, by_emitter(), &list)
    };
    let broken = |place: usize| Listing::of(&forged(1), 0).unwrap().broken_chain(place, &blocks[place].0);
    assert!([0, 1, 3].into_iter().all(|place| broken(place).is_none()));
    let Verdict::Fraud(false_end) = judge(&CAST.deployment, &forged(3), &[]) else { panic!() };
    let first = CAST.deployment.clone().with_version(Version::V1);
    assert!(matches!(judge(&first, &forged(3), &[]), Verdict::Invalid(Invalid::Uncheckable)));

    for evidence in [hidden(1).unwrap(), broken(2).unwrap(), *false_end] {
        let stored = Evidence::decode(&evidence.encode()).unwrap();
        assert_eq!((stored.offence(), court.slash(&stored)), (evidence.offence(), Ok(())));
        let report = stored.report(&CAST.deployment, &CAST.session, NOBODY);
        assert_eq!(Accusation::read(&CAST.deployment, &report).unwrap().input, report);
    }
}

#[test]
fn a_log_in_a_receipt_over_the_evidence_limit_is_not_bonded() {
    let (header, receipts) =
        block_after(None, vec![receipt(&[], &[log(EMITTER, &[], &[1; MAX_EVIDENCE_PROOF_BYTES])], &[])]);
    let hiding = answered(&header, by_emitter(), &[Listed { hash: header.hash(), is_marked: false }]);
    let listing = Listing::of(&hiding, 0).unwrap();
    assert!(listing.hidden_log(0, &header, &receipts).is_none());
    let evidence = listing.accuse_of_log(0, &header, LogPlace::default(), &proof(&receipts, 0)).unwrap();
    assert_eq!(Court::new().slash(&evidence), Err("ProofTooLarge"));
}

/// From few values, so that matches are common. The first topic is also an address as a word.
fn term(rng: &mut StdRng) -> B256 {
    *[EMITTER.into_word(), B256::ZERO, keccak256("topic")].choose(rng).unwrap()
}

fn random_receipt(rng: &mut StdRng) -> Bytes {
    let logs = Vec::from_iter((0..rng.random_range(0..4)).map(|_| {
        let topics = Vec::from_iter((0..rng.random_range(0..6)).map(|_| term(rng)));
        log(Address::from_word(term(rng)), &topics, &[7; 60][..rng.random_range(0..60)])
    }));
    let kind: &[u8] = [&[][..], &[1], &[2], &[3], &[4], &[0x7e], &[0xbf]].choose(rng).unwrap();
    let raw = receipt(kind, &logs, &vec![string(b"nonce"); rng.random_range(0..2)]);
    if rng.random_bool(0.3) { mutate(rng, &raw).into() } else { raw }
}

#[test]
fn the_contract_slashes_for_exactly_the_logs_that_rust_matches() {
    let mut court = Court::new();
    let rng = &mut seeded(50);
    let mut outcomes = std::collections::BTreeMap::<_, usize>::new();
    for _ in 0..300 {
        let mut terms = || Vec::from_iter((0..*[0, 0, 0, 1, 2, 3].choose(rng).unwrap()).map(|_| term(rng)));
        let filter = LogFilter::new(terms().into_iter().map(Address::from_word), std::array::from_fn(|_| terms()));
        let raw = Some(random_receipt(rng)).filter(|raw| !raw.is_empty()).unwrap_or("\x02".into());
        let (header, receipts) = block_after(None, vec![raw]);
        let hiding = answered(&header, filter.clone(), &[Listed { hash: header.hash(), is_marked: false }]);
        assert_eq!(Request::decode(hiding.request.encode()).as_ref(), Ok(&hiding.request));
        let listing = Listing::of(&hiding, 0).unwrap();
        let logs = Vec::from_iter(Receipt::parse(&receipts[0]).into_iter().flat_map(|receipt| receipt.logs()));
        let mut has_match = false;
        for index in 0..=logs.len() {
            let log = logs.get(index).and_then(|log| log.ok());
            let matching = log.and_then(|log| filter.matching_terms(&log));
            // The best that an accuser can do is to show each term that the log does have.
            let mut own = log.iter().flat_map(|log| log.terms());
            let terms = filter
                .terms()
                .each_ref()
                .map(|terms| own.next().and_then(|own| terms.iter().position(|term| *term == own)).unwrap_or_default());
            let place = LogPlace { receipt: 0, log: index as u32, terms };
            let outcome = court.slash(&listing.accuse_of_log(0, &header, place, &proof(&receipts, 0)).unwrap());
            let expected = if log.is_none() { Err("UnreadableLog") } else { matching.map(drop).ok_or("NoFraud") };
            assert_eq!(outcome, expected, "log {index} of {:?} for {filter:?}", receipts[0]);
            *outcomes.entry(outcome).or_default() += 1;
            has_match |= outcome.is_ok();
        }
        assert_eq!(listing.hidden_log(0, &header, &receipts).is_some(), has_match);
    }
    assert!(outcomes.len() == 3 && outcomes.values().all(|count| *count >= 40), "{outcomes:?}");
}
