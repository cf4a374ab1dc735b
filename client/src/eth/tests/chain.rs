//! Naming blocks, reading their state, and fees.

use alloy_eips::eip2935::HISTORY_STORAGE_ADDRESS;
use alloy_primitives::{Address, KECCAK256_EMPTY, U256};
use parp_core::internals::chain::{Chain, Fork};
use serde_json::{Value, json};

use super::fake::{BASE_FEE, Holder, World, hex, transaction, word};

const RICH: Address = Address::repeat_byte(0xaa);
const TWIN: Address = Address::repeat_byte(0xbb);
const ABSENT: Address = Address::repeat_byte(0xcc);

fn rich(balance: u64) -> [(Address, Holder); 2] {
    let holder = Holder { nonce: 3, balance, code: vec![0x60, 0].into(), slots: vec![(1, U256::from(9))] };
    [(RICH, holder.clone()), (TWIN, holder)]
}

#[tokio::test]
async fn every_way_to_name_a_block_reads_that_block() {
    let world = World::new(&rich(0));
    let blocks = Vec::from_iter((1..=6).map(|number| {
        world.set_state(&rich(number));
        world.mine(&[])
    }));
    let names = [
        (json!("earliest"), 0),
        (json!("finalized"), 2),
        (json!("safe"), 4),
        (json!("latest"), 6),
        (json!("pending"), 6),
        (Value::Null, 6),
        (json!("0x3"), 3),
        (json!({ "blockNumber": "0x5" }), 5),
        (json!(blocks[0].hash()), 1),
        (json!({ "blockHash": blocks[1].hash(), "requireCanonical": true }), 2),
    ];
    for (name, number) in names {
        assert_eq!(world.get("eth_getBalance", json!([RICH, name])).await, hex(number), "{name}");
    }
    assert_eq!(world.get("eth_getBalance", json!([RICH])).await, "0x6");
}

#[tokio::test]
async fn a_block_off_the_chain_is_unknown_and_a_pruned_one_says_so() {
    let world = World::new(&rich(1));
    let first = world.head();
    let orphan = world.mine(&[]);
    world.get("eth_getBalance", json!([RICH, orphan.hash()])).await;
    world.set_head(&first);
    world.mine(&[]);
    world.prune(&first);

    assert_eq!(world.get("eth_getBlockByHash", json!([orphan.hash(), false])).await, Value::Null);
    assert_eq!(world.get("eth_getBlockByHash", json!([word(1), false])).await, Value::Null);
    assert_eq!(world.get("eth_getBlockByNumber", json!(["0xffffffffffffffff", false])).await, Value::Null);
    world.refuses("eth_getBalance", json!([RICH, orphan.hash()]), -32000, "header not found").await;
    world.refuses("eth_getBalance", json!([RICH, "0x0"]), -32000, "block 0 exists").await;
}

#[tokio::test]
async fn what_is_known_or_follows_is_not_bought() {
    let world = World::new(&rich(1));
    world.get("eth_getCode", json!([RICH])).await;
    world.get("eth_getBalance", json!([TWIN])).await;
    world.get("eth_getBalance", json!([ABSENT])).await;
    assert_eq!(world.take_reads().len(), 3);

    assert_eq!(world.get("eth_getTransactionCount", json!([RICH])).await, "0x3");
    assert_eq!(world.get("eth_getCode", json!([TWIN])).await, "0x6000");
    assert_eq!(world.get("eth_getCode", json!([ABSENT])).await, "0x");
    assert_eq!(world.get("eth_getStorageAt", json!([ABSENT, "0x1"])).await, json!(word(0)));
    assert_eq!(world.get("eth_getBlockByNumber", json!(["latest", true])).await["withdrawals"], json!([]));
    assert_eq!(world.get("eth_getBlockReceipts", json!(["latest"])).await, json!([]));
    assert!(world.take_reads().is_empty());
}

#[tokio::test]
async fn proofs_echo_their_keys_and_spell_absence_one_way() {
    let world = World::new(&rich(1));
    let proof = world.get("eth_getProof", json!([RICH, ["0x01", word(2)], "latest"])).await;
    let slots = &proof["storageProof"];
    assert_eq!(
        json!([slots[0]["key"], slots[0]["value"], slots[1]["key"], slots[1]["value"]]),
        json!(["0x1", "0x9", word(2), "0x0"])
    );

    let proof = world.get("eth_getProof", json!([ABSENT, ["0x1"]])).await;
    assert_eq!((&proof["codeHash"], &proof["storageProof"][0]["proof"]), (&json!(KECCAK256_EMPTY), &json!([])));
}

