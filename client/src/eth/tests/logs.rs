//! Logs, filters and subscriptions.

use alloy_primitives::{Address, Log, keccak256};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use serde_json::{Value, json};

use super::fake::{World, log, transaction, word};

const WATCHED: Address = Address::with_last_byte(1);

fn emit(world: &World, topic: u64) -> Header {
    world.mine(&[(transaction(topic, 1), vec![log(2, 0), log(1, topic)])])
}

/// Each log's topic, which is negative if the log was removed.
fn topics(logs: &Value) -> Vec<i64> {
    let topic = |log: &Value| i64::from_str_radix(&log["topics"][0].as_str().unwrap()[2..], 16).unwrap();
    logs.as_array().unwrap().iter().map(|log| if log["removed"] == true { -topic(log) } else { topic(log) }).collect()
}

async fn poll(world: &World, id: &Value) -> Vec<i64> {
    topics(&world.get("eth_getFilterChanges", json!([id])).await)
}

#[tokio::test]
async fn only_blocks_whose_bloom_matches_are_bought() {
    let world = World::new(&[]);
    for topic in 1..=3 {
        emit(&world, topic);
        world.mine_empty(150);
    }
    let logs = world.get("eth_getLogs", json!([{ "fromBlock": "earliest", "topics": [[word(1), word(3)]] }])).await;
    assert_eq!(topics(&logs), [1, 3]);
    assert_eq!(
        (&logs[1]["logIndex"], &logs[1]["transactionHash"]),
        (&json!("0x1"), &json!(keccak256(transaction(3, 1))))
    );
    assert_eq!(world.take_reads().concat().iter().filter(|call| **call == Call::Receipts).count(), 2);
}

#[tokio::test]
async fn a_result_is_whole_or_an_error() {
    let world = World::new(&[]);
    world.prune(&emit(&world, 1));
    world.mine(&[(transaction(0, 1), vec![log(1, 2); 10_001])]);
    world.refuses("eth_getLogs", json!([{ "fromBlock": "0x1" }]), -32000, "block 1 exists").await;
    assert_eq!(world.get("eth_getLogs", json!([{}])).await.as_array().unwrap().len(), 10_001);
    world.refuses("eth_getLogs", json!([{ "toBlock": "0x3" }]), -32602, "beyond current head").await;
    world
        .refuses("eth_getLogs", json!([{ "fromBlock": "0x2", "toBlock": "0x1" }]), -32602, "invalid block range")
        .await;
    world.refuses("eth_getLogs", json!([{ "blockHash": word(1) }]), -32000, "not found").await;

    let same = [(transaction(0, 1), vec![log(1, 1)])];
    (0..1001).for_each(|_| drop(world.mine(&same)));
    let two_blocks = json!([{ "fromBlock": "0x2", "toBlock": "0x3" }]);
    world.refuses("eth_getLogs", two_blocks, -32005, "Try with this block range [0x2, 0x2]").await;
    world.take_reads();
    world
        .refuses(
            "eth_getLogs",
            json!([{ "fromBlock": "0x3" }]),
            -32005,
            "bloom matches. Try with this block range [0x3, 0x3ea]",
        )
        .await;
    world.mine_empty(9000);
    world.refuses("eth_getLogs", json!([{ "fromBlock": "0x3" }]), -32005, "query exceeds max block range 10000").await;
    assert!(world.take_reads().is_empty());
}

#[tokio::test]
async fn a_filter_may_be_as_large_as_on_geth() {
    let world = World::new(&[]);
    let filter = |addresses, topics| {
        let addresses = Vec::from_iter((0..addresses).map(|number| alloy_primitives::Address::from_word(word(number))));
        json!([{ "address": addresses, "topics": vec![Vec::from_iter((0..topics).map(word)); 4] }])
    };
    assert_eq!(world.get("eth_getLogs", filter(1_000, 1_000)).await, json!([]));
    world.refuses("eth_getLogs", filter(1_001, 1), -32005, "1000 addresses").await;
    world.refuses("eth_getLogs", filter(1, 1_001), -32005, "1000 topics").await;
}

