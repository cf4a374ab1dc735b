//! `eth_simulateV1`.

use alloy_eips::eip7002::WITHDRAWAL_REQUEST_PREDEPLOY_ADDRESS;
use alloy_primitives::{Address, Bytes};
use alloy_provider::Provider;
use anyhow::{Context, Result};
use parp_client::RpcError;
use parp_sim::geth::Era;
use serde_json::{Value, json};

use super::{Stage, equal, programs};

const METHOD: &str = "eth_simulateV1";

/// Leaves out what needs more of the state than its reads, and two quirks of this geth: it numbers logs otherwise than
/// the specification's cases, and derives a chain id from a legacy transaction's empty signature.
fn comparable(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(comparable),
        Value::Object(fields) => {
            if fields.remove("stateRoot").is_some() {
                fields.retain(|name, _| !["hash", "parentHash", "blockAccessListHash"].contains(&name.as_str()));
            }
            if fields.get("type").is_some_and(|kind| kind == "0x0") {
                fields.remove("chainId");
            }
            fields.retain(|name, _| !["blockHash", "logIndex"].contains(&name.as_str()));
            fields.values_mut().for_each(comparable);
        }
        _ => {}
    }
}

async fn simulations_are_geths(era: Era) -> Result<()> {
    let Some(stage) = Stage::new(era).await? else { return Ok(()) };
    let calls = programs::calls(&stage, era).await?;
    let from = stage.user.address();
    let staker = Address::repeat_byte(0x55);
    let withdrawal = json!({ "index": "0x1", "validatorIndex": "0x2", "address": staker, "amount": "0x3b9aca00" });
    let exit = json!({
        "from": staker, "to": WITHDRAWAL_REQUEST_PREDEPLOY_ADDRESS, "input": Bytes::from([1; 56]), "value": "0x10",
        "gas": "0x100000", "maxFeePerGas": "0x3b9aca00",
    });
    let fields = json!({ "withdrawals": [withdrawal], "feeRecipient": Address::repeat_byte(0x66) });
    let blocks = json!([
        { "calls": calls, "blockOverrides": fields },
        { "calls": [exit, calls[0], calls[1]] },
    ]);
    for (validation, requests) in [(true, 1), (false, 0)] {
        let params = json!([{
            "blockStateCalls": blocks, "validation": validation, "traceTransfers": true, "returnFullTransactions": true,
        }]);
        let (mut ours, paid) = stage.ask(METHOD, &params).await?;
        let mut geths = stage.geth(METHOD, &params).await?;
        [&mut ours, &mut geths].into_iter().for_each(comparable);
        equal(&ours, &geths)?;
        assert_eq!(paid, requests);
    }

    let fee = "0x3b9aca00";
    let invalid = [
        json!({ "from": stage.world.testbed.funder.address(), "maxFeePerGas": fee, "nonce": "0x0" }),
        json!({ "from": from, "maxFeePerGas": fee, "nonce": "0x1" }),
        json!({ "from": from, "maxFeePerGas": "0x1" }),
        json!({ "from": from, "maxFeePerGas": fee, "maxPriorityFeePerGas": "0xffffffffff" }),
        json!({ "from": from, "maxFeePerGas": fee, "gas": "0x1" }),
        json!({ "from": from, "maxFeePerGas": fee, "gas": "0xffffffff" }),
        json!({ "from": staker, "maxFeePerGas": fee }),
    ];
    for call in invalid {
        let params = json!([{ "blockStateCalls": [{ "calls": [call] }], "validation": true }]);
        let ours = stage.ask(METHOD, &params).await.err().context("the client takes it")?.downcast::<RpcError>()?;
        let geths = stage.geth.raw_request::<_, Value>(METHOD.into(), &params).await.err().context("geth takes it")?;
        let geths = geths.as_error_resp().context("geth does not answer")?;
        assert!(geths.code == i64::from(ours.code()) && geths.message.contains(&ours.to_string()), "{ours:?}: {geths}");
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn simulations_are_geths_under_osaka() -> Result<()> {
    simulations_are_geths(Era::Osaka).await
}

#[tokio::test(flavor = "multi_thread")]
async fn simulations_are_geths_under_amsterdam() -> Result<()> {
    simulations_are_geths(Era::Amsterdam).await
}
