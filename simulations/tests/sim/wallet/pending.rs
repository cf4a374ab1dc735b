//! The `pending` nonce follows the nodes' pools and their newest blocks.

use anyhow::Result;
use parp_core::internals::call::Call;
use parp_node::internals::{BackendReads, Prover};
use parp_sim::world::until;
use serde_json::json;

use super::{Stage, number};

#[tokio::test(flavor = "multi_thread")]
async fn the_pending_nonce_counts_what_is_in_a_pool_and_forgets_what_was_dropped() -> Result<()> {
    let stage = Stage::new(2, |_| {}).await?;
    let nonce =
        || async { number(&stage.ask("eth_getTransactionCount", json!([stage.user.address(), "pending"])).await?) };
    stage.world.hold_blocks().await?;
    stage.anvil("eth_sendRawTransaction", json!([stage.signed(stage.transaction(0, 1))])).await?;
    assert_eq!(nonce().await?, 1, "sent elsewhere");

    let hash = stage.ask("eth_sendRawTransaction", json!([stage.signed(stage.transaction(1, 1))])).await?;
    assert_eq!(nonce().await?, 2);
    stage.anvil("anvil_dropTransaction", json!([hash])).await?;
    until("the nonce is free again", || async { Ok((nonce().await? == 1).then_some(())) }).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_shows_what_its_newer_blocks_and_its_pending_block_hold() -> Result<()> {
    let mut stage = Stage::new(1, |_| {}).await?;
    let behind = stage.world.testbed.backend.head().await?;
    let sent = [0, 1, 2].map(|nonce| stage.signed(stage.transaction(nonce, 1)));
    for raw in &sent[..2] {
        stage.anvil("eth_sendRawTransactionSync", json!([raw])).await?;
    }
    stage.world.hold_blocks().await?;
    stage.anvil("eth_sendRawTransaction", json!([sent[2]])).await?;

    // It passes on `eth_*` methods only, so it shows no pool.
    let tap = stage.world.tap().await?;
    let claims = Prover::new(tap.backend()?).claims(&behind, &[Call::Pending(stage.user.address())]).await?;
    assert_eq!((&claims[0].value[..], &claims[0].items[..]), (&3u64.to_be_bytes()[..], &sent.map(|raw| raw.0)[..]));
    Ok(())
}
