//! Where a peer stands in the swarm.

use std::collections::{HashMap, HashSet};

use alloy_primitives::Address;
use libp2p::{Multiaddr, PeerId};

/// Whether other nodes can dial this one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Reachability {
    /// No node with a public address has tried yet.
    #[default]
    Unknown,
    /// One has dialled back.
    Public,
    /// It cannot be dialled, and is reached through relays.
    Relayed,
    /// Those that tried have failed, and it has no relay.
    Private,
}

/// Where this peer stands in the swarm.
#[derive(Debug, Clone, Default)]
pub struct Presence {
    /// The addresses that it listens on.
    pub listening: Vec<Multiaddr>,
    /// The addresses at which the network can reach it, best first.
    pub external: Vec<Multiaddr>,
    /// Whether others can dial it.
    pub reachability: Reachability,
    /// The connected peers, each with its address if it has a node's kind of identity.
    pub connected: HashMap<PeerId, Option<Address>>,
    /// Those of them that are reached only through a relay.
    pub relayed: HashSet<PeerId>,
    /// Why each seed could not be used, when that was last tried.
    pub seed_errors: HashMap<Multiaddr, String>,
}