#[tokio::test]
async fn bad_requests_name_their_fault() {
    let world = World::new(&[]);
    world.refuses("eth_fillTransaction", json!({}), -32601, "the method eth_fillTransaction does not exist").await;
    world.refuses("eth_getBalance", json!([]), -32602, "missing value for required argument 0").await;
    world.refuses("eth_getBalance", json!({ "address": RICH }), -32602, "non-array").await;
    world.refuses("eth_getBalance", json!([RICH, "newest"]), -32602, "invalid argument 1").await;
    world.refuses("eth_getBalance", json!([RICH, "latest", 1]), -32602, "too many arguments").await;
    world.refuses("eth_getStorageAt", json!([RICH, "0xg"]), -32602, "invalid hex").await;
    world.refuses("eth_getStorageAt", json!([RICH, format!("{}0", word(0))]), -32602, "too long").await;
    world.refuses("eth_getProof", json!([RICH, vec!["0x0"; 1025]]), -32005, "at most 1024").await;
}

#[tokio::test]
async fn old_blocks_are_walked_to_once_and_within_a_limit() {
    let world = World::of(Chain::always(1, Fork::Cancun));
    let blocks = world.mine_empty(16_400);
    let hash_of = async |number| world.get("eth_getBlockByNumber", json!([hex(number), false])).await["hash"].take();
    world.refuses("eth_getBlockByNumber", json!(["0x1", false]), -32000, "too far behind").await;
    assert_eq!(*world.header_requests.lock(), 0);

    for number in [15, 127, 128, 129, 16_256, 16_383, 16_384, 16_398] {
        assert_eq!(hash_of(number).await, json!(blocks[number as usize].hash()));
    }
    world.mine(&[]);
    *world.header_requests.lock() = 0;
    assert_eq!(hash_of(100).await, json!(blocks[100].hash()));
    assert!(*world.header_requests.lock() <= 4);
}

#[tokio::test]
async fn the_history_contract_saves_the_walk() {
    let world = World::new(&[]);
    let blocks = world.mine_empty(2000);
    let slots = vec![(10, blocks[9].hash().into())];
    world.set_state(&[(HISTORY_STORAGE_ADDRESS, Holder { slots, ..Holder::default() })]);
    world.mine(&[]);

    assert_eq!(world.get("eth_getBlockByNumber", json!(["0xa", false])).await["hash"], json!(blocks[9].hash()));
    assert_eq!(*world.header_requests.lock(), 1);
    // From before the contract began to remember.
    assert_eq!(world.get("eth_getBlockByNumber", json!(["0x9", false])).await["hash"], json!(blocks[8].hash()));
}

#[tokio::test]
async fn fees_come_from_the_blocks() {
    let world = World::new(&[]);
    assert_eq!(world.get("eth_maxPriorityFeePerGas", json!([])).await, hex(1_000_000_000));
    let next = BASE_FEE * 7 / 8;
    assert_eq!(world.get("eth_gasPrice", json!([])).await, hex(next + 1_000_000_000));
    world.mine(&[40, 10, 30, 20].map(|tip| (transaction(0, tip), Vec::new())));
    world.mine(&[]);

    assert_eq!(world.get("eth_maxPriorityFeePerGas", json!([])).await, hex(20));
    // A call at `next + 20` would be refused.
    assert_eq!(world.get("eth_gasPrice", json!([])).await, hex(BASE_FEE));
    assert_eq!(world.get("eth_blobBaseFee", json!([])).await, "0x1");
    let history = world.get("eth_feeHistory", json!([2, "latest", [0, 50, 51, 100]])).await;
    assert_eq!(history["oldestBlock"], "0x1");
    assert_eq!(history["baseFeePerGas"], json!([BASE_FEE, BASE_FEE, next].map(hex)));
    assert_eq!(history["gasUsedRatio"], json!([0.004, 0.0]));
    assert_eq!(history["reward"], json!([["0xa", "0x14", "0x1e", "0x28"], ["0x0", "0x0", "0x0", "0x0"]]));

    let history = world.get("eth_feeHistory", json!(["0xffff", "0x1"])).await;
    assert_eq!((&history["baseFeePerGas"], history.get("reward")), (&json!([BASE_FEE; 3].map(hex)), None));
    world.refuses("eth_feeHistory", json!([1, "latest", [50, 25]]), -32602, "percentile").await;
    world.refuses("eth_feeHistory", json!([1, "0x3"]), -32602, "beyond head").await;
}
