//! The handle through which the rest of a program uses the swarm.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use libp2p::{Multiaddr, PeerId, Stream};
use parp_core::WireError;
use parp_core::advert::Advert;
use parp_core::beacon::{Rejection, Update};
use parp_core::digest::Deployment;
use parp_core::free::{FreeReply, FreeRequest};
use parp_core::key::Key;
use parp_core::network::Discovery;
use parp_core::quorum::Attestation;
use parp_core::refusal::Refusal;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::behaviour::Topic;
use crate::directory::Admission;
use crate::driver::{Command, Driver, Link};
use crate::requests::{Opening, Service, exchange};
use crate::traffic::Kind;
use crate::{Directory, Traffic, Trust, identity, join, validator};

/// How to join the swarm.
#[derive(Debug, Clone)]
pub struct Config {
    /// The network.
    pub deployment: Deployment,
    /// A node's identity. A client has none, and gets a new peer id at each start.
    pub serving_key: Option<Key>,
    /// Where to accept connections.
    pub listen: Vec<Multiaddr>,
    /// Peers to start from, and to come back to when too few others are connected.
    pub seeds: Vec<Multiaddr>,
    /// Whether mDNS, UPnP and DNS are used.
    pub discovery: Discovery,
}

/// Why the swarm did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address is taken, or is not one of this machine's.
    #[error("cannot listen on {address}: {cause}. Choose another address or port with --listen")]
    Listen {
        /// The address.
        address: Multiaddr,
        /// What the system said.
        cause: String,
    },
    /// mDNS or the system's DNS settings are not usable.
    #[error("cannot set up the network: {0}. Check the [discovery] part of the network file")]
    Setup(#[from] io::Error),
}

/// Why a request brought no reply.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AskError {
    /// There was no connection, so the request never left.
    #[error("unreachable")]
    Unreachable,
    /// The peer does not speak this network's protocols, so it has not read the request.
    #[error("not a peer of this network")]
    Foreign,
    /// The time ran out or the connection ended. The request may have been served.
    #[error("no reply")]
    NoReply,
    /// The reply is malformed, and the peer has lost its connection.
    #[error("malformed reply: {0}")]
    Malformed(WireError),
    /// The peer said no.
    #[error(transparent)]
    Refused(Refusal),
}

/// A peer's request, which waits for its reply.
#[derive(Debug)]
pub struct Inbound<T> {
    /// Who asks.
    pub peer: PeerId,
    /// What.
    pub request: T,
    /// Takes the encoded reply. Dropping it ends the stream with none.
    pub reply: oneshot::Sender<Bytes>,
}

/// Requests that are within their rate limits. While a queue is full, more are refused as overloaded.
#[derive(Debug)]
pub struct Inbox {
    /// Paid requests, not yet decoded. A client gets none.
    pub paid: mpsc::Receiver<Inbound<Bytes>>,
    /// Free requests of peers that pay or are staked.
    pub favoured: mpsc::Receiver<Inbound<FreeRequest>>,
    /// Free requests of all others.
    pub strangers: mpsc::Receiver<Inbound<FreeRequest>>,
}

/// Whether other nodes can dial this one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Reachability {
    /// No node with a public address has tried yet.
    #[default]
    Unknown,
    /// One has dialled back.
    Public,
    /// Those that tried have failed.
    Private,
}

/// Where this peer stands in the swarm.
#[derive(Debug, Clone, Default)]
pub struct Presence {
    /// The addresses that it listens on.
    pub listening: Vec<Multiaddr>,
    /// Outside addresses that AutoNAT or UPnP has confirmed.
    pub external: Vec<Multiaddr>,
    /// Whether others can dial it.
    pub reachability: Reachability,
    /// The connected peers, each with its address if it has a node's kind of identity.
    pub connected: HashMap<PeerId, Option<Address>>,
    /// Why each seed could not be used, when that was last tried.
    pub seed_errors: HashMap<Multiaddr, String>,
}

/// A handle to the swarm. It is cheap to clone.
#[derive(Clone)]
pub struct Net(Arc<Shared>);

struct Shared {
    peer: PeerId,
    deployment: Deployment,
    directory: Arc<Directory>,
    presence: watch::Sender<Presence>,
    link: Link,
}

impl Net {
    /// Listens, and joins the swarm. It runs until `tasks` is dropped.
    pub async fn start(config: Config, tasks: &mut JoinSet<()>) -> Result<(Self, Inbox), StartError> {
        Self::start_trusting(config, None, tasks).await
    }

