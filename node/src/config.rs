//! A node's settings.

use std::path::PathBuf;
use std::time::Duration;

use parp_core::internals::prices::Prices;
use parp_core::key::Key;
use parp_core::network::Network;
use parp_core::units::{ETHER, GWEI};
use parp_net::{Multiaddr, RelayLimits};

use crate::{Backend, BeaconApi, CertificateFiles};

/// Four weeks of mainnet, in about 580 MB.
pub(crate) const DEFAULT_LOG_WINDOW: u64 = 200_000;

/// A node's settings. Start from [`Config::new`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The network file.
    pub network: Network,
    /// The serving key.
    pub key: Key,
    /// The execution client.
    pub backend: Backend,
    /// The beacon node whose heads are relayed, on a network whose heads come from the beacon chain.
    pub beacon: Option<BeaconApi>,
    /// Where the store is.
    pub data_dir: PathBuf,
    /// Where to accept connections.
    pub listen: Vec<Multiaddr>,
    /// The certificate for the addresses in `listen` that end in `/tls/ws`.
    pub certificate: Option<CertificateFiles>,
    /// The addresses to advertise. With none, the node finds out where it is reached, and uses relays if need be.
    /// WebSockets and the other kinds count apart.
    pub external_addresses: Vec<Multiaddr>,
    /// Peers to start from, beside the network file's and the remembered ones.
    pub peers: Vec<Multiaddr>,
    /// How many circuits the node carries at once for nodes that cannot be dialled. With none, it is no relay.
    pub relay_circuits: usize,
    /// After this many megabytes a circuit is cut.
    pub relay_circuit_megabytes: u32,
    /// The prices for new channels.
    pub prices: Prices,
    /// The smallest budget that the node consents to, in wei.
    pub min_budget_wei: u128,
    /// The node consents to no channel that takes its locked budgets past this multiple of its stake.
    pub stake_multiple: u32,
    /// Wei of gas that the node may risk in a UTC day on reports of fraud that fail.
    pub witness_budget_wei: u128,
    /// How many blocks up to the head it indexes, to answer wide searches for logs. With none it answers none.
    pub log_window_blocks: u64,
    /// How often the backend is asked for its head.
    pub poll_interval: Duration,
}

impl Config {
    /// The default settings, with no address to listen on.
    pub fn new(network: Network, key: Key, backend: Backend, data_dir: PathBuf) -> Self {
        Self {
            network,
            key,
            backend,
            beacon: None,
            data_dir,
            listen: Vec::new(),
            certificate: None,
            external_addresses: Vec::new(),
            peers: Vec::new(),
            relay_circuits: RelayLimits::default().circuits,
            relay_circuit_megabytes: RelayLimits::default().megabytes_per_circuit,
            prices: Prices::at_level(GWEI as u64),
            min_budget_wei: ETHER / 10_000,
            stake_multiple: 10,
            witness_budget_wei: ETHER / 40,
            log_window_blocks: DEFAULT_LOG_WINDOW,
            poll_interval: Duration::from_millis(500),
        }
    }
}
