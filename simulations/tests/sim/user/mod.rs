//! The `parp` program, as its user meets it.

mod ens;
mod files;
mod life;
mod network_url;
mod page;

use anyhow::Result;
use parp_sim::report::Recorder;
use parp_sim::world::World;

use crate::program::Folder;

/// Running nodes, and a folder with their network file, which lists one of them.
async fn network(nodes: usize) -> Result<(World, Folder)> {
    let world = World::running(&Recorder::new("user", 0), nodes, 0).await?;
    let folder = Folder::new()?;
    let mut network = world.testbed.network.clone();
    network.peers = vec![world.entrance()?.to_string()];
    folder.write("network.toml", network.to_toml())?;
    Ok((world, folder))
}

fn port_of(url: &str) -> &str {
    url.trim().rsplit(':').next().unwrap_or_default()
}
