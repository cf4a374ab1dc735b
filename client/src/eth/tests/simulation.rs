//! The limits and refusals of `eth_simulateV1`. Its results are held to geth's, and to the specification's cases.

use alloy_eips::eip2935::HISTORY_STORAGE_ADDRESS;
use alloy_eips::eip7002::WITHDRAWAL_REQUEST_PREDEPLOY_ADDRESS;
use alloy_primitives::Address;
use serde_json::{Value, json};

use super::fake::{World, hex};

const METHOD: &str = "eth_simulateV1";
const CONTRACT: Address = Address::repeat_byte(0xc0);

fn of(blocks: impl Into<Value>) -> Value {
    json!([{ "blockStateCalls": blocks.into() }])
}

fn with_calls(count: usize) -> Value {
    json!({ "calls": vec![json!({}); count] })
}

#[tokio::test]
async fn a_request_beyond_geths_limits_is_refused_before_anything_is_bought() {
    let world = World::new(&[]);
    let refusals = [
        (json!([]), -32602, "empty input"),
        (json!([{ "calls": [{ "gas": "much" }] }]), -32602, "invalid argument 0"),
        (vec![json!({}); 257].into(), -38026, "too many blocks"),
        (json!([{ "blockOverrides": { "number": hex(257) } }]), -38026, "too many blocks"),
        (json!([{ "blockOverrides": { "number": format!("0x{}", "f".repeat(64)) } }]), -38026, "too many blocks"),
        (json!([with_calls(5_001)]), -38026, "too many calls in block: 5001 > 5000"),
        (json!([with_calls(5_000), with_calls(5_000), with_calls(1)]), -38026, "too many calls: 10001 > 10000"),
        (json!([{ "blockOverrides": { "number": "0x0" } }]), -38020, "in order: 0 <= 0"),
        (json!([{ "blockOverrides": { "time": hex(u64::MAX) } }, {}]), -38021, "timestamps must be in order"),
        (json!([{ "blockOverrides": { "difficulty": "0x1" } }]), -32602, "not allowed after the merge"),
        (json!([{ "blockOverrides": { "baseFeePerGas": hex(u64::MAX) } }]), -32602, "base fee may be at most"),
    ];
    for (blocks, code, words) in refusals {
        world.refuses(METHOD, of(blocks), code, words).await;
    }
    assert!(world.take_reads().is_empty());

    let longest = world.get(METHOD, of(json!([{ "calls": null }, { "blockOverrides": { "number": hex(256) } }]))).await;
    assert_eq!((longest.as_array().unwrap().len(), &longest[255]["parentHash"]), (256, &longest[254]["hash"]));
}

#[tokio::test]
async fn all_blocks_share_the_gas_of_one_call() {
    let world = World::new(&[]);
    let burn = json!({ "calls": [{ "data": "0xfe" }] });
    let blocks = world.get(METHOD, of(vec![burn.clone(); 2])).await;
    assert_eq!([&blocks[0]["gasUsed"], &blocks[1]["gasUsed"]], [&json!(hex(30_000_000)), &json!(hex(20_000_000))]);
    assert!(blocks[1]["calls"][0]["error"]["message"].as_str().unwrap().contains("capped"));
    world.refuses(METHOD, of(vec![burn; 3]), -38013, "intrinsic gas too low: have 0").await;
}

#[tokio::test]
async fn overridden_system_contracts_get_bounded_gas() {
    let world = World::new(&[]);
    let broken = |contract: Address| json!({ "stateOverrides": { contract.to_string(): { "code": "0xfe" } } });
    world.get(METHOD, of(vec![broken(HISTORY_STORAGE_ADDRESS)])).await;
    world.refuses(METHOD, of(vec![broken(HISTORY_STORAGE_ADDRESS); 2]), -38026, "system calls may use at most").await;
    world.refuses(METHOD, of(vec![broken(WITHDRAWAL_REQUEST_PREDEPLOY_ADDRESS)]), -32000, "system call failed").await;
}

#[tokio::test]
async fn a_result_has_a_bounded_size() {
    // `return(0, 1 << 20)`
    let overrides = json!({ CONTRACT.to_string(): { "code": "0x621000005ff3" } });
    let blocks = of(json!([{ "stateOverrides": overrides, "calls": vec![json!({ "to": CONTRACT }); 13] }]));
    World::new(&[]).refuses(METHOD, blocks, -32005, "at most 12582912 bytes in a trace or a simulation").await;
}
