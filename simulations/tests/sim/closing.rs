//! An order to close ends only when all of the wallet's money is back, and says what holds it up.

use std::time::Duration;

use alloy_primitives::U256;
use anyhow::Result;
use parp_client::internals::Tunable;
use parp_core::channel::Status;
use parp_core::units::ETHER;
use parp_sim::report::Recorder;
use parp_sim::world::{PATIENCE, World};
use serde_json::json;

async fn world() -> Result<World> {
    World::running(&Recorder::new("closing", 0), 3, 0).await
}

async fn statuses(world: &World) -> Result<Vec<Status>> {
    Ok(world.testbed.channels().await?.iter().map(|(_, state)| state.status).collect())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_opening_that_an_earlier_run_left_in_the_pool_is_waited_for() -> Result<()> {
    let world = world().await?;
    let mut client = world.new_client().await?;
    world.hold_blocks().await?;
    client.start().await?;
    world.until_pool(|pool| pool.len() == 1).await?;
    client.crash();

    client.config.tuning().opens_channels = false;
    client.start().await?;
    let mine_late = async {
        let closed = parp_client::Error::ChannelsClosed.to_string();
        client.until("it has looked at the chain", |status| status.problem.as_ref() == Some(&closed)).await?;
        assert!(!client.status()?.settled);
        world.release_blocks().await
    };
    tokio::try_join!(async { Ok(client.get()?.close_channels().await?) }, mine_late)?;
    assert_eq!(statuses(&world).await?, [Status::Closed; 3]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_opening_whose_nonce_is_used_up_is_not_waited_for() -> Result<()> {
    let world = world().await?;
    let mut client = world.new_client().await?;
    client.config.tuning().mining_timeout = Duration::from_secs(3_600);
    world.hold_blocks().await?;
    client.start().await?;
    world.until_pool(|pool| pool.len() == 1).await?;
    let outbid = async {
        world.command("anvil_setNonce", json!([client.address(), "0x1"])).await?;
        world.command("anvil_dropAllTransactions", json!([])).await?;
        world.release_blocks().await
    };
    let close = async { Ok(tokio::time::timeout(PATIENCE, client.get()?.close_channels()).await??) };
    tokio::try_join!(close, outbid)?;
    assert_eq!(statuses(&world).await?, []);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn channels_that_the_key_opened_with_another_store_are_closed_too() -> Result<()> {
    let world = world().await?;
    let mut client = world.new_client().await?;
    let first = client.config.clone();
    client.config.tuning().opens_channels = false;
    client.start().await?;
    client.retire().await?;

    (client.config.tuning().opens_channels, client.config.data_dir) = (true, first.data_dir.with_extension("other"));
    client.start().await?;
    client.until_bonded().await?;
    client.crash();

    (client.config.tuning().opens_channels, client.config.data_dir) = (false, first.data_dir);
    client.start().await?;
    client.until_synced().await?;
    client.retire().await?;
    assert_eq!(statuses(&world).await?, [Status::Closed; 3]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wallet_without_gas_is_told_so() -> Result<()> {
    let world = world().await?;
    let client = world.bonded_client(|config| config.channels = 1).await?;
    world.command("anvil_setBalance", json!([client.address(), U256::ZERO])).await?;
    world.command("evm_mine", json!([])).await?;
    let fund_when_asked = async {
        let asks = |problem: &String| problem.contains("for gas. Send ether");
        client.until("it asks for gas", |status| status.problem.as_ref().is_some_and(asks)).await?;
        anyhow::Ok(world.testbed.funder.send(Some(client.address()), ETHER, Default::default()).await?)
    };
    tokio::try_join!(async { Ok(client.get()?.close_channels().await?) }, fund_when_asked)?;
    assert_eq!(statuses(&world).await?, [Status::Closed]);
    Ok(())
}
