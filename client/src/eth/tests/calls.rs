//! Execution.

use alloy_primitives::{Address, U256, hex};
use parp_core::header::Header;
use parp_core::internals::call::{Call, Execution, Target};
use parp_core::internals::chain::{Activation, Chain, Fork};
use parp_core::internals::schedule::AnnouncedFork;
use serde_json::{Value, json};

use super::fake::{BASE_FEE, CHAIN_ID, Holder, World, hex, word};

const CONTRACT: Address = Address::repeat_byte(0xc0);
const USER: Address = Address::repeat_byte(0x11);
/// `mstore(0, top); return(0, 32)`
const RETURN_TOP: [u8; 6] = hex!("5f52 6020 5ff3");
/// `sload(sload(0))`: the second slot is found only by running.
const CHASE: [u8; 3] = hex!("5f5454");

fn returning(code: &[u8]) -> Holder {
    let slots = vec![(0, U256::from(5)), (5, U256::from(42))];
    Holder { code: [code, &RETURN_TOP].concat().into(), slots, ..Holder::default() }
}

fn world(code: &[u8]) -> World {
    World::new(&[(CONTRACT, returning(code)), (USER, Holder { balance: 100_000 * BASE_FEE, ..Holder::default() })])
}

async fn gas(world: &World, request: &Value) -> u64 {
    u64::from_str_radix(&world.get("eth_estimateGas", json!([request])).await.as_str().unwrap()[2..], 16).unwrap()
}

#[tokio::test]
async fn a_call_that_the_hint_covers_takes_one_round_trip() {
    let world = world(&CHASE);
    *world.hint.lock() = vec![Target { account: CONTRACT, slots: vec![word(0), word(5)] }];
    for known_code in [0, 1] {
        for _ in 0..2 {
            let input = vec![0; known_code];
            assert_eq!(
                world.get("eth_call", json!([{ "to": CONTRACT, "input": hex::encode_prefixed(input) }])).await,
                json!(word(42))
            );
        }
        let reads = world.take_reads();
        let [[Call::Touched(execution), _]] = &Vec::from_iter(reads.iter().map(Vec::as_slice))[..] else {
            panic!("{reads:?}")
        };
        assert_eq!(Execution::decode(execution.clone()).unwrap().known_code.len(), known_code);
        world.mine(&[]);
    }
}

#[tokio::test]
async fn polling_twenty_tokens_buys_their_accounts_and_the_slots_of_those_that_change() {
    let token = |number: u8| Address::repeat_byte(0xa0 + number);
    // The first token's balance is `first`, and each other's is its number.
    let state = |first: u64| {
        let holder = |number: u8| {
            let value = U256::from(if number == 0 { first } else { number.into() });
            (token(number), Holder { slots: vec![(0, U256::from(5)), (5, value)], ..returning(&CHASE) })
        };
        Vec::from_iter((0..20).map(holder))
    };
    let world = World::new(&state(100));
    let poll = async |first: u64| {
        world.set_state(&state(first));
        world.mine(&[]);
        for number in 0..20 {
            let balance = world.get("eth_call", json!([{ "to": token(number) }])).await;
            assert_eq!(balance, json!(word(if number == 0 { first } else { number.into() })));
        }
        let reads = world.take_reads();
        let accounts = reads.iter().flatten().filter(|call| matches!(call, Call::Account(_))).count();
        (reads.len(), accounts, reads.iter().flatten().count() - accounts)
    };
    poll(100).await;
    // One more account is the caller's.
    assert_eq!(poll(100).await, (20, 21, 0));
    assert!(matches!(poll(101).await, (21.., 21, 1..)));
    assert_eq!([poll(102).await, poll(102).await, poll(102).await], [(20, 20, 2), (20, 20, 2), (20, 21, 0)]);
}

