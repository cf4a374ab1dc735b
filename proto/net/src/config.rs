//! How to join the swarm.

use libp2p::Multiaddr;
use parp_core::internals::digest::Deployment;
use parp_core::internals::network::Discovery;
use parp_core::key::Key;

/// How many nodes a peer stays connected to at least.
pub(crate) const CONNECTED_NODES: usize = 3;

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
