//! alloy, unchanged, as the wallet.

use alloy_consensus::{Transaction as _, TxEip1559};
use alloy_primitives::U256;
use alloy_provider::{Provider, RootProvider};
use alloy_rpc_types_eth::{Filter, TransactionRequest};
use alloy_sol_types::{Revert, SolError};
use anyhow::{Context, Result};
use futures::StreamExt;
use parp_sim::world::PATIENCE;
use serde_json::json;

use super::{Stage, word};

/// Fills in a transaction, sends it, and follows it to its receipt and its log.
async fn use_as_a_wallet(stage: &Stage, provider: &RootProvider) -> Result<()> {
    let user = stage.user.address();
    let mut logs = provider.watch_logs(&Filter::new().address(stage.store)).await?.into_stream();
    let before = provider.get_balance(user).await?;
    let request = TransactionRequest::default().from(user).to(stage.store).input(word(7).to_vec().into());
    let fees = provider.estimate_eip1559_fees().await?;
    let raw = stage.signed(TxEip1559 {
        chain_id: provider.get_chain_id().await?,
        gas_limit: provider.estimate_gas(request.clone()).await?,
        max_fee_per_gas: fees.max_fee_per_gas,
        max_priority_fee_per_gas: fees.max_priority_fee_per_gas,
        ..stage.transaction(provider.get_transaction_count(user).pending().await?, 7)
    });
    let receipt = provider.send_raw_transaction(&raw).await?.with_timeout(Some(PATIENCE)).get_receipt().await?;

    assert!(receipt.status());
    let fee = U256::from(u128::from(receipt.gas_used) * receipt.effective_gas_price);
    assert_eq!(provider.get_balance(user).await?, before - fee);
    assert_eq!(provider.get_storage_at(stage.store, U256::ONE).await?, U256::from(7));
    assert_eq!(tokio::time::timeout(PATIENCE, logs.next()).await?.context("the filter has ended")?, receipt.logs());
    let block = provider.get_block_by_hash(receipt.block_hash.context("it has no block")?).full().await?;
    let block = block.context("its block is unknown")?;
    assert!(block.transactions.txns().map(|mined| (mined.inner.signer(), mined.to())).eq([(user, Some(stage.store))]));

    let reverting = serde_json::from_value(json!({ stage.store.to_string(): { "code": "0x365f5f37365ffd" } }))?;
    let request = request.input(Revert::from("no").abi_encode().into());
    let error = provider.call(request).overrides_opt(Some(reverting)).await.err().context("it did not revert")?;
    assert_eq!(error.as_error_resp().and_then(|error| error.as_decoded_error()), Some(Revert::from("no")));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn alloy_sends_and_follows_a_transaction_over_http() -> Result<()> {
    let stage = Stage::new(2, |_| {}).await?;
    use_as_a_wallet(&stage, &stage.parp).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_provider_does_the_same_with_no_port_and_keeps_its_client_running() -> Result<()> {
    let mut stage = Stage::new(2, |_| {}).await?;
    let provider = stage.client.get()?.provider();
    stage.client.crash();
    use_as_a_wallet(&stage, &provider).await?;

    let mut batch = alloy_rpc_client::BatchRequest::new(provider.client());
    let (known, unknown) =
        (batch.add_call::<_, U256>("eth_chainId", &())?, batch.add_call::<_, U256>("eth_mine", &())?);
    batch.send().await?;
    assert_eq!(known.await?, U256::from(stage.world.testbed.network.chain.id));
    assert_eq!(unknown.await.err().and_then(|error| Some(error.as_error_resp()?.code)), Some(-32601));
    Ok(())
}
