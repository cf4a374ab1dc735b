//! Finding and sending transactions, where nodes' words have no proof.

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{hex, keccak256};
use bytes::Bytes;
use parp_core::internals::call::{Call, Location};
use parp_core::internals::key::seeded_key;
use parp_core::key::Key;
use serde_json::{Value, json};

use super::fake::{BASE_FEE, CHAIN_ID, Holder, World, hex, log, sender, transaction};
use crate::Error;

const NOTHING: Result<Bytes, Error> = Ok(Bytes::new());

fn at(number: u64, index: u32) -> Result<Bytes, Error> {
    Ok(Location { number, index }.encode())
}

fn refusal(reason: &'static str) -> Result<Bytes, Error> {
    Ok(reason.into())
}

fn say(world: &World, opinions: impl Into<Vec<Result<Bytes, Error>>>) {
    *world.opinions.lock() = opinions.into().into();
}

fn by_hash(nonce: u64) -> Value {
    json!([keccak256(transaction(nonce, 5))])
}

/// Twelve transactions in block 1, with two logs each.
fn busy() -> World {
    let world = World::new(&[]);
    world.mine(&Vec::from_iter((0..12).map(|nonce| (transaction(nonce, 5), vec![log(1, 1), log(1, 2)]))));
    world
}

#[tokio::test]
async fn a_receipt_is_computed_from_those_before_it() {
    let world = busy();
    for (index, bought) in [(1, vec![Call::Receipt(0), Call::Receipt(1)]), (11, vec![Call::Receipts])] {
        say(&world, [at(1, index as u32)]);
        let receipt = world.get("eth_getTransactionReceipt", by_hash(index)).await;
        assert_eq!(world.take_reads(), [vec![Call::Transaction(index as u32)], bought]);
        assert_eq!(receipt["from"], json!(sender().address()));
        assert_eq!(receipt["contractAddress"], json!(sender().address().create(index)));
        assert_eq!(receipt["gasUsed"], hex(30_000));
        assert_eq!(receipt["effectiveGasPrice"], hex(BASE_FEE + 5));
        assert_eq!(receipt["logs"][1]["logIndex"], hex(2 * index + 1));

        assert_eq!(world.get("eth_getTransactionReceipt", by_hash(index)).await, receipt);
        assert!(world.take_reads().is_empty());
    }
}

#[tokio::test]
async fn one_node_can_neither_hide_nor_swap_a_transaction() {
    for lie in [NOTHING, at(1, 0), at(1, 99), at(0, 3), at(u64::MAX, 0), Err(Error::Busy)] {
        let world = busy();
        say(&world, [lie, at(1, 3)]);
        assert_eq!(world.get("eth_getTransactionByHash", by_hash(3)).await["nonce"], "0x3");
    }
}

#[tokio::test]
async fn null_needs_a_nodes_word_and_no_unproven_place() {
    let world = busy();
    for opinions in [vec![NOTHING, NOTHING, at(1, 3)], vec![Err(Error::Busy), NOTHING], vec![at(100, 0)]] {
        say(&world, opinions);
        assert_eq!(world.get("eth_getTransactionReceipt", by_hash(3)).await, Value::Null);
    }
    say(&world, [Err(Error::NoChannel)]);
    world.refuses("eth_getTransactionReceipt", by_hash(3), -32000, "no channel").await;
    world.prune(&world.head());
    say(&world, [at(1, 3), NOTHING]);
    world.refuses("eth_getTransactionReceipt", by_hash(3), -32000, "block 1 exists").await;
    say(&world, [at(1, 3), NOTHING, NOTHING]);
    assert_eq!(world.get("eth_getTransactionReceipt", by_hash(3)).await, Value::Null);
}

#[tokio::test]
async fn a_receipt_waits_for_its_block_and_goes_with_it() {
    let world = World::new(&[]);
    let first = world.head();
    let second = world.mine(&[(transaction(0, 5), Vec::new())]);
    world.set_head(&first);
    say(&world, [at(1, 0)]);
    let mut receipt = std::pin::pin!(world.get("eth_getTransactionReceipt", by_hash(0)));
    assert!(futures::poll!(&mut receipt).is_pending());
    world.set_head(&second);
    assert_eq!(receipt.await["blockHash"], json!(second.hash()));

    world.set_head(&first);
    world.mine(&[]);
    say(&world, [at(1, 0), NOTHING]);
    assert_eq!(world.get("eth_getTransactionReceipt", by_hash(0)).await, Value::Null);
}

