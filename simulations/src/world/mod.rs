//! The stage for scenarios: a real chain, and production nodes and clients in this process, over real libp2p.
//!
//! Every answer read through [`SimClient::read`] is compared with the chain's own, and [`World::audit`] checks
//! the promises at the end.

mod audit;
mod chain;
mod client;
mod conduct;
mod crowd;
pub(crate) mod gateway;
mod large;
mod links;
mod node;
mod sentinel;
mod stranger;
mod tap;

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, U64};
use anyhow::{Context, Result, bail};
use futures::future::try_join_all;
use parking_lot::Mutex;
use parp_client::internals::Tunable;
use parp_contracts::Version;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::units::ETHER;
use parp_net::Multiaddr;
use parp_node::Backend;
use parp_node::internals::{BackendReads, NodeParts};
use serde_json::json;
use tempfile::TempDir;
use tokio::task::JoinSet;

pub use self::audit::{Observations, difference};
pub use self::chain::{Sample, Slash};
pub use self::client::SimClient;
pub use self::conduct::{BadWitness, Conduct};
pub use self::crowd::under_load;
use self::large::Large;
pub use self::links::{Datagrams, Links};
pub use self::node::SimNode;
pub use self::stranger::Stranger;
pub use self::tap::Tap;
use crate::geth::Geth;
use crate::local_chain::LocalChain;
use crate::report::Recorder;
pub use crate::roles::Role;
use crate::testbed::{Testbed, Timing};
pub use crate::wait::{PATIENCE, until, until_true};

/// What each client's wallet starts with.
pub const WALLET: u128 = ETHER;

/// More than a close takes with room for a hostile payee, and far less than fifty redemptions.
const DISPUTE_WORTH_GAS: u64 = 400_000;

/// A chain with the contracts, and the nodes on it. Clients belong to the scenario.
pub struct World {
    /// The chain and its deployment.
    pub testbed: Testbed,
    /// One for each staker, running or not.
    pub nodes: Vec<SimNode>,
    /// The run's report.
    pub recorder: Recorder,
    /// What the clients have seen, for the audit.
    pub observations: Arc<Mutex<Observations>>,
    wallets: std::sync::atomic::AtomicUsize,
    devices: std::sync::atomic::AtomicUsize,
    large: Option<Large>,
    /// The least that new clients accept as a price.
    accepted_price: u128,
    tasks: JoinSet<()>,
    folder: TempDir,
    chain: LocalChain,
}

impl World {
    /// Starts a chain that mines on demand, and stakes `nodes` nodes, none of which runs yet.
    pub async fn staked(recorder: &Recorder, nodes: usize, seed: u64) -> Result<Self> {
        Self::staked_on(LocalChain::anvil().await?, recorder, nodes, seed).await
    }

    /// Like [`Self::staked`], on this chain.
    pub async fn staked_on(chain: LocalChain, recorder: &Recorder, nodes: usize, seed: u64) -> Result<Self> {
        let testbed = Testbed::deploy(chain.url(), nodes, seed).await?;
        Self::new(recorder, chain, testbed)
    }

    /// Like [`Self::staked`], in any version of the contracts.
    pub async fn staked_in(version: Version, recorder: &Recorder, nodes: usize, seed: u64) -> Result<Self> {
        let chain = LocalChain::anvil().await?;
        let testbed = Testbed::deploy_version(chain.url(), nodes, seed, Timing::default(), version).await?;
        Self::new(recorder, chain, testbed)
    }

    /// The chain, if it is a geth.
    pub fn geth(&self) -> Result<&Geth> {
        if let LocalChain::Geth(geth) = &self.chain { Ok(geth) } else { bail!("the chain is no geth") }
    }

