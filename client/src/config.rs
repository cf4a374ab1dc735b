//! A client's settings.

#[cfg(not(target_family = "wasm"))]
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use parp_core::internals::channel::{MAX_BUDGET, Parties, derive_parties};
use parp_core::internals::digest::Deployment;
#[cfg(not(target_family = "wasm"))]
use parp_core::internals::network::NetworkDetails;
use parp_core::key::Key;
use parp_core::network::Network;
use parp_core::units::{ETHER, GWEI, format_wei, parse_wei};
#[cfg(not(target_family = "wasm"))]
use parp_host::{FileError, default_data_dir, read_key, read_network};
use parp_net::Multiaddr;

use crate::host::OutsideWallet;

pub(crate) const DEFAULT_CHANNELS: u8 = 3;
/// The most channels that a user may ask for.
pub const MAX_CHANNELS: u8 = 16;
pub(crate) const DEFAULT_BUDGET: u128 = ETHER / 100;

/// How a client runs. Start from [`Config::from_files`] or [`Config::new`], and change what you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The network file.
    pub network: Network,
    /// The wallet key, which funds the channels.
    pub key: Key,
    /// Where the store is. One process at a time can use it.
    #[cfg(not(target_family = "wasm"))]
    pub data_dir: PathBuf,
    /// Peers to start from, beside those of the network file and those remembered.
    pub peers: Vec<Multiaddr>,
    /// Where other clients may connect to follow the head through this one.
    pub listen: Vec<Multiaddr>,
    /// How many nodes to keep channels with.
    pub channels: usize,
    /// Wei locked in each channel, and what a top-up brings it back to.
    pub budget_wei: u128,
    /// The highest price of an account read. Other calls may cost their usual multiple of it.
    pub max_price_wei: u128,
    /// Wei that may be signed for requests in one UTC day.
    pub daily_limit_wei: u128,
    /// Wei of gas in one UTC day, beyond which only a first channel is opened and only an order to close is followed.
    pub daily_gas_wei: u128,
    /// How wide searches for logs are made.
    pub logs: LogSearch,
    pub(crate) tuning: Tuning,
    /// A network file from a host that is trusted only once all else has expired.
    pub(crate) fetched: Option<Box<Network>>,
    pub(crate) outside_wallet: Option<Arc<dyn OutsideWallet>>,
    #[cfg(target_family = "wasm")]
    pub(crate) entries: Option<Arc<dyn crate::host::Entries>>,
}

/// Whose channels a client's are.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) wallet: Address,
    /// The session keys follow from it.
    pub(crate) key: Key,
}

impl Identity {
    /// Channel number `salt` with `node`, and its session key.
    pub(crate) fn channel(&self, deployment: &Deployment, node: Address, salt: u64) -> (Parties, Key) {
        let (parties, session_key) = derive_parties(deployment, &self.key, node, salt);
        (Parties { wallet: self.wallet, ..parties }, session_key)
    }
}

/// How a client makes sure that a search for logs has missed none. Each log that it gives is proven either way.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(all(feature = "cli", not(target_family = "wasm")), derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum LogSearch {
    /// Beyond 64 blocks that may match, two nodes say which to read, and lose their stake for leaving one out
    #[default]
    Bonded,
    /// Always read every block that may match. That is a proof, and covers 10,000 blocks at most
    Exact,
}

/// Settings that only the program itself and its simulations change.
#[derive(Debug, Clone, Copy)]
pub struct Tuning {
    /// Off, each read is a request of its own, as a benchmark needs.
    pub merges_reads: bool,
    /// How long a node may be out of service before its channel is closed.
    pub abandon_after: Duration,
    /// How long a transaction may take to be mined before it is sent again, or another witness is asked.
    pub mining_timeout: Duration,
    /// Off for a short run, which makes do with the channels that are open.
    pub opens_channels: bool,
}

impl Tuning {
    /// How long another device may take to close a channel, as this one sees the chain.
    pub(crate) fn closing_time(&self) -> Duration {
        self.mining_timeout.saturating_mul(2)
    }
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            merges_reads: true,
            // Long enough for a node to restart, since closing costs gas.
            abandon_after: Duration::from_secs(300),
            // Three Ethereum blocks.
            mining_timeout: Duration::from_secs(36),
            opens_channels: true,
        }
    }
}

impl Config {
    /// The default settings, with a network file and a file that has a hex private key or a JSON keystore.
    ///
    /// A keystore's password comes from `PARP_PASSWORD`, or else from a prompt if there is a terminal.
    #[cfg(not(target_family = "wasm"))]
    pub fn from_files(network: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, FileError> {
        Ok(Self::new(read_network(network.as_ref())?, read_key(key.as_ref(), None)?))
    }

    /// The default settings.
    pub fn new(network: Network, key: Key) -> Self {
        Self {
            #[cfg(not(target_family = "wasm"))]
            data_dir: default_data_dir(&network.deployment(), key.address()),
            network,
            key,
            peers: Vec::new(),
            listen: Vec::new(),
            channels: DEFAULT_CHANNELS.into(),
            budget_wei: DEFAULT_BUDGET,
            max_price_wei: 50 * GWEI,
            daily_limit_wei: ETHER / 100,
            daily_gas_wei: ETHER / 200,
            logs: LogSearch::default(),
            tuning: Tuning::default(),
            fetched: None,
            outside_wallet: None,
            #[cfg(target_family = "wasm")]
            entries: None,
        }
    }

    /// The account that funds the channels.
    pub(crate) fn wallet(&self) -> Address {
        self.outside_wallet.as_ref().map_or(self.key.address(), |wallet| wallet.address())
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity { wallet: self.wallet(), key: self.key.clone() }
    }
}

/// Reads the amount to lock in one channel.
pub fn parse_budget(text: &str) -> Result<u128, Box<dyn std::error::Error + Send + Sync>> {
    let wei = parse_wei(text)?;
    if (1..=MAX_BUDGET).contains(&wei) {
        Ok(wei)
    } else {
        Err(format!("a budget is above 0 and at most {}", format_wei(MAX_BUDGET)).into())
    }
}
