//! The libp2p swarm that PARP's nodes and clients share.
//!
//! One task owns the swarm, and the rest talk to it through a [`Net`]. What peers say about nodes and heads
//! is checked against the proven registry before it enters the [`Directory`], the routing table or gossip.
//!
//! This crate serves PARP's own crates, and its items change with them. Programs use `parp-client` and `parp-node`.

#![doc(hidden)]

mod archive;
mod beacon;
mod behaviour;
mod directory;
mod driver;
mod gate;
mod handle;
pub mod host;
mod identity;
mod idle;
mod join;
mod lookups;
mod rate;
mod requests;
mod traffic;
mod validator;

pub use archive::{Archive, SyncError};
pub use beacon::{Beacon, Gap, Records};
pub use behaviour::Topic;
pub use directory::{Changes, Directory, Trust};
pub use handle::{AskError, Config, Inbound, Inbox, Net, Presence, Reachability, StartError};
pub use identity::{node_of, peer_of};
pub use join::{BadPeer, SAMPLE, parse_peer};
pub use libp2p::multiaddr::Protocol;
pub use libp2p::{Multiaddr, PeerId};
pub use traffic::Traffic;
