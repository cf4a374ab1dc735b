//! A network whose contracts are of version 1 is served as before.

use anyhow::Result;
use parp_contracts::Version;
use parp_node::internals::NodeParts;
use parp_sim::liar::Lie;
use parp_sim::report::Recorder;
use parp_sim::testbed::STAKE;
use parp_sim::world::{World, until, until_true};

async fn world() -> Result<World> {
    let mut world = World::staked_in(Version::V1, &Recorder::new("version 1", 0), 3, 0).await?;
    world.start_nodes().await.map(|()| world)
}

/// Adds the cheapest node, which tells `lie`.
async fn add_liar(world: &mut World, lie: Lie) -> Result<usize> {
    let index = world.add_node(STAKE, 1).await?;
    world.nodes[index].liar.tell([lie]);
    let entrance = world.nodes[0].get()?.net().directory();
    until_true("the liar has advertised", || entrance.advert(world.nodes[index].address()).is_some())
        .await
        .map(|()| index)
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_are_paid_and_a_lie_is_slashed() -> Result<()> {
    let mut world = world().await?;
    assert_eq!(world.testbed.network.version, 1);
    let liar = add_liar(&mut world, Lie::PADDED[2]).await?;
    let mut client = world.bonded_client(|_| {}).await?;
    assert!(client.read_something_new().await?);
    until("the liar is slashed", || world.slash_of(world.nodes[liar].address())).await?;
    client.retire().await?;
    world.audit().await?;
    assert!(world.recorder.report().ok, "{}", world.recorder.report());
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lie_that_only_version_2_can_check_is_invalid() -> Result<()> {
    let mut world = world().await?;
    add_liar(&mut world, Lie::PADDED[0]).await?;
    let client = world.bonded_client(|_| {}).await?;
    assert!(client.read_something_new().await?);
    client.until("it is judged", |status| status.verdicts.invalid == 1).await?;
    assert!(client.status()?.verdicts.fraud == 0 && client.status()?.evidence.is_empty());
    Ok(())
}
