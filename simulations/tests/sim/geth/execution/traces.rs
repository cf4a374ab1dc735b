//! `debug_traceCall` and `debug_traceTransaction`.

use alloy_consensus::TxEnvelope;
use alloy_eips::Encodable2718;
use alloy_primitives::{Bytes, U64};
use alloy_rpc_types_eth::TransactionRequest;
use anyhow::{Context, Result, anyhow};
use parp_sim::geth::Era;
use parp_sim::world::until;
use serde_json::{Value, json};

use super::{Stage, equal, programs};

fn tracers() -> impl Iterator<Item = Value> {
    let configs = [
        ("prestateTracer", json!({})),
        ("prestateTracer", json!({ "includeEmpty": true, "disableCode": true })),
        ("prestateTracer", json!({ "diffMode": true })),
        ("prestateTracer", json!({ "diffMode": true, "disableCode": true, "disableStorage": true })),
        ("callTracer", json!({})),
        ("callTracer", json!({ "withLog": true })),
        ("callTracer", json!({ "withLog": true, "onlyTopCall": true })),
    ];
    configs.into_iter().map(|(tracer, config)| json!({ "tracer": tracer, "tracerConfig": config }))
}

/// Has geth mine them all in one block.
async fn mine(stage: &Stage, calls: Vec<TransactionRequest>) -> Result<Vec<Value>> {
    stage.world.hold_blocks().await?;
    let mut hashes = Vec::new();
    for (call, nonce) in calls.into_iter().zip(0..) {
        let call = TransactionRequest { chain_id: Some(stage.world.testbed.network.chain.id), ..call.nonce(nonce) };
        let unsigned = call.build_consensus_tx().map_err(|error| anyhow!(error.error))?;
        let signed = TxEnvelope::from(stage.user.sign_transaction(unsigned));
        hashes.push(stage.geth("eth_sendRawTransaction", &json!([Bytes::from(signed.encoded_2718())])).await?);
    }
    stage.world.until_pool(|pool| pool.len() == hashes.len()).await?;
    stage.world.release_blocks().await?;
    let last = json!([hashes.last()]);
    let receipt = || async { Ok(stage.geth("eth_getTransactionReceipt", &last).await.ok().filter(Value::is_object)) };
    assert_eq!(until("they are mined", receipt).await?["transactionIndex"], json!(U64::from(hashes.len() - 1)));
    stage.client.until_synced().await?;
    Ok(hashes)
}

async fn traces_are_geths(era: Era) -> Result<()> {
    let Some(stage) = Stage::new(era).await? else { return Ok(()) };
    let calls = programs::calls(&stage, era).await?;
    let mut faults = Vec::new();
    for call in &calls {
        let free = TransactionRequest {
            gas_price: None,
            max_fee_per_gas: None,
            max_priority_fee_per_gas: None,
            ..call.clone()
        };
        for (call, tracer) in [call, &free].into_iter().flat_map(|call| tracers().map(move |tracer| (call, tracer))) {
            match stage.same("debug_traceCall", json!([call, "latest", tracer])).await {
                // A hint knows of no authorization.
                Ok(requests) if requests <= 1 || call.authorization_list.is_some() => {}
                Ok(requests) => faults.push(format!("{requests} requests for {} with {tracer}", json!(call))),
                Err(fault) => faults.push(format!("{fault:#}")),
            }
        }
    }

    // So that nothing of the parent block is cached.
    stage.world.mine().await?;
    let mut paid = Vec::new();
    for hash in mine(&stage, calls).await?.iter().rev() {
        for tracer in tracers() {
            match stage.same("debug_traceTransaction", json!([hash, tracer])).await {
                Ok(requests) => paid.push(requests),
                Err(fault) => faults.push(format!("{fault:#}")),
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    // The place with the transaction, the block's list, and the hint. Each further transaction takes only its place.
    assert_eq!((paid[0], paid[1..].iter().max()), (3, Some(&1)), "{paid:?}");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn traces_are_geths_under_osaka() -> Result<()> {
    traces_are_geths(Era::Osaka).await
}

#[tokio::test(flavor = "multi_thread")]
async fn traces_are_geths_under_amsterdam() -> Result<()> {
    traces_are_geths(Era::Amsterdam).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prestate_has_two_accounts_that_geths_leaves_out() -> Result<()> {
    let Some(stage) = Stage::new(Era::Amsterdam).await? else { return Ok(()) };
    let from = stage.user.address();
    let delegate = stage.deploy(&[0x00]).await?;
    stage.client.until_synced().await?;
    let delegating =
        json!({ "to": programs::delegator().address(), "authorizationList": [programs::delegation(delegate)] });
    let own_heir = json!({ "from": from, "input": Bytes::from(programs::OWN_HEIR), "value": "0x5" });
    for (call, diff_mode, part, account) in
        [(delegating, false, "", delegate), (own_heir, true, "/post", from.create(0))]
    {
        let params = json!([call, "latest", { "tracer": "prestateTracer", "tracerConfig": { "diffMode": diff_mode } }]);
        let (mut ours, _) = stage.ask("debug_traceCall", &params).await?;
        let accounts = ours.pointer_mut(part).and_then(Value::as_object_mut).context("it has no accounts")?;
        assert_eq!(accounts.remove(&format!("{account:#x}")).context("the account is missing")?["balance"], "0x5");
        equal(&ours, &stage.geth("debug_traceCall", &params).await?)?;
    }
    Ok(())
}
