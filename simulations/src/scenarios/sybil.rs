//! Peers without a stake outnumber the nodes twenty to one. They forge, replay and withhold adverts and heads.

use std::collections::HashSet;
use std::time::Duration;

use alloy_primitives::U256;
use anyhow::{Context, Result};
use bytes::Bytes;
use futures::future::join_all;
use parp_client::internals::ClientParts;
use parp_core::header::Header;
use parp_core::internals::advert::{Advert, Offer};
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::key::seeded_key;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::internals::quorum::Attestation;
use parp_core::key::Key;
use parp_net::runtime::now_ms;
use parp_net::{Inbox, Net, PeerId, Topic};
use parp_node::internals::{BackendReads, NodeParts};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Options;
use crate::report::Recorder;
use crate::world::{Role, World, until_true};

const SYBILS_PER_NODE: usize = 20;
const BURST_PAUSE: Duration = Duration::from_secs(2);
/// How many sybils the newcomer is told of, beside its one honest peer.
const BAD_SEEDS: usize = 20;
const WATCHED_BLOCKS: usize = 3;

/// What the sybils have to offer.
#[derive(Clone)]
struct Contraband {
    /// A header that no chain has, ahead of the true head.
    false_head: Header,
    /// Genuine, and since replaced.
    old_adverts: Vec<Advert>,
    old_attestations: Vec<Attestation>,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let count = options.nodes.unwrap_or(5).max(3);
    let mut world = World::large(&recorder, count, options).await?;
    let mut clients = world.new_clients(1).await?;
    world.mine_on_a_timer().await?;
    world.start_nodes().await?;
    let contraband = collect(&mut world).await?;

    let mut tasks = JoinSet::new();
    let mut sybils = Vec::new();
    for index in 0..options.clients.unwrap_or(SYBILS_PER_NODE * count) {
        sybils.push(start_sybil(&world, index, &contraband, &mut tasks).await?);
    }
    let ids: HashSet<PeerId> = sybils.iter().map(Net::peer).collect();
    let nodes: Vec<Net> = world.nodes.iter().map(|node| Ok(node.get()?.net().clone())).collect::<Result<_>>()?;
    let has_company = |net: &Net| net.presence().borrow().connected.keys().any(|peer| ids.contains(peer));
    until_true("sybils are connected to every node", || nodes.iter().all(has_company)).await?;
    recorder.fault(format_args!("{} unstaked peers forge, replay and withhold", sybils.len()));

    let client = &mut clients[0];
    client.config.peers = sybils.iter().take(BAD_SEEDS).flat_map(Net::addresses).chain([world.entrance()?]).collect();
    client.start().await?;
    let honest: Vec<Net> = nodes.iter().chain([client.get()?.net()]).cloned().collect();
    let story = async {
        let began = recorder.seconds();
        let search = client.until("the newcomer finds every node", |status| status.nodes.len() == count).await;
        recorder.check(
            "a newcomer finds every node",
            search.is_ok(),
            format_args!("{} of {count} in {:.1} s", client.status()?.nodes.len(), recorder.seconds() - began),
        );
        client.until_served().await?;
        for _ in 0..WATCHED_BLOCKS {
            client.until_served_at(world.next_block().await?.number).await?;
        }
        anyhow::Ok(())
    };
    let mut intrusions = Vec::new();
    let inspection = async {
        loop {
            intrusions.extend(inspect(&honest, &ids, &contraband).await);
            sleep(BURST_PAUSE / 10).await;
        }
    };
    tokio::select! {
        outcome = story => outcome?,
        () = inspection => {}
    }
    recorder.check_none("no unstaked peer enters a routing table or a directory", &intrusions, "looked at throughout");
    recorder.figure(
        "gossip_received_by_nodes",
        nodes.iter().map(|net| crate::measure::Traffic::of(net).gossip).sum::<u64>(),
    );
    recorder.figure(
        "dht_requests_received_by_nodes",
        nodes.iter().map(|net| crate::measure::Traffic::of(net).dht).sum::<u64>(),
    );
    tasks.shutdown().await;
    world.wind_down(&mut clients).await
}

