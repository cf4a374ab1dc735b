//! A network whose heads come from the beacon chain, from its founding to a client's read.

use anyhow::{Context, Result, bail};
use parp_core::internals::channel::{Action, Status};
use parp_core::internals::free::FreeRequest;
use parp_core::internals::network::{Heads, NetworkDetails};
use parp_host::read_network;
use parp_node::BeaconApi;
use parp_node::internals::NodeParts;
use parp_sim::beacon::{BeaconFault, MockBeacon, YoungBeacon};
use parp_sim::ports::reserve_port;
use parp_sim::world::{World, until, until_true};

use super::{RUN, RunningClient, RunningNode, Site, world};

#[tokio::test(flavor = "multi_thread")]
async fn a_beacon_network_is_founded_renewed_and_read() -> Result<()> {
    let Site { folder, testbed, anvil: _anvil } = Site::new().await?;
    let (beacon, other) =
        tokio::try_join!(MockBeacon::start(testbed.backend.clone(), 0), MockBeacon::start(testbed.backend.clone(), 1))?;
    let (flag, wrong_flag) = (format!("--beacon-url {}", beacon.url), format!("--beacon-url {}", other.url));
    let renew = &format!("parp-node checkpoint --network network.toml --backend {:?}", testbed.backend);
    for command in [RUN, renew] {
        folder.fails(&format!("{command} {flag}"), 2, &["stake quorum", "Leave out --beacon-url"]).await?;
    }

    std::fs::remove_file(folder.path("network.toml"))?;
    let contracts = testbed.network.deployment().fraud_proofs();
    let deploy =
        format!("parp-node deploy --config node.toml --owner-key owner.key --name ours --contracts {contracts}");
    let nobody = format!("--beacon-url http://user:secret@127.0.0.1:{}", reserve_port()?);
    folder.fails(&format!("{deploy} {nobody}"), 3, &["beacon node at http://127.0.0.1", "unreachable"]).await?;
    let founded = folder.json(&format!("{deploy} {flag} --max-head-age 90s")).await?;

    folder.fails(renew, 2, &["give --beacon-url"]).await?;
    folder.fails(&format!("{renew} --beacon-url ws://127.0.0.1"), 2, &["not an http"]).await?;
    for command in [RUN, renew] {
        folder.fails(&format!("{command} {wrong_flag}"), 2, &["on another chain"]).await?;
    }
    let renewed = until("a later checkpoint is written", || async {
        let slot = folder.json(&format!("{renew} {flag}")).await?["checkpoint"]["slot"].as_u64();
        Ok(slot.filter(|slot| Some(*slot) > founded["checkpoint"]["slot"].as_u64()))
    })
    .await?;
    let Heads::Beacon(settings) = read_network(&folder.path("network.toml"))?.heads else { bail!("it has a quorum") };
    assert_eq!((settings.checkpoint.slot, settings.max_age_secs.get(), &settings.chain), (renewed, 90, &beacon.spec));

    let node = RunningNode::start(&folder, &format!("{RUN} {flag}")).await?;
    RunningClient::start(&folder, &node.address).await?.read(0..2).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_crosses_a_change_of_committee_that_its_beacon_node_did_not_keep() -> Result<()> {
    let mut world = world(1).await?;
    let mock = MockBeacon::start(world.testbed.backend.clone(), 0).await?;
    mock.set(Some(BeaconFault::NoCommittees));
    let api = BeaconApi::new(&mock.url)?;
    let config = &mut world.nodes[0].config;
    config.network.heads = Heads::Beacon(api.settings(config.network.chain.id).await?);
    config.beacon = Some(api);
    world.start_nodes().await?;

    let follower = world.nodes[0].get()?.net().directory().beacon().context("it has a quorum")?.follower();
    // Until a head is verified, the bootstrap's block is both the head and the finalized one.
    let verified_period = || {
        let follower = follower.borrow().clone().filter(|known| known.head().slot() > known.finalized().slot())?;
        Some(mock.spec.period_of(follower.head().slot()))
    };
    let first = until("it verifies a head", || async { Ok(verified_period()) }).await?;
    until_true("it verifies a later committee's", || verified_period() > Some(first)).await
}

/// Two nodes, of which the second has a beacon node that was first synced after the network's checkpoint.
async fn with_a_young_beacon_node() -> Result<(World, MockBeacon, YoungBeacon)> {
    let mut world = world(2).await?;
    world.make_reads_worth_a_dispute().await?;
    let old = MockBeacon::start(world.testbed.backend.clone(), 0).await?;
    let young = old.young().await?;
    // The first slot of the second period.
    young.sync_from(8);
    let mut settings = BeaconApi::new(&old.url)?.settings(world.testbed.network.chain.id).await?;
    settings.checkpoint = old.first_checkpoint();
    world.testbed.network.heads = Heads::Beacon(settings);
    for (node, url) in world.nodes.iter_mut().zip([&old.url, &young.url]) {
        (node.config.network, node.config.beacon) = (world.testbed.network.clone(), Some(BeaconApi::new(url)?));
    }
    world.start_nodes().await?;
    Ok((world, old, young))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_beacon_node_lacks_the_checkpoint_starts_new_clients_all_the_same() -> Result<()> {
    let (mut world, _old, _young) = with_a_young_beacon_node().await?;
    let beacon = world.nodes[1].get()?.net().directory().beacon().context("it has a quorum")?;
    until_true("it has what its beacon node lacks", || beacon.answer(&FreeRequest::Committee(0)).is_some()).await?;
    world.nodes[0].crash();
    world.bonded_client(|config| config.channels = 1).await?.until_served().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_guards_its_channels_while_its_beacon_node_is_down() -> Result<()> {
    let (mut world, _old, young) = with_a_young_beacon_node().await?;
    let mut client = world.bonded_client(|config| config.channels = 2).await?;
    world.nodes[0].crash();
    client.until_served().await?;
    let parties = world.parties(client.busiest()?.id.context("a bonded channel has no id")?).await?;
    client.crash();
    world.nodes[1].crash();
    young.sync_from(u64::MAX);
    world.act(&client.config.key, &Action::StartClose(parties, 0)).await?;

    world.nodes[1].start().await?;
    let state = world.until_channel("the node answers", parties.id(), |state| state.status == Status::Closed).await?;
    assert!(state.paid > 0);
    young.sync_from(0);
    let beacon = world.nodes[1].get()?.net().directory().beacon().context("it has a quorum")?;
    until_true("it relays again", || beacon.follower().borrow().is_some()).await
}
