//! What a node forwards. The peers on both sides of it are plain gossipsub, which checks nothing.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{B256, hex, keccak256};
use futures::StreamExt;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic, MessageAuthenticity, ValidationMode};
use libp2p::identity::Keypair;
use libp2p::swarm::SwarmEvent;
use libp2p::{Swarm, Transport, noise, quic, tcp, yamux};
use parp_core::header::Header;
use parp_core::internals::advert::{ADVERT_LIFETIME, Advert, Offer};
use parp_core::internals::beacon::synthetic::Chain;
use parp_core::internals::beacon::{Settings, Spec, Update};
use parp_core::internals::digest::Deployment;
use parp_core::internals::presets::Preset;
use parp_core::internals::quorum::Attestation;
use parp_net::runtime::{now_ms, now_secs};
use parp_net::{Beacon, PeerId, Trust};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::peer::Manner::{Silent, Talkative};
use crate::peer::{Peer, config, deployment, key, offer, on_both_transports, registry, until};

on_both_transports!(
    forged_and_replayed_gossip_is_not_forwarded,
    malformed_gossip_costs_its_sender_the_connection,
    a_flood_of_useless_gossip_ends_the_connection,
    a_favoured_peer_may_forward_unknown_signers_but_not_flood,
    a_head_reaches_a_client,
    only_signed_beacon_heads_are_forwarded,
);

fn name(service: &str) -> String {
    format!("/parp/{}/{service}/1", hex::encode(&deployment().id()[..8]))
}

struct Tap {
    id: PeerId,
    say: mpsc::UnboundedSender<(&'static str, Vec<u8>)>,
    heard: mpsc::UnboundedReceiver<Vec<u8>>,
    _task: JoinSet<()>,
}

impl Tap {
    async fn on(peer: &Peer) -> Self {
        let keypair = Keypair::generate_ed25519();
        let tcp =
            tcp::tokio::Transport::default().upgrade(Version::V1).authenticate(noise::Config::new(&keypair).unwrap());
        let tcp = tcp.multiplex(yamux::Config::default()).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
        let quic = quic::tokio::Transport::new(quic::Config::new(&keypair))
            .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
        let settings = gossipsub::ConfigBuilder::default()
            .protocol_id(name("gossip"), gossipsub::Version::V1_1)
            .validation_mode(ValidationMode::Anonymous)
            .message_id_fn(|message| {
                keccak256([message.topic.as_str().as_bytes(), &message.data].concat())[..20].into()
            })
            .build();
        let mut gossip: gossipsub::Behaviour =
            gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, settings.unwrap()).unwrap();
        let topics = ["adverts", "heads"].map(|topic| IdentTopic::new(name(topic)));
        topics.iter().for_each(|topic| assert!(gossip.subscribe(topic).unwrap()));
        let id = keypair.public().to_peer_id();
        let transport = quic.or_transport(tcp).map(|either, _| either.into_inner());
        let settings = libp2p::swarm::Config::with_tokio_executor().with_idle_connection_timeout(Duration::MAX);
        let mut swarm = Swarm::new(transport.boxed(), gossip, id, settings);
        swarm.listen_on(crate::peer::QUIC.parse().unwrap()).unwrap();
        swarm.dial(peer.address()).unwrap();
        while topics.iter().any(|topic| swarm.behaviour().mesh_peers(&topic.hash()).next().is_none()) {
            swarm.next().await;
        }

        let (say, mut said) = mpsc::unbounded_channel();
        let (hear, heard) = mpsc::unbounded_channel();
        let mut task = JoinSet::new();
        task.spawn(async move {
            loop {
                tokio::select! {
                    // It fails once the tap is cut off, which is what some tests wait for.
                    Some((topic, bytes)) = said.recv() => drop(swarm.behaviour_mut().publish(IdentTopic::new(name(topic)), bytes)),
                    event = swarm.select_next_some() => {
                        if let SwarmEvent::Behaviour(gossipsub::Event::Message { message, .. }) = event {
                            let _ = hear.send(message.data);
                        }
                    }
                }
            }
        });
        Self { id, say, heard, _task: task }
    }