#[tokio::test]
async fn a_call_that_lacks_only_its_last_read_buys_no_hint() {
    // `let value := sload(calldataload(4)); if eq(value, 5) { value := sload(5) }`
    let world = world(&hex!("600435 54 80600514 15 600d 57 54 5b"));
    let hints_in_each_read = async |key: u64, value: u64| {
        let input = format!("0x70a08231{:x}", word(key));
        assert_eq!(world.get("eth_call", json!([{ "to": CONTRACT, "input": input }])).await, json!(word(value)));
        Vec::from_iter(world.take_reads().iter().map(|calls| matches!(calls[0], Call::Touched(_))))
    };
    *world.hint.lock() = vec![Target { account: CONTRACT, slots: vec![word(1)] }];
    assert_eq!(hints_in_each_read(1, 0).await, [true]);
    assert_eq!(hints_in_each_read(2, 0).await, [false]);
    // This one reads further than the last, and gets its hint then.
    assert_eq!(hints_in_each_read(0, 42).await, [false, true]);
    assert_eq!(hints_in_each_read(3, 0).await, [true]);
}

#[tokio::test]
async fn what_the_hint_misses_is_fetched_as_far_as_gas_reaches() {
    assert_eq!(world(&CHASE).get("eth_call", json!([{ "to": CONTRACT }])).await, json!(word(42)));

    // `for (;;) sload(gas())`
    let greedy = world(&hex!("5b 5a5450 5f56"));
    greedy.refuses("eth_call", json!([{ "to": CONTRACT }]), -32000, "out of gas").await;
    let reads = greedy.take_reads();
    let slots = reads.iter().flatten().filter(|call| matches!(call, Call::Storage(..))).count();
    assert_eq!(slots, (50_000_000 - 21_000) / 2_115);
    assert!(reads.len() < 32, "reads that do not depend on each other share a request");
}

#[tokio::test]
async fn a_call_holds_a_bounded_amount_of_code() {
    // `for (n = calldataload(0); n > 0; n--) extcodesize(0x1000 + n)`
    let sizes = returning(&hex!("5f35 5b 80611000013b50 600190 03 80 600257"));
    let large = |number| {
        let code = [&word(number)[..], &vec![0; (1 << 20) - 32]].concat().into();
        (Address::from_word(word(0x1000 + number)), Holder { code, ..Holder::default() })
    };
    let world = World::new(&Vec::from_iter((1..=24).map(large).chain([(CONTRACT, sizes)])));
    // Twice the cache, so each run needs what the cache has dropped.
    assert_eq!(world.get("eth_call", json!([{ "to": CONTRACT, "input": word(23) }])).await, json!(word(0)));
    world.refuses("eth_call", json!([{ "to": CONTRACT, "input": word(24) }]), -32005, "bytes of code").await;
}

#[tokio::test]
async fn a_precompile_can_be_moved_and_replaced() {
    let world = world(&[]);
    let identity = Address::with_last_byte(4);
    let code = hex::encode_prefixed(returning(&hex!("6009")).code);
    let moved = json!({ identity.to_string(): { "movePrecompileToAddress": USER, "code": code } });
    let call = |to: Address, overrides: &Value| json!([{ "to": to, "input": "0x1234" }, "latest", overrides]);
    assert_eq!(world.get("eth_call", call(USER, &moved)).await, "0x1234");
    assert_eq!(world.get("eth_call", call(identity, &moved)).await, json!(word(9)));

    let ordinary = json!({ CONTRACT.to_string(): { "movePrecompileToAddress": USER } });
    world.refuses("eth_call", call(USER, &ordinary), -32000, "is not a precompile").await;
    let in_place = json!({ identity.to_string(): { "movePrecompileToAddress": identity } });
    world.refuses("eth_call", call(USER, &in_place), -32000, "is already overridden").await;
}

#[tokio::test]
async fn overrides_lie_over_the_proven_state() {
    let world = world(&CHASE);
    let with = async |changes: Value| {
        world.get("eth_call", json!([{ "to": CONTRACT }, "latest", { CONTRACT.to_string(): changes }])).await
    };
    let slot = |key, value| json!({ word(key).to_string(): word(value) });
    assert_eq!(with(json!({ "stateDiff": slot(5, 1) })).await, json!(word(1)));
    assert_eq!(with(json!({ "state": slot(0, 5) })).await, json!(word(0)));
    assert_eq!(
        with(json!({ "code": hex::encode_prefixed(returning(&hex!("47")).code), "balance": "0x8" })).await,
        json!(word(8))
    );
    assert_eq!(with(json!({})).await, json!(word(42)));

    let time = json!({ "data": hex::encode_prefixed(returning(&hex!("42")).code) });
    assert_eq!(world.get("eth_call", json!([time, null, null, { "time": "0x63" }])).await, json!(word(99)));
}

