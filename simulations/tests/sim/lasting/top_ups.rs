use alloy_consensus::Transaction as _;
use alloy_primitives::U256;
use anyhow::{Context, Result};
use parp_core::internals::channel::{Action, Status};
use parp_core::internals::prices::Prices;
use parp_core::units::ETHER;
use parp_node::internals::NodeParts;
use parp_sim::world::{SimClient, World};
use serde_json::json;

use super::{PRICE, settle, world};

const BUDGET: u128 = 20 * PRICE;

/// A client with one channel, one read before that is low.
async fn nearly_low(world: &World) -> Result<SimClient> {
    let client = world.bonded_client(|config| (config.channels, config.budget_wei) = (1, BUDGET)).await?;
    client.read_new_things(15).await.map(|()| client)
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_go_on_while_a_top_up_waits_and_one_that_lands_too_late_is_made_again() -> Result<()> {
    let world = world(1).await?;
    let mut client = nearly_low(&world).await?;
    world.hold_blocks().await?;
    client.read_new_things(1).await?;
    assert_eq!(world.until_pool(|pool| pool.len() == 1).await?[0].value(), U256::from(16 * PRICE));
    client.read_new_things(4).await?;
    // Its consent has expired in the block that takes it.
    world.warp(3_600).await?;
    assert_eq!((world.nonce(client.address()).await?, world.testbed.channels().await?[0].1.budget), (2, BUDGET));
    world.release_blocks().await?;
    client.until("it is topped up", |status| status.channels[0].budget > BUDGET).await?;
    client.read_new_things(1).await?;
    assert_eq!(settle(&world, &mut client).await?, [21 * PRICE]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_top_up_that_meets_a_close_loses_only_its_gas() -> Result<()> {
    let world = world(2).await?;
    let mut client = nearly_low(&world).await?;
    let (parties, _) = world.testbed.channels().await?[0];
    let node = &world.nodes[world.index_of(parties.node)?];
    world.hold_blocks().await?;
    client.read_new_things(1).await?;
    world.until_pool(|pool| pool.len() == 1).await?;
    // With the higher tip it comes first in the block.
    let close = Action::CloseByNode(parties, node.get()?.best_voucher(parties.id())).input();
    let close = json!({
        "from": node.owner.address(),
        "to": world.until_pool(|_| true).await?[0].to(),
        "input": alloy_primitives::Bytes::from(close),
        "gas": "0x30000",
        "gasPrice": U256::from(100 * PRICE),
    });
    world.command("anvil_impersonateAccount", json!([node.owner.address()])).await?;
    world.command("eth_sendTransaction", json!([close])).await?;
    world.release_blocks().await?;
    let state = world.channel(parties.id()).await?;
    assert_eq!((state.status, state.budget), (Status::Closed, BUDGET));

    client
        .until("it has a new channel", |status| status.channels.iter().any(|new| new.funded && new.spent == 0))
        .await?;
    client.until_served().await?;
    assert_eq!(settle(&world, &mut client).await?, [16 * PRICE, PRICE]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_price_has_moved_gets_a_new_channel_and_no_top_up() -> Result<()> {
    for price in [2 * PRICE, PRICE / 2] {
        let mut world = world(1).await?;
        let mut client = nearly_low(&world).await?;
        client.stop().await?;
        world.nodes[0].crash();
        world.nodes[0].config.prices = Prices::at_level(price as u64);
        world.nodes[0].start().await?;
        client.config.peers = vec![world.entrance()?];
        client.start().await?;
        client.until_served().await?;
        let (first, _) = world.testbed.channels().await?[0];
        let closed = world.until_channel("it is replaced", first.id(), |state| state.status == Status::Closed).await?;
        client.read_new_things(1).await?;
        assert_eq!((closed.budget, settle(&world, &mut client).await?), (BUDGET, vec![16 * PRICE, price]));
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wallet_that_cannot_pay_for_a_top_up_is_told_so_and_goes_on_once_it_can() -> Result<()> {
    let world = world(1).await?;
    let client = nearly_low(&world).await?;
    world.command("anvil_setBalance", json!([client.address(), U256::ZERO])).await?;
    world.mine().await?;
    client.until_synced().await?;
    client.read_new_things(5).await?;
    let error = client.read_something_new().await.err().context("a read was paid beyond the budget")?;
    assert!(format!("{error:#}").contains("top one up. Send ether"), "{error:#}");
    assert!(client.status()?.gas.waiting.is_some_and(|why| why.contains("Send ether")));
    world.testbed.funder.send(Some(client.address()), ETHER, Default::default()).await?;
    client.until_served().await?;
    assert_eq!(world.testbed.channels().await?.len(), 1);
    Ok(())
}
