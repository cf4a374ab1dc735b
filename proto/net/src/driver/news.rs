//! Heads and adverts, from gossip, feeds and the DHT to their check, and on to other peers.

use std::collections::HashSet;
use std::num::NonZeroUsize;

use alloy_primitives::{B256, keccak256};
use bytes::Bytes;
use libp2p::PeerId;
use libp2p::gossipsub::{self, MessageAcceptance, MessageId, TopicHash};
use libp2p::swarm::handler::{ConnectionEvent, DialUpgradeError};
use libp2p::swarm::{ConnectionHandler, StreamUpgradeError, THandler};
use lru::LruCache;
use parp_core::internals::digest::Deployment;

use super::{Driver, UNCHECKED_QUEUE};
use crate::admission::Admission;
use crate::behaviour::Gossip;
use crate::node_of;
use crate::runtime::Instant;
use crate::topic::Topic;

/// What a message of no use costs its sender. An honest peer forwards only what it could check.
const USELESS_MESSAGE_COST: u32 = 10;
/// Clients that follow no feed and may be in a node's mesh. With more, gossipsub would prune nodes out of it.
const MESH_SEATS: usize = 24;
const SEEN: NonZeroUsize = NonZeroUsize::new(512).unwrap();

/// Keeps staked peers in the mesh ahead of any stranger.
const STAKED_SCORE: f64 = 50.0;
/// Keeps a peer out of the mesh. It still hears of messages, and can ask for them.
const UNSEATED_SCORE: f64 = -1.0;
/// Below gossipsub's threshold for sending anything, and above that for listening.
const FED_SCORE: f64 = -60.0;

/// A message that is neither kept nor forwarded yet.
pub(crate) struct Unchecked {
    pub(crate) source: PeerId,
    pub(crate) via: Via,
    pub(crate) topic: Topic,
    pub(crate) bytes: Bytes,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Via {
    Gossip(MessageId),
    Feed,
    Dht,
}

pub(super) struct News {
    topics: [TopicHash; Topic::ALL.len()],
    /// For each topic, the last message if nobody was subscribed to hear it.
    unheard: [Option<Bytes>; Topic::ALL.len()],
    /// Several feeds and gossip bring the same message.
    seen: LruCache<B256, ()>,
    fed: HashSet<PeerId>,
    seated: HashSet<PeerId>,
    unseated: HashSet<PeerId>,
}

impl News {
    pub(super) fn new(deployment: &Deployment) -> Self {
        Self {
            topics: Topic::ALL.map(|topic| topic.of(deployment).hash()),
            unheard: Default::default(),
            seen: LruCache::sparse(SEEN),
            fed: HashSet::new(),
            seated: HashSet::new(),
            unseated: HashSet::new(),
        }
    }

    fn topic(&self, hash: &TopicHash) -> Option<Topic> {
        Topic::ALL.into_iter().find(|topic| self.topics[*topic as usize] == *hash)
    }
}

impl Driver {
    pub(super) fn publish(&mut self, topic: Topic, bytes: Bytes) {
        self.news.seen.put(keccak256(topic.tag(&bytes)), ());
        self.server.push(topic, &bytes);
        self.gossip(topic, bytes);
    }

    fn gossip(&mut self, topic: Topic, bytes: Bytes) {
        let outcome =
            self.swarm.behaviour_mut().gossip.publish(self.news.topics[topic as usize].clone(), bytes.clone());
        self.news.unheard[topic as usize] =
            matches!(outcome, Err(gossipsub::PublishError::NoPeersSubscribedToTopic)).then_some(bytes);
    }

    pub(super) fn on_gossip_event(&mut self, event: gossipsub::Event) {
        match event {
            gossipsub::Event::Message { propagation_source: source, message_id, message } => {
                if let Some(topic) = self.news.topic(&message.topic) {
                    self.check(Unchecked { source, via: Via::Gossip(message_id), topic, bytes: message.data.into() });
                }
            }
            gossipsub::Event::Subscribed { topic, .. } => {
                if let Some(topic) = self.news.topic(&topic)
                    && let Some(bytes) = self.news.unheard[topic as usize].take()
                {
                    self.gossip(topic, bytes);
                }
            }
            _ => {}
        }
    }

