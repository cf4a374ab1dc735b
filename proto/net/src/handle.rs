//! The handle through which the rest of a program uses the swarm.

use std::sync::Arc;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use libp2p::{Multiaddr, PeerId, Stream};
use parp_core::internals::WireError;
use parp_core::internals::advert::Advert;
use parp_core::internals::beacon::{Rejection, Update};
use parp_core::internals::digest::Deployment;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::quorum::Attestation;
use tokio::sync::{mpsc, oneshot, watch};

use crate::admission::Admission;
use crate::driver::{Command, Link};
use crate::progress::Progress;
use crate::requests::{HEARTBEAT, Opening, Service, exchange};
use crate::runtime::Instant;
use crate::topic::Topic;
use crate::{AskError, Directory, Presence, identity};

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
    pub(crate) fn new(
        peer: PeerId,
        deployment: Deployment,
        directory: Arc<Directory>,
        presence: watch::Sender<Presence>,
        link: Link,
    ) -> Self {
        Self(Arc::new(Shared { peer, deployment, directory, presence, link }))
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

    /// The swarm's metrics as OpenMetrics text, without the line that ends it.
    pub fn metrics(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode_registry(&mut text, &self.0.link.metrics);
        text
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
        self.send(Service::Paid, peer, request, None).await
    }

    /// Like [`Self::pay`], and counts the reply's bytes as they come.
    pub async fn pay_watched(&self, peer: PeerId, request: Bytes, progress: &Progress) -> Result<Bytes, AskError> {
        self.send(Service::Paid, peer, request, Some(progress)).await
    }

    /// Sends a free request.
    pub async fn ask(&self, peer: PeerId, request: &FreeRequest) -> Result<FreeReply, AskError> {
        self.ask_watched(peer, request, &Progress::expecting(0)).await
    }

    /// Like [`Self::ask`], and counts the reply's bytes as they come.
    pub async fn ask_watched(
        &self,
        peer: PeerId,
        request: &FreeRequest,
        progress: &Progress,
    ) -> Result<FreeReply, AskError> {
        let bytes = self.send(Service::Free, peer, request.encode(), Some(progress)).await?;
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
        self.send(Service::Free, peer, request, None).await
    }

    /// Asks a peer for its attestations and adverts, and keeps those that the registry vouches for.
    pub async fn greet(&self, peer: PeerId) -> Result<(), AskError> {
        let FreeReply::Greeting { attestations, adverts } = self.ask(peer, &FreeRequest::Hello).await? else {
            return Ok(());
        };
        let attestations = attestations.into_iter().map(|bytes| (Topic::Heads, bytes));
        for (topic, bytes) in attestations.chain(adverts.into_iter().map(|bytes| (Topic::Adverts, bytes))) {
            if let Err(error) = self.admit(topic, bytes).await {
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
            if self.admit(Topic::Adverts, record).await == Ok(Admission::New) {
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

    /// Checks the signature of an advert or a head, and keeps it if it is new.
    pub(crate) async fn admit(&self, topic: Topic, bytes: Bytes) -> Result<Admission, WireError> {
        match topic {
            Topic::Heads => match self.directory().beacon() {
                Some(beacon) => beacon.admit(bytes),
                None => Ok(self.directory().admit_attestation(&Attestation::decode(self.deployment(), bytes)?)),
            },
            Topic::Adverts => {
                let advert = Advert::decode(self.deployment(), &bytes)?;
                let admission = self.directory().admit_advert(&advert);
                if admission == Admission::New {
                    self.command(Command::Route(advert)).await;
                }
                Ok(admission)
            }
        }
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

    pub(crate) fn link(&self) -> &Link {
        &self.0.link
    }

    async fn send(
        &self,
        service: Service,
        peer: PeerId,
        bytes: Bytes,
        progress: Option<&Progress>,
    ) -> Result<Bytes, AskError> {
        let Link { dialled, spares, received, heard, .. } = &self.0.link;
        dialled.touch(peer, Instant::now());
        let mut stream = self.stream(service, peer).await.ok_or(AskError::Unreachable)?;
        let began = Instant::now();
        let outages = self.0.link.outages.get();
        let is_relayed = self.0.presence.borrow().relayed.contains(&peer);
        let on_bytes = |count| {
            heard.note(peer);
            dialled.touch(peer, Instant::now());
            self.0.link.reply_bytes.inc_by(count as u64);
            progress.inspect(|progress| progress.add(count));
        };
        let outcome = exchange(&mut stream, service, &bytes, on_bytes).await;
        match outcome {
            Ok(_) => {
                received.inc();
                spares.upgrade().inspect(|spares| spares.put(peer, service, stream));
            }
            Err(AskError::Malformed(_)) => self.ban(peer).await,
            Err(AskError::NoReply) => {
                let waited = began.elapsed();
                if waited > HEARTBEAT && !heard.within(peer, waited) {
                    self.command(Command::Doubt(peer)).await;
                }
                let is_cut = is_relayed && waited < service.time_to_reply(0);
                if is_cut || self.0.link.outages.get() != outages {
                    return Err(AskError::Interrupted);
                }
            }
            Err(_) => {}
        }
        outcome
    }

    /// A spare stream, or else a new one.
    pub(crate) async fn stream(&self, service: Service, peer: PeerId) -> Option<Stream> {
        let spare = self.0.link.spares.upgrade()?.take(peer, service);
        match spare {
            Some(stream) => Some(stream),
            None => self.call(|reply| Command::Open(peer, Opening { service, reply })).await,
        }
    }
}
