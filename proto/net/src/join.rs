//! Keeps a peer in the swarm: connected to a few nodes, and with current adverts of those that it has drawn.

use std::time::Duration;

use alloy_primitives::Address;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use parp_core::internals::advert::ADVERT_LIFETIME;
use rand::seq::IteratorRandom;

use crate::backoff::Backoff;
use crate::config::CONNECTED_NODES;
use crate::lookups::Lookups;
use crate::runtime::{Instant, now_secs, sleep, timeout};
use crate::{Net, node_of};

const AT_ONCE: usize = 4;
/// An advert is looked for again this long before it ends. Nodes renew theirs well before that.
const RENEWAL_MARGIN: u64 = ADVERT_LIFETIME / 6;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const PAUSES: Backoff = Backoff::new(SHORTEST_PAUSE, LONGEST_PAUSE);
/// With no node connected nothing works, so the seeds are tried more often.
const LONGEST_PAUSE_ALONE: Duration = Duration::from_secs(3);
/// A round does not wait longer for a slow peer. The next finds it connected.
const PATIENCE: Duration = Duration::from_secs(3);

/// Text that is not a peer's address.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0:?} is not a multiaddr such as /ip4/192.0.2.1/udp/9595/quic-v1 or /dnsaddr/example.org")]
pub struct BadPeer(String);

/// Reads a multiaddr.
pub fn parse_peer(text: &str) -> Result<Multiaddr, BadPeer> {
    text.trim().parse().ok().filter(|address: &Multiaddr| !address.is_empty()).ok_or_else(|| BadPeer(text.to_owned()))
}

pub(crate) async fn run(net: Net, seeds: Vec<Multiaddr>) {
    // A dial that hangs must not hold up the rounds, nor the other seeds.
    let seeding = seeds.into_iter().map(|seed| tend_seed(&net, seed)).collect::<FuturesUnordered<_>>().collect::<()>();
    tokio::join!(seeding, explore(&net));
}

async fn tend_seed(net: &Net, seed: Multiaddr) {
    let mut peer = seed.iter().find_map(|part| if let Protocol::P2p(peer) = part { Some(peer) } else { None });
    if peer == Some(net.peer()) {
        return;
    }
    let mut presence = net.presence();
    let mut pauses = PAUSES;
    loop {
        let needed = !peer.is_some_and(|peer| presence.borrow().connected.contains_key(&peer))
            && connected_nodes(net).len() < CONNECTED_NODES;
        if !needed {
            pauses.reset();
            let _ = timeout(LONGEST_PAUSE, presence.changed()).await;
        } else {
            let outcome = match net.dial(seed.clone()).await {
                Ok(dialled) => net.greet(*peer.insert(dialled)).await.map_err(|error| error.to_string()),
                Err(error) => Err(error),
            };
            net.note_seed(&seed, outcome.err());
        }
        sleep(next_pause(net, &mut pauses)).await;
    }
}

async fn explore(net: &Net) {
    let mut registry = net.directory().watch_registry();
    let mut presence = net.presence();
    let mut lookups = Lookups::default();
    let mut pauses = PAUSES;
    loop {
        if let Some(registry) = net.directory().registry().filter(|registry| registry.is_whole()) {
            lookups.note_registry(&registry, Instant::now());
        }
        let known = net.directory().share_found();
        let _ = timeout(PATIENCE, round(net, &mut lookups)).await;
        if net.directory().share_found() > known {
            pauses.reset();
        }
        let pause = next_pause(net, &mut pauses);
        let nodes = connected_nodes(net).len();
        // A newly connected node may need a hello, and a lost one a replacement.
        let churn = async {
            while presence.changed().await.is_ok() && connected_nodes(net).len() == nodes {}
            sleep(SHORTEST_PAUSE).await;
        };
        tokio::select! {
            Ok(()) = registry.changed() => pauses.reset(),
            () = churn => {}
            () = sleep(pause) => {}
        }
    }
}

fn next_pause(net: &Net, pauses: &mut Backoff) -> Duration {
    pauses.advance().min(if connected_nodes(net).is_empty() { LONGEST_PAUSE_ALONE } else { LONGEST_PAUSE })
}

async fn round(net: &Net, lookups: &mut Lookups) {
    let directory = net.directory();
    let Some(registry) = directory.registry() else { return };
    let own = node_of(net.peer());
    let is_current = |node: Address| {
        directory.advert(node).is_some_and(|advert| advert.offer().expiry > now_secs() + RENEWAL_MARGIN)
    };
    let others = || registry.active().map(|entry| entry.node).filter(|node| Some(*node) != own);
    let draw = directory.draw();
    let found = || draw.nodes().filter(|node| is_current(*node)).count();
    let found_before = found();
    let lacks_sample = || draw.share(is_current) < draw.goal();

    let connected = connected_nodes(net);
    let mut to_greet: Vec<PeerId> =
        connected.iter().filter(|(_, node)| !is_current(*node)).map(|(peer, _)| *peer).take(AT_ONCE).collect();
    let unconnected = others()
        .filter(|node| connected.iter().all(|(_, other)| other != node))
        .filter_map(|node| directory.peer(node));
    to_greet.extend(unconnected.choose_multiple(&mut rand::rng(), CONNECTED_NODES.saturating_sub(connected.len())));
    if to_greet.is_empty() && lacks_sample() {
        to_greet.extend(net.presence().borrow().connected.keys().choose(&mut rand::rng()));
    }
    join_all(to_greet.into_iter().map(|peer| net.greet(peer))).await;

    lookups.retain(|node| registry.is_active(node) && !is_current(node));
    // A walk of the DHT costs a score of connections, so it is only for what hellos have stopped bringing.
    if lacks_sample() && found() == found_before {
        let due = draw.nodes().filter(|node| !is_current(*node) && lookups.is_due(*node, Instant::now()));
        let missing = due.choose_multiple(&mut rand::rng(), AT_ONCE);
        missing.iter().for_each(|node| lookups.note_lookup(*node, Instant::now()));
        join_all(missing.into_iter().map(|node| net.find(node))).await;
    }
}

fn connected_nodes(net: &Net) -> Vec<(PeerId, Address)> {
    let presence = net.presence();
    let nodes: Vec<_> = presence.borrow().connected.iter().filter_map(|(peer, node)| Some((*peer, (*node)?))).collect();
    nodes.into_iter().filter(|(_, node)| net.directory().is_staked(*node)).collect()
}
