//! The one task that owns the swarm.

mod dht;
mod streams;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use futures::StreamExt;
use libp2p::gossipsub::{self, MessageAcceptance, MessageId};
use libp2p::metrics::{Metrics, Recorder, Registry};
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, TransportError, autonat, kad};
use parp_core::internals::advert::Advert;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{mpsc, oneshot, watch};

use self::dht::Queries;
use crate::admission::Admission;
use crate::behaviour::{self, Behaviour, BehaviourEvent, Topic};
use crate::config::CONNECTED_NODES;
use crate::gate::Gate;
use crate::idle::{Dialled, SWEEP_INTERVAL};
use crate::requests::{Opening, Server, Spares};
use crate::runtime::{Instant, Tasks, sleep};
use crate::{Config, Directory, Inbox, Presence, Reachability, identity, transport};

const COMMAND_QUEUE: usize = 1_024;
const UNCHECKED_QUEUE: usize = 1_024;
/// What a message of no use costs its sender. An honest peer forwards only what it could check.
const USELESS_MESSAGE_COST: u32 = 10;
/// Keeps staked peers in the gossip mesh ahead of any stranger.
const STAKED_SCORE: f64 = 50.0;
/// Idle connections that a node keeps, from which its mesh can be mended.
const NODE_KEEPS: usize = 8;

pub(crate) enum Command {
    Open(PeerId, Opening),
    Dial(Multiaddr, oneshot::Sender<Result<PeerId, String>>),
    Ban(PeerId),
    Publish(Topic, Bytes),
    /// The outcome for an [`Unchecked`]. No admission means that it was malformed.
    Checked {
        source: PeerId,
        id: Option<MessageId>,
        admission: Option<Admission>,
    },
    Route(Advert),
    Put(Advert),
    Get(Address, mpsc::Sender<Bytes>),
    Closest(B256, oneshot::Sender<Vec<PeerId>>),
    RoutingTable(oneshot::Sender<Vec<PeerId>>),
}

/// A gossip message or a DHT record that is neither kept nor forwarded yet.
pub(crate) struct Unchecked {
    pub(crate) source: PeerId,
    /// A record has none.
    pub(crate) id: Option<MessageId>,
    pub(crate) topic: Topic,
    pub(crate) bytes: Bytes,
}

/// What the driver shares with the handle.
pub(crate) struct Link {
    pub(crate) commands: mpsc::Sender<Command>,
    pub(crate) gate: Gate,
    pub(crate) dialled: Dialled,
    /// A stream keeps its connection alive, so none may outlast the driver.
    pub(crate) spares: Weak<Spares>,
    /// Requests and replies.
    pub(crate) received: Counter,
    pub(crate) metrics: Registry,
}

/// The far ends of the driver's queues.
pub(crate) struct Ends {
    pub(crate) link: Link,
    pub(crate) unchecked: mpsc::Receiver<Unchecked>,
    pub(crate) inbox: Inbox,
}

pub(crate) struct Driver {
    swarm: Swarm<Behaviour>,
    topics: [(Topic, gossipsub::TopicHash); Topic::ALL.len()],
    directory: Arc<Directory>,
    presence: watch::Sender<Presence>,
    commands: mpsc::Receiver<Command>,
    unchecked: mpsc::Sender<Unchecked>,
    dials: HashMap<ConnectionId, oneshot::Sender<Result<PeerId, String>>>,
    dialled: Dialled,
    /// Those that wait for a dial.
    openings: HashMap<PeerId, Vec<Opening>>,
    spares: Arc<Spares>,
    server: Arc<Server>,
    /// One task for each stream that a peer has opened. It ends with that peer's id if it is to be banned.
    serving: Tasks<Option<PeerId>>,
    queries: Queries,
    metrics: Metrics,
    /// For each topic, the last message if nobody was subscribed to hear it.
    unheard: [Option<Bytes>; Topic::ALL.len()],
}

