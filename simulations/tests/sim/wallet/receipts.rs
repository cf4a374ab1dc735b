//! What receipts and old blocks cost.

use alloy_eips::eip2935::HISTORY_STORAGE_ADDRESS;
use anyhow::{Context, Result};
use futures::future::try_join_all;
use parp_core::internals::call::Call;
use parp_core::internals::ring::{self, RingRecord};
use parp_node::internals::{BackendReads, Prover};
use parp_sim::report::Recorder;
use parp_sim::rpc_server::refusal;
use parp_sim::world::{World, until_true};
use serde_json::{Value, json};

use super::Stage;

/// A block with twelve transactions that log, and their hashes.
async fn busy_block(stage: &Stage, first_nonce: u64) -> Result<Vec<Value>> {
    stage.world.hold_blocks().await?;
    let mut hashes = Vec::new();
    for nonce in first_nonce..first_nonce + 12 {
        hashes.push(
            stage.anvil("eth_sendRawTransaction", json!([stage.signed(stage.transaction(nonce, nonce + 1))])).await?,
        );
    }
    stage.mine().await.map(|()| hashes)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receipt_takes_one_request_and_its_block_is_fetched_once() -> Result<()> {
    let mut world = World::staked(&Recorder::new("wallet", 0), 1, 0).await?;
    let tap = world.tap().await?;
    world.start_nodes().await?;
    let stage = Stage::on(world, |_| {}).await?;
    for (first_nonce, later_blocks) in [(0, 0), (12, 3), (24, 20)] {
        let hashes = busy_block(&stage, first_nonce).await?;
        stage.world.command("anvil_mine", json!([later_blocks])).await?;
        stage.client.until_synced().await?;
        let paid = stage.round_trips()?;
        let receipt = stage.same("eth_getTransactionReceipt", json!([hashes[11]])).await?;
        assert_eq!(stage.round_trips()?, paid + 1, "{later_blocks} blocks back");

        try_join_all(hashes.iter().map(|hash| stage.same("eth_getTransactionReceipt", json!([hash])))).await?;
        assert_eq!(stage.round_trips()?, paid + 12);
        let fetches = |method, params: Value| tap.calls(method).iter().filter(|asked| **asked == params).count();
        assert_eq!(fetches("eth_getBlockReceipts", json!([receipt["blockHash"]])), 1);
        assert_eq!(fetches("eth_getBlockByHash", json!([receipt["blockHash"], true])), 1);
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn recent_blocks_are_served_from_memory_and_their_logs_take_one_request() -> Result<()> {
    let mut world = World::staked(&Recorder::new("wallet", 0), 1, 0).await?;
    let tap = world.tap().await?;
    world.start_nodes().await?;
    let stage = Stage::on(world, |_| {}).await?;
    let [first, second] = [busy_block(&stage, 0).await?, busy_block(&stage, 12).await?];
    let block_of = async |hash: &Value| {
        anyhow::Ok(stage.anvil("eth_getTransactionReceipt", json!([hash])).await?["blockHash"].take())
    };
    let blocks = [block_of(&first[0]).await?, block_of(&second[0]).await?];
    // The ring is the last thing that it fetches for a head.
    let has_ring_at = |block: &Value| {
        tap.calls("eth_getProof")
            .iter()
            .any(|asked| asked[0] == json!(HISTORY_STORAGE_ADDRESS) && asked[2]["blockHash"] == *block)
    };
    until_true("the node holds both blocks", || has_ring_at(&blocks[1])).await?;
    let lists = ["eth_getBlockReceipts", "eth_getBlockByHash", "eth_getTransactionByHash"];
    tap.bend(move |method, _| lists.contains(&method).then(|| refusal("the node should not have asked")));

    let paid = stage.round_trips()?;
    let logs = stage.same("eth_getLogs", json!([{ "blockHash": blocks[0] }])).await?;
    assert!(logs.as_array().is_some_and(|logs| logs.len() >= 12), "{logs}");
    assert_eq!(stage.round_trips()?, paid + 1);
    stage.same("eth_getTransactionReceipt", json!([second[11]])).await?;
    stage.same("eth_getBlockByHash", json!([blocks[1], true])).await?;

    // What it holds of a block that a reorg has dropped is not given out.
    tap.bend(|_, _| None);
    stage.world.command("anvil_reorg", json!([1, []])).await?;
    stage.mine().await?;
    assert_eq!(stage.client.call("eth_getTransactionReceipt", json!([second[3]])).await?, Value::Null);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_and_the_hashes_give_the_proof_that_a_real_geth_gives() -> Result<()> {
    let Some(chain) = crate::geth::start(parp_sim::geth::Era::Osaka).await? else { return Ok(()) };
    let backend = parp_node::Backend::new(chain.url())?;
    for _ in 0..40 {
        chain.warp(0).await?;
    }
    let head = backend.head().await?;
    let mut hashes = vec![head.parent_hash];
    while hashes.len() < head.number as usize {
        hashes.insert(0, backend.header(hashes[0]).await?.parent_hash);
    }
    let calls = [Call::Account(HISTORY_STORAGE_ADDRESS), ring::hash_of(0), ring::hash_of(33)];
    let claims = Prover::new(backend).claims(&head, &calls).await?;
    let record = RingRecord::new(head, &claims[0].proof.iter().cloned().collect()).context("there is no ring")?;
    let record = RingRecord::decode(record.encode())?;
    assert_eq!([0, 33].map(|number| record.claim(number, &hashes)), [1, 2].map(|at| Some(claims[at].clone())));
    hashes.swap(3, 4);
    assert_eq!(record.claim(33, &hashes), None);
    Ok(())
}
