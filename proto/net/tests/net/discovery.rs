//! Finding the staked nodes, and only those.

use std::collections::HashSet;

use alloy_primitives::B256;
use parp_core::internals::digest::Deployment;
use parp_core::internals::free::FreeRequest;
use parp_net::{AskError, Config, Multiaddr, Net, StartError};
use tokio::task::JoinSet;

use crate::peer::Manner::{Silent, Talkative};
use crate::peer::{Peer, QUIC, TCP, config, deployment, in_time, key, on_both_transports, registry, until};

on_both_transports!(
    one_peer_leads_to_all,
    an_advert_is_found_through_the_dht_alone,
    only_staked_nodes_are_listed_and_routed,
    a_peer_of_another_network_is_named_as_such,
    a_busy_port_is_named_with_its_fix,
    a_seed_that_was_down_is_reached_once_it_is_up,
);

async fn one_peer_leads_to_all(listen: &str) {
    let staked = registry(0..6);
    let mut nodes = Vec::<Peer>::new();
    for number in 0..6 {
        let node = Peer::start(config(Some(number), listen, &Vec::from_iter(nodes.last())), &staked, Talkative).await;
        node.net.advertise(&node.advert(1), true).await;
        nodes.push(node);
    }
    let client = Peer::start(config(None, listen, &[&nodes[0]]), &staked, Talkative).await;
    until("the client knows every node", async || (0..6).all(|number| client.knows(number))).await;
    for (number, node) in (0..).zip(&nodes) {
        assert_eq!(client.net.directory().peer(key(number).address()), Some(node.id()));
        assert_eq!(client.net.pay(node.id(), "ping".into()).await, Ok("ping".into()));
        assert!(!node.net.routing_table().await.contains(&client.id()));
    }

    // Witnesses are only of use if everyone agrees on who they are.
    until("a node knows every node", async || (0..6).all(|number| nodes[5].knows(number))).await;
    let closest = client.net.closest(B256::ZERO).await;
    assert_eq!(closest.iter().map(|(_, peer)| *peer).collect::<HashSet<_>>(), nodes.iter().map(Peer::id).collect());
    assert_eq!(closest, nodes[5].net.closest(B256::ZERO).await);
}

async fn an_advert_is_found_through_the_dht_alone(listen: &str) {
    let staked = registry(0..2);
    let hub = Peer::start(config(Some(0), listen, &[]), &staked, Silent).await;
    let hub_advert = hub.advert(1);
    // Each is told of the hub and of nothing else. No hello has an advert in it, and none is gossiped.
    let introduce = async |number| {
        let (peer, inbox) = Peer::bare(config(number, listen, &[])).await;
        let (teller, mut hellos) = Peer::bare(config(None, listen, &[])).await;
        peer.net.directory().set_registry(staked.clone());
        peer.net.dial(teller.address()).await.unwrap();
        let greeting = parp_core::internals::free::FreeReply::Greeting {
            attestations: Vec::new(),
            adverts: vec![hub_advert.encode()],
        };
        let tell = async {
            while let Some(hello) = hellos.strangers.recv().await {
                let _ = hello.reply.send(greeting.encode());
            }
        };
        tokio::select! {
            greeted = peer.net.greet(teller.id()) => greeted.unwrap(),
            () = tell => panic!("the teller has stopped"),
        }
        (peer, inbox)
    };
    let (node, _inbox) = introduce(Some(1)).await;
    let advert = node.advert(1);
    node.net.advertise(&advert, false).await;
    until("the hub has the record", async || hub.knows(1)).await;
    drop(node);

    let (client, _inbox) = introduce(None).await;
    assert_eq!(client.net.find(key(1).address()).await, Some(advert));
    assert_eq!(client.net.find(key(2).address()).await, None);
}

