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
    /// Like seeds, from an earlier run. The user has not vouched for them.
    pub remembered: Vec<Multiaddr>,
    /// Where the operator says that a node is reached. WebSockets and the rest count apart: with none of
    /// a kind, it finds those out.
    pub external: Vec<Multiaddr>,
    /// What a public node carries for nodes that cannot be dialled.
    pub relay: RelayLimits,
    /// For the secure WebSockets in `listen`.
    #[cfg(not(target_family = "wasm"))]
    pub certificate: Option<crate::certificate::Certificate>,
}

impl Config {
    /// A client that listens nowhere and knows nobody.
    pub fn new(deployment: Deployment) -> Self {
        Self {
            deployment,
            serving_key: None,
            listen: Vec::new(),
            seeds: Vec::new(),
            discovery: Discovery::default(),
            remembered: Vec::new(),
            external: Vec::new(),
            relay: RelayLimits::default(),
            #[cfg(not(target_family = "wasm"))]
            certificate: None,
        }
    }
}

/// What a relay carries.
#[derive(Debug, Clone, Copy)]
pub struct RelayLimits {
    /// At once. With none, the node is no relay.
    pub circuits: usize,
    /// After this many a circuit is cut.
    pub megabytes_per_circuit: u32,
}

impl Default for RelayLimits {
    fn default() -> Self {
        Self { circuits: 128, megabytes_per_circuit: 64 }
    }
}
