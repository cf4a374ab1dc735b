//! A third of the swarm is cut off from the rest for longer than a head stays fresh, on links that delay and lose.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use parp_core::internals::quorum::COMMITTEE_SIZE;
use parp_node::internals::BackendReads;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::json;
use tokio::time::Instant;

use super::Options;
use crate::measure::rounded;
use crate::report::Recorder;
use crate::world::{Links, Role, SimClient, World, under_load, until};

const DELAY: std::ops::Range<Duration> = Duration::from_millis(40)..Duration::from_millis(50);
const LOSS: f64 = 0.02;
const READ_PAUSE: Duration = Duration::from_secs(2);
/// A datagram may be on its way at the cut, and the endpoint rounds ages down.
const SLACK: Duration = Duration::from_secs(1);

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let (nodes, clients) = (options.nodes.unwrap_or(20).max(4), options.clients.unwrap_or(60).max(2));
    let mut world = World::large(&recorder, nodes, options).await?;
    let links = Links::new(DELAY, LOSS, options.seed);
    world.wire(&links).await?;
    let mut clients = world.new_clients(clients).await?;
    world.mine_on_a_timer().await?;
    world.start_nodes().await?;
    world.admit(&mut clients, world.block_time()?, &mut StdRng::seed_from_u64(options.seed)).await?;
    try_join_all(clients.iter().map(SimClient::until_bonded)).await?;

    // They are too few for a quorum, whichever of them sit on the committee.
    let lost_nodes = nodes.min(COMMITTEE_SIZE + 4) / 3;
    let (cut_off, others) = clients.split_at(clients.len().div_ceil(3));
    let ips: Vec<_> = cut_off.iter().map(SimClient::ip).collect::<Result<_>>()?;
    links.cut_off((0..lost_nodes).map(|index| Role::Node.ip(index)).chain(ips));
    recorder.fault(format_args!("{lost_nodes} nodes and {} clients are cut off", cut_off.len()));

    let read = async |client: &SimClient| _ = client.read_at_head().await;
    under_load(&clients, READ_PAUSE, read, apart(&world, cut_off, others)).await?;

    links.cut_off([]);
    recorder.event("the swarm is whole again");
    let healed = Instant::now();
    let head = world.testbed.backend.head().await?.number;
    try_join_all(cut_off.iter().map(|client| client.until_served_at(head))).await?;
    let datagrams = links.datagrams();
    recorder.figure("recovery_s", rounded(healed.elapsed().as_secs_f64()));
    recorder.figure("datagrams_delivered", datagrams.delivered);
    recorder.figure("datagrams_lost", datagrams.lost);
    recorder.figure("datagrams_cut", datagrams.cut);
    world.wind_down(&mut clients).await
}

async fn apart(world: &World, cut_off: &[SimClient], others: &[SimClient]) -> Result<()> {
    let cut_at = Instant::now();
    let faults = RefCell::new(Vec::new());
    let max_age = Duration::from_secs(world.testbed.timing.max_age_secs.into());
    let reports_stale = async |client: &SimClient| {
        let asked_after = cut_at.elapsed();
        match client.get()?.request("eth_blockNumber", None).await {
            Ok(number) if asked_after > max_age + SLACK => {
                faults.borrow_mut().push(format!("{number} passed for the head {asked_after:?} after the cut"));
                Ok(Some(()))
            }
            Ok(_) => Ok(None),
            Err(error) => {
                ensure!(error.to_string().contains("may be cut off"), "a cut-off client says: {error}");
                Ok(Some(()))
            }
        }
    };
    try_join_all(cut_off.iter().map(|client| until("a cut-off client's head is stale", || reports_stale(client))))
        .await?;
    world.recorder.event("every cut-off client reports a stale head");

    // It stays so while the other side goes on, some of it with new channels in place of those across the cut.
    let head = world.next_block().await?.number;
    try_join_all(others.iter().map(|client| client.until_served_at(head))).await?;
    world.recorder.event("every other client is served at a new head");
    for client in cut_off {
        let balance = client.call("eth_getBalance", json!([client.address(), "latest"])).await;
        faults.borrow_mut().extend(balance.ok().map(|balance| format!("{balance} passed for the latest balance")));
    }
    let detail = format!("{} clients, within {} s", cut_off.len(), max_age.as_secs());
    world.recorder.check_none("the cut-off side reports a stale head", &faults.take(), detail);
    Ok(())
}
