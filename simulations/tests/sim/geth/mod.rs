//! The main job on a real geth, under Osaka, under Amsterdam and across the fork.

mod crash;
mod execution;
mod fees;
mod money;
mod reads;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use parp_sim::geth::{Era, Geth};
use parp_sim::local_chain::LocalChain;
use parp_sim::report::Recorder;
use parp_sim::world::World;

/// Without a geth, it says that the test is skipped.
pub(crate) fn program() -> Option<PathBuf> {
    let program = parp_sim::geth::program();
    if program.is_none() {
        // The harness would swallow `eprintln!` in a test that passes.
        writeln!(std::io::stderr(), "SKIPPED {}: run scripts/geth", std::thread::current().name()?).ok()?;
    }
    program
}

pub(crate) async fn start(era: Era) -> Result<Option<LocalChain>> {
    let Some(program) = program() else { return Ok(None) };
    Ok(Some(LocalChain::Geth(Geth::start(&program, era).await?)))
}

/// Nodes on a geth, which do not run yet.
async fn staked(era: Era, nodes: usize) -> Result<Option<World>> {
    let Some(chain) = start(era).await? else { return Ok(None) };
    World::staked_on(chain, &Recorder::new("geth", 0), nodes, 0).await.map(Some)
}

/// Running nodes on a geth.
async fn world(era: Era, nodes: usize) -> Result<Option<World>> {
    let Some(mut world) = staked(era, nodes).await? else { return Ok(None) };
    world.start_nodes().await.map(|()| Some(world))
}
