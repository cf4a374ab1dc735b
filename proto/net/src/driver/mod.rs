//! The one task that owns the swarm.

mod connections;
mod dht;
mod news;
mod reach;
mod relays;
mod streams;

use std::collections::HashMap;
use std::io;
use std::net::Ipv6Addr;
use std::sync::{Arc, Weak};

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use futures::StreamExt;
use libp2p::metrics::{Metrics, Recorder, Registry};
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, TransportError, identify};
use parp_core::internals::advert::Advert;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{mpsc, oneshot, watch};

use self::connections::Connections;
use self::dht::Queries;
pub(crate) use self::news::Unchecked;
use self::news::{News, Via};
use self::reach::Reach;
use self::relays::Relays;
use crate::admission::Admission;
use crate::behaviour::{self, Behaviour, BehaviourEvent};
use crate::boxed::Boxed;
use crate::config::CONNECTED_NODES;
use crate::gate::Gate;
use crate::idle::{Dialled, SWEEP_INTERVAL};
use crate::progress::Heard;
use crate::requests::{Opening, Server, Service, Spares};
use crate::runtime::{Instant, Tasks, sleep};
use crate::topic::Topic;
use crate::{Config, Directory, Inbox, Presence, identity, transport};

const COMMAND_QUEUE: usize = 1_024;
const UNCHECKED_QUEUE: usize = 1_024;
/// Idle connections that a node keeps, from which its mesh can be mended.
const NODE_KEEPS: usize = 8;

pub(crate) enum Command {
    Open(PeerId, Opening),
    Dial(Multiaddr, oneshot::Sender<Result<PeerId, String>>),
    Ban(PeerId),
    Publish(Topic, Bytes),
    /// A message from a node's feed.
    Pushed(PeerId, Topic, Bytes),
    /// No admission means that it was malformed.
    Checked(Unchecked, Option<Admission>),
    /// The peer has been silent for too long.
    Doubt(PeerId),
    Route(Advert),
    Put(Advert),
    Get(Address, mpsc::Sender<Bytes>),
    Closest(B256, oneshot::Sender<Vec<PeerId>>),
    RoutingTable(oneshot::Sender<Vec<PeerId>>),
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
    pub(crate) reply_bytes: Counter,
    pub(crate) heard: Heard,
    /// How often every peer has fallen silent at once, which is this one's own link failing.
    pub(crate) outages: Counter,
    pub(crate) metrics: Registry,
}

/// The far ends of the driver's queues.
pub(crate) struct Ends {
    pub(crate) link: Link,
    pub(crate) unchecked: mpsc::Receiver<Unchecked>,
    pub(crate) inbox: Inbox,
}

pub(crate) struct Driver {
    swarm: Swarm<Boxed<Behaviour>>,
    is_node: bool,
    connections: Connections,
    news: News,
    reach: Reach,
    relays: Relays,
    directory: Arc<Directory>,
    presence: watch::Sender<Presence>,
    commands: mpsc::Receiver<Command>,
    unchecked: mpsc::Sender<Unchecked>,
    dials: HashMap<ConnectionId, Dial>,
    dialled: Dialled,
    /// Those that wait for a dial.
    openings: HashMap<PeerId, Vec<Opening>>,
    spares: Arc<Spares>,
    server: Arc<Server>,
    /// One task for each stream that a peer has opened. It ends with that peer's id if it is to be banned.
    serving: Tasks<Option<PeerId>>,
    queries: Queries,
    metrics: Metrics,
}

