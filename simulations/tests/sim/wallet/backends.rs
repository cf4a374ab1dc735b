//! Execution clients that spell things otherwise than anvil.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256, KECCAK256_EMPTY};
use alloy_trie::EMPTY_ROOT_HASH;
use anyhow::Result;
use futures::future::try_join_all;
use parp_node::Backend;
use parp_sim::report::Recorder;
use parp_sim::rpc_server::{Reply, RpcServer, pass_on, refusal, reply};
use parp_sim::world::World;
use serde_json::{Value, json};

use super::{Stage, word};

struct Other {
    anvil: Backend,
    is_indexing: AtomicBool,
    empty_trie: Value,
}

impl Other {
    async fn answer(self: Arc<Self>, method: &'static str, params: Value) -> Reply {
        match method {
            "eth_createAccessList" => refusal("the method does not exist"),
            "eth_getTransactionByHash" if self.is_indexing.load(Ordering::Relaxed) => {
                refusal("transaction indexing is in progress")
            }
            "eth_getProof" => {
                let proof = pass_on(&self.anvil, method, params).await?;
                let mut proof = serde_json::from_str(proof.get()).expect("it is JSON");
                respell(&mut proof, &self.empty_trie);
                reply(Ok(proof))
            }
            _ => pass_on(&self.anvil, method, params).await,
        }
    }
}

/// Leaves a result of `eth_getProof` with its nodes right and all else wrong, and spells an empty trie as `empty`.
fn respell(result: &mut Value, empty: &Value) {
    let has_storage = result["storageHash"] != json!(EMPTY_ROOT_HASH) && result["storageHash"] != json!(B256::ZERO);
    for slot in result["storageProof"].as_array_mut().into_iter().flatten() {
        (slot["key"], slot["value"]) = (json!("0x0"), json!("0x00ff"));
        if !has_storage {
            slot["proof"] = empty.clone();
        }
    }
    (result["codeHash"], result["storageHash"], result["balance"]) =
        (json!(B256::ZERO), json!(B256::ZERO), json!("0x07"));
}

async fn reads_the_same_through(empty_trie: Value) -> Result<()> {
    let mut world = World::staked(&Recorder::new("backends", 0), 1, 0).await?;
    let other = Arc::new(Other { anvil: world.testbed.backend.clone(), is_indexing: true.into(), empty_trie });
    let server = RpcServer::start(0, other.clone(), Other::answer).await?;
    world.nodes[0].config.backend = Backend::new(&server.url)?;
    // A node knows the transactions of recent blocks without its backend's index.
    world.command("anvil_mine", json!([300])).await?;
    world.start_nodes().await?;
    let stage = Stage::on(world, |_| {}).await?;

    let nobody = Address::repeat_byte(9);
    for account in [nobody, stage.user.address(), stage.store] {
        stage.same("eth_getStorageAt", json!([account, "0x5", "latest"])).await?;
        stage.same("eth_getBalance", json!([account, "latest"])).await?;
    }
    let absent = stage.ask("eth_getProof", json!([nobody, [word(5)]])).await?;
    assert_eq!([&absent["codeHash"], &absent["storageHash"]], [&json!(KECCAK256_EMPTY), &json!(EMPTY_ROOT_HASH)]);
    assert_eq!(absent["storageProof"], json!([{ "key": word(5), "value": "0x0", "proof": [] }]));
    // This backend gives no hint either.
    assert_eq!(stage.same("eth_call", json!([{ "to": stage.store }, "latest"])).await?, json!(word(42)));

    let hash = stage.anvil("eth_getBlockByNumber", json!(["0x1", false])).await?["transactions"][0].take();
    let (_, words, _) = stage.refusal("eth_getTransactionReceipt", json!([hash])).await?;
    assert!(words.contains("indexing is in progress"), "{words}");
    other.is_indexing.store(false, Ordering::Relaxed);
    assert_eq!(stage.same("eth_getTransactionReceipt", json!([hash])).await?["blockNumber"], "0x1");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_spelling_of_a_proof_and_no_unfinished_index_changes_an_answer() -> Result<()> {
    reads_the_same_through(json!([])).await?;
    reads_the_same_through(json!(["0x80"])).await
}

/// One node, whose backend is `answer` for as long as the server is kept.
async fn stage_behind<F>(answer: fn(Arc<Backend>, &'static str, Value) -> F) -> Result<(Stage, RpcServer)>
where
    F: Future<Output = Reply> + Send + 'static,
{
    let mut world = World::staked(&Recorder::new("backends", 0), 1, 0).await?;
    let server = RpcServer::start(0, Arc::new(world.testbed.backend.clone()), answer).await?;
    world.nodes[0].config.backend = Backend::new(&server.url)?;
    world.start_nodes().await?;
    Ok((Stage::on(world, |_| {}).await?, server))
}

/// As geth does, it lists what a call touches only for a sender who could pay for all of its gas.
async fn like_geth(anvil: Arc<Backend>, method: &'static str, params: Value) -> Reply {
    match (method, params[0]["from"].as_str()) {
        ("eth_createAccessList", Some(from)) => {
            let overrides: AddressMap<Value> = serde_json::from_value(params[2].clone()).unwrap_or_default();
            match from.parse().ok().and_then(|from: Address| overrides.get(&from)) {
                Some(sender) if sender["balance"].is_string() => {
                    pass_on(&anvil, method, json!([params[0], params[1]])).await
                }
                _ => refusal("failed to apply transaction: insufficient funds for gas * price + value"),
            }
        }
        _ => pass_on(&anvil, method, params).await,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_poor_sender_gets_its_hint_too() -> Result<()> {
    let (stage, _server) = stage_behind(like_geth).await?;

    let before = stage.round_trips()?;
    assert_eq!(stage.same("eth_call", json!([{ "to": stage.store }, "latest"])).await?, json!(word(42)));
    assert_eq!(stage.round_trips()? - before, 1);
    Ok(())
}

/// It proves slots, and never answers a node that runs a call.
async fn stalling(anvil: Arc<Backend>, method: &'static str, params: Value) -> Reply {
    if method == "eth_getStorageAt" { std::future::pending().await } else { pass_on(&anvil, method, params).await }
}

#[tokio::test(flavor = "multi_thread")]
async fn hints_that_run_out_of_time_fail_no_call_and_no_later_read() -> Result<()> {
    let (stage, _server) = stage_behind(stalling).await?;

    // Five runs of 5 s are more than a channel may leave unpaid.
    let call =
        |sender| stage.same("eth_call", json!([{ "from": Address::repeat_byte(sender), "to": stage.store }, "latest"]));
    assert_eq!(try_join_all((1..=5).map(call)).await?, vec![json!(word(42)); 5]);
    stage.same("eth_getBalance", json!([stage.user.address(), "latest"])).await?;
    Ok(())
}
