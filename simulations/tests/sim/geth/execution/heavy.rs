//! Calls that reach far into geth's gas cap, or whose reads depend on their gas.

use alloy_primitives::{B256, U256, hex};
use anyhow::Result;
use parp_sim::geth::Era;
use serde_json::json;

use super::Stage;

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_depends_on_the_gas_left_takes_one_request() -> Result<()> {
    let Some(stage) = Stage::new(Era::Osaka).await? else { return Ok(()) };
    // Returns `sload(gas())`, and the gas left after it.
    let inner = stage.deploy(&hex!("5a54 5f52 5a602052 60405ff3")).await?;
    let outer = stage.deploy(&[&hex!("60405f5f5f73"), inner.as_slice(), &hex!("5afa 60405ff3")].concat()).await?;
    stage.client.until_synced().await?;
    assert_eq!(stage.same("eth_call", json!([{ "to": outer }, "latest"])).await?, 1);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_may_read_all_the_slots_that_its_gas_pays_for() -> Result<()> {
    let Some(stage) = Stage::new(Era::Osaka).await? else { return Ok(()) };
    // Sums as many slots as its input names, and returns that with the gas left.
    let summer = stage.deploy(&hex!("5f 5f35 5b 600190 03 8054 8201 9150 80 600357 50 5f52 5a602052 60405ff3")).await?;
    stage.client.until_synced().await?;
    // The requests are not counted: a busy node cuts its hints short, and the client then fetches the rest.
    stage.same("eth_call", json!([{ "to": summer, "input": B256::from(U256::from(23_000)) }, "latest"])).await.map(drop)
}
