//! A few nodes bring their heads to far more clients than a gossip mesh has room for.
//!
//! Each client is only its place in the swarm, so that thousands fit one machine.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::registry::Registry;
use parp_net::{Config, Net};
use parp_node::internals::NodeParts;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Options;
use crate::report::Recorder;
use crate::world::{Role, World, until_true};

const BLOCKS: u64 = 5;
const JOINING_AT_ONCE: usize = 16;

struct Listener {
    /// The blocks that it has had a quorum's word of.
    heard: Arc<Mutex<BTreeSet<u64>>>,
    _tasks: JoinSet<()>,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut world = World::large(&recorder, options.nodes.unwrap_or(5), options).await?;
    world.start_nodes().await?;
    let directory = world.nodes[0].get()?.net().directory();
    until_true("the nodes know each other", || directory.adverts().len() == world.nodes.len()).await?;
    let registry = directory.registry().context("the registry is not proven")?;
    let joining =
        stream::iter(0..options.clients.unwrap_or(2_000)).map(|index| Listener::join(&world, &registry, index));
    let listeners: Vec<_> = joining.buffer_unordered(JOINING_AT_ONCE).try_collect().await?;
    recorder.event(format_args!("{} clients have joined", listeners.len()));

    world.mine_on_a_timer().await?;
    let first = world.next_block().await?.number;
    while world.next_block().await?.number < first + BLOCKS {}
    let missed = || {
        let of = |listener: &Listener| {
            (first..first + BLOCKS).filter(|block| !listener.heard.lock().contains(block)).count()
        };
        listeners.iter().map(of).sum::<usize>()
    };
    let _ = timeout(Duration::from_secs(5), until_true("the last head has arrived", || missed() == 0)).await;
    let detail = format!("{} of {} heads are missed", missed(), listeners.len() as u64 * BLOCKS);
    recorder.check("every client gets every head", missed() == 0, detail);
    Ok(())
}

impl Listener {
    async fn join(world: &World, registry: &Arc<Registry>, index: usize) -> Result<Self> {
        let config = Config {
            listen: Role::Client.listen(index),
            seeds: vec![world.nodes[index % world.nodes.len()].multiaddr()?],
            ..Config::new(world.testbed.network.deployment())
        };
        let mut tasks = JoinSet::new();
        let (net, _) = Net::start(config, &mut tasks).await?;
        net.directory().set_registry(registry.clone());
        let heard = Arc::<Mutex<BTreeSet<u64>>>::default();
        let noted = heard.clone();
        let majority = world.nodes.len() / 2 + 1;
        let mut votes = net.directory().attestations();
        tasks.spawn(async move {
            loop {
                let numbers = Vec::from_iter(votes.borrow_and_update().values().map(|vote| vote.header().number));
                let has_majority = |number: &&u64| numbers.iter().filter(|other| other == number).count() >= majority;
                noted.lock().extend(numbers.iter().filter(has_majority));
                if votes.changed().await.is_err() {
                    return;
                }
            }
        });
        let is_connected = || net.presence().borrow().connected.len() >= world.nodes.len().min(3);
        until_true("a client is connected to three nodes", is_connected).await?;
        Ok(Self { heard, _tasks: tasks })
    }
}