#[tokio::test]
async fn a_delegation_runs_in_the_delegating_account() {
    let code = [&hex!("ef0100")[..], CONTRACT.as_slice()].concat().into();
    let delegating = Holder { code, slots: vec![(0, U256::from(1)), (1, U256::from(7))], ..Holder::default() };
    let world = World::new(&[(CONTRACT, returning(&CHASE)), (USER, delegating)]);
    assert_eq!(world.get("eth_call", json!([{ "from": CONTRACT, "to": USER }])).await, json!(word(7)));
    let list = world.get("eth_createAccessList", json!([{ "to": USER }])).await;
    assert_eq!(list["accessList"], json!([{ "address": USER, "storageKeys": [word(0), word(1)] }]));
}

#[tokio::test]
async fn a_call_has_its_own_blocks_rules_and_history() {
    let forks =
        [(Fork::London, 0), (Fork::Shanghai, 2)].map(|(fork, block)| Activation { fork, block, time: 0, blobs: None });
    let world = World::of(Chain::new(1, forks.into()));
    // `blockhash(0)`, written with PUSH0.
    world.set_state(&[(CONTRACT, returning(&hex!("5f40")))]);
    let blocks = world.mine_empty(4);
    world.refuses("eth_call", json!([{ "to": CONTRACT }, "0x1"]), -32000, "invalid opcode").await;
    assert_eq!(world.get("eth_call", json!([{ "to": CONTRACT }, "0x2"])).await, json!(blocks[0].hash()));
}

/// A header as a later fork might have it: Amsterdam's fields, and one more.
fn with_a_further_field(header: &Header) -> Header {
    let amsterdam = alloy_consensus::Header {
        parent_beacon_block_root: Some(word(1)),
        requests_hash: Some(word(2)),
        block_access_list_hash: Some(word(3)),
        slot_number: Some(4),
        ..(**header).clone()
    };
    let encoded = alloy_rlp::encode(amsterdam);
    let fields = alloy_rlp::Header::decode_bytes(&mut &encoded[..], true).unwrap();
    let mut raw = Vec::new();
    alloy_rlp::Header { list: true, payload_length: fields.len() + 1 }.encode(&mut raw);
    Header::decode(&[&raw, fields, &[5]].concat()).unwrap()
}

#[tokio::test]
async fn nothing_runs_under_a_fork_that_this_release_does_not_know() {
    let request = json!([{ "from": USER, "to": CONTRACT }]);
    let unannounced = world(&CHASE);
    unannounced.replace_head(&with_a_further_field(&unannounced.head()));

    let mut chain = Chain::always(CHAIN_ID, Fork::Osaka);
    chain.announced.extend(AnnouncedFork::new("heze", 1));
    let announced = World::of(chain);
    announced.set_state(&[(CONTRACT, returning(&CHASE))]);
    announced.mine(&[]);
    assert_eq!(announced.get("eth_call", request.clone()).await, json!(word(42)));
    announced.mine(&[]);

    for world in [unannounced, announced] {
        for method in ["eth_call", "eth_estimateGas", "eth_createAccessList"] {
            world.refuses(method, request.clone(), -32000, "Upgrade PARP").await;
        }
        world.refuses("eth_simulateV1", json!([{ "blockStateCalls": [{}] }]), -32000, "Upgrade PARP").await;
        world.refuses("debug_traceCall", json!([{}, null, { "tracer": "callTracer" }]), -32000, "Upgrade PARP").await;
        world.refuses("eth_config", json!([]), -32000, "Upgrade PARP").await;
        assert_eq!(world.get("eth_getStorageAt", json!([CONTRACT, "0x5"])).await, json!(word(42)));
    }
}