/// A dial of one address, such as a seed's.
struct Dial {
    address: Multiaddr,
    reply: oneshot::Sender<Result<PeerId, String>>,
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
        let swarm = behaviour::swarm(config, &directory.policy, &mut registry)?;
        let metrics = Metrics::new(&mut registry);
        let received = Counter::default();
        registry.register("parp_messages_received", "Requests and replies, paid and free", received.clone());
        let reply_bytes = Counter::default();
        registry.register("parp_reply_bytes_received", "Bytes of replies, paid and free", reply_bytes.clone());
        let outages = Counter::default();
        registry.register("parp_link_outages", "Times that every peer fell silent at once", outages.clone());
        let link = Link {
            heard: Heard::default(),
            outages,
            commands: command_sender,
            gate: swarm.behaviour().gate.clone(),
            dialled: Dialled::keeping(if config.serving_key.is_some() { NODE_KEEPS } else { CONNECTED_NODES }),
            spares: Arc::downgrade(&spares),
            received,
            reply_bytes,
            metrics: registry,
        };
        let (server, inbox) =
            Server::new(link.gate.clone(), link.dialled.clone(), link.received.clone(), directory.clone());
        let driver = Self {
            swarm,
            is_node: config.serving_key.is_some(),
            connections: Connections::new(link.heard.clone(), link.outages.clone()),
            news: News::new(&config.deployment),
            reach: Reach::new(config.external.clone()),
            relays: Relays::default(),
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
        // A machine may have no such address yet.
        if address.iter().next() == Some(Ipv6Addr::UNSPECIFIED.into()) {
            return Ok(());
        }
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
                    self.close_spare_circuits();
                    self.tend_reach();
                    self.tend_dht();
                }
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Open(peer, opening) => self.open_stream(peer, opening),
            Command::Dial(address, reply) => {
                let options = DialOpts::from(address.clone());
                let id = options.connection_id();
                match self.swarm.dial(options) {
                    Ok(()) => drop(self.dials.insert(id, Dial { address, reply })),
                    Err(error) => drop(reply.send(Err(explain_dial(&error)))),
                }
            }
            Command::Ban(peer) => self.ban(peer),
            Command::Publish(topic, bytes) => self.publish(topic, bytes),
            Command::Pushed(source, topic, bytes) => self.check(Unchecked { source, via: Via::Feed, topic, bytes }),
            Command::Checked(message, admission) => self.on_checked(message, admission),
            Command::Doubt(peer) => self.doubt(peer),
            Command::Route(advert) => self.route(&advert),
            Command::Put(advert) => self.put(&advert),
            Command::Get(node, found) => self.get(node, found),
            Command::Closest(key, reply) => self.closest(key, reply),
            Command::RoutingTable(reply) => drop(reply.send(self.routing_table())),
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        self.metrics.record(&event);
        match event {
            SwarmEvent::Behaviour(event) => self.on_protocol_event(event),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.on_connected(peer_id, connection_id, endpoint);
                self.on_dial_ended(peer_id);
                self.dials.remove(&connection_id).map(|dial| dial.reply.send(Ok(peer_id)));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, peer_id, error } => {
                self.on_redial_ended(connection_id, false);
                peer_id.inspect(|peer| self.on_dial_ended(*peer));
                self.dials.remove(&connection_id).map(|dial| dial.reply.send(Err(explain_dial(&error))));
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, .. } => self.on_closed(peer_id, connection_id),
            SwarmEvent::ListenerClosed { listener_id, .. } => self.on_listener_closed(listener_id),
            SwarmEvent::NewListenAddr { .. }
            | SwarmEvent::ExpiredListenAddr { .. }
            | SwarmEvent::ExternalAddrConfirmed { .. }
            | SwarmEvent::ExternalAddrExpired { .. } => self.publish_addresses(),
            _ => {}
        }
    }

    fn on_protocol_event(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Streams(accepted) => {
                if accepted.service == Service::Feed {
                    self.on_subscribed(accepted.peer);
                }
                self.serving.spawn(self.server.clone().serve(accepted));
            }
            BehaviourEvent::Kad(event) => {
                self.metrics.record(&event);
                self.on_dht_event(event);
            }
            BehaviourEvent::Gossip(event) => self.on_gossip_event(event),
            BehaviourEvent::Identify(identify::Event::Received { peer_id, info, .. }) => {
                self.on_observed(peer_id, &info.observed_addr);
            }
            BehaviourEvent::Probe(event) => self.on_probed(event.tested_addr, event.result.is_ok()),
            BehaviourEvent::Relay(event) => {
                self.metrics.record(&event);
                self.on_relay_event(&event);
            }
            BehaviourEvent::HolePunching(event) => self.metrics.record(&event),
            BehaviourEvent::Local(event) => {
                for (peer, address) in transport::neighbours(event) {
                    self.directory.policy.note_neighbour(&address);
                    // mDNS gives the swarm the addresses. A peer that is connected or being dialled is skipped.
                    let _ = self.swarm.dial(peer);
                }
            }
            _ => {}
        }
    }

    fn hang_up_on_the_idle(&mut self) {
        self.spares.end_the_old();
        let mesh = self.swarm.behaviour().gossip.all_mesh_peers().copied().chain(self.relays.partners()).collect();
        for peer in self.dialled.idle(&mesh, |peer| self.is_staked(peer), Instant::now()) {
            let _ = self.swarm.disconnect_peer_id(peer);
        }
    }

    fn on_registry(&mut self) {
        self.unroute_the_gone();
        let nodes =
            Vec::from_iter(self.presence.borrow().connected.iter().filter_map(|(peer, node)| node.and(Some(*peer))));
        nodes.into_iter().for_each(|peer| self.rank(peer));
    }

    fn is_staked(&self, peer: PeerId) -> bool {
        let node = self.presence.borrow().connected.get(&peer).copied().flatten();
        node.is_some_and(|node| self.directory.is_staked(node))
    }

    /// Gives a connected peer its standing with the gate and in gossip.
    fn rank(&mut self, peer: PeerId) {
        let staked = self.is_staked(peer);
        if identity::node_of(peer).is_some() {
            self.swarm.behaviour().gate.lock().set_staked(peer, staked);
        }
        if staked {
            self.connections
                .dialled_addresses(peer)
                .for_each(|address| self.directory.policy.note_staked_node(address));
        }
        self.score(peer, staked);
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
        return transport::UNSUPPORTED.into();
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
