//! A whole network comes up from one address each, while a tenth of its nodes lie.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::try_join_all;
use parp_client::internals::ClientParts;
use parp_core::internals::prices::Prices;
use parp_net::Net;
use parp_node::internals::NodeParts;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::Options;
use crate::liar::Lie;
use crate::measure::{Traffic, millis, percentile, resident_mb, rounded};
use crate::report::Recorder;
use crate::world::{SimClient, SimNode, World, under_load, until, until_true};

/// From this many nodes on, a run at a tenth of the size comes first, to show how costs grow.
const COMPARED_FROM: usize = 40;
const ARRIVALS_PER_BLOCK: u32 = 100;
const SETTLED_PEERS: usize = 32;
const MEASURED_BLOCKS: u32 = 4;
const COLUMNS: [&str; 12] = [
    "nodes",
    "clients",
    "first_answer_p50_s",
    "first_answer_p99_s",
    "header_p50_ms",
    "header_p99_ms",
    "node_messages_a_block",
    "client_messages_a_block",
    "node_peers",
    "client_peers",
    "node_mb",
    "client_mb",
];

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let (nodes, clients) = (options.nodes.unwrap_or(100).max(4), options.clients.unwrap_or(500).max(1));
    if nodes >= COMPARED_FROM {
        play_smaller(&recorder, nodes / 10, clients / 10, options).await?;
    }
    let mut random = StdRng::seed_from_u64(options.seed);
    let mut world = World::large(&recorder, nodes, options).await?;
    let mut clients = world.new_clients(clients).await?;
    let liars = rand::seq::index::sample(&mut random, nodes, nodes.div_ceil(10)).into_vec();
    liars.iter().for_each(|liar| world.nodes[*liar].liar.tell(Lie::TEMPTING));
    if nodes < COMPARED_FROM {
        // By chance alone, no client of a small swarm might pick a liar. So one of them undercuts.
        let bait = &mut world.nodes[liars[0]].config.prices;
        *bait = Prices::at_level(bait.level() / 2);
    }
    world.mine_on_a_timer().await?;

    let memory = || resident_mb(std::process::id());
    let bare_mb = memory()?;
    world.start_nodes().await?;
    // The nodes find each other, and hang up on those that they met only on the way.
    world.next_block().await?;
    let has_settled = |node: &SimNode| node.get().is_ok_and(|node| node.status().peers <= SETTLED_PEERS);
    until_true("most nodes have few peers", || 2 * world.nodes.iter().filter(|node| has_settled(node)).count() > nodes)
        .await?;
    let nodes_mb = memory()? - bare_mb;
    let ramp = world.block_time()? * u32::try_from(clients.len())? / ARRIVALS_PER_BLOCK;
    let first_answers = world.admit(&mut clients, ramp, &mut random).await?;
    try_join_all(clients.iter().map(SimClient::until_bonded)).await?;

    let reads = RefCell::new(0);
    let failures = RefCell::new(Vec::new());
    let read = async |client: &SimClient| {
        let outcome = client.read_at_head().await;
        *reads.borrow_mut() += 1;
        failures.borrow_mut().extend(outcome.err().map(|error| format!("{error:#}")));
    };
    let steady = under_load(&clients, world.block_time()?, read, observe(&world, &clients)).await?;
    recorder.check_none("every read is answered", &failures.take(), format_args!("{} under load", reads.take()));
    let figures: [Value; COLUMNS.len()] = [
        json!(nodes),
        json!(clients.len()),
        json!(rounded(percentile(&first_answers, 50).as_secs_f64())),
        json!(rounded(percentile(&first_answers, 99).as_secs_f64())),
        json!(millis(percentile(&steady.header_delays, 50))),
        json!(millis(percentile(&steady.header_delays, 99))),
        json!(steady.node_messages),
        json!(steady.client_messages),
        json!(steady.node_peers),
        json!(steady.client_peers),
        json!(rounded(nodes_mb / nodes as f64)),
        json!(rounded((memory()? - bare_mb - nodes_mb) / clients.len() as f64)),
    ];
    recorder.row(COLUMNS.into_iter().zip(figures));

    liars.iter().for_each(|liar| world.nodes[*liar].liar.tell([]));
    let lied: Vec<_> = world.nodes.iter().filter(|node| !node.liar.told().is_empty()).collect();
    recorder.check("a lie was told", !lied.is_empty(), format_args!("by {} of {} liars", lied.len(), liars.len()));
    for liar in lied {
        until("every liar is slashed", || world.slash_of(liar.address())).await?;
    }
    world.wind_down(&mut clients).await
}

/// In a process of its own, so that neither run's memory counts toward the other's.
async fn play_smaller(recorder: &Recorder, nodes: usize, clients: usize, options: Options) -> Result<()> {
    let Options { seed, block_time, .. } = options;
    let args = format!("run swarm --json --nodes {nodes} --clients {clients} --seed {seed} --block-time {block_time}");
    let mut command = tokio::process::Command::new(std::env::current_exe()?);
    let child = command.args(args.split(' ')).stdout(std::process::Stdio::piped()).kill_on_drop(true).spawn()?;
    let report: Value = serde_json::from_slice(&child.wait_with_output().await?.stdout)?;
    let failed = report["checks"].as_array().context("it gave no report")?.iter().filter(|check| check["ok"] != true);
    let failed: Vec<String> = failed.map(Value::to_string).collect();
    recorder.check_none(format!("everything holds at {nodes} nodes"), &failed, format_args!("with {clients} clients"));
    recorder.row(COLUMNS.map(|name| (name, report["rows"][0][name].clone())));
    Ok(())
}

/// What a swarm costs once everybody has joined.
struct Steady {
    /// From a block's mining until it is a client's trusted head.
    header_delays: Vec<Duration>,
    node_messages: f64,
    client_messages: f64,
    node_peers: f64,
    client_peers: f64,
}

async fn observe(world: &World, clients: &[SimClient]) -> Result<Steady> {
    let nodes: Vec<&Net> = world.nodes.iter().map(|node| Ok(node.get()?.net())).collect::<Result<_>>()?;
    let nets: Vec<&Net> = clients.iter().map(|client| Ok(client.get()?.net())).collect::<Result<_>>()?;
    let received = |peers: &[&Net]| {
        let total = |Traffic { gossip, requests, dht, .. }| (gossip + requests + dht) as f64;
        peers.iter().map(|net| total(Traffic::of(net))).sum::<f64>() / peers.len() as f64
    };
    let mut head = world.next_block().await?;
    let by_nodes = received(&nodes);
    let by_clients = received(&nets);
    let first = head.number;
    let mut header_delays = Vec::new();
    for _ in 0..MEASURED_BLOCKS {
        let mined = Instant::now();
        let number = head.number;
        let arrivals = clients.iter().map(async |client| client.until_block(number).await.map(|()| mined.elapsed()));
        header_delays.extend(try_join_all(arrivals).await?);
        head = world.next_block().await?;
    }
    let per_block = |messages: f64| rounded(messages / (head.number - first) as f64);
    let connected = |peers: &[&Net]| {
        rounded(
            peers.iter().map(|net| net.presence().borrow().connected.len()).sum::<usize>() as f64 / peers.len() as f64,
        )
    };
    Ok(Steady {
        header_delays,
        node_peers: connected(&nodes),
        client_peers: connected(&nets),
        node_messages: per_block(received(&nodes) - by_nodes),
        client_messages: per_block(received(&nets) - by_clients),
    })
}
