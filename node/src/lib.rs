//! A PARP full node: a sidecar that sells an execution client's answers.
//!
//! A [`Node`] signs heads, advertises itself, serves free and paid requests, and watches its channels. It takes
//! nothing from its [`Backend`] on trust: each claim passes the client's own check before it is signed.

mod advertiser;
mod backend;
mod beacon;
mod book;
#[doc(hidden)]
pub mod cli;
mod config;
mod context;
mod control;
mod doctor;
mod error;
mod forks;
mod heads;
mod health;
mod node;
#[doc(hidden)]
pub mod operator;
mod outage;
mod overview;
mod page;
mod proof_window;
mod prover;
mod reserve;
mod sender;
mod service;
mod software;
mod startup;
mod watchtower;

pub use backend::{Backend, BackendError};
pub use beacon::{BeaconApi, BeaconError};
pub use config::Config;
pub use error::Error;
pub use node::{ChannelStatus, Node, Status};
pub use parp_core::Prices;
pub use parp_net::Multiaddr;
#[doc(inline)]
pub use parp_net::StartError;
#[doc(inline)]
pub use parp_net::host::StoreError;
#[doc(hidden)]
pub use prover::Prover;
pub use sender::SendError;
#[doc(hidden)]
pub use sender::{Mined, Sender};