impl Driver {
    pub(crate) fn new(
        config: &Config,
        directory: Arc<Directory>,
        presence: watch::Sender<Presence>,
    ) -> io::Result<(Self, Ends)> {
        let (command_sender, commands) = mpsc::channel(COMMAND_QUEUE);
        let (unchecked, unchecked_receiver) = mpsc::channel(UNCHECKED_QUEUE);
        let spares = Arc::default();
        let mut registry = Registry::default();
        let swarm = behaviour::swarm(config, &mut registry)?;
        let metrics = Metrics::new(&mut registry);
        let received = Counter::default();
        registry.register("parp_messages_received", "Requests and replies, paid and free", received.clone());
        let link = Link {
            commands: command_sender,
            gate: swarm.behaviour().gate.clone(),
            dialled: Dialled::keeping(if config.serving_key.is_some() { NODE_KEEPS } else { CONNECTED_NODES }),
            spares: Arc::downgrade(&spares),
            received,
            metrics: registry,
        };
        let (server, inbox) = Server::new(link.gate.clone(), link.dialled.clone(), link.received.clone());
        let driver = Self {
            swarm,
            topics: Topic::ALL.map(|topic| (topic, topic.of(&config.deployment).hash())),
            directory,
            presence,
            commands,
            unchecked,
            dials: HashMap::new(),
            dialled: link.dialled.clone(),
            openings: HashMap::new(),
            spares,
            server: server.into(),
            serving: Tasks::default(),
            queries: Queries::default(),
            metrics,
            unheard: Default::default(),
        };
        Ok((driver, Ends { link, unchecked: unchecked_receiver, inbox }))
    }

    pub(crate) fn peer(&self) -> PeerId {
        *self.swarm.local_peer_id()
    }

    /// Listens, and waits until the port is known.
    pub(crate) async fn listen(&mut self, address: &Multiaddr) -> Result<(), String> {
        transport::ensure_port_is_free(address).map_err(|error| error.to_string())?;
        let id = self.swarm.listen_on(address.clone()).map_err(|error| explain(&error))?;
        loop {
            let event = self.swarm.select_next_some().await;
            let outcome = match &event {
                SwarmEvent::NewListenAddr { listener_id, .. } if *listener_id == id => Some(Ok(())),
                SwarmEvent::ListenerClosed { listener_id, .. } if *listener_id == id => {
                    Some(Err("it closed at once".into()))
                }
                _ => None,
            };
            self.on_event(event);
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    pub(crate) async fn run(mut self) {
        let mut registry = self.directory.watch_registry();
        registry.mark_changed();
        let mut sweep = Box::pin(sleep(SWEEP_INTERVAL));
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(command) = self.commands.recv() => self.on_command(command),
                Some(ended) = self.serving.join_next() => if let Ok(Some(offender)) = ended { self.ban(offender) },
                Ok(()) = registry.changed() => self.on_registry(),
                () = &mut sweep => {
                    sweep.set(sleep(SWEEP_INTERVAL));
                    self.hang_up_on_the_idle();
                }
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Open(peer, opening) => self.open_stream(peer, opening),
            Command::Dial(address, reply) => {
                let options = DialOpts::from(address);
                let id = options.connection_id();
                match self.swarm.dial(options) {
                    Ok(()) => drop(self.dials.insert(id, reply)),
                    Err(error) => drop(reply.send(Err(explain_dial(&error)))),
                }
            }
            Command::Ban(peer) => self.ban(peer),
            Command::Publish(topic, bytes) => self.publish(topic, bytes),
            Command::Checked { source, id, admission } => self.on_checked(source, id, admission),
            Command::Route(advert) => self.route(&advert),
            Command::Put(advert) => self.put(&advert),
            Command::Get(node, found) => self.get(node, found),
            Command::Closest(key, reply) => self.closest(key, reply),
            Command::RoutingTable(reply) => drop(reply.send(self.routing_table())),
        }
    }

    fn publish(&mut self, topic: Topic, bytes: Bytes) {
        let outcome = self.swarm.behaviour_mut().gossip.publish(self.topics[topic as usize].1.clone(), bytes.clone());
        self.unheard[topic as usize] =
            matches!(outcome, Err(gossipsub::PublishError::NoPeersSubscribedToTopic)).then_some(bytes);
    }

    fn topic(&self, hash: &gossipsub::TopicHash) -> Option<Topic> {
        self.topics.iter().find(|(_, known)| known == hash).map(|(topic, _)| *topic)
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        self.metrics.record(&event);
        match event {
            SwarmEvent::Behaviour(event) => self.on_protocol_event(event),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, num_established, endpoint, .. } => {
                if endpoint.is_dialer() {
                    self.dialled.add(peer_id, Instant::now());
                }
                if num_established.get() == 1 {
                    let node = identity::node_of(peer_id);
                    self.presence.send_modify(|presence| _ = presence.connected.insert(peer_id, node));
                    node.inspect(|node| self.rank(peer_id, *node));
                }
                self.spares.forget(peer_id);
                self.on_dial_ended(peer_id);
                self.dials.remove(&connection_id).map(|reply| reply.send(Ok(peer_id)));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, peer_id, error } => {
                peer_id.inspect(|peer| self.on_dial_ended(*peer));
                self.dials.remove(&connection_id).map(|reply| reply.send(Err(explain_dial(&error))));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                self.dialled.remove(peer_id);
                self.spares.forget(peer_id);
                self.presence.send_modify(|presence| _ = presence.connected.remove(&peer_id));
            }
            SwarmEvent::NewListenAddr { .. }
            | SwarmEvent::ExpiredListenAddr { .. }
            | SwarmEvent::ExternalAddrConfirmed { .. }
            | SwarmEvent::ExternalAddrExpired { .. } => self.presence.send_modify(|presence| {
                presence.listening = self.swarm.listeners().cloned().collect();
                presence.listening.sort();
                presence.external = self.swarm.external_addresses().cloned().collect();
            }),
            _ => {}
        }
    }

