//! Channels that last: through top-ups, lost folders and several devices.

mod devices;
mod top_ups;

use anyhow::Result;
use parp_core::units::GWEI;
use parp_sim::report::Recorder;
use parp_sim::world::{SimClient, World};

const PRICE: u128 = GWEI;

async fn world(nodes: usize) -> Result<World> {
    let mut world = World::staked(&Recorder::new("lasting", 0), nodes, 0).await?;
    world.take_any_budget();
    world.start_nodes().await.map(|()| world)
}

/// Has the client close its channels, audits, and returns what each channel has paid.
async fn settle(world: &World, client: &mut SimClient) -> Result<Vec<u128>> {
    client.retire().await?;
    world.audit().await?;
    assert!(world.recorder.report().ok, "{}", world.recorder.report());
    Ok(world.testbed.channels().await?.iter().map(|(_, state)| state.paid).collect())
}
