//! The protocols of the swarm, and their settings.

use std::io;
use std::time::Duration;

use alloy_primitives::keccak256;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::upgrade::Version;
use libp2p::gossipsub::{self, IdentTopic, WhitelistSubscriptionFilter};
use libp2p::kad::store::{MemoryStore, MemoryStoreConfig};
use libp2p::metrics::Registry;
use libp2p::swarm::NetworkBehaviour;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::{PeerId, StreamProtocol, Swarm, autonat, dcutr, identify, kad, relay};
use parp_core::internals::digest::Deployment;
use parp_core::internals::limits::MAX_GOSSIP_BYTES;

use crate::addresses::AddressPolicy;
use crate::boxed::Boxed;
use crate::config::RelayLimits;
use crate::gate::Gate;
use crate::probe::Probe;
use crate::requests::{Service, Streams};
use crate::topic::{Topic, name};
use crate::{Config, identity, transport};

/// For a peer that opens no gossip stream. It is longer than a block, so that one request a block keeps a connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(45);
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RECORDS: usize = 1 << 16;

const OUTBOUND_CONNECTIONS: u32 = 256;
const PENDING_CONNECTIONS: u32 = 256;
/// A relayed one, a punched one, and those of a test of reachability each way.
const CONNECTIONS_PER_PEER: u32 = 8;
/// Earlier releases put no limit on the addresses in a reply.
const MAX_DHT_PACKET: usize = 64 << 10;
const RESERVATIONS: usize = 64;
const CIRCUIT_LIFETIME: Duration = Duration::from_secs(3_600);

pub(crate) type Gossip = gossipsub::Behaviour<gossipsub::IdentityTransform, WhitelistSubscriptionFilter>;

#[derive(NetworkBehaviour)]
pub(crate) struct Behaviour {
    // These two come first, so that a connection that they deny reaches no other.
    pub(crate) gate: Gate,
    limits: connection_limits::Behaviour,
    pub(crate) streams: Streams,
    pub(crate) gossip: Boxed<Gossip>,
    pub(crate) kad: kad::Behaviour<MemoryStore>,
    identify: identify::Behaviour,
    pub(crate) probe: Toggle<Probe>,
    dial_back: Toggle<autonat::v2::server::Behaviour>,
    pub(crate) relay: Toggle<relay::Behaviour>,
    circuits: relay::client::Behaviour,
    hole_punching: dcutr::Behaviour,
    local: transport::LocalNetwork,
}

fn protocol(deployment: &Deployment, service: &str) -> StreamProtocol {
    StreamProtocol::try_from_owned(name(deployment, service)).expect("the name starts with a slash")
}

pub(crate) fn swarm(
    config: &Config,
    policy: &AddressPolicy,
    metrics: &mut Registry,
) -> io::Result<Swarm<Boxed<Behaviour>>> {
    let keypair = identity::keypair(config.serving_key.as_ref());
    let peer = keypair.public().to_peer_id();
    let deployment = &config.deployment;
    let is_node = config.serving_key.is_some();
    let limits = ConnectionLimits::default()
        .with_max_established_outgoing(Some(OUTBOUND_CONNECTIONS))
        .with_max_pending_outgoing(Some(PENDING_CONNECTIONS))
        .with_max_established_per_peer(Some(CONNECTIONS_PER_PEER));
    let identify = identify::Config::new(name(deployment, "node"), keypair.public())
        .with_cache_size(0)
        .with_hide_listen_addrs(true);
    let (circuit_transport, circuits) = relay::client::new(peer);
    let gate = Gate::new(is_node);
    let is_relay = is_node && config.relay.circuits > 0;
    let served: &[Service] = if is_node { &Service::ALL } else { &[Service::Free] };

    let behaviour = Behaviour {
        relay: is_relay.then(|| relay(peer, config.relay, &gate)).into(),
        gate,
        limits: connection_limits::Behaviour::new(limits),
        streams: Streams::new(|service| protocol(deployment, service.name()), served),
        gossip: Boxed::new(gossip(deployment, is_node, metrics).map_err(io::Error::other)?),
        kad: kademlia(deployment, peer, is_node),
        identify: identify::Behaviour::new(identify),
        probe: is_node.then(Probe::default).into(),
        dial_back: is_node.then(autonat::v2::server::Behaviour::default).into(),
        circuits,
        hole_punching: dcutr::Behaviour::new(peer),
        local: transport::local_network(config.discovery, peer, is_node)?,
    };
    // A request goes out with the name of its protocol, which saves it a round trip.
    let settings = transport::swarm_config()
        .with_idle_connection_timeout(IDLE_TIMEOUT)
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    Ok(Swarm::new(
        transport::build(&keypair, circuit_transport, policy, config)?,
        Boxed::new(behaviour),
        peer,
        settings,
    ))
}

