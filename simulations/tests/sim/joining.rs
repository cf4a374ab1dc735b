//! The ways into the swarm.

use anyhow::Result;
use parp_client::internals::ClientParts;
use parp_node::internals::NodeParts;
use parp_sim::report::Recorder;
use parp_sim::testbed::{LISTEN, STAKE};
use parp_sim::world::{World, until_true};

async fn world(nodes: usize) -> Result<World> {
    World::running(&Recorder::new("joining", 0), nodes, 0).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_client_joins_with_its_first_peer_dead() -> Result<()> {
    let mut world = world(4).await?;
    let mut client = world.bonded_client(|_| {}).await?;
    client.stop().await?;
    world.nodes[0].crash();
    world.warp(1).await?;

    client.start().await?;
    client.until_synced().await?;
    assert!(client.read_something_new().await?);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_network_file_alone_is_enough() -> Result<()> {
    let world = world(3).await?;
    let client = world.bonded_client(|config| config.network.peers = vec![config.peers.remove(0).to_string()]).await?;
    assert!(client.read_something_new().await?);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_whose_only_peer_is_a_client_follows_the_head() -> Result<()> {
    let world = world(3).await?;
    let listen = LISTEN[0].parse()?;
    let first = world.bonded_client(|config| config.listen = vec![listen]).await?;
    let mut second = world.new_client().await?;
    (second.config.peers, second.config.channels) = (first.get()?.addresses(), 0);
    second.start().await?;
    // It would go on to the nodes that it hears of.
    for node in &world.nodes {
        second.get()?.net().ban(node.get()?.net().peer()).await;
    }

    for _ in 0..3 {
        world.warp(1).await?;
        second.until_synced().await?;
    }
    second.until("the nodes are found", |status| status.nodes.len() == 3).await?;
    assert_eq!(second.status()?.peers, 1);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dial_that_hangs_at_a_nodes_old_address_does_not_hold_up_its_new_one() -> Result<()> {
    let world = world(2).await?;
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let old = format!("/ip4/127.0.0.1/tcp/{}/p2p/{}", silent.local_addr()?.port(), world.nodes[1].get()?.net().peer());
    let mut client = world.new_client().await?;
    client.config.channels = 2;
    client.config.peers.push(old.parse()?);
    client.start().await?;
    let (mut hanging, _) = silent.accept().await?;
    tokio::select! {
        bonded = client.until_bonded() => bonded,
        _ = async { tokio::io::copy(&mut hanging, &mut tokio::io::sink()).await } => anyhow::bail!("the dial ended first"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_moves_is_found_again() -> Result<()> {
    let mut world = world(3).await?;
    let client = world.bonded_client(|config| config.channels = 1).await?;
    let channel = client.busiest()?;
    let index = world.index_of(channel.node)?;
    world.nodes[index].crash();
    world.restart(index).await?;

    client.until_served().await?;
    assert_eq!(client.busiest()?.id, channel.id);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cheapest_node_is_chosen_and_none_above_the_highest_price() -> Result<()> {
    let mut world = world(3).await?;
    let cheap = world.add_node(STAKE, 5).await?;
    let cheap = world.nodes[cheap].address();
    let entrance = world.nodes[0].get()?.net().directory();
    until_true("it has advertised", || entrance.advert(cheap).is_some()).await?;
    assert_eq!(world.bonded_client(|config| config.channels = 1).await?.busiest()?.node, cheap);

    let mut miser = world.new_client().await?;
    miser.config.max_price_wei = 4;
    miser.start().await?;
    let names_the_flag = |problem: &String| problem.contains("--max-price");
    miser.until("it says why it waits", |status| status.problem.as_ref().is_some_and(names_the_flag)).await?;
    assert!(miser.status()?.channels.is_empty());
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_with_a_tenth_of_the_stake_who_show_only_each_other_get_one_channel() -> Result<()> {
    let mut world = World::running(&Recorder::new("hiding", 0), 3, 0).await?;
    // It signs heads, and has no advert to be found by.
    let hidden = world.add_node_with(27 * parp_core::units::ETHER, |node| node.config.listen.clear()).await?;
    let mut client = world.new_client().await?;
    client.start().await?;
    client.until_served().await?;
    for _ in 0..3 {
        world.mine().await?;
        client.until_synced().await?;
        client.read_something_new().await?;
    }
    let status = client.status()?;
    assert_eq!((status.channels.len(), world.nonce(client.address()).await?), (1, 1));
    assert!(status.warnings.iter().any(|warning| warning.contains("only 10% of the stake")), "{status:?}");

    world.nodes[hidden].crash();
    world.nodes[hidden].config.listen = world.nodes[0].config.listen.clone();
    world.restart(hidden).await?;
    client.until_bonded().await?;
    assert_eq!(client.status()?.warnings, [""; 0]);
    Ok(())
}
