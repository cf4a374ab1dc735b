//! The PARP light client: verified Ethereum reads from an open swarm of staked nodes.
//!
//! A [`Client`] needs a network file, a funded key and one reachable peer. It returns chain data only after
//! checking it against a header that it trusts. [`Client::provider`] gives it alloy's interface, and
//! [`Client::serve`] a JSON-RPC endpoint for wallets.
//!
//! ```no_run
#![doc = include_str!("../examples/balance.rs")]
//! ```

// What only the command line uses is left in, since the linker drops it.
#![cfg_attr(any(not(feature = "cli"), target_family = "wasm"), allow(dead_code, unused_imports))]

mod buyer;
mod cases;
mod channels;
#[cfg(all(feature = "cli", not(target_family = "wasm")))]
mod cli;
mod client;
mod config;
#[cfg(not(target_family = "wasm"))]
mod endpoint;
mod error;
mod eth;
mod heads;
mod host;
#[doc(hidden)]
pub mod internals;
mod peers;
#[cfg(not(target_family = "wasm"))]
mod provider;
mod reader;
mod reporter;
mod status;
mod store;

pub use buyer::Purchase;
pub use cases::VerdictCounts;
pub use channels::ChannelState;
pub use channels::wallet::TransactionCost;
pub use client::Client;
pub use config::{Config, LogSearch};
#[cfg(not(target_family = "wasm"))]
pub use endpoint::{Endpoint, EndpointConfig, EndpointError};
pub use error::Error;
#[doc(inline)]
pub use error::StoreError;
pub use eth::RpcError;
pub use parp_core::key::Key;
pub use parp_core::network::Network;
#[cfg(not(target_family = "wasm"))]
#[doc(inline)]
pub use parp_host::FileError;
pub use parp_net::Multiaddr;
#[doc(inline)]
pub use parp_net::{BadPeer, StartError};
pub use reader::ReadError;
pub use status::{
    CaseStatus, ChannelStatus, GasStatus, HeadStatus, LogSearches, NetworkStatus, NodeStatus, Spent, Status, Trust,
};
