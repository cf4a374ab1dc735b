//! Beacon nodes as they really fail.

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_core::internals::free::FreeRequest;
use parp_core::internals::network::Heads;
use parp_core::units::GWEI;
use parp_net::runtime::now_secs;
use parp_node::BeaconApi;
use parp_node::internals::NodeParts;
use parp_sim::beacon::{BeaconFault, MockBeacon, Plan};
use parp_sim::world::{World, until, until_true};
use serde_json::{Value, json};

use super::{RUN, RunningNode, Site, world};
use crate::browser::Browser;

/// Nodes that do not run yet, on a network whose checkpoint is two committees back.
async fn beacon_world(nodes: usize) -> Result<(World, MockBeacon)> {
    let mut world = world(nodes).await?;
    let beacon = MockBeacon::start(world.testbed.backend.clone(), 0).await?;
    let api = BeaconApi::new(&beacon.url)?;
    let mut settings = api.settings(world.testbed.network.chain.id).await?;
    settings.checkpoint = beacon.first_checkpoint();
    world.testbed.network.heads = Heads::Beacon(settings);
    for node in &mut world.nodes {
        (node.config.network, node.config.beacon) = (world.testbed.network.clone(), Some(api.clone()));
    }
    Ok((world, beacon))
}

fn has_update(world: &World, node: usize, period: u64) -> bool {
    let beacon = world.nodes[node].get().ok().and_then(|node| node.net().directory().beacon());
    beacon.is_some_and(|beacon| beacon.answer(&FreeRequest::Committee(period)).is_some())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_checkpoint_is_taken_from_before_the_blocks_that_have_no_bootstrap() -> Result<()> {
    let site = Site::new().await?;
    let beacon = site.with_beacon(Plan::default(), "2m").await?;
    let renew = "parp-node checkpoint --config node.toml";
    let lost_from = beacon.finalized_slot() - 4;
    beacon.set(Some(BeaconFault::NoBootstrapsFrom(lost_from)));
    assert_eq!(site.folder.json(renew).await?["checkpoint"]["slot"], lost_from - 2);
    beacon.set(Some(BeaconFault::NoHistory));
    site.folder.fails(renew, 3, &["HTTP 404", "on /eth/v1/beacon/light_client/bootstrap/"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_beacon_node_has_lost_comes_from_the_store_and_from_other_nodes() -> Result<()> {
    let (mut world, beacon) = beacon_world(2).await?;
    beacon.set(Some(BeaconFault::AllUpdates));
    world.nodes[0].start().await?;
    let store = world.nodes[0].config.data_dir.join("node.sqlite");
    let stored = || -> Result<i64> {
        let kinds = "SELECT count(*) FROM beacon WHERE kind != 'update' OR key < 2";
        Ok(rusqlite::Connection::open(&store)?.query_row(kinds, [], |row| row.get(0))?)
    };
    until("an anchor, a bootstrap and two updates are stored", || async { Ok((stored()? == 4).then_some(())) }).await?;

    // A beacon node gives each period's update while that is the present one, so only the older ones are taken away.
    let young = beacon.young().await?;
    young.sync_from(16);
    beacon.set(Some(BeaconFault::NoBootstrapsFrom(0)));
    world.nodes[0].crash();
    for node in &mut world.nodes {
        node.config.beacon = Some(BeaconApi::new(&young.url)?);
    }
    world.start_nodes().await?;
    until_true("the second node has both updates", || has_update(&world, 1, 0) && has_update(&world, 1, 1)).await?;
    world.nodes[0].crash();
    world.bonded_client(|config| config.channels = 1).await?.until_served().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_lacks_an_update_asks_for_a_newer_file() -> Result<()> {
    let (mut world, beacon) = beacon_world(1).await?;
    beacon.set(Some(BeaconFault::NoCommittees));
    world.start_nodes().await?;
    let mut client = world.new_client().await?;
    client.start().await?;
    let says_so = |problem: &String| problem.contains("period 0") && problem.contains("newer network file");
    client.until("it says what is missing", |status| status.problem.iter().any(says_so)).await?;
    beacon.set(None);
    client.until_synced().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_beacon_node_that_gives_no_new_updates_is_named() -> Result<()> {
    let site = Site::new().await?;
    let beacon = site.with_beacon(Plan::default(), "6s").await?;
    beacon.set(Some(BeaconFault::NoLightClient));
    let mut node = RunningNode::start(&site.folder, RUN).await?;
    node.until_health(503, "on /eth/v1/beacon/light_client/optimistic_update").await?;
    node.program.says("the beacon node fails").await?;
    node.program.says("Prysm --enable-light-client").await?;

    beacon.set(None);
    node.until_health(200, &format!("beacon node: {}, whose newest update is", beacon.url)).await?;

    beacon.set(Some(BeaconFault::StuckAt(beacon.spec.slot_at(now_secs()) - 2)));
    node.until_health(503, "its newest update is").await?;
    let status = site.folder.json("parp-node status --config node.toml").await?;
    assert!(status["beacon"]["origin"] == beacon.url && status["beacon"]["update_age_secs"].as_u64() > Some(6));
    assert!(status["warnings"].to_string().contains("its newest update is"), "{status}");
    assert!(site.folder.text("parp-node status --config node.toml").await?.contains(&beacon.url));
    let metrics = node.get("/metrics").await?.1;
    let age = metrics.lines().find_map(|line| line.strip_prefix("parp_node_beacon_update_age_seconds "));
    assert!(age.context("there is no such metric")?.parse::<u64>()? > 6);
    if let Some(browser) = Browser::find() {
        let html = browser.render(&node.page, "node-beacon").await?;
        assert!(html.contains(&format!("id=\"beacon\">{}<", beacon.url)), "{html}");
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_poll_for_a_receipt_just_past_the_head_is_bought_once_from_two_nodes() -> Result<()> {
    let (mut world, beacon) = beacon_world(4).await?;
    world.start_nodes().await?;
    let client = world.bonded_client(|config| config.channels = 4).await?;
    client.until_synced().await?;
    let slot = beacon.spec.slot_at(now_secs()) - 1;
    beacon.set(Some(BeaconFault::StuckAt(slot)));
    let hash = world.testbed.funder.send(Some(Address::repeat_byte(7)), 1, Default::default()).await?.hash;
    world.until_nodes_synced().await?;

    let poll = || client.call("eth_getTransactionReceipt", json!([hash]));
    let spent = || Ok::<_, anyhow::Error>(client.status()?.spent_today);
    let before = spent()?;
    for _ in 0..5 {
        assert_eq!(poll().await?, Value::Null);
    }
    // One search that would bring the receipts, and one plain lookup.
    assert_eq!(spent()? - before, (10 + 1) * GWEI);
    beacon.set(None);
    client.until_synced().await?;
    assert_eq!(poll().await?["status"], "0x1");
    Ok(())
}
