//! A client's settings.

use std::path::PathBuf;
use std::time::Duration;

use parp_core::key::Key;
use parp_core::network::Network;
use parp_core::units::{ETHER, GWEI};
use parp_net::Multiaddr;
use parp_net::host::default_data_dir;

/// How a client runs. Start from [`Config::new`] and change what you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The network file.
    pub network: Network,
    /// The wallet key, which funds the channels.
    pub key: Key,
    /// Where the store is. One process at a time can use it.
    pub data_dir: PathBuf,
    /// Peers to start from, beside those of the network file and those remembered.
    pub peers: Vec<Multiaddr>,
    /// Where other clients may connect to follow the head through this one.
    pub listen: Vec<Multiaddr>,
    /// How many nodes to keep channels with.
    pub channels: usize,
    /// Wei locked in each channel.
    pub budget_wei: u128,
    /// The highest price of an account read. Other calls may cost their usual multiple of it.
    pub max_price_wei: u128,
    /// Wei that may be paid for requests in one UTC day.
    pub daily_limit_wei: u128,
    /// Requests under way for one block, beyond which further reads wait and are merged.
    pub requests_per_block: usize,
    /// How long a node may be out of service before its channel is closed.
    pub abandon_after: Duration,
    /// How long a transaction may take to be mined before it is sent again, or another witness is asked.
    pub mining_timeout: Duration,
}

impl Config {
    /// The default settings.
    pub fn new(network: Network, key: Key) -> Self {
        Self {
            data_dir: default_data_dir(&network.deployment(), key.address()),
            network,
            key,
            peers: Vec::new(),
            listen: Vec::new(),
            channels: 3,
            budget_wei: ETHER / 100,
            max_price_wei: 50 * GWEI,
            daily_limit_wei: ETHER / 100,
            requests_per_block: 4,
            // Long enough for a node to restart, since closing costs gas.
            abandon_after: Duration::from_secs(300),
            // Three Ethereum blocks.
            mining_timeout: Duration::from_secs(36),
        }
    }
}
