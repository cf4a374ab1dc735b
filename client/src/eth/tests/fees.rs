//! What fees cost to learn.

use serde_json::json;

use super::fake::{World, hex, transaction};

#[tokio::test]
async fn a_gas_price_buys_each_block_once_however_large() {
    let world = World::new(&[]);
    // Three of them are more than the cache holds.
    let mine_large = || world.mine(&[(transaction(0, 7), Vec::new()), (vec![0x7e; 9 << 20].into(), Vec::new())]);
    let lists_bought_by = async |method| {
        world.get(method, json!([])).await;
        world.take_reads().concat().len()
    };
    (0..3).for_each(|_| drop(mine_large()));
    assert_eq!(lists_bought_by("eth_gasPrice").await, 3);
    assert_eq!(lists_bought_by("eth_gasPrice").await + lists_bought_by("eth_maxPriorityFeePerGas").await, 0);
    mine_large();
    assert_eq!([lists_bought_by("eth_gasPrice").await, lists_bought_by("eth_gasPrice").await], [1, 0]);
    assert_eq!(world.get("eth_maxPriorityFeePerGas", json!([])).await, hex(7));
}

#[tokio::test]
async fn a_fee_history_is_as_long_as_geths_with_rewards_too() {
    let world = World::new(&[]);
    world.mine_empty(1_100);
    let history = world.get("eth_feeHistory", json!(["0x1000", "latest", vec![50; 100]])).await;
    assert_eq!((&history["oldestBlock"], history["reward"].as_array().unwrap().len()), (&json!(hex(77)), 1_024));
    world.refuses("eth_feeHistory", json!([1, "latest", vec![50; 101]]), -32005, "100 reward percentiles").await;
}
