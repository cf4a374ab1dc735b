//! The PARP light client: verified Ethereum reads from an open swarm of staked nodes.
//!
//! A [`Client`] needs a network file, a funded key and one reachable peer. It returns chain data only after
//! checking it against a header that it trusts. [`Client::provider`] gives it alloy's interface, and
//! [`Client::serve`] a JSON-RPC endpoint for wallets.
//!
//! ```no_run
#![doc = include_str!("../examples/balance.rs")]
//! ```

mod backend;
mod buyer;
mod channels;
#[doc(hidden)]
pub mod cli;
mod client;
mod config;
mod context;
mod endpoint;
mod error;
mod eth;
mod heads;
mod peers;
mod provider;
mod reader;
mod reporter;
mod rules;
mod source;
mod status;
mod store;

pub use channels::ChannelState;
pub use client::Client;
pub use config::Config;
pub use endpoint::{Endpoint, EndpointConfig, EndpointError};
pub use error::Error;
pub use eth::RpcError;
pub use parp_core::key::Key;
pub use parp_core::network::Network;
pub use parp_net::Multiaddr;
#[doc(inline)]
pub use parp_net::host::{FileError, StoreError};
#[doc(inline)]
pub use parp_net::{BadPeer, StartError};
pub use reader::ReadError;
pub use status::{
    CaseStatus, ChannelStatus, GasStatus, HeadStatus, NetworkStatus, NodeStatus, Spent, Status, TransactionCost, Trust,
    VerdictCounts,
};

/// For the project's simulations. Not a part of the API.
#[doc(hidden)]
pub mod internals {
    pub use crate::eth::Eth;
    pub use crate::rules::spec;
    pub use crate::source::{Opinion, Settled, Source};
}
