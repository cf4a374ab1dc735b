//! Requests and replies, and what a peer pays for a bad one.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use parp_core::internals::WireError;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::limits::{
    MAX_FREE_REPLY_BYTES, MAX_FREE_REQUEST_BYTES, MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES,
};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_net::{AskError, PeerId};

use crate::peer::Manner::Talkative;
use crate::peer::{Peer, config, on_both_transports, registry, until};

on_both_transports!(
    many_requests_at_once_each_get_their_own_reply,
    the_largest_messages_pass,
    a_bad_request_costs_its_sender_the_connection_and_nothing_else,
    a_bad_reply_costs_its_sender_the_connection,
    a_flood_is_refused_and_starves_nobody,
    requests_of_no_known_kind_are_counted_and_a_refused_stream_rests,
    each_way_to_get_no_reply_has_its_own_error,
    a_late_reply_is_never_taken_for_that_of_a_later_request,
    streams_are_used_again_and_limited,
    nothing_is_sent_once_the_swarm_has_stopped,
);

async fn node(listen: &str) -> Peer {
    Peer::start(config(Some(0), listen, &[]), &registry([]), Talkative).await
}

/// It has no registry and no seed, so it sends nothing of its own accord.
async fn client_of(node: &Peer, listen: &str) -> Peer {
    let client = Peer::bare(config(None, listen, &[])).await.0;
    assert_eq!(client.net.dial(node.address()).await, Ok(node.id()));
    until("the node sees the client", async || node.is_connected(client.id())).await;
    client
}

async fn many_requests_at_once_each_get_their_own_reply(listen: &str) {
    let node = node(listen).await;
    let client = client_of(&node, listen).await;
    let requests: Vec<Bytes> = (0..64).map(|byte| vec![byte; 100 * usize::from(byte)].into()).collect();
    let replies = join_all(requests.iter().map(|request| client.net.pay(node.id(), request.clone()))).await;
    assert_eq!(replies.into_iter().collect::<Result<Vec<_>, _>>(), Ok(requests));
    let refused = client.net.ask(node.id(), &FreeRequest::Relay(Bytes::new())).await;
    assert_eq!(refused, Err(AskError::Refused(Reason::Pruned.into())));
    // Field 15: a kind of request that a later version added.
    assert_eq!(
        client.net.ask_encoded(node.id(), vec![0x78, 1].into()).await,
        Ok(Refusal::from(Reason::Unavailable).encode())
    );
}

async fn the_largest_messages_pass(listen: &str) {
    let (node, mut inbox) = Peer::bare(config(Some(0), listen, &[])).await;
    let client = client_of(&node, listen).await;
    let serve = async {
        let paid = inbox.paid.recv().await.unwrap();
        assert_eq!((paid.peer, paid.request.len()), (client.id(), MAX_REQUEST_BYTES));
        paid.reply.send(vec![2; MAX_RESPONSE_BYTES].into()).unwrap();
    };
    let (reply, ()) = tokio::join!(client.net.pay(node.id(), vec![1; MAX_REQUEST_BYTES].into()), serve);
    assert!(reply.unwrap() == vec![2; MAX_RESPONSE_BYTES]);
}

async fn a_bad_request_costs_its_sender_the_connection_and_nothing_else(listen: &str) {
    let node = node(listen).await;
    let bystander = client_of(&node, listen).await;
    let oversized = FreeRequest::Report(vec![0; MAX_FREE_REQUEST_BYTES].into()).encode();
    for (paid, bytes) in
        [(false, vec![0xff; 9].into()), (false, oversized), (true, vec![0; MAX_REQUEST_BYTES + 1].into())]
    {
        let sender = client_of(&node, listen).await;
        let reply =
            if paid { sender.net.pay(node.id(), bytes).await } else { sender.net.ask_encoded(node.id(), bytes).await };
        assert_eq!(reply, Err(AskError::NoReply));
        until("the sender is cut off", async || !node.is_connected(sender.id()) && !sender.is_connected(node.id()))
            .await;
        // The handshake can end well for the dialler before the node turns it away.
        let _ = sender.net.dial(node.address()).await;
        assert!(sender.net.pay(node.id(), "ping".into()).await.is_err());
        assert!(!node.is_connected(sender.id()));
        assert_eq!(bystander.net.pay(node.id(), "ping".into()).await, Ok("ping".into()));
    }
}

async fn a_bad_reply_costs_its_sender_the_connection(listen: &str) {
    let unreadable_advert = FreeReply::Greeting { attestations: Vec::new(), adverts: vec![vec![0xff; 9].into()] };
    for (reply, error) in [
        (vec![0xff; 9].into(), WireError::Protobuf),
        (unreadable_advert.encode(), WireError::Protobuf),
        (vec![0; MAX_FREE_REPLY_BYTES + 1].into(), WireError::Limit("bytes")),
    ] {
        let (node, mut inbox) = Peer::bare(config(Some(0), listen, &[])).await;
        let client = client_of(&node, listen).await;
        let serve = async { inbox.strangers.recv().await.unwrap().reply.send(reply).unwrap() };
        assert_eq!(tokio::join!(client.net.greet(node.id()), serve).0, Err(AskError::Malformed(error)));
        until("the node is cut off", async || !client.is_connected(node.id())).await;
        assert!(client.net.dial(node.address()).await.is_err());
    }
}