    /// Like [`Self::start`], for a peer that follows heads from its first message on.
    pub async fn start_trusting(
        config: Config,
        trust: Option<Trust>,
        tasks: &mut JoinSet<()>,
    ) -> Result<(Self, Inbox), StartError> {
        let directory = Arc::new(Directory::new(config.serving_key.as_ref().map(Key::address), trust));
        let presence = watch::Sender::default();
        let (mut driver, ends) = Driver::new(&config, directory.clone(), presence.clone())?;
        for address in &config.listen {
            driver.listen(address).await.map_err(|cause| StartError::Listen { address: address.clone(), cause })?;
        }
        let shared =
            Shared { peer: driver.peer(), deployment: config.deployment, directory, presence, link: ends.link };
        let net = Self(Arc::new(shared));
        tasks.spawn(driver.run());
        tasks.spawn(validator::run(net.clone(), ends.unchecked));
        tasks.spawn(join::run(net.clone(), config.seeds));
        Ok((net, ends.inbox))
    }

    /// This peer's id.
    pub fn peer(&self) -> PeerId {
        self.0.peer
    }

    /// The network.
    pub fn deployment(&self) -> &Deployment {
        &self.0.deployment
    }

    /// What is known of the nodes.
    pub fn directory(&self) -> &Directory {
        &self.0.directory
    }

    /// Addresses and connections, now and as they change.
    pub fn presence(&self) -> watch::Receiver<Presence> {
        self.0.presence.subscribe()
    }

    /// What this peer has received so far.
    pub fn traffic(&self) -> Traffic {
        self.0.link.meter.read()
    }

