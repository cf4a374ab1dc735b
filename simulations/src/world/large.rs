//! A world like a public network: blocks come on a timer, nodes share a caching backend, and every peer has an
//! IP address of its own.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use parp_client::internals::Tunable;
use parp_core::header::Header;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::json;

use super::{Links, SimClient, SimNode, World, gateway, until};
use crate::anvil::Anvil;
use crate::local_chain::LocalChain;
use crate::options::Options;
use crate::ports::{allow_many_sockets, reserve_port};
use crate::report::Recorder;
use crate::roles::{Role, quic};
use crate::testbed::{Testbed, Timing};

/// A head stays fresh, and a close can be disputed, for this many blocks.
const BLOCKS: u32 = 5;
const SHORTEST_MAX_AGE_SECS: u32 = 15;
const FUNDED_AT_ONCE: usize = 16;

/// What sets a large world apart.
pub(super) struct Large {
    gateway: String,
    block_time: Duration,
}

impl Large {
    pub(super) fn fit_node(&self, index: usize, node: &mut SimNode) -> Result<()> {
        node.config.backend = Backend::new(&self.gateway)?;
        node.config.listen = Role::Node.listen(index);
        node.config.poll_interval = (self.block_time / 4).min(Duration::from_millis(500));
        Ok(())
    }

    pub(super) fn fit_client(&self, index: usize, config: &mut parp_client::Config) {
        config.listen = Role::Client.listen(index);
        config.tuning().mining_timeout = config.tuning().mining_timeout.max(3 * self.block_time);
    }
}

impl World {
    /// Like [`Self::staked`]. The chain mines on demand until [`Self::mine_on_a_timer`], so that setting up is quick.
    pub async fn large(recorder: &Recorder, nodes: usize, options: Options) -> Result<Self> {
        let usable = UdpSocket::bind((Role::Node.ip(0), 0)).is_ok();
        ensure!(usable, "this scenario needs all of 127.0.0.0/8 on loopback, as Linux has it");
        allow_many_sockets();
        let span_secs = BLOCKS * options.block_time;
        let timing = Timing {
            max_age_secs: span_secs.max(SHORTEST_MAX_AGE_SECS),
            dispute_window_secs: span_secs.max(Timing::default().dispute_window_secs),
        };
        let anvil = Anvil::start(&["--gas-limit", "60000000"]).await?;
        let testbed = Testbed::deploy_with(anvil.url(), nodes, options.seed, timing).await?;
        let url = anvil.url().to_owned();
        let mut world = Self::new(recorder, LocalChain::Anvil(anvil), testbed)?;
        let gateway = gateway::start(&url, &mut world.tasks).await?;
        let large = Large { gateway, block_time: Duration::from_secs(options.block_time.into()) };
        world.nodes.iter_mut().enumerate().try_for_each(|(index, node)| large.fit_node(index, node))?;
        world.large = Some(large);
        recorder.event(format_args!("{nodes} nodes are staked"));
        Ok(world)
    }

    /// Clients with funded wallets. They do not run yet.
    pub async fn new_clients(&self, count: usize) -> Result<Vec<SimClient>> {
        stream::iter(0..count).map(|_| self.new_client()).buffered(FUNDED_AT_ONCE).try_collect().await
    }

    /// Puts `links` between the nodes and everybody else. No node may run yet.
    pub async fn wire(&mut self, links: &Links) -> Result<()> {
        for (index, node) in self.nodes.iter_mut().enumerate() {
            let behind = SocketAddr::new(Role::Node.ip(index), reserve_port()?);
            let front = links.relay_to(behind, &mut self.tasks).await?;
            (node.config.listen, node.config.external_addresses) = (vec![quic(behind)], vec![quic(front)]);
        }
        Ok(())
    }

    /// The URL of the backend that the nodes share.
    pub fn gateway(&self) -> Result<&str> {
        Ok(&self.large.as_ref().context("these nodes use the chain itself")?.gateway)
    }

    /// The time between blocks.
    pub fn block_time(&self) -> Result<Duration> {
        Ok(self.large.as_ref().context("this chain mines on demand")?.block_time)
    }

    /// From now on a block comes every [`Self::block_time`], and at no other time.
    pub async fn mine_on_a_timer(&self) -> Result<()> {
        self.command("evm_setIntervalMining", json!([self.block_time()?.as_secs()])).await
    }

    /// Waits for the chain's next block.
    pub async fn next_block(&self) -> Result<Header> {
        let chain = &self.testbed.backend;
        let last = self.testbed.backend.head().await?.number;
        until("a block is mined", || async { Ok(Some(chain.head().await?).filter(|head| head.number > last)) }).await
    }
}
