//! What a network outside the lab needs: pushed heads, guarded dials, and a DHT that mends itself.

use parp_core::header::Header;
use parp_core::internals::advert::{Advert, Offer};
use parp_core::internals::quorum::Attestation;
use parp_net::runtime::{now_ms, now_secs};
use parp_net::{Clock, Config};

use crate::peer::Manner::{Silent, Talkative};
use crate::peer::{Peer, QUIC, TCP, config, deployment, in_time, key, offer, registry, until};

fn head(signer: u8, time_ms: u64) -> Attestation {
    Attestation::sign(&deployment(), &key(signer), Header::from_fields(&Default::default()).unwrap(), time_ms)
}

#[tokio::test]
async fn a_client_that_comes_after_a_head_gets_it_from_the_feed_alone() {
    let staked = registry(0..1);
    let node = Peer::start(config(Some(0), TCP, &[]), &staked, Silent).await;
    let earlier = Peer::start(config(None, TCP, &[&node]), &staked, Silent).await;
    node.net.attest(&head(0, now_ms())).await;
    until("the first client has the head", async || earlier.net.directory().has_heard_of_heads()).await;
    let later = Peer::start(config(None, TCP, &[&node]), &staked, Silent).await;
    until("the second has it", async || later.net.directory().has_heard_of_heads()).await;
    assert!(!later.net.metrics().contains("topic_msg_recv_counts_total{"), "gossip has brought it");
}

#[tokio::test]
async fn a_clock_that_is_most_of_a_minute_behind_takes_heads_and_one_beyond_that_is_named() {
    let staked = registry(0..1);
    let node = Peer::start(config(Some(0), TCP, &[]), &staked, Silent).await;
    let client = Peer::start(config(None, TCP, &[&node]), &staked, Silent).await;
    node.net.attest(&head(0, now_ms() + 55_000)).await;
    until("the head is taken", async || client.net.directory().has_heard_of_heads()).await;
    assert_eq!(client.net.directory().clock(), Clock::Usable { lead_ms: 0 });
    node.net.attest(&head(0, now_ms() + 600_000)).await;
    until("the clock is named", async || {
        matches!(client.net.directory().clock(), Clock::Wrong { lead_secs: -600..-500 })
    })
    .await;
}

#[tokio::test]
async fn on_a_public_network_only_the_users_own_private_address_is_dialled() {
    let staked = registry(0..2);
    let given = Peer::start(config(Some(0), QUIC, &[]), &staked, Talkative).await;
    let other = Peer::start(config(Some(1), QUIC, &[&given]), &staked, Talkative).await;
    other.net.advertise(&other.advert(1), true).await;
    // No transport takes this seed, so nothing leaves the machine.
    let seeds = vec![given.address(), "/ip4/192.0.2.1".parse().unwrap()];
    let settings = Config { seeds, remembered: vec![other.address()], ..config(None, QUIC, &[]) };
    let client = Peer::start(settings, &staked, Talkative).await;
    until("the client has the other's advert", async || client.knows(1)).await;

    assert_eq!(in_time(client.net.pay(other.id(), "ping".into())).await, Err(parp_net::AskError::Unreachable));
    assert!(client.net.dial(other.address()).await.unwrap_err().contains("private address"));
    assert!(client.net.routing_table().await.is_empty() && client.net.directory().sample_addresses(9).is_empty());
    assert!(client.net.presence().borrow().external.is_empty());
}

#[tokio::test]
async fn a_node_leaves_the_routing_table_when_its_advert_ends() {
    let staked = registry(0..2);
    let node = Peer::start(config(Some(0), QUIC, &[]), &staked, Talkative).await;
    let brief = Peer::start(config(Some(1), QUIC, &[&node]), &staked, Talkative).await;
    let terms = Offer { expiry: now_secs() + 5, ..offer(1, &brief.net.presence().borrow().listening) };
    brief.net.advertise(&Advert::sign(&deployment(), &key(1), &terms).unwrap(), true).await;
    until("it is routed", async || node.net.routing_table().await.contains(&brief.id())).await;
    until("it is not", async || node.net.routing_table().await.is_empty()).await;
}

#[tokio::test]
async fn an_advert_that_nobody_took_is_put_again() {
    let staked = registry(0..2);
    let first_run = Peer::start(config(Some(0), QUIC, &[]), &staked, Silent).await;
    let node = Peer::start(config(Some(1), QUIC, &[&first_run]), &staked, Silent).await;
    first_run.net.advertise(&first_run.advert(1), true).await;
    until("the node has a route", async || !node.net.routing_table().await.is_empty()).await;
    let address = first_run.net.presence().borrow().listening[0].to_string();
    let id = first_run.id();
    drop(first_run);
    until("the route is dead", async || !node.is_connected(id)).await;

    node.net.advertise(&node.advert(1), false).await;
    // This waits for the same dial as the put.
    in_time(node.net.pay(id, "ping".into())).await.unwrap_err();
    let second_run = Peer::start(config(Some(0), &address, &[]), &staked, Silent).await;
    until("the advert has arrived", async || second_run.knows(1)).await;
}