#[tokio::test]
async fn sent_transactions_are_pending_until_their_nonce_is_used() {
    let world = World::new(&[]);
    let nonce = async |tag| world.get("eth_getTransactionCount", json!([sender().address(), tag])).await;
    for sent in [1, 0, 3] {
        say(&world, [NOTHING, refusal("already known"), NOTHING]);
        let hash = world.get("eth_sendRawTransaction", json!([hex::encode_prefixed(transaction(sent, 5))])).await;
        assert_eq!((json!([hash]), world.opinions.lock().len()), (by_hash(sent), 1));
    }
    assert_eq!((nonce("latest").await, nonce("pending").await), (json!("0x0"), json!("0x2")));
    let pending = world.get("eth_getTransactionByHash", by_hash(1)).await;
    assert_eq!((&pending["nonce"], &pending["blockNumber"]), (&json!("0x1"), &Value::Null));

    world.set_state(&[(sender().address(), Holder { nonce: 3, ..Holder::default() })]);
    world.mine(&[]);
    say(&world, [NOTHING]);
    assert_eq!(world.get("eth_getTransactionByHash", by_hash(1)).await, Value::Null);
    assert_eq!(nonce("pending").await, "0x4");
}

#[tokio::test]
async fn what_was_sent_elsewhere_counts_only_if_the_account_has_signed_it_for_this_chain() {
    let world = World::new(&[]);
    let signed = |key: Key, chain_id| {
        let fields = TxEip1559 { chain_id, nonce: 2, ..TxEip1559::default() };
        Bytes::from(TxEnvelope::from(key.sign_transaction(fields)).encoded_2718())
    };
    let foreign = [signed(seeded_key(b"stranger"), CHAIN_ID), signed(sender(), CHAIN_ID + 1), "junk".into()];
    let own = [1, 0, 3].map(|nonce| transaction(nonce, 5));
    for (pool, expected) in [(vec![], "0x0"), ([own.clone(), foreign].concat(), "0x2")] {
        *world.pools.lock() = [(99, pool)].into();
        assert_eq!(world.get("eth_getTransactionCount", json!([sender().address(), "pending"])).await, expected);
    }
}

#[tokio::test]
async fn a_transaction_is_refused_only_if_no_node_takes_it() {
    let world = World::new(&[]);
    let raw = json!([hex::encode_prefixed(transaction(0, 5))]);
    say(&world, [refusal("nonce too low"), refusal("other words"), NOTHING]);
    world.refuses("eth_sendRawTransaction", raw.clone(), -32000, "nonce too low").await;
    assert_eq!(world.get("eth_getTransactionCount", json!([sender().address(), "pending"])).await, "0x0");
    world.refuses("eth_sendRawTransaction", json!(["0x02c0"]), -32602, "failed to decode").await;

    for opinions in [[refusal("nonce too low"), NOTHING], [Err(Error::Busy), refusal("already known")]] {
        say(&world, opinions);
        world.get("eth_sendRawTransaction", raw.clone()).await;
    }
}

#[tokio::test]
async fn what_a_slow_node_passed_on_is_not_refused_by_the_next() {
    let world = busy();
    let raw = |nonce| json!([hex::encode_prefixed(transaction(nonce, 5))]);
    say(&world, [refusal("already known"), refusal("already known")]);
    world.refuses("eth_sendRawTransaction", raw(12), -32000, "already known").await;

    for (nonce, opinions) in [(12, vec![refusal("AlreadyKnown")]), (3, vec![refusal("nonce too low"), at(1, 3)])] {
        *world.overtaken.lock() = 1;
        say(&world, opinions);
        assert_eq!(world.get("eth_sendRawTransaction", raw(nonce)).await, by_hash(nonce)[0]);
    }
    *world.overtaken.lock() = 1;
    say(&world, [refusal("nonce too low"), NOTHING, NOTHING]);
    world.refuses("eth_sendRawTransaction", raw(13), -32000, "nonce too low").await;
}

#[tokio::test]
async fn a_transaction_of_an_unknown_type_is_an_error_only_where_it_must_be_read() {
    let world = World::new(&[]);
    world.mine(&[(vec![0x7e, 0xc0].into(), vec![log(1, 1)])]);
    world.refuses("eth_getBlockByNumber", json!(["latest", true]), -32000, "cannot read").await;
    world.refuses("eth_getBlockReceipts", json!(["latest"]), -32000, "cannot read").await;
    world.get("eth_getBlockByNumber", json!(["latest", false])).await;
    world.get("eth_getLogs", json!([{}])).await;
    world.get("eth_gasPrice", json!([])).await;
}