    fn say(&self, topic: &'static str, bytes: &[u8]) {
        self.say.send((topic, bytes.into())).unwrap();
    }

    /// Says `bad` and then `good`. Messages keep their order, so whatever was forwarded comes before `good`.
    async fn gets_through_only(&self, listener: &mut Self, topic: &'static str, bad: &[bytes::Bytes], good: &[u8]) {
        bad.iter().for_each(|bytes| self.say(topic, bytes));
        self.say(topic, good);
        assert_eq!(listener.heard.recv().await.unwrap(), good);
    }
}

fn head(deployment: &Deployment, signer: u8, time_ms: u64) -> Attestation {
    Attestation::sign(deployment, &key(signer), Header::from_fields(&Default::default()).unwrap(), time_ms)
}

/// Nodes 0 and 1 are staked, and node 0 stands between two taps.
async fn relay(listen: &str) -> (Peer, Tap, Tap) {
    let node = Peer::start(config(Some(0), listen, &[]), &registry(0..2), Silent).await;
    let (listener, sender) = (Tap::on(&node).await, Tap::on(&node).await);
    (node, sender, listener)
}

async fn forged_and_replayed_gossip_is_not_forwarded(listen: &str) {
    let (node, sender, mut listener) = relay(listen).await;
    let here = deployment();
    let elsewhere = Deployment::new(1, deployment().fraud_proofs());
    let now = now_ms();
    // An unknown field changes the message's id and not its meaning.
    let disguised = |bytes: &[u8]| [bytes, &[0x78, 1]].concat().into();

    let (first, second) = (head(&here, 1, now), head(&here, 1, now + 1));
    sender.gets_through_only(&mut listener, "heads", &[], &first.encode()).await;
    let false_heads = [
        head(&here, 2, now + 2),
        head(&elsewhere, 1, now + 2),
        head(&here, 1, now - 1),
        head(&here, 1, now + 3_600_000),
    ];
    let bad: Vec<_> = false_heads.iter().map(Attestation::encode).chain([disguised(&first.encode())]).collect();
    sender.gets_through_only(&mut listener, "heads", &bad, &second.encode()).await;
    assert!(node.net.directory().attestations().borrow().values().eq([&second]));

    let advert = |deployment, signer, offer| Advert::sign(deployment, &key(signer), &offer).unwrap().encode();
    let (first, second) = (advert(&here, 1, offer(5, &[])), advert(&here, 1, offer(6, &[])));
    sender.gets_through_only(&mut listener, "adverts", &[], &first).await;
    let bad = [
        advert(&here, 2, offer(7, &[])),
        advert(&elsewhere, 1, offer(7, &[])),
        advert(&here, 1, offer(4, &[])),
        advert(&here, 1, Offer { expiry: now_secs() - 1, ..offer(7, &[]) }),
        advert(&here, 1, Offer { expiry: now_secs() + 2 * ADVERT_LIFETIME, ..offer(7, &[]) }),
        disguised(&first),
    ];
    sender.gets_through_only(&mut listener, "adverts", &bad, &second).await;
    assert_eq!(node.net.directory().adverts().iter().map(Advert::encode).collect::<Vec<_>>(), [second]);
    // An honest peer with another view of the registry could have sent any of these.
    assert!(node.is_connected(sender.id));
}

async fn malformed_gossip_costs_its_sender_the_connection(listen: &str) {
    let (node, sender, mut listener) = relay(listen).await;
    until("the node sees the sender", async || node.is_connected(sender.id)).await;
    sender.say("heads", &[0xff; 9]);
    until("the sender is cut off", async || !node.is_connected(sender.id)).await;
    Tap::on(&node)
        .await
        .gets_through_only(&mut listener, "heads", &[], &head(&deployment(), 1, now_ms()).encode())
        .await;
}

async fn a_flood_of_useless_gossip_ends_the_connection(listen: &str) {
    let (node, sender, listener) = relay(listen).await;
    until("the node sees the sender", async || node.is_connected(sender.id)).await;
    (0..400).for_each(|time| sender.say("heads", &head(&deployment(), 2, time).encode()));
    until("the sender is cut off", async || !node.is_connected(sender.id)).await;
    assert!(node.is_connected(listener.id) && listener.heard.is_empty());
}

