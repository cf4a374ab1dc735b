//! The limits and refusals of traces. Their results are held to geth's.

use alloy_primitives::{Address, keccak256};
use bytes::Bytes;
use parp_core::internals::call::Location;
use serde_json::{Value, json};

use super::fake::{Holder, World, sender, transaction};

const CONTRACT: Address = Address::repeat_byte(0xc0);

fn call_of(code: &str, config: Value) -> Value {
    let overrides = json!({ CONTRACT.to_string(): { "code": code.replace(' ', "") } });
    let options = json!({ "tracer": "callTracer", "tracerConfig": config, "stateOverrides": overrides });
    json!([{ "to": CONTRACT }, "latest", options])
}

#[tokio::test]
async fn what_is_not_offered_is_refused_before_anything_is_bought() {
    let world = World::new(&[]);
    let refusals = [
        (json!(null), r#"set "tracer" to "callTracer" or "prestateTracer""#),
        (json!({ "tracer": "4byteTracer" }), "this tracer is not offered"),
        (json!({ "tracer": "{ result() {}, fault() {} }" }), "this tracer is not offered"),
        (json!({ "tracer": "callTracer", "tracerConfig": { "withLog": 1 } }), "invalid tracerConfig"),
        (json!({ "tracer": "callTracer", "txIndex": "0x0" }), "txIndex is not supported"),
        (
            json!({ "tracer": "prestateTracer", "tracerConfig": { "diffMode": true, "includeEmpty": true } }),
            "cannot use",
        ),
    ];
    for (options, words) in refusals {
        world.refuses("debug_traceCall", json!([{ "to": CONTRACT }, "latest", options]), -32602, words).await;
    }
    assert!(world.take_reads().is_empty());
    let unfunded = json!([{ "to": CONTRACT, "value": "0x1" }, "latest", { "tracer": "callTracer" }]);
    world.refuses("debug_traceCall", unfunded, -32000, "insufficient funds").await;
}

#[tokio::test]
async fn a_trace_has_a_bounded_size() {
    let world = World::new(&[]);
    // Without end: calls that pass a megabyte, calls that pass nothing, and logs.
    let programs = ["0x5b 5f5f62100000 5f5f5afa50 5f56", "0x5b 5f5f5f5f5f5afa50 5f56", "0x5b 5f5fa0 5f56"];
    for code in programs {
        world.refuses("debug_traceCall", call_of(code, json!({ "withLog": true })), -32005, "bytes in a trace").await;
    }
    let top = world.get("debug_traceCall", call_of(programs[0], json!({ "onlyTopCall": true }))).await;
    assert_eq!((&top["error"], top.get("calls")), (&json!("out of gas"), None));
}

#[tokio::test]
async fn the_deepest_trace_is_written() {
    // Calls itself with all its gas. The result is too deep for `Value`.
    let params = serde_json::value::to_raw_value(&call_of("0x5f5f5f5f305afa", json!({}))).unwrap();
    let trace = World::new(&[]).eth.call("debug_traceCall", Some(&params)).await.unwrap();
    assert!(trace.get().matches("STATICCALL").count() > 500);
}

#[tokio::test]
async fn a_transaction_is_traced_only_while_its_parents_state_is_proven() {
    let world = World::new(&[(sender().address(), Holder { balance: u64::MAX, ..Holder::default() })]);
    let parent = world.head();
    let included = [0, 1].map(|nonce| (transaction(nonce, 1), Vec::new()));
    world.mine(&included);
    let params = json!([keccak256(&included[1].0), { "tracer": "callTracer" }]);

    world.opinions.lock().extend([Ok(Bytes::new()), Ok(Bytes::new())]);
    world.refuses("debug_traceTransaction", params.clone(), -32000, "transaction not found").await;

    world.opinions.lock().push_back(Ok(Location { number: 1, index: 1 }.encode()));
    let trace = world.get("debug_traceTransaction", params.clone()).await;
    assert_eq!(trace["to"], json!(sender().address().create(1)), "the transaction before it has run");

    let uncached = World { eth: crate::eth::Eth::new(world.fake.clone(), world.eth.reader.chain().clone()), ..world };
    uncached.prune(&parent);
    uncached.opinions.lock().push_back(Ok(Location { number: 1, index: 1 }.encode()));
    let pruned = crate::Error::Pruned { number: 0 }.to_string();
    uncached.refuses("debug_traceTransaction", params, -32000, &pruned).await;
}