async fn a_flood_is_refused_and_starves_nobody(listen: &str) {
    let node = node(listen).await;
    let start = Instant::now();
    let payer = client_of(&node, listen).await;
    let report = FreeRequest::Report(Bytes::new());
    node.net.favour(payer.id());
    let mut served = Vec::new();
    for flooder in join_all((0..6).map(|_| client_of(&node, listen))).await {
        let replies = join_all((0..40).map(|_| flooder.net.ask(node.id(), &report))).await;
        let overloaded =
            replies.iter().filter(|reply| **reply == Err(AskError::Refused(Reason::Overloaded.into()))).count();
        served.push(replies.iter().filter(|reply| reply.is_ok()).count());
        assert_eq!(overloaded + served[served.len() - 1], 40);
        assert!(node.is_connected(flooder.id()));
    }
    // A peer has a burst of 20 reports and gains 2 a second. All from one address have 60, and gain 4.
    let seconds = start.elapsed().as_secs() as usize + 1;
    assert!((20..=20 + 2 * seconds).contains(&served[0]), "{served:?}");
    assert!(served.iter().sum::<usize>() <= 60 + 4 * seconds, "{served:?}");
    assert!(join_all((0..20).map(|_| payer.net.ask(node.id(), &report))).await.iter().all(Result::is_ok));
}

async fn requests_of_no_known_kind_are_counted_and_a_refused_stream_rests(listen: &str) {
    let node = node(listen).await;
    let client = client_of(&node, listen).await;
    let is_refused = async || {
        client.net.ask_encoded(node.id(), Bytes::new()).await.unwrap() == Refusal::from(Reason::Overloaded).encode()
    };
    let mut sent = 0;
    while !is_refused().await {
        sent += 1;
        assert!(sent < 5_000, "they cost no tokens");
    }
    assert!(sent > 100, "{sent}");
    let start = Instant::now();
    while !is_refused().await {}
    while !is_refused().await {}
    assert!(start.elapsed() >= Duration::from_millis(100));
}

async fn each_way_to_get_no_reply_has_its_own_error(listen: &str) {
    let (node, mut inbox) = Peer::bare(config(Some(0), listen, &[])).await;
    let client = client_of(&node, listen).await;
    assert_eq!(client.net.pay(PeerId::random(), "ping".into()).await, Err(AskError::Unreachable));
    assert_eq!(node.net.pay(client.id(), "ping".into()).await, Err(AskError::Foreign));
    let ignore = async { drop(inbox.paid.recv().await) };
    assert_eq!(tokio::join!(client.net.pay(node.id(), "ping".into()), ignore).0, Err(AskError::NoReply));
    assert!(client.is_connected(node.id()));
}

async fn a_late_reply_is_never_taken_for_that_of_a_later_request(listen: &str) {
    let (node, mut inbox) = Peer::bare(config(Some(0), listen, &[])).await;
    let client = client_of(&node, listen).await;
    for _ in 0..3 {
        let abandoned = tokio::select! {
            reply = client.net.pay(node.id(), "abandoned".into()) => panic!("nobody has sent {reply:?}"),
            inbound = inbox.paid.recv() => inbound.unwrap(),
        };
        abandoned.reply.send("late".into()).unwrap();
        let serve = async { inbox.paid.recv().await.unwrap().reply.send("awaited".into()).unwrap() };
        assert_eq!(tokio::join!(client.net.pay(node.id(), "next".into()), serve).0, Ok("awaited".into()));
    }
}

async fn streams_are_used_again_and_limited(listen: &str) {
    const LIMIT: usize = 128;
    let (node, mut inbox) = Peer::bare(config(Some(0), listen, &[])).await;
    let client = client_of(&node, listen).await;
    let pay = || client.net.pay(node.id(), "ping".into());
    // In the second round the first one's streams still fill the connection, so only those can carry it.
    for _ in 0..2 {
        let serve = async {
            let mut held = Vec::new();
            while held.len() < LIMIT {
                held.push(inbox.paid.recv().await.unwrap());
            }
            assert_eq!(pay().await, Err(AskError::NoReply));
            held.into_iter().for_each(|inbound| inbound.reply.send(inbound.request).unwrap());
        };
        assert!(tokio::join!(join_all((0..LIMIT).map(|_| pay())), serve).0.iter().all(Result::is_ok));
    }
}

async fn nothing_is_sent_once_the_swarm_has_stopped(listen: &str) {
    let node = node(listen).await;
    let client = client_of(&node, listen).await;
    let net = client.net.clone();
    let id = client.id();
    assert_eq!(net.pay(node.id(), "ping".into()).await, Ok("ping".into()));
    drop(client);
    until("the connection has ended", async || !node.is_connected(id)).await;
    assert_eq!(net.pay(node.id(), "ping".into()).await, Err(AskError::Unreachable));
}
