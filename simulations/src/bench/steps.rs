//! The protocol's own work, with no transport: the floor, the paper's four steps, and the sizes of messages.

use std::hint::black_box;
use std::time::{Duration, Instant};

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, U256, keccak256};
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::channel::derive_parties;
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::Exchange;
use parp_core::internals::key::seeded_key;
use parp_core::internals::lookup::lookup;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::{self, Node, Pool};
use parp_core::internals::verdict::{self, Verdict, judge};
use parp_core::units::{ETHER, GWEI};
use serde_json::json;

use super::Sheet;
use crate::measure::{micros, percentile};
use crate::synthetic::state::{State, address};

const SAMPLES: usize = 500;
const TRANSACTIONS: u32 = 200;
/// A channel's whole default budget, which is the longest amount on the wire.
const AMOUNT: u128 = ETHER / 100;

/// The median time of `work`.
fn time<T>(mut work: impl FnMut() -> T) -> Duration {
    let sample = |_| {
        let began = Instant::now();
        black_box(work());
        began.elapsed()
    };
    percentile(&Vec::from_iter((0..SAMPLES).map(sample)), 50)
}

/// A header, an account at it, and that account's proof of mainnet's depth.
pub(super) fn deep_proof() -> Result<(Header, Address, Vec<Bytes>)> {
    let state = State::new(1);
    let header = Header::from_fields(&alloy_consensus::Header { state_root: state.root(), ..Default::default() })?;
    let (_, proof) = state.prove(address(0)).context("the state has this account")?;
    Ok((header, address(0), proof.into_iter().map(Into::into).collect()))
}

/// A function that times two signs, two recovers and two keccaks of a proof.
pub(super) fn floor() -> Result<impl Fn() -> Duration> {
    let key = seeded_key(b"floor");
    let proof = deep_proof()?.2.concat();
    Ok(move || {
        2 * time(|| {
            let digest = keccak256(black_box(&proof));
            key.sign(digest).public_key(digest)
        })
    })
}

pub(super) fn measure(sheet: &Sheet) -> Result<()> {
    let (header, account, proof) = deep_proof()?;
    sheet.figure("proof_nodes", proof.len());
    sheet.figure("proof_bytes", proof.iter().map(Bytes::len).sum::<usize>());
    let read =
        exchange(sheet, "read", &header, &Call::Account(account), || proof.iter().cloned().map(Node::new).collect())?;
    let Claim { value, proof, .. } = &read.response.claims[0];
    let answer = value.len() + proof.iter().map(|node| node.rlp().len()).sum::<usize>();
    let asked = Address::len_bytes();
    sheet.at_most("request overhead, bytes", (read.request.encode().len() - asked) as f64, 170.0, "226");
    sheet.at_most("response overhead, bytes", (read.response.encode()?.len() - answer) as f64, 160.0, "187");

    let block = transfers();
    let header = alloy_consensus::Header { transactions_root: trie::list_root(&block), ..Default::default() };
    let header = Header::from_fields(&header)?;
    let middle = TRANSACTIONS / 2;
    exchange(sheet, "write", &header, &Call::Transaction(middle), || trie::list_nodes(&block, [middle]))?;
    let size = |index| trie::list_nodes(&block, [index]).nodes().map(|node| node.rlp().len()).sum::<usize>();
    sheet.figure("transaction_proof_mean_bytes", (0..TRANSACTIONS).map(size).sum::<usize>() / block.len());
    sheet
        .figure("transaction_proof_bytes_by_index", json!([0, 1, 16, 127, 128, 199].map(|index| (index, size(index)))));
    Ok(())
}

/// Times the four steps. `nodes` is what the node does to get the trie nodes, once it has the backend's answer.
fn exchange(sheet: &Sheet, name: &str, header: &Header, call: &Call, nodes: impl Fn() -> Pool) -> Result<Exchange> {
    let deployment = Deployment::new(1, Address::ZERO);
    let node = seeded_key(b"node");
    let (parties, session_key) = derive_parties(&deployment, &seeded_key(b"wallet"), node.address(), 0);
    let (channel, block): (B256, B256) = (parties.id(), header.hash());

    let ask = || Request::sign(&deployment, &session_key, channel, AMOUNT, block, vec![call.clone()]).encode();
    let asked = ask();
    let accept = || {
        let request = Request::decode(asked.clone())?;
        ensure!(request.voucher().is_signed_by(&deployment, parties.session_key), "the request is forged");
        Ok(request)
    };
    let request = accept()?;
    let answer = || {
        let claim = Claim::from(lookup(header, call, &mut &nodes()).context("the call has a proof")??);
        verdict::check(header, call, &claim)?;
        anyhow::Ok(Response::sign(&deployment, &node, &request, AMOUNT, block, vec![claim]).encode()?)
    };
    let answered = answer()?;
    let verify = || {
        let response = Response::decode(answered.clone(), channel)??;
        let exchange = Exchange { parties, header: header.clone(), request: request.clone(), response };
        ensure!(matches!(judge(&deployment, &exchange, &[]), Verdict::Valid(_)), "the response is not valid");
        Ok(exchange)
    };
    let times = [time(ask), time(accept), time(answer), time(verify)];
    for (step, took) in ["a_request", "b_check_request", "c_response", "d_check_response"].into_iter().zip(times) {
        sheet.figure(format!("{name}_{step}_us"), micros(took));
    }
    verify()
}

/// A block's worth of ether transfers.
fn transfers() -> Vec<Bytes> {
    let key = seeded_key(b"sender");
    let transfer = |nonce: u32| {
        let transaction = TxEip1559 {
            chain_id: 1,
            nonce: nonce.into(),
            gas_limit: 21_000,
            max_fee_per_gas: 30 * GWEI,
            max_priority_fee_per_gas: GWEI,
            to: address(nonce as usize).into(),
            value: U256::from(ETHER),
            ..Default::default()
        };
        TxEnvelope::from(key.sign_transaction(transaction)).encoded_2718().into()
    };
    (0..TRANSACTIONS).map(transfer).collect()
}