#[tokio::test]
async fn a_filter_takes_back_what_a_reorg_removed() {
    let world = World::new(&[]);
    let first = world.head();
    let _unseen = emit(&world, 1);
    let id = world.get("eth_newFilter", json!([{ "address": WATCHED }])).await;
    let kept = emit(&world, 2);
    let lost = [emit(&world, 3), emit(&world, 4)];
    assert_eq!(poll(&world, &id).await, [2, 3, 4]);
    assert!(poll(&world, &id).await.is_empty());

    lost.iter().for_each(|header| world.prune(header));
    world.set_head(&kept);
    emit(&world, 5);
    assert_eq!(poll(&world, &id).await, [-4, -3, 5]);
    world.set_head(&first);
    emit(&world, 6);
    assert_eq!(poll(&world, &id).await, [-5, -2, 6]);
    assert_eq!(topics(&world.get("eth_getFilterLogs", json!([id])).await), [6]);
}

#[tokio::test]
async fn logs_too_large_to_keep_are_read_again_for_their_removal() {
    let world = World::new(&[]);
    let first = world.head();
    let id = world.get("eth_newFilter", json!([{}])).await;
    world.mine(&[(transaction(0, 1), vec![Log::new_unchecked(WATCHED, vec![word(1)], vec![0; 100_000].into())])]);
    assert_eq!(poll(&world, &id).await, [1]);
    world.set_head(&first);
    assert_eq!(poll(&world, &id).await, [-1]);
}

#[tokio::test]
async fn a_failed_poll_loses_nothing_and_a_long_gap_comes_in_steps() {
    let world = World::new(&[]);
    let id = world.get("eth_newFilter", json!([{ "address": WATCHED }])).await;
    let good = emit(&world, 1);
    world.prune(&emit(&world, 2));
    assert_eq!(poll(&world, &id).await, [1]);
    world.refuses("eth_getFilterChanges", json!([id]), -32000, "block 2 exists").await;

    world.set_head(&good);
    world.mine_empty(300);
    emit(&world, 3);
    assert_eq!([poll(&world, &id).await, poll(&world, &id).await], [vec![], vec![3]]);
}

#[tokio::test]
async fn filters_are_limited_and_a_lost_one_is_gone() {
    let world = World::new(&[]);
    let first = world.head();
    let id = world.get("eth_newBlockFilter", json!([])).await;
    let hashes = Vec::from_iter(world.mine_empty(65).iter().map(Header::hash));
    assert_eq!(world.get("eth_getFilterChanges", json!([id])).await, json!(hashes));
    world.set_head(&first);
    world.refuses("eth_getFilterChanges", json!([id]), -32000, "filter not found").await;
    assert_eq!(world.get("eth_uninstallFilter", json!([id])).await, false);

    for _ in 0..128 {
        world.get("eth_newBlockFilter", json!([])).await;
    }
    world.refuses("eth_newFilter", json!([{}]), -32005, "at most 128 filters").await;
}

#[tokio::test]
async fn a_subscription_gives_the_heads_that_the_source_skipped() {
    let world = World::new(&[]);
    let params = serde_json::value::to_raw_value(&["newHeads"]).unwrap();
    let mut subscription = world.eth.subscribe(Some(&params)).await.unwrap();
    let mut next = std::pin::pin!(subscription.next());
    assert!(futures::poll!(&mut next).is_pending());
    let mined = Vec::from_iter(world.mine_empty(3).iter().map(|header| json!(header.hash())));
    let shown = next.await.unwrap().into_iter().map(|item| json!(item)["hash"].take());
    assert_eq!(Vec::from_iter(shown), mined);
}

#[tokio::test]
async fn a_subscription_goes_on_from_anothers_place_unless_a_reorg_has_dropped_that() {
    let world = World::new(&[]);
    let params = serde_json::value::to_raw_value(&json!(["logs", { "address": WATCHED }])).unwrap();
    let place = emit(&world, 1).hash();
    emit(&world, 2);
    let head = emit(&world, 3);
    let mut subscription = world.eth.subscribe_after(Some(&params), Some(place)).await.unwrap();
    assert_eq!(topics(&json!(subscription.advance().await.unwrap())), [2, 3]);
    assert_eq!(subscription.place(), head.hash());
    let lost = world.eth.subscribe_after(Some(&params), Some(keccak256("orphan"))).await;
    assert!(matches!(lost, Err(crate::RpcError::LostTrack)));
}
