//! Clients follow a beacon chain through the swarm, while its committees change and most nodes forge heads.

use alloy_primitives::{Address, B256, U64};
use anyhow::{Context, Result, ensure};
use parp_client::internals::ClientParts;
use parp_core::internals::beacon::{Checkpoint, Fork, Settings};
use parp_core::internals::network::Heads;
use parp_net::runtime::now_secs;
use parp_net::{Beacon, Topic};
use parp_node::BeaconApi;
use parp_node::internals::{BackendReads, NodeParts};
use serde_json::json;
use tokio::time::{Duration, Instant, sleep};

use super::Options;
use crate::beacon::{Forgery, MockBeacon};
use crate::report::Recorder;
use crate::testbed::LISTEN;
use crate::world::{SimClient, World, until_true};

/// Its balance rises in every round, so that an old head gives a false answer.
const PAYEE: Address = Address::repeat_byte(0xbe);
const FORGING_INTERVAL: Duration = Duration::from_millis(500);

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let nodes = options.nodes.unwrap_or(5).max(5);
    let mut world = World::staked(&recorder, nodes, options.seed).await?;
    let old_head = world.testbed.backend.head().await?.hash();
    let mock = MockBeacon::start(world.testbed.backend.clone(), options.seed).await?;
    let settings = start_nodes(&mut world, &mock).await?;

    let began = Instant::now();
    let mut client = world.new_client().await?;
    client.config.channels = nodes;
    client.config.listen = vec![LISTEN[0].parse()?];
    client.start().await?;
    client.until("the client has a head", |status| status.head.is_some()).await?;
    recorder.figure("first_head_ms", began.elapsed().as_millis() as u64);
    client.until_bonded().await?;
    read_across_a_change(&world, &mock, &client, "all nodes are honest").await?;
    check_relay_by_client(&world, &client).await?;

    // The first two stay honest: one with a beacon node, and one without.
    let forgers = 2..nodes;
    recorder.fault(format_args!("{} of {nodes} nodes forge heads", forgers.len()));
    let victims = async {
        let newcomer = onlooker(&world, settings.clone()).await?;
        for (name, victim) in [("the client", &client), ("a new client", &newcomer)] {
            let beacon = beacon_of(victim)?;
            until_true(&format!("forged heads have reached {name}"), || {
                beacon.false_heads() >= Forgery::ALL.len() as u64
            })
            .await?;
        }
        read_across_a_change(&world, &mock, &client, "most nodes forge heads").await?;
        newcomer.until_synced().await?;
        anyhow::Ok(beacon_of(&client)?.false_heads() + beacon_of(&newcomer)?.false_heads())
    };
    let refused = tokio::select! {
        refused = victims => refused?,
        failure = forge(&world, &mock, forgers, old_head) => return failure,
    };
    recorder.figure("forged_heads_refused", refused);

    let unknown = Settings { checkpoint: Checkpoint { root: B256::repeat_byte(1), ..settings.checkpoint }, ..settings };
    check_messages(&world, &unknown).await?;
    // With a checkpoint that nobody can serve, only what the client has stored can lead it to the head.
    client.crash();
    client.config.network.heads = Heads::Beacon(unknown);
    client.config.peers = world.nodes.iter().map(|node| node.multiaddr()).collect::<Result<_>>()?;
    client.start().await?;
    client.until_bonded().await?;
    read_across_a_change(&world, &mock, &client, "the client restarts from its store").await?;
    let fork = mock.spec.fork_of(beacon_of(&client)?.trusted_slot())?;
    recorder.check("the client goes from Capella to Fulu", fork == Fork::Fulu, format_args!("it is in {fork:?}"));

    client.retire().await?;
    world.audit().await
}

/// Makes the network one of beacon heads, with a checkpoint two committees back. The second node has no beacon node.
async fn start_nodes(world: &mut World, mock: &MockBeacon) -> Result<Settings> {
    let api = BeaconApi::new(&mock.url)?;
    let fresh = api.settings(world.testbed.network.chain.id).await?;
    ensure!(fresh.chain == mock.spec && fresh.checkpoint.slot > mock.first_checkpoint().slot, "fetched {fresh:?}");
    let settings = Settings { checkpoint: mock.first_checkpoint(), max_age_secs: 30.try_into()?, ..fresh };
    world.testbed.network.heads = Heads::Beacon(settings.clone());
    for (index, node) in world.nodes.iter_mut().enumerate() {
        node.config.network = world.testbed.network.clone();
        node.config.beacon = (index != 1).then(|| api.clone());
    }
    world.start_nodes().await?;
    Ok(settings)
}