async fn only_staked_nodes_are_listed_and_routed(listen: &str) {
    let staked = registry(0..2);
    let hub = Peer::start(config(Some(0), listen, &[]), &staked, Talkative).await;
    hub.net.advertise(&hub.advert(1), true).await;
    // It believes in its own stake, and so offers its advert by hello, by gossip and as a record.
    let pretender = Peer::start(config(Some(2), listen, &[&hub]), &registry(0..3), Talkative).await;
    until("the pretender routes to the hub", async || pretender.net.routing_table().await == [hub.id()]).await;
    pretender.net.advertise(&pretender.advert(1), true).await;
    hub.net.greet(pretender.id()).await.unwrap();
    let node = Peer::start(config(Some(1), listen, &[&hub]), &staked, Talkative).await;
    node.net.advertise(&node.advert(1), true).await;
    until("the hub routes to the staked node", async || hub.net.routing_table().await.contains(&node.id())).await;

    node.net.dial(pretender.address()).await.unwrap();
    node.net.greet(pretender.id()).await.unwrap();
    assert_eq!(node.net.find(key(2).address()).await, None);
    assert!(!hub.knows(2) && !node.knows(2));
    assert_eq!((hub.net.routing_table().await, node.net.routing_table().await), (vec![node.id()], vec![hub.id()]));

    hub.net.directory().set_registry(registry(0..1));
    assert!(!hub.knows(1));
    until("a node that lost its stake is not routed to", async || hub.net.routing_table().await.is_empty()).await;
}

async fn a_peer_of_another_network_is_named_as_such(listen: &str) {
    let elsewhere =
        Config { deployment: Deployment::new(1, deployment().fraud_proofs()), ..config(Some(0), listen, &[]) };
    let stranger = Peer::start(elsewhere, &registry(0..1), Talkative).await;
    stranger.net.advertise(&stranger.advert(1), true).await;
    let client = Peer::start(config(None, listen, &[&stranger]), &registry(0..1), Talkative).await;
    let errors =
        client.net.presence().wait_for(|presence| !presence.seed_errors.is_empty()).await.unwrap().seed_errors.clone();
    assert_eq!(errors[&stranger.address()], "not a peer of this network");
    assert_eq!(client.net.ask(stranger.id(), &FreeRequest::Hello).await, Err(AskError::Foreign));
    assert_eq!(client.net.pay(stranger.id(), "ping".into()).await, Err(AskError::Foreign));
    assert!(!client.knows(0));
}

async fn a_busy_port_is_named_with_its_fix(listen: &str) {
    let (first, _inbox) = Peer::bare(config(Some(0), listen, &[])).await;
    let taken = first.net.presence().borrow().listening[0].to_string();
    let Err(error) = Net::start(config(Some(1), &taken, &[]), &mut JoinSet::new()).await else {
        panic!("two share {taken}")
    };
    assert!(matches!(error, StartError::Listen { .. }));
    assert!([&taken, "in use", "--listen"].iter().all(|part| error.to_string().contains(part)), "{error}");
}

async fn a_seed_that_was_down_is_reached_once_it_is_up(listen: &str) {
    let staked = registry(0..1);
    let node = Peer::start(config(Some(0), listen, &[]), &staked, Talkative).await;
    let client = Peer::start(config(None, listen, &[&node]), &staked, Talkative).await;
    let id = node.id();
    let address = node.net.presence().borrow().listening[0].to_string();
    until("the client is connected", async || client.is_connected(id)).await;
    drop(node);
    until("the client has noticed", async || !client.is_connected(id)).await;

    let mut tasks = JoinSet::new();
    let mut back = None;
    until("the port is free", async || {
        back = Net::start(config(Some(0), &address, &[]), &mut tasks).await.ok();
        back.is_some()
    })
    .await;
    until("the client is back", async || client.is_connected(id)).await;
}

#[tokio::test]
async fn each_seed_that_fails_has_its_own_reason() {
    let (other, _inbox) = Peer::bare(config(Some(0), QUIC, &[])).await;
    // Bound and not listening, so the port is ours and refuses.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let cases = [
        (format!("/ip4/127.0.0.1/tcp/{}", socket.local_addr().unwrap().port()), "refused"),
        ("/dns4/seed.invalid/tcp/1".into(), "DNS off"),
        (
            format!("{}/p2p/{}", other.net.presence().borrow().listening[0], parp_net::PeerId::random()),
            "another peer is there",
        ),
    ];
    let seeds: Vec<Multiaddr> = cases.iter().map(|(seed, _)| seed.parse().unwrap()).collect();
    let (client, _inbox) = Peer::bare(Config { seeds: seeds.clone(), ..config(None, TCP, &[]) }).await;
    let errors = in_time(client.net.presence().wait_for(|presence| presence.seed_errors.len() == 3))
        .await
        .unwrap()
        .seed_errors
        .clone();
    for (seed, (_, reason)) in seeds.iter().zip(cases) {
        assert!(errors[seed].contains(reason), "{seed}: {}", errors[seed]);
    }
}
