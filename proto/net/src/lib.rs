//! The libp2p swarm that PARP's nodes and clients share.
//!
//! One task owns the swarm, and the rest talk to it through a [`Net`]. What peers say about nodes and heads
//! is checked against the proven registry before it enters the [`Directory`], the routing table or gossip.
//!
//! This crate serves PARP's own crates, and its items change with them. Programs use `parp-client` and `parp-node`.

#![doc(hidden)]

mod admission;
mod backoff;
mod beacon;
mod beacon_sync;
mod behaviour;
mod config;
mod directory;
mod driver;
mod gate;
mod handle;
mod hedge;
mod identity;
mod idle;
mod join;
mod lookups;
mod presence;
mod proof_cache;
mod rate;
mod requests;
pub mod runtime;
mod start;
mod transport;

pub use backoff::Backoff;
pub use beacon::{Beacon, Gap, Records};
pub use behaviour::Topic;
pub use config::Config;
pub use directory::{Changes, Directory, Trust};
pub use handle::Net;
pub use hedge::ask_in_turn;
pub use identity::{node_of, peer_of};
pub use join::{BadPeer, SAMPLE, parse_peer};
pub use libp2p::multiaddr::Protocol;
pub use libp2p::{Multiaddr, PeerId};
pub use presence::{Presence, Reachability};
pub use proof_cache::{ProofCache, SyncError};
pub use requests::{AskError, Inbound, Inbox};
pub use start::StartError;
