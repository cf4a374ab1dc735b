//! Execution clients that spell things otherwise than anvil.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_primitives::{Address, B256, KECCAK256_EMPTY};
use alloy_trie::EMPTY_ROOT_HASH;
use anyhow::Result;
use jsonrpsee::server::{RpcModule, Server};
use jsonrpsee::types::ErrorObject;
use parp_node::{Backend, BackendError};
use parp_sim::report::Recorder;
use parp_sim::world::World;
use serde_json::{Value, json};

use super::{Stage, word};

const METHODS: &str = "eth_call eth_chainId eth_estimateGas eth_getBalance eth_getBlockByHash eth_getBlockByNumber \
                       eth_getBlockReceipts eth_getCode eth_getProof eth_getTransactionByHash eth_getTransactionCount \
                       eth_maxPriorityFeePerGas eth_sendRawTransaction eth_syncing";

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

async fn reads_the_same_through(empty: Value) -> Result<()> {
    let mut world = World::staked(&Recorder::new("backends", 0), 1, 0).await?;
    let indexing = Arc::new(AtomicBool::new(true));
    let mut module = RpcModule::new((world.testbed.backend.clone(), indexing.clone(), empty));
    for method in METHODS.split_whitespace() {
        module.register_async_method(method, move |params, shared, _| async move {
            let ((anvil, indexing, empty), refusal) = (&*shared, |words| ErrorObject::owned(-32000, words, None::<()>));
            if method == "eth_getTransactionByHash" && indexing.load(Ordering::Relaxed) {
                return Err(refusal("transaction indexing is in progress".to_owned()));
            }
            let mut result = match anvil.request(method, params.parse()?).await {
                Err(BackendError::Missing) => Value::Null,
                result => result.map_err(|error| refusal(error.to_string()))?,
            };
            if method == "eth_getProof" {
                respell(&mut result, empty);
            }
            Ok(result)
        })?;
    }
    let server = Server::builder().build("127.0.0.1:0").await?;
    world.nodes[0].config.backend = Backend::new(&format!("http://{}", server.local_addr()?))?;
    let _server = server.start(module);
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
    assert_eq!(stage.ask("eth_getTransactionReceipt", json!([hash])).await?, Value::Null);
    indexing.store(false, Ordering::Relaxed);
    assert_eq!(stage.same("eth_getTransactionReceipt", json!([hash])).await?["blockNumber"], "0x1");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_spelling_of_a_proof_and_no_unfinished_index_changes_an_answer() -> Result<()> {
    reads_the_same_through(json!([])).await?;
    reads_the_same_through(json!(["0x80"])).await
}