    /// A world on a chain that has its deployment already.
    pub fn new(recorder: &Recorder, chain: LocalChain, testbed: Testbed) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("parp-sim-").tempdir()?;
        let nodes = (0..testbed.stakers.len()).map(|index| SimNode::new(&testbed, index, folder.path())).collect();
        let (observations, wallets, mut tasks): (Arc<Mutex<_>>, _, JoinSet<()>) = Default::default();
        let deposits = testbed.network.deployment().deposits();
        tasks.spawn(sentinel::watch(Backend::new(chain.url())?, deposits, observations.clone(), recorder.clone()));
        Ok(Self {
            testbed,
            nodes,
            recorder: recorder.clone(),
            observations,
            wallets,
            devices: 0.into(),
            large: None,
            accepted_price: 0,
            tasks,
            folder,
            chain,
        })
    }

    /// Like [`Self::staked`], with all nodes running.
    pub async fn running(recorder: &Recorder, nodes: usize, seed: u64) -> Result<Self> {
        let mut world = Self::staked(recorder, nodes, seed).await?;
        world.start_nodes().await?;
        Ok(world)
    }

    /// Has the nodes, from their next start, ask so much that one read is worth a dispute and is not yet worth
    /// redeeming. New clients accept that. Returns the price level.
    pub async fn make_reads_worth_a_dispute(&mut self) -> Result<u128> {
        let chain = &self.testbed.backend;
        let tip: U64 = chain.request("eth_maxPriorityFeePerGas", json!([])).await?;
        let level = DISPUTE_WORTH_GAS * (chain.head().await?.base_fee_per_gas.unwrap_or_default() + tip.to::<u64>());
        self.set_prices(level);
        Ok(level.into())
    }

    /// Has the nodes ask this price level from their next start, and new clients accept it.
    pub fn set_prices(&mut self, level: u64) {
        self.nodes.iter_mut().for_each(|node| node.config.prices = Prices::at_level(level));
        self.accepted_price = level.into();
    }

    /// Has the nodes take a budget of any size from their next start, so that a few reads use one up.
    pub fn take_any_budget(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.config.min_budget_wei = 1);
    }

    /// Puts a [`Tap`] behind all nodes, from their next start.
    pub async fn tap(&mut self) -> Result<Tap> {
        let tap = Tap::start(&self.testbed.backend).await?;
        for node in &mut self.nodes {
            node.config.backend = tap.backend()?;
        }
        Ok(tap)
    }

    /// Starts every node. Each is told of the first alone.
    pub async fn start_nodes(&mut self) -> Result<()> {
        let (first, others) = self.nodes.split_first_mut().context("there are no nodes")?;
        first.start().await?;
        let seed = first.multiaddr()?;
        others.iter_mut().for_each(|node| node.config.peers = vec![seed.clone()]);
        try_join_all(others.iter_mut().map(SimNode::start)).await?;
        self.recorder.event(format_args!("{} nodes are running", self.nodes.len()));
        Ok(())
    }

    /// Stakes one more node and starts it at this price level. Returns its index.
    pub async fn add_node(&mut self, stake: u128, price_level: u64) -> Result<usize> {
        self.add_node_with(stake, |node| node.config.prices = Prices::at_level(price_level)).await
    }

    /// Like [`Self::add_node`], with any settings.
    pub async fn add_node_with(&mut self, stake: u128, configure: impl FnOnce(&mut SimNode)) -> Result<usize> {
        self.testbed.add_staker(stake).await?;
        let index = self.nodes.len();
        let mut node = SimNode::new(&self.testbed, index, self.folder.path());
        node.config.peers = vec![self.entrance()?];
        configure(&mut node);
        self.large.iter().try_for_each(|large| large.fit_node(index, &mut node))?;
        node.start().await?;
        self.nodes.push(node);
        Ok(index)
    }

    /// Starts a node that has crashed, told of one that runs.
    pub async fn restart(&mut self, index: usize) -> Result<()> {
        self.nodes[index].config.peers = vec![self.entrance()?];
        self.nodes[index].start().await
    }

    /// Waits until every node that runs has the chain's head.
    pub async fn until_nodes_synced(&self) -> Result<()> {
        let synced = || async {
            let head = self.testbed.backend.head().await?;
            let mut running = self.nodes.iter().filter_map(|node| node.get().ok());
            Ok(running.all(|node| node.status().head == head).then_some(()))
        };
        until("the nodes have the chain's head", synced).await
    }

    /// Waits until every node that runs has built its index of logs.
    pub async fn until_indexed(&self) -> Result<()> {
        let running = || self.nodes.iter().filter_map(|node| node.get().ok());
        until_true("the nodes have indexed the logs", || running().all(|node| node.has_indexed_logs())).await
    }

    /// The address of the first node that runs.
    pub fn entrance(&self) -> Result<Multiaddr> {
        self.nodes.iter().find_map(|node| node.multiaddr().ok()).context("no node is running")
    }

    /// The index of the node with this serving key.
    pub fn index_of(&self, node: Address) -> Result<usize> {
        self.nodes.iter().position(|other| other.address() == node).context("no such node")
    }

    /// A client with a newly funded wallet, told of one peer. It does not run yet, so its settings can be changed.
    pub async fn new_client(&self) -> Result<SimClient> {
        let index = self.wallets.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let mut config =
            parp_client::Config::new(self.testbed.network.clone(), self.testbed.wallet(index, WALLET).await?);
        config.data_dir = self.folder.path().join(format!("client-{index}"));
        config.peers = self.entrance().into_iter().collect();
        config.max_price_wei = config.max_price_wei.max(self.accepted_price);
        // The chain mines at once, so what has not happened in this time will not.
        config.tuning().mining_timeout = Duration::from_secs(3);
        self.large.iter().for_each(|large| large.fit_client(index, &mut config));
        Ok(SimClient::new(config, self))
    }

    /// A client with the same key and settings, and an empty data folder. It does not run yet.
    pub fn another_device(&self, client: &SimClient) -> SimClient {
        let index = self.devices.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let mut config = client.config.clone();
        config.data_dir = self.folder.path().join(format!("device-{index}"));
        SimClient::new(config, self)
    }

    /// A new client that runs with all its channels bonded.
    pub async fn bonded_client(&self, configure: impl FnOnce(&mut parp_client::Config)) -> Result<SimClient> {
        let mut client = self.new_client().await?;
        configure(&mut client.config);
        client.start().await?;
        client.until_bonded().await?;
        Ok(client)
    }
}