#[tokio::test]
async fn fees_count_only_when_they_are_named() {
    let world = world(&hex!("48"));
    let priced = |from, price| json!([{ "from": from, "to": CONTRACT, "maxFeePerGas": hex(price) }]);
    assert_eq!(world.get("eth_call", json!([{ "to": CONTRACT }])).await, json!(word(0)));
    assert_eq!(world.get("eth_call", priced(USER, BASE_FEE)).await, json!(word(BASE_FEE)));
    for method in ["eth_call", "eth_estimateGas"] {
        world.refuses(method, priced(USER, BASE_FEE - 1), -32000, "less than block base fee").await;
        world.refuses(method, priced(Address::ZERO, BASE_FEE), -32000, "insufficient funds").await;
        world.refuses(method, json!([{ "to": USER, "value": "0x1" }]), -32000, "insufficient funds").await;
    }
}

#[tokio::test]
async fn failures_are_worded_as_tools_expect() {
    // Reverts with its calldata.
    let world = world(&hex!("365f5f37 365ffd"));
    let panic = format!("0x4e487b71{:x}", word(0x11));
    for method in ["eth_call", "eth_estimateGas"] {
        let error = world.ask(method, json!([{ "to": CONTRACT, "input": panic }])).await.unwrap_err();
        assert_eq!((error.code(), json!(error.data())), (3, json!(panic)));
        assert_eq!(error.to_string(), "execution reverted: arithmetic underflow or overflow");
    }
    world.refuses("eth_call", json!([{ "input": "0x01", "data": "0x02" }]), -32602, "not equal").await;
    world.refuses("eth_call", json!([{ "gasPrice": "0x1", "maxFeePerGas": "0x1" }]), -32602, "both gasPrice").await;
    // Asks for 4 GB of memory.
    let hungry = json!([{ "data": "0x63ffffffff51", "gas": "0xffffffffff" }]);
    world.refuses("eth_call", hungry.clone(), -32000, "at most 50000000 gas").await;
    world.refuses("eth_estimateGas", hungry, -32000, "gas required exceeds allowance (16777216)").await;
}

#[tokio::test]
async fn an_estimate_is_enough_and_close() {
    let requests = [
        // Clears a slot, for a refund.
        (&hex!("5f5f55 5f")[..], json!({ "to": CONTRACT })),
        // Reverts unless 1,000,000 gas are left, and uses next to none.
        (&hex!("620f4240 5a 11 600c 57 5f5ffd 5b5f"), json!({ "to": CONTRACT })),
        (&[], json!({ "data": "0x60016000f3" })),
        // The floor price of calldata is above what this spends.
        (&[], json!({ "to": USER, "data": format!("0x{}", "ff".repeat(1000)) })),
    ];
    for (code, mut request) in requests {
        let world = world(code);
        let estimate = gas(&world, &request).await;
        for (limit, enough) in [(estimate, true), (estimate * 98 / 100, false)] {
            request["gas"] = json!(hex(limit));
            assert_eq!(world.ask("eth_call", json!([request])).await.is_ok(), enough, "{request}");
        }
    }
    assert_eq!(gas(&world(&[]), &json!({ "from": USER, "to": Address::ZERO, "value": "0x1" })).await, 21_000);
}

#[tokio::test]
async fn an_access_list_has_what_a_reverted_call_touched() {
    // `sload(5); balance(0xff); balance(4); revert(0, 0)`
    let world = world(&hex!("600554 60ff31 600431 5f5ffd"));
    let result = world.get("eth_createAccessList", json!([{ "from": USER, "to": CONTRACT }])).await;
    let touched = json!([
        { "address": Address::with_last_byte(0xff), "storageKeys": [] },
        { "address": CONTRACT, "storageKeys": [word(5)] },
    ]);
    let gas_used = hex(21_000 + 2 * 2400 + 1900 + 3 * 103 + 4);
    assert_eq!(result, json!({ "accessList": touched, "gasUsed": gas_used, "error": "execution reverted" }));
}