fn relay(peer: PeerId, limits: RelayLimits, gate: &Gate) -> relay::Behaviour {
    let [for_nodes, for_callers] = [gate.clone(), gate.clone()];
    let may_reserve = move |node: PeerId, _: &libp2p::Multiaddr, _| for_nodes.lock().is_staked(node);
    let may_call = move |caller: PeerId, _: &libp2p::Multiaddr, now| for_callers.lock().allows_circuit(caller, now);
    let settings = relay::Config {
        max_reservations: RESERVATIONS,
        max_reservations_per_peer: 1,
        reservation_rate_limiters: vec![Box::new(may_reserve)],
        max_circuits: limits.circuits,
        max_circuit_duration: CIRCUIT_LIFETIME,
        // Zero would mean no limit.
        max_circuit_bytes: u64::from(limits.megabytes_per_circuit.max(1)) << 20,
        circuit_src_rate_limiters: vec![Box::new(may_call)],
        ..Default::default()
    };
    let mut relay = relay::Behaviour::new(peer, settings);
    relay.set_status(Some(relay::Status::Disable));
    relay
}

fn gossip(deployment: &Deployment, is_node: bool, metrics: &mut Registry) -> Result<Gossip, String> {
    // A node's mesh has room for other nodes and a few clients. A client needs only a few sources.
    let (low, usual, high) = if is_node { (4, 6, 64) } else { (2, 2, 8) };
    // Only nodes tell peers outside their mesh what they have. A client's peers are nodes, or are in its mesh.
    let (lazy, lazy_share) = if is_node { (6, 0.25) } else { (0, 0.0) };
    let settings = gossipsub::ConfigBuilder::default()
        .gossip_lazy(lazy)
        .gossip_factor(lazy_share)
        .protocol_id(name(deployment, "gossip"), gossipsub::Version::V1_1)
        .mesh_outbound_min(low / 2)
        .mesh_n_low(low)
        .mesh_n(usual)
        .mesh_n_high(high)
        .retain_scores(low)
        .max_transmit_size(2 * MAX_GOSSIP_BYTES)
        .connection_handler_queue_len(256)
        // Payloads are signed already, and nothing is forwarded before it is checked.
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| keccak256([message.topic.as_str().as_bytes(), &message.data].concat())[..20].into())
        .build()
        .map_err(|error| error.to_string())?;
    let topics = Topic::ALL.map(|topic| topic.of(deployment));
    let filter = WhitelistSubscriptionFilter(topics.iter().map(IdentTopic::hash).collect());
    let mut gossip = Gossip::new_with_subscription_filter(gossipsub::MessageAuthenticity::Anonymous, settings, filter)?
        .with_metrics(metrics.sub_registry_with_prefix("libp2p_gossipsub"), Default::default());

    // The defaults would punish quiet topics and clients behind one address. The gate limits addresses.
    let topic_scores = gossipsub::TopicScoreParams {
        topic_weight: 1.0,
        time_in_mesh_weight: 0.0,
        first_message_deliveries_cap: 20.0,
        first_message_deliveries_decay: 0.99,
        mesh_message_deliveries_weight: 0.0,
        mesh_failure_penalty_weight: 0.0,
        invalid_message_deliveries_weight: -100.0,
        invalid_message_deliveries_decay: 0.99,
        ..Default::default()
    };
    let scores = gossipsub::PeerScoreParams {
        topics: topics.iter().map(|topic| (topic.hash(), topic_scores.clone())).collect(),
        app_specific_weight: 1.0,
        ip_colocation_factor_weight: 0.0,
        // A new name is free and the gate keeps bans, so the scores of those who have left would only take memory.
        retain_score: Duration::from_secs(1),
        ..Default::default()
    };
    gossip.with_peer_score(scores, gossipsub::PeerScoreThresholds::default())?;
    for topic in &topics {
        gossip.subscribe(topic).map_err(|error| error.to_string())?;
    }
    Ok(gossip)
}

fn kademlia(deployment: &Deployment, peer: PeerId, is_node: bool) -> kad::Behaviour<MemoryStore> {
    let mut settings = kad::Config::new(protocol(deployment, "kad"));
    // Both the routing table and the store are filled by hand, from adverts whose stake is proven.
    settings
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_max_packet_size(MAX_DHT_PACKET)
        .set_query_timeout(QUERY_TIMEOUT)
        .set_caching(kad::Caching::Disabled)
        .set_replication_interval(None)
        .set_publication_interval(None)
        .set_provider_publication_interval(None)
        .set_periodic_bootstrap_interval(is_node.then_some(Duration::from_secs(600)));
    let store =
        MemoryStoreConfig { max_records: MAX_RECORDS, max_value_bytes: MAX_GOSSIP_BYTES + 1, ..Default::default() };
    let mut kad = kad::Behaviour::with_config(peer, MemoryStore::with_config(peer, store), settings);
    kad.set_mode(Some(if is_node { kad::Mode::Server } else { kad::Mode::Client }));
    kad
}