    fn on_protocol_event(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Streams(accepted) => _ = self.serving.spawn(self.server.clone().serve(accepted)),
            BehaviourEvent::Kad(event) => {
                self.metrics.record(&event);
                self.on_dht_event(event);
            }
            BehaviourEvent::Gossip(gossipsub::Event::Message { propagation_source, message_id, message }) => {
                if let Some(topic) = self.topic(&message.topic) {
                    self.check(Unchecked {
                        source: propagation_source,
                        id: Some(message_id),
                        topic,
                        bytes: message.data.into(),
                    });
                }
            }
            BehaviourEvent::Gossip(gossipsub::Event::Subscribed { topic, .. }) => {
                if let Some(topic) = self.topic(&topic)
                    && let Some(bytes) = self.unheard[topic as usize].take()
                {
                    self.publish(topic, bytes);
                }
            }
            BehaviourEvent::Autonat(autonat::Event::StatusChanged { new, .. }) => {
                let reachability = match new {
                    autonat::NatStatus::Public(_) => Reachability::Public,
                    autonat::NatStatus::Private => Reachability::Private,
                    autonat::NatStatus::Unknown => Reachability::Unknown,
                };
                self.presence.send_modify(|presence| presence.reachability = reachability);
            }
            BehaviourEvent::Local(event) => {
                for peer in transport::neighbours(event) {
                    // mDNS gives the swarm the addresses. A peer that is connected or being dialled is skipped.
                    let _ = self.swarm.dial(peer);
                }
            }
            _ => {}
        }
    }

    /// Queues a message for its check. Peers with no stake get only half of the queue.
    fn check(&mut self, message: Unchecked) {
        let reserved = if self.is_staked(message.source) { 0 } else { UNCHECKED_QUEUE / 2 };
        if self.unchecked.capacity() <= reserved {
            self.on_checked(message.source, message.id, Some(Admission::Stale));
        } else if self.swarm.behaviour().gate.lock().allows_gossip(message.source, Instant::now()) {
            let _ = self.unchecked.try_send(message);
        } else {
            // To drop it and keep the peer would let that peer mute whatever it forwards first.
            self.on_checked(message.source, message.id, None);
        }
    }

    fn is_staked(&self, peer: PeerId) -> bool {
        self.presence
            .borrow()
            .connected
            .get(&peer)
            .copied()
            .flatten()
            .is_some_and(|node| self.directory.is_staked(node))
    }

    fn on_checked(&mut self, source: PeerId, id: Option<MessageId>, admission: Option<Admission>) {
        let forwards = self.forwards_gossip();
        let Behaviour { gate, gossip, .. } = self.swarm.behaviour_mut();
        if admission == Some(Admission::New) {
            gate.lock().gossip_was_new(source);
        }
        // A peer is not cut off for what it may have had good reason to forward: it can know of signers that we do not.
        let is_excused = gate.lock().is_favoured(source)
            || admission == Some(Admission::Unstaked) && self.directory.registry().is_none();
        let acceptance = match admission {
            Some(Admission::New) if forwards => MessageAcceptance::Accept,
            Some(Admission::New) => MessageAcceptance::Ignore,
            Some(_) if is_excused => MessageAcceptance::Ignore,
            Some(_) if gate.lock().charge_peer(source, USELESS_MESSAGE_COST, Instant::now()) => {
                MessageAcceptance::Ignore
            }
            _ => MessageAcceptance::Reject,
        };
        let rejected = matches!(acceptance, MessageAcceptance::Reject);
        if let Some(id) = id {
            gossip.report_message_validation_result(&id, &source, acceptance);
        }
        if rejected && self.swarm.is_connected(&source) {
            self.ban(source);
        }
    }

    /// Nodes hear everything from each other, so a client passes gossip on only while another client is connected.
    fn forwards_gossip(&self) -> bool {
        self.swarm.behaviour().kad.mode() == kad::Mode::Server
            || self.presence.borrow().connected.values().any(Option::is_none)
    }

    fn hang_up_on_the_idle(&mut self) {
        self.spares.end_the_old();
        let mesh = self.swarm.behaviour().gossip.all_mesh_peers().copied().collect();
        for peer in self.dialled.idle(&mesh, |peer| self.is_staked(peer), Instant::now()) {
            let _ = self.swarm.disconnect_peer_id(peer);
        }
    }

    fn on_registry(&mut self) {
        self.unroute_unstaked();
        let connected = self.presence.borrow().connected.clone();
        for (peer, node) in connected {
            node.inspect(|node| self.rank(peer, *node));
        }
    }

    fn rank(&mut self, peer: PeerId, node: Address) {
        let staked = self.directory.is_staked(node);
        let behaviour = self.swarm.behaviour_mut();
        behaviour.gate.lock().set_favoured(peer, staked);
        behaviour.gossip.set_application_score(&peer, if staked { STAKED_SCORE } else { 0.0 });
    }

    fn ban(&mut self, peer: PeerId) {
        tracing::debug!(%peer, "banned a peer");
        self.swarm.behaviour().gate.lock().ban(peer);
        self.spares.forget(peer);
        let _ = self.swarm.disconnect_peer_id(peer);
    }
}

fn explain(error: &TransportError<io::Error>) -> String {
    let TransportError::Other(error) = error else {
        return "it is not a TCP or QUIC address, or is a name and the network file has DNS off".into();
    };
    let root = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source()).last();
    root.map(ToString::to_string).filter(|cause| !cause.is_empty()).unwrap_or_else(|| error.to_string())
}

fn explain_dial(error: &DialError) -> String {
    let cause = match error {
        DialError::Transport(attempts) if !attempts.is_empty() => explain(&attempts[0].1),
        DialError::WrongPeerId { obtained, .. } => format!("another peer is there: {obtained}"),
        other => other.to_string(),
    };
    parp_core::internals::text::printable(&cause)
}