/// Pays and reads in rounds, until a new committee signs the client's head and a payment has become final.
async fn read_across_a_change(world: &World, mock: &MockBeacon, client: &SimClient, phase: &'static str) -> Result<()> {
    let beacon = beacon_of(client)?;
    let first_period = mock.spec.period_of(mock.spec.slot_at(now_secs()));
    let first_block = world.testbed.backend.head().await?.number;
    let mut reads = 0;
    let mut correct = 0;
    let mut premature = Vec::new();
    let mut finalized = 0;
    let deadline = Instant::now() + crate::world::PATIENCE;
    while mock.spec.period_of(beacon.trusted_slot()) <= first_period || finalized <= first_block {
        ensure!(Instant::now() < deadline, "{phase}: the committee or the finalized block does not change");
        world.testbed.funder.send(Some(PAYEE), 1, Default::default()).await?;
        client.until_synced().await?;
        reads += 1;
        correct += u32::from(client.read("eth_getBalance", json!([PAYEE, "latest"])).await?);
        for tag in ["safe", "finalized"] {
            let block = client.call("eth_getBlockByNumber", json!([tag, false])).await?;
            let (hash, number): (B256, U64) = serde_json::from_value(json!([block["hash"], block["number"]]))?;
            premature.extend((!mock.has_finalized(hash)).then(|| format!("{tag} was block {number}")));
            finalized = number.to();
        }
    }
    let slot = beacon.trusted_slot();
    world.recorder.event(format_args!("{phase}: {correct} of {reads} reads are right"));
    world.recorder.check_none(
        format!("only final blocks pass for final while {phase}"),
        &premature,
        "safe and finalized",
    );
    world.recorder.row([
        ("while", json!(phase)),
        ("periods", json!(format!("{first_period} to {}", mock.spec.period_of(slot)))),
        ("fork", json!(mock.spec.fork_of(slot)?)),
        ("reads", json!(reads)),
        ("correct", json!(correct)),
        ("finalized_block", json!(finalized)),
    ]);
    Ok(())
}

/// Has each forger gossip that `head` is the newest block. It returns only if it fails.
async fn forge(world: &World, mock: &MockBeacon, forgers: std::ops::Range<usize>, head: B256) -> Result<()> {
    loop {
        for (node, how) in world.nodes[forgers.clone()].iter().zip(Forgery::ALL.into_iter().cycle()) {
            node.get()?.net().publish(Topic::Heads, mock.forge(how, head)?.encode()).await;
        }
        sleep(FORGING_INTERVAL).await;
    }
}

/// A new client goes from the checkpoint to the head when it is told of nobody but another client.
async fn check_relay_by_client(world: &World, relay: &SimClient) -> Result<()> {
    let mut client = world.new_client().await?;
    (client.config.peers, client.config.channels) = (relay.get()?.addresses(), 0);
    client.start().await?;
    client.until_synced().await?;
    world.recorder.event("a client has reached the head through another");
    Ok(())
}

/// A checkpoint that nobody serves, and one that is too old, each say how to get a fresh one.
async fn check_messages(world: &World, unknown: &Settings) -> Result<()> {
    const ADVICE: &str = "fresh network file";
    let stranded = onlooker(world, unknown.clone()).await?;
    let says_so = |problem: &String| problem.contains("no peer can serve") && problem.contains(ADVICE);
    stranded
        .until("a client says that nobody serves its checkpoint", |status| status.problem.iter().any(says_so))
        .await?;

    let expired = Settings { checkpoint_lifetime_secs: 10.try_into()?, ..unknown.clone() };
    let refusal = onlooker(world, expired).await.err().map(|error| error.root_cause().to_string()).unwrap_or_default();
    let clear = refusal.contains("can no longer be trusted") && refusal.contains(ADVICE);
    world.recorder.check("an old checkpoint is refused with advice", clear, refusal);
    Ok(())
}

/// A new client that is told of every node, and opens no channel.
async fn onlooker(world: &World, settings: Settings) -> Result<SimClient> {
    let mut client = world.new_client().await?;
    client.config.network.heads = Heads::Beacon(settings);
    client.config.peers = world.nodes.iter().map(|node| node.multiaddr()).collect::<Result<_>>()?;
    client.config.channels = 0;
    client.start().await?;
    Ok(client)
}

fn beacon_of(client: &SimClient) -> Result<&Beacon> {
    client.get()?.net().directory().beacon().context("the client does not follow a beacon chain")
}
