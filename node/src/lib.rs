//! A PARP full node: a sidecar that sells an execution client's answers.
//!
//! A [`Node`] signs heads, advertises itself, serves free and paid requests, and watches its channels. It takes
//! nothing from its [`Backend`] on trust: each claim passes the client's own check before it is signed.

// Some of the node's parts serve only its command line.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod advertiser;
mod backend;
mod beacon;
mod beacon_relay;
mod certificate;
mod channels;
#[cfg(feature = "cli")]
mod cli;
mod config;
mod control;
mod doctor;
mod error;
mod forks;
mod heads;
mod history;
mod index;
mod indexer;
#[doc(hidden)]
pub mod internals;
mod node;
mod operator;
mod outage;
mod page;
mod preloader;
mod proof_window;
mod prover;
mod readiness;
mod reserve;
mod sender;
mod service;
mod software;
mod startup;
mod status;
mod store;
mod watchtower;

pub use backend::Backend;
pub use beacon::BeaconApi;
pub use certificate::CertificateFiles;
pub use config::Config;
pub use error::{BackendError, BeaconError, Error, SendError};
pub use node::{ChannelStatus, Node, Status};
pub use parp_core::Prices;
#[doc(inline)]
pub use parp_host::StoreError;
pub use parp_net::Multiaddr;
#[doc(inline)]
pub use parp_net::StartError;
