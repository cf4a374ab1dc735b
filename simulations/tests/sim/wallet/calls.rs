//! Execution in the client.

use alloy_primitives::{Address, Bytes, U64, hex};
use alloy_sol_types::{Revert, SolError};
use anyhow::{Result, bail};
use parp_core::internals::key::seeded_key;
use serde_json::{Value, json};

use super::chain::delegating;
use super::{STORE, Stage, deploy, number, word};

/// Returns the hash of the block that its input names.
const BLOCK_HASH: [u8; 9] = hex!("5f3540 5f5260205ff3");
/// Reverts with its input.
const REVERT: [u8; 7] = hex!("365f5f37 365ffd");
const ENDLESS: [u8; 3] = hex!("5b5f56");

/// An EIP-1167 proxy of the store, whose own slot 0 points to 77.
async fn proxy(stage: &Stage) -> Result<Address> {
    let code = [&hex!("363d3d373d3d3d363d73")[..], stage.store.as_slice(), &hex!("5af43d82803e903d91602b57fd5bf3")];
    deploy(&stage.world, &hex!("60075f55 604d600755"), &code.concat()).await
}

#[tokio::test(flavor = "multi_thread")]
async fn heavy_calls_take_few_round_trips() -> Result<()> {
    let stage = Stage::new(1, |_| {}).await?;
    // Each reads the number of keys that its input names, counting down: slots, and then reverts; or balances.
    let walk = hex!("5f35 5b 805450 600190 03 80 600257 5f5ffd");
    let scan = hex!("5f35 5b 80611000013150 600190 03 80 600257 00");
    // With storage of its own, or the account alone would prove every slot.
    let walker = deploy(&stage.world, &hex!("60075f55"), &walk).await?;
    stage.mine().await?;

    let before = stage.round_trips()?;
    let (code, ..) = stage.refusal("eth_call", json!([{ "to": walker, "input": word(3_000) }, "latest"])).await?;
    assert_eq!((code, stage.round_trips()? - before), (3, 3));

    let helper = Address::repeat_byte(0x77);
    let injected = json!({ helper.to_string(): { "code": Bytes::from(scan) } });
    let before = stage.round_trips()?;
    stage.same("eth_call", json!([{ "to": helper, "input": word(300) }, "latest", injected])).await?;
    assert_eq!(stage.round_trips()? - before, 2);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_give_what_anvil_gives() -> Result<()> {
    let evaluation = json!({ "to": Address::with_last_byte(0x0a), "input": Bytes::from(point_evaluation()) });
    let stage = Stage::after_loading_kzg(1, "eth_call", json!([evaluation, "latest"])).await?;
    let user = stage.user.address();
    let store = stage.store;
    let delegator = seeded_key(b"delegator");
    let proxy = proxy(&stage).await?;
    let reverter = deploy(&stage.world, &[], &REVERT).await?;
    let block_hash = deploy(&stage.world, &[], &BLOCK_HASH).await?;
    stage.ask("eth_sendRawTransaction", json!([delegating(&stage, 0, &delegator)])).await?;
    stage.mine().await?;
    let call = |to: Address, input: &[u8]| json!({ "from": user, "to": to, "input": Bytes::copy_from_slice(input) });

    for (to, result) in [(proxy, 77), (store, 42), (delegator.address(), 0)] {
        let before = stage.round_trips()?;
        assert_eq!(stage.same("eth_call", json!([call(to, &[]), "latest"])).await?, json!(word(result)));
        assert_eq!(stage.round_trips()? - before, 1, "the node's hint covers the call of {to}");
    }
    let changes = [
        (json!({ "stateDiff": { word(5).to_string(): word(43) } }), 43),
        (json!({ "state": { word(5).to_string(): word(43) } }), 0),
        (json!({ "stateDiff": { word(0).to_string(): word(1) } }), 4),
        (json!({ "code": "0x475f5260205ff3", "balance": "0x9" }), 9),
    ];
    for (change, result) in changes {
        let params = json!([call(store, &[]), "latest", { store.to_string(): change }]);
        assert_eq!(stage.same("eth_call", params).await?, json!(word(result)));
    }

    let head = number(&stage.ask("eth_blockNumber", json!([])).await?)?;
    for height in [1, head - 1] {
        let hash = stage.same("eth_call", json!([call(block_hash, &word(height).0), "latest"])).await?;
        assert_eq!(hash, stage.anvil("eth_getBlockByNumber", json!([U64::from(height), false])).await?["hash"]);
    }
    stage.same("eth_call", json!([call(block_hash, &word(head + 1).0), "latest"])).await?;
    for (address, input) in precompiles() {
        let output = stage.same("eth_call", json!([call(address, &input), "latest"])).await?;
        assert_ne!(output, "0x", "{address}");
    }

    let reason = Revert::from("not today").abi_encode();
    for method in ["eth_call", "eth_estimateGas"] {
        let refusal = stage.refusal(method, json!([call(reverter, &reason), "latest"])).await?;
        assert_eq!(refusal, (3, "execution reverted: not today".into(), Some(reason.clone().into())));
    }

    let deployment = json!({ "from": user, "input": Bytes::from([&hex!("60188060095f395ff3")[..], &STORE].concat()) });
    let transfer = json!({ "from": user, "to": Address::repeat_byte(9), "value": "0x1" });
    let writes = [store, proxy, delegator.address()].map(|to| call(to, &word(6).0));
    for request in writes.iter().chain([&deployment, &transfer]) {
        let params = json!([request, "latest"]);
        stage.same("eth_call", params.clone()).await?;
        let ours = number(&stage.ask("eth_estimateGas", params.clone()).await?)?;
        let least = number(&stage.anvil("eth_estimateGas", params).await?)?;
        assert!((least..=least + least * 16 / 1000).contains(&ours), "{request}: {ours}, and anvil has {least}");
    }
    for request in [call(store, &[]), call(proxy, &word(6).0), transfer] {
        let params = json!([request, "latest"]);
        let ours = stage.ask("eth_createAccessList", params.clone()).await?;
        assert_eq!(sorted(ours), sorted(stage.anvil("eth_createAccessList", params).await?), "{request}");
    }
    Ok(())
}

fn sorted(mut result: Value) -> Value {
    if let Some(items) = result["accessList"].as_array_mut() {
        items.sort_by_key(|item| item["address"].to_string());
    }
    result
}

/// The claim that a blob of zeros is zero at zero.
fn point_evaluation() -> Vec<u8> {
    let infinity = [&[0xc0][..], &[0; 47]].concat();
    let blob_hash = alloy_eips::eip4844::kzg_to_versioned_hash(&infinity);
    [&blob_hash[..], &[0; 64], &infinity, &infinity].concat()
}

/// Each precompile of Osaka, with an input for which it has output.
fn precompiles() -> Vec<(Address, Vec<u8>)> {
    let words = |numbers: &[u64]| Vec::from_iter(numbers.iter().flat_map(|number| word(*number).0));
    let signature = alloy_primitives::Signature::from_erc2098(&seeded_key(b"signer").sign(word(1)).0);
    let recovery = [&words(&[1, signature.v_byte().into()]), &signature.as_bytes()[..64]].concat();
    // With the generator as the key, r = its x, and s = r, a digest of zero is signed.
    let x = hex!("6b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296");
    let y = hex!("4fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5");
    let inputs = [
        recovery,
        words(&[1]),
        words(&[1]),
        words(&[1]),
        words(&[32, 32, 32, 3, 5, 7]),
        words(&[1, 2, 1, 2]),
        words(&[1, 2, 9]),
        Vec::new(),
        vec![0; 213],
        point_evaluation(),
        vec![0; 256],
        vec![0; 160],
        vec![0; 512],
        vec![0; 288],
        vec![0; 384],
        words(&[0, 1]),
        words(&[0, 1, 0, 2]),
    ];
    let p256 = (Address::from_word(word(0x100)), [[0; 32], x, x, x, y].concat());
    (1..).map(Address::with_last_byte).zip(inputs).chain([p256]).collect()
}

/// One thread runs the client, the node and this test, so a call that ran on it would stop them all.
#[tokio::test]
async fn a_long_call_blocks_no_other_request() -> Result<()> {
    let stage = Stage::new(1, |_| {}).await?;
    let request = json!({ "to": stage.store });
    stage.same("eth_call", json!([request, "latest"])).await?;
    let endless = json!([request, "latest", { stage.store.to_string(): { "code": Bytes::from(ENDLESS) } }]);
    let mut long = std::pin::pin!(stage.refusal("eth_call", endless));
    let others = async {
        stage.same("eth_getBalance", json!([Address::repeat_byte(1), "latest"])).await?;
        stage.same("eth_call", json!([request, "latest"])).await
    };
    tokio::select! {
        biased;
        outcome = &mut long => bail!("the long call ended first, with {outcome:?}"),
        outcome = others => drop(outcome?),
    }
    let (code, message, _) = long.await?;
    assert_eq!((code, message.as_str()), (-32000, "out of gas: a call may use at most 50000000 gas"));
    Ok(())
}
