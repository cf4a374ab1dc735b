//! Where a peer stands in the swarm.

use std::collections::HashMap;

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
