//! The libp2p swarm that PARP's nodes and clients share.
//!
//! One task owns the swarm, and the rest talk to it through a [`Net`]. What peers say about nodes and heads
//! is checked against the proven registry before it enters the [`Directory`], the routing table or gossip.
//!
//! This crate serves PARP's own crates, and its items change with them. Programs use `parp-client` and `parp-node`.

#![doc(hidden)]

mod addresses;
mod admission;
mod backoff;
mod beacon;
mod beacon_sync;
mod behaviour;
mod boxed;
#[cfg(not(target_family = "wasm"))]
mod certificate;
mod clock;
mod config;
mod directory;
mod draw;
mod driver;
mod feed;
mod gate;
mod handle;
mod hedge;
mod identity;
mod idle;
mod join;
mod lookups;
mod metrics;
mod node_cache;
mod presence;
mod probe;
mod progress;
mod proof_cache;
mod rate;
mod requests;
pub mod runtime;
mod start;
mod topic;
mod transport;
mod weighed_lru;

pub use addresses::{is_secure_websocket, is_websocket, without_peer};
pub use backoff::Backoff;
pub use beacon::{Beacon, Gap, Records};
#[cfg(not(target_family = "wasm"))]
pub use certificate::{BadCertificate, Certificate};
pub use clock::Clock;
pub use config::{Config, RelayLimits};
pub use directory::{Changes, Directory, Trust};
pub use draw::{Draw, Lottery, SAMPLE};
pub use handle::Net;
pub use hedge::ask_in_turn;
pub use identity::{node_of, peer_of};
pub use join::{BadPeer, parse_peer};
pub use libp2p::multiaddr::Protocol;
pub use libp2p::{Multiaddr, PeerId};
pub use metrics::METRICS_TYPE;
pub use presence::{Presence, Reachability};
pub use progress::Progress;
pub use proof_cache::{ProofCache, SyncError};
pub use requests::{AskError, Inbound, Inbox};
pub use start::StartError;
pub use topic::Topic;
pub use weighed_lru::WeighedLru;