    /// Queues a message for its check. Peers with no stake get only half of the queue.
    pub(super) fn check(&mut self, message: Unchecked) {
        let hash = (message.via != Via::Dht).then(|| keccak256(message.topic.tag(&message.bytes)));
        let reserved = if self.is_staked(message.source) { 0 } else { UNCHECKED_QUEUE / 2 };
        if hash.is_some_and(|hash| self.news.seen.contains(&hash)) {
            self.report(&message, MessageAcceptance::Ignore);
        } else if self.unchecked.capacity() <= reserved {
            self.on_checked(message, Some(Admission::Stale));
        } else if self.swarm.behaviour().gate.lock().allows_gossip(message.source, Instant::now()) {
            hash.inspect(|hash| _ = self.news.seen.put(*hash, ()));
            let _ = self.unchecked.try_send(message);
        } else {
            // To drop it and keep the peer would let that peer mute whatever it forwards first.
            self.on_checked(message, None);
        }
    }

    pub(super) fn on_checked(&mut self, message: Unchecked, admission: Option<Admission>) {
        let source = message.source;
        let forwards = self.forwards_gossip();
        let gate = &self.swarm.behaviour().gate;
        // A peer is not cut off for what it may have had good reason to forward: it can know of signers that we do not.
        let is_excused = gate.lock().is_favoured(source)
            || admission == Some(Admission::Unstaked)
                && !self.directory.registry().is_some_and(|known| known.is_whole());
        let acceptance = match admission {
            Some(Admission::New) if forwards => MessageAcceptance::Accept,
            Some(Admission::New) => MessageAcceptance::Ignore,
            Some(_) if is_excused => MessageAcceptance::Ignore,
            Some(_) if gate.lock().charge_peer(source, USELESS_MESSAGE_COST, Instant::now()) => {
                MessageAcceptance::Ignore
            }
            _ => MessageAcceptance::Reject,
        };
        if admission == Some(Admission::New) {
            gate.lock().gossip_was_new(source);
            match message.via {
                Via::Gossip(_) => self.server.push(message.topic, &message.bytes),
                Via::Feed if forwards => self.publish(message.topic, message.bytes.clone()),
                Via::Feed | Via::Dht => {}
            }
        }
        let is_rejected = matches!(acceptance, MessageAcceptance::Reject);
        self.report(&message, acceptance);
        if is_rejected && self.swarm.is_connected(&source) {
            self.ban(source);
        }
    }

    fn report(&mut self, message: &Unchecked, acceptance: MessageAcceptance) {
        if let Via::Gossip(id) = &message.via {
            self.swarm.behaviour_mut().gossip.report_message_validation_result(id, &message.source, acceptance);
        }
    }

    /// Nodes hear everything from each other, so a client passes news on only while another client is connected.
    fn forwards_gossip(&self) -> bool {
        self.is_node || self.presence.borrow().connected.values().any(Option::is_none)
    }

    /// The peer follows this node's feed, and needs no gossip from it.
    pub(super) fn on_subscribed(&mut self, peer: PeerId) {
        if self.swarm.is_connected(&peer) && self.news.fed.insert(peer) {
            self.rank(peer);
            if node_of(peer).is_none() {
                self.swarm.behaviour_mut().gossip.change_handler(peer, end_gossip);
            }
        }
    }

    pub(super) fn score(&mut self, peer: PeerId, is_staked: bool) {
        let News { fed, seated, unseated, .. } = &mut self.news;
        let score = if is_staked || fed.contains(&peer) {
            self.give_up_seat(peer);
            if is_staked { STAKED_SCORE } else { FED_SCORE }
        } else if !self.is_node || seated.contains(&peer) || seated.len() < MESH_SEATS {
            unseated.remove(&peer);
            seated.insert(peer);
            0.0
        } else {
            unseated.insert(peer);
            UNSEATED_SCORE
        };
        self.swarm.behaviour_mut().gossip.set_application_score(&peer, score);
    }

    pub(super) fn forget_reader(&mut self, peer: PeerId) {
        self.news.fed.remove(&peer);
        self.give_up_seat(peer);
    }

    fn give_up_seat(&mut self, peer: PeerId) {
        self.news.unseated.remove(&peer);
        if self.news.seated.remove(&peer)
            && let Some(next) = self.news.unseated.iter().next().copied()
        {
            self.score(next, false);
        }
    }
}

/// Frees the 32 KiB of a connection's gossip streams. gossipsub does that only for a peer that does not speak it.
fn end_gossip(handler: &mut THandler<Gossip>) {
    let error = StreamUpgradeError::NegotiationFailed;
    handler.on_connection_event(ConnectionEvent::DialUpgradeError(DialUpgradeError { info: (), error }));
}