/// Records what the nodes have signed, and then has the last of them move, so that its advert is out of date.
async fn collect(world: &mut World) -> Result<Contraband> {
    let net = world.nodes[0].get()?.net().clone();
    let last = world.nodes.len() - 1;
    until_true("the nodes have advertised", || net.directory().adverts().len() == world.nodes.len()).await?;
    let old_attestations = net.directory().attestations().borrow().values().cloned().collect();
    let old = net.directory().advert(world.nodes[last].address()).context("it has advertised")?;
    world.nodes[last].crash();
    world.restart(last).await?;
    let is_renewed = |node: &crate::world::SimNode| {
        node.get().is_ok_and(|node| node.net().directory().advert(old.node()).is_some_and(|advert| advert != old))
    };
    until_true("every node has the new advert", || world.nodes.iter().all(is_renewed)).await?;

    let head = world.testbed.backend.head().await?;
    let fields = alloy_consensus::Header { number: head.number + 100, state_root: U256::MAX.into(), ..(*head).clone() };
    Ok(Contraband { false_head: Header::from_fields(&fields)?, old_adverts: vec![old], old_attestations })
}

async fn start_sybil(world: &World, index: usize, contraband: &Contraband, tasks: &mut JoinSet<()>) -> Result<Net> {
    let key = seeded_key(format!("sybil {index}").as_bytes());
    let victim = &world.nodes[index % world.nodes.len()];
    let config = parp_net::Config {
        serving_key: Some(key.clone()),
        listen: Role::Stranger.listen(index),
        seeds: vec![victim.multiaddr()?],
        ..parp_net::Config::new(world.testbed.network.deployment())
    };
    let (net, inbox) = Net::start(config, tasks).await?;
    // With the registry a sybil walks the DHT and writes to it. Without, it forwards nothing that it hears.
    if index.is_multiple_of(2) {
        net.directory().set_registry(victim.get()?.net().directory().registry().context("a node has the registry")?);
    }
    tasks.spawn(attack(net.clone(), key, inbox, contraband.clone()));
    Ok(net)
}

async fn attack(net: Net, key: Key, mut inbox: Inbox, contraband: Contraband) {
    let mut bursts = tokio::time::interval(BURST_PAUSE);
    let mut greeting = FreeReply::Done;
    loop {
        let inbound = tokio::select! {
            biased;
            _ = bursts.tick() => {
                greeting = burst(&net, &key, &contraband).await;
                continue;
            }
            Some(inbound) = inbox.favoured.recv() => inbound,
            Some(inbound) = inbox.strangers.recv() => inbound,
        };
        if inbound.request == FreeRequest::Hello {
            let _ = inbound.reply.send(greeting.encode());
        }
    }
}

/// Gossips a round of forgeries and replays, and returns them as a greeting.
async fn burst(net: &Net, key: &Key, contraband: &Contraband) -> FreeReply {
    let Contraband { false_head, old_adverts, old_attestations } = contraband;
    let offer = Offer {
        last_fork: None,
        service: Default::default(),
        addresses: net.presence().borrow().listening.iter().map(|address| address.to_vec().into()).collect(),
        prices: Prices::at_level(1),
        sequence: now_ms(),
        ..old_adverts[0].offer().clone()
    };
    let forged = Advert::sign(net.deployment(), key, &offer).ok();
    let adverts: Vec<&Advert> = forged.iter().chain(old_adverts).collect();
    for advert in &adverts {
        net.advertise(advert, true).await;
    }
    let vote = Attestation::sign(net.deployment(), key, false_head.clone(), now_ms());
    let attestations: Vec<Bytes> = [&vote].into_iter().chain(old_attestations).map(Attestation::encode).collect();
    for attestation in &attestations {
        net.publish(Topic::Heads, attestation.clone()).await;
    }
    FreeReply::Greeting { attestations, adverts: adverts.into_iter().map(Advert::encode).collect() }
}

/// What has got into an honest peer that should not have. The last of them is the newcomer.
async fn inspect(honest: &[Net], sybils: &HashSet<PeerId>, contraband: &Contraband) -> Vec<String> {
    let mut intrusions = Vec::new();
    let routed = join_all(honest.iter().map(Net::routing_table))
        .await
        .into_iter()
        .flatten()
        .filter(|peer| sybils.contains(peer));
    intrusions.extend(routed.map(|peer| format!("{peer} is in a routing table")));
    for (place, directory) in honest.iter().map(Net::directory).enumerate() {
        for advert in directory.adverts() {
            let is_forged = sybils.contains(&parp_net::peer_of(advert.public_key()));
            // A newcomer cannot tell that an advert has been replaced until it hears of the new one.
            let is_replayed = place + 1 < honest.len() && contraband.old_adverts.contains(&advert);
            intrusions
                .extend((is_forged || is_replayed).then(|| format!("a bad advert of {} is listed", advert.node())));
        }
        let votes = directory.attestations();
        let is_fooled = votes.borrow().values().any(|vote| *vote.header() == contraband.false_head);
        intrusions.extend(is_fooled.then(|| "a vote for the false head is counted".to_owned()));
    }
    intrusions
}
