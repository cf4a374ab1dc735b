//! Clients go by the proof windows that nodes advertise.

use alloy_primitives::{Address, U64};
use anyhow::{Context, Result};
use parp_core::internals::network::Heads;
use parp_core::internals::prices::Prices;
use parp_node::internals::{BackendReads, NodeParts};
use parp_node::{Backend, BeaconApi};
use parp_sim::beacon::MockBeacon;
use parp_sim::world::{SimClient, World, until, until_true};
use serde_json::json;

use super::proxy::{Fault, Proxy};
use super::world;

/// Puts the node behind a proxy with this fault, and makes it the cheapest.
async fn bend(world: &mut World, index: usize, fault: Fault) -> Result<Proxy> {
    let proxy = Proxy::new(&world.testbed.backend).await?;
    proxy.set(Some(fault));
    let config = &mut world.nodes[index].config;
    (config.backend, config.prices) = (Backend::new(&proxy.url())?, Prices::at_level(1));
    Ok(proxy)
}

async fn read_at(client: &SimClient, number: u64) -> Result<bool> {
    client.read("eth_getBalance", json!([Address::repeat_byte(0x77), U64::from(number)])).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deep_read_goes_only_to_a_node_that_has_it() -> Result<()> {
    let mut world = world(2).await?;
    world.command("anvil_mine", json!([40])).await?;
    let _narrow = bend(&mut world, 0, Fault::Window(8)).await?;
    let _wide = bend(&mut world, 1, Fault::Window(20)).await?;
    world.nodes[1].config.prices = Prices::at_level(2);
    world.start_nodes().await?;
    let client = world.bonded_client(|config| config.channels = 2).await?;
    client.until_synced().await?;
    let head = world.testbed.backend.head().await?.number;
    // A node stores the voucher of a request that it then refuses.
    let vouchers = || -> Result<Vec<u128>> {
        world
            .nodes
            .iter()
            .map(|node| {
                Ok(node
                    .get()?
                    .best_voucher(node.get()?.status().channels[0].parties.id())
                    .map_or(0, |best| best.amount))
            })
            .collect()
    };

    assert!(read_at(&client, head - 9).await?);
    assert_eq!(vouchers()?, [0, 2]);
    let refusal = read_at(&client, head - 21).await.err().context("it was answered")?;
    assert!(format!("{refusal:#}").contains("outside their proof window"), "{refusal:#}");
    assert_eq!(vouchers()?, [0, 2]);
    assert!(read_at(&client, head - 8).await?);
    assert_eq!(vouchers()?[0], 1);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_cannot_serve_a_beacon_head_gets_no_channel() -> Result<()> {
    let mut world = world(2).await?;
    world.command("anvil_mine", json!([10])).await?;
    let beacon = MockBeacon::start(world.testbed.backend.clone(), 0).await?;
    let api = BeaconApi::new(&beacon.url)?;
    world.testbed.network.heads = Heads::Beacon(api.settings(world.testbed.network.chain.id).await?);
    for node in &mut world.nodes {
        (node.config.network, node.config.beacon) = (world.testbed.network.clone(), Some(api.clone()));
    }
    let _narrow = bend(&mut world, 0, Fault::Window(2)).await?;
    world.nodes[0].start().await?;
    let mut client = world.new_client().await?;
    client.config.channels = 1;
    client.start().await?;
    let says_why = |problem: &String| problem.contains("no node proves state 3 blocks back");
    client.until("the client says why it waits", |status| status.problem.iter().any(says_why)).await?;

    world.restart(1).await?;
    client.until_bonded().await?;
    assert_eq!(client.busiest()?.node, world.nodes[1].address());
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_is_not_taken_for_the_end_of_the_window() -> Result<()> {
    let mut world = world(1).await?;
    world.command("anvil_mine", json!([30])).await?;
    let proxy = bend(&mut world, 0, Fault::NoProofs).await?;
    world.start_nodes().await?;
    proxy.set(Some(Fault::Window(20)));
    let node = &world.nodes[0];
    let first = until("it advertises", || async { Ok(node.get()?.net().directory().advert(node.address())) }).await?;
    assert_eq!(first.offer().proof_window, 20);
    let running = node.get()?;
    until_true("its status agrees", || running.status().proof_window == 20).await
}