    /// The addresses that others can give as `--peer`.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        self.0
            .presence
            .borrow()
            .listening
            .iter()
            .filter_map(|address| address.clone().with_p2p(self.peer()).ok())
            .collect()
    }

    /// Sends a paid request, and returns the bytes that come back.
    pub async fn pay(&self, peer: PeerId, request: Bytes) -> Result<Bytes, AskError> {
        self.send(Service::Paid, peer, request).await
    }

    /// Sends a free request.
    pub async fn ask(&self, peer: PeerId, request: &FreeRequest) -> Result<FreeReply, AskError> {
        let bytes = self.ask_encoded(peer, request.encode()).await?;
        match FreeReply::decode(bytes, request) {
            Ok(reply) => reply.map_err(AskError::Refused),
            Err(error) => {
                self.ban(peer).await;
                Err(AskError::Malformed(error))
            }
        }
    }

    /// Sends a free request that is encoded already, and returns the bytes that come back.
    pub async fn ask_encoded(&self, peer: PeerId, request: Bytes) -> Result<Bytes, AskError> {
        self.send(Service::Free, peer, request).await
    }

    /// Asks a peer for its attestations and adverts, and keeps those that the registry vouches for.
    pub async fn greet(&self, peer: PeerId) -> Result<(), AskError> {
        let FreeReply::Greeting { attestations, adverts } = self.ask(peer, &FreeRequest::Hello).await? else {
            return Ok(());
        };
        let attestations = attestations.into_iter().map(|bytes| (Topic::Heads, bytes));
        for (topic, bytes) in attestations.chain(adverts.into_iter().map(|bytes| (Topic::Adverts, bytes))) {
            if let Err(error) = validator::admit(self, topic, bytes).await {
                self.ban(peer).await;
                return Err(AskError::Malformed(error));
            }
        }
        Ok(())
    }

    /// Connects to an address.
    pub async fn dial(&self, address: Multiaddr) -> Result<PeerId, String> {
        self.call(|reply| Command::Dial(address, reply)).await.unwrap_or_else(|| Err("the swarm has stopped".into()))
    }

    /// Ends a peer's connections, and takes no new one from it for a minute.
    pub async fn ban(&self, peer: PeerId) {
        self.command(Command::Ban(peer)).await;
    }

    /// Puts a paying peer ahead of strangers for as long as it is connected.
    pub fn favour(&self, peer: PeerId) {
        self.0.link.gate.lock().set_favoured(peer, true);
    }

    /// Makes a peer a stranger again, until it next pays.
    pub fn end_favour(&self, peer: PeerId) {
        self.0.link.gate.lock().set_favoured(peer, false);
    }

    /// Charges a peer for work beyond what its request was charged on arrival. Returns whether it had the tokens.
    pub fn charge(&self, peer: PeerId, tokens: u32) -> bool {
        self.0.link.gate.lock().allows(peer, tokens, Instant::now())
    }

    /// Whether a peer gets free proofs of this account, which is none of the contracts.
    pub fn allows_account(&self, peer: PeerId, account: Address) -> bool {
        self.0.link.gate.lock().allows_account(peer, account, Instant::now())
    }

    /// Gossips a message as it is.
    pub async fn publish(&self, topic: Topic, message: Bytes) {
        self.command(Command::Publish(topic, message)).await;
    }

    /// Gossips this node's head.
    pub async fn attest(&self, attestation: &Attestation) {
        self.directory().admit_attestation(attestation);
        self.publish(Topic::Heads, attestation.encode()).await;
    }

    /// Verifies an update from this node's own beacon node, and gossips it if it moves the head or finality.
    pub async fn announce(&self, update: &Update) -> Result<(), Rejection> {
        let news = self.directory().beacon().map(|beacon| beacon.apply(update)).transpose()?.unwrap_or_default();
        if news.head || news.finality {
            self.publish(Topic::Heads, Update { next_committee: None, ..update.clone() }.encode()).await;
        }
        Ok(())
    }

    /// Puts this node's advert into the DHT, and gossips it if it is `news`: a renewal need not reach everyone.
    pub async fn advertise(&self, advert: &Advert, news: bool) {
        self.directory().admit_advert(advert);
        self.command(Command::Put(advert.clone())).await;
        if news {
            self.publish(Topic::Adverts, advert.encode()).await;
        }
    }

    /// Looks a node's advert up in the DHT.
    pub async fn find(&self, node: Address) -> Option<Advert> {
        let (found, mut records) = mpsc::channel(8);
        self.command(Command::Get(node, found)).await;
        while let Some(record) = records.recv().await {
            if validator::admit(self, Topic::Adverts, record).await == Ok(Admission::New) {
                break;
            }
        }
        self.directory().advert(node)
    }

    /// The active nodes, as far as the DHT and the directory know them, closest to `key` first.
    pub async fn closest(&self, key: B256) -> Vec<(Address, PeerId)> {
        let registry = self.directory().registry().unwrap_or_default();
        let mut peers: Vec<PeerId> = registry.active().filter_map(|entry| self.directory().peer(entry.node)).collect();
        if peers.len() < registry.active().count() {
            peers.extend(self.call(|reply| Command::Closest(key, reply)).await.unwrap_or_default());
        }
        let target = libp2p::kad::KBucketKey::new(key.to_vec());
        peers.sort_by_cached_key(|peer| target.distance(&libp2p::kad::KBucketKey::from(*peer)));
        peers.dedup();
        peers
            .into_iter()
            .filter_map(|peer| Some((identity::node_of(peer).filter(|node| registry.is_active(*node))?, peer)))
            .collect()
    }

    /// The peers in the routing table.
    pub async fn routing_table(&self) -> Vec<PeerId> {
        self.call(Command::RoutingTable).await.unwrap_or_default()
    }

    pub(crate) fn note_seed(&self, seed: &Multiaddr, error: Option<String>) {
        self.0.presence.send_if_modified(|presence| match error {
            Some(error) => presence.seed_errors.insert(seed.clone(), error).is_none(),
            None => presence.seed_errors.remove(seed).is_some(),
        });
    }

    pub(crate) async fn command(&self, command: Command) {
        // The swarm stops only when the whole peer does, and then nobody waits for the outcome.
        let _ = self.0.link.commands.send(command).await;
    }

    async fn call<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, outcome) = oneshot::channel();
        self.command(command(reply)).await;
        outcome.await.ok()
    }

    async fn send(&self, service: Service, peer: PeerId, bytes: Bytes) -> Result<Bytes, AskError> {
        let Link { dialled, spares, meter, .. } = &self.0.link;
        dialled.touch(peer, Instant::now());
        let mut stream = self.stream(service, peer).await.ok_or(AskError::Unreachable)?;
        let outcome = timeout(service.timeout(), exchange(&mut stream, service, &bytes)).await;
        let outcome = outcome.unwrap_or(Err(AskError::NoReply));
        match outcome {
            Ok(_) => {
                meter.count(Kind::Request);
                spares.upgrade().inspect(|spares| spares.put(peer, service, stream));
            }
            Err(AskError::Malformed(_)) => self.ban(peer).await,
            Err(_) => {}
        }
        outcome
    }

    /// A spare stream, or else a new one.
    async fn stream(&self, service: Service, peer: PeerId) -> Option<Stream> {
        let spare = self.0.link.spares.upgrade()?.take(peer, service);
        match spare {
            Some(stream) => Some(stream),
            None => self.call(|reply| Command::Open(peer, Opening { service, reply })).await,
        }
    }
}
