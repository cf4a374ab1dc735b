//! Nodes die, hang, leave and join while clients read. The first to die is the one that all were told of.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::Duration;

use alloy_primitives::Address;
use alloy_primitives::map::AddressSet;
use anyhow::{Context, Result};
use futures::future::try_join_all;
use parp_core::internals::quorum::COMMITTEE_SIZE;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep};

use super::Options;
use crate::measure::{millis, percentile};
use crate::report::Recorder;
use crate::testbed::STAKE;
use crate::world::{SimClient, World, under_load};

const SLOWEST: Duration = Duration::from_secs(3);
const READ_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy)]
enum Turn {
    Dies,
    Hangs,
    Leaves,
    Joins,
}

use Turn::{Dies, Hangs, Joins, Leaves};
const ROUND: [Turn; 6] = [Dies, Hangs, Joins, Leaves, Hangs, Dies];
/// One round is played for each this many nodes.
const NODES_PER_ROUND: usize = 6;

/// The reads during which their client had a channel to a live node.
#[derive(Default)]
struct Covered {
    latencies: Vec<Duration>,
    failures: Vec<String>,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut random = StdRng::seed_from_u64(options.seed);
    let mut world = World::large(&recorder, options.nodes.unwrap_or(24).max(NODES_PER_ROUND), options).await?;
    let mut clients = world.new_clients(options.clients.unwrap_or(60).max(1)).await?;
    world.mine_on_a_timer().await?;
    world.start_nodes().await?;
    let entrance = world.entrance()?;
    clients.iter_mut().for_each(|client| client.config.peers = vec![entrance.clone()]);
    world.admit(&mut clients, world.block_time()?, &mut random).await?;
    try_join_all(clients.iter().map(SimClient::until_bonded)).await?;

    let (down, covered) = (RefCell::new(VecDeque::new()), RefCell::new(Covered::default()));
    let live_channels = |client: &SimClient| -> AddressSet {
        let nodes = client.bonded().unwrap_or_default().into_iter().map(|channel| channel.node);
        nodes.filter(|node| !down.borrow().contains(node)).collect()
    };
    let read = async |client: &SimClient| {
        let live_before = live_channels(client);
        let began = Instant::now();
        let outcome = client.read_at_head().await;
        if !live_before.is_disjoint(&live_channels(client)) {
            let mut covered = covered.borrow_mut();
            covered.latencies.push(began.elapsed());
            covered.failures.extend(outcome.err().map(|error| format!("{error:#}")));
        }
    };
    under_load(&clients, READ_PAUSE, read, churn(&mut world, &down, &mut random)).await?;

    let Covered { latencies, failures } = covered.take();
    let slowest = percentile(&latencies, 100);
    recorder.figure("reads", latencies.len());
    recorder.figure("read_p50_ms", millis(percentile(&latencies, 50)));
    recorder.figure("read_p99_ms", millis(percentile(&latencies, 99)));
    recorder.check_none("no read fails while a channel to a live node exists", &failures, latencies.len());
    let quick = !latencies.is_empty() && slowest < SLOWEST;
    recorder.check("no read takes 3 s", quick, format_args!("the slowest took {} ms", millis(slowest)));
    world.wind_down(&mut clients).await
}

/// `down` has the dead and the hanging, oldest first. It is empty again at the end.
async fn churn(world: &mut World, down: &RefCell<VecDeque<Address>>, random: &mut StdRng) -> Result<()> {
    let most_down = (world.nodes.len().min(COMMITTEE_SIZE) - 1) / 3;
    let turns = ROUND.repeat(world.nodes.len() / NODES_PER_ROUND);
    let mut left = AddressSet::default();
    for (number, turn) in turns.into_iter().enumerate() {
        sleep(world.block_time()? / 2).await;
        let is_serving = |node: Address| !down.borrow().contains(&node) && !left.contains(&node);
        let serving = (0..world.nodes.len()).filter(|index| is_serving(world.nodes[*index].address()));
        let mut index = if number == 0 { 0 } else { serving.choose(random).context("no node serves")? };
        let node = world.nodes[index].address();
        if matches!(turn, Dies | Hangs) {
            if down.borrow().len() == most_down {
                revive_oldest(world, down).await?;
            }
            down.borrow_mut().push_back(node);
        }
        match turn {
            Dies => world.nodes[index].crash(),
            Hangs => world.nodes[index].conduct.hang(true),
            Joins => index = world.add_node(STAKE, world.nodes[index].config.prices.level()).await?,
            Leaves => {
                left.insert(node);
                world.leave(index).await?;
            }
        }
        world.recorder.fault(format_args!("node {index} {}", format!("{turn:?}").to_lowercase()));
    }
    while !down.borrow().is_empty() {
        sleep(world.block_time()? / 2).await;
        revive_oldest(world, down).await?;
    }
    Ok(())
}

async fn revive_oldest(world: &mut World, down: &RefCell<VecDeque<Address>>) -> Result<()> {
    let index = world.index_of(down.borrow()[0])?;
    world.nodes[index].conduct.hang(false);
    if world.nodes[index].get().is_err() {
        world.restart(index).await?;
    }
    down.borrow_mut().pop_front();
    world.recorder.event(format_args!("node {index} is back"));
    Ok(())
}