async fn a_favoured_peer_may_forward_unknown_signers_but_not_flood(listen: &str) {
    let (node, sender, mut listener) = relay(listen).await;
    until("the node sees the sender", async || node.is_connected(sender.id)).await;
    node.net.favour(sender.id);
    let began = now_ms();
    let mut rounds = 0;
    let flood = async {
        loop {
            let unknown = Vec::from_iter((0..400).map(|time| head(&deployment(), 2, 400 * rounds + time).encode()));
            sender
                .gets_through_only(&mut listener, "heads", &unknown, &head(&deployment(), 1, began + rounds).encode())
                .await;
            rounds += 1;
        }
    };
    tokio::select! {
        () = flood => {}
        () = until("the sender is cut off", async || !node.is_connected(sender.id)) => {}
    }
    // A stranger would not have lasted the first.
    assert!(rounds >= 4, "{rounds}");
}

async fn a_head_reaches_a_client(listen: &str) {
    let staked = registry(0..1);
    let node = Peer::start(config(Some(0), listen, &[]), &staked, Silent).await;
    let near = Peer::start(config(None, listen, &[&node]), &staked, Talkative).await;
    let has = |peer: &Peer, vote: &Attestation| {
        peer.net.directory().attestations().borrow().get(&vote.signer()) == Some(vote)
    };
    // Gossip is lost until the subscription has arrived, so the node signs again, as it would.
    let mut last = head(&deployment(), 0, 0);
    until("a head arrives by gossip", async || {
        if last.time_ms() > 0 && has(&near, &last) {
            return true;
        }
        if now_ms() > last.time_ms() + 250 {
            last = head(&deployment(), 0, now_ms());
            node.net.attest(&last).await;
        }
        false
    })
    .await;
    let far = Peer::start(config(None, listen, &[&near]), &staked, Talkative).await;
    until("it is passed on in a hello", async || has(&far, &last)).await;
}

async fn only_signed_beacon_heads_are_forwarded(listen: &str) {
    // It is now 100 slots into a period of Fulu.
    let first = 1_700 * 8_192;
    let spec = Spec { genesis_time: now_secs() - 12 * (first + 100), ..Preset::mainnet().beacon };
    let (mut chain, mut impostors) = (Chain::new(spec.clone(), 0), Chain::new(spec.clone(), 1));
    let start = chain.propose(first, B256::ZERO, None).unwrap();
    let beacon = Arc::new(Beacon::new(Settings::new(spec.clone(), start.checkpoint()), None));
    beacon.start(start.checkpoint(), &chain.bootstrap(&start).reduce(&spec).unwrap()).unwrap();
    let (node, _inbox) = Peer::trusting(config(Some(0), listen, &[]), Some(Trust::Beacon(beacon.clone()))).await;
    let head = |chain: &mut Chain, slot, signers| {
        let block = chain.propose(first + slot, B256::ZERO, None).unwrap();
        Update { next_committee: None, ..chain.sign(&block, signers).unwrap().reduce(&spec).unwrap() }.encode()
    };

    let (mut listener, sender) = (Tap::on(&node).await, Tap::on(&node).await);
    sender.gets_through_only(&mut listener, "heads", &[], &head(&mut chain, 50, 512)).await;
    // An honest peer that lags, or whose clock is ahead, could have sent these.
    let useless = [head(&mut chain, 49, 512), head(&mut chain, 50, 400), head(&mut chain, 8_000, 512)];
    sender.gets_through_only(&mut listener, "heads", &useless, &head(&mut chain, 51, 342)).await;
    for forged in [head(&mut chain, 90, 341), head(&mut impostors, 90, 512)] {
        let forger = Tap::on(&node).await;
        until("the node sees the forger", async || node.is_connected(forger.id)).await;
        forger.say("heads", &forged);
        until("the forger is cut off", async || !node.is_connected(forger.id)).await;
    }
    sender.gets_through_only(&mut listener, "heads", &[], &head(&mut chain, 52, 512)).await;
    assert_eq!((beacon.trusted_slot(), beacon.false_heads()), (first + 52, 2));
}
