//! How the devnet sees that its nodes and its client are ready.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use parp_client::{ChannelState, ChannelStatus, NodeStatus};
use parp_core::internals::advert::Advert;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::network::{Network, NetworkDetails};
use parp_net::{Config, Multiaddr, Net};
use parp_node::internals::BackendReads;
use parp_node::{Backend, BackendError};
use serde::Deserialize;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;

pub(super) const PAUSE: Duration = Duration::from_millis(50);

/// Waits until the node at `address` has the adverts of `count` nodes to pass on.
pub(super) async fn adverts(network: &Network, address: &Multiaddr, count: usize) -> Result<()> {
    let deployment = network.deployment();
    let mut tasks = JoinSet::new();
    let config = Config::new(deployment.clone());
    let (net, _inbox) = Net::start(config, &mut tasks).await?;
    let peer = net.dial(address.clone()).await.map_err(anyhow::Error::msg)?;
    let mut seen = HashSet::new();
    loop {
        if let Ok(FreeReply::Greeting { adverts, .. }) = net.ask(peer, &FreeRequest::Hello).await {
            seen.extend(adverts.iter().filter_map(|advert| Some(Advert::decode(&deployment, advert).ok()?.node())));
        }
        if seen.len() >= count {
            return Ok(());
        }
        sleep(PAUSE).await;
    }
}

/// The parts of `parp_status` that the devnet reads.
#[derive(Debug, Deserialize)]
pub(super) struct Status {
    pub(super) nodes: Vec<NodeStatus>,
    channels: Vec<ChannelStatus>,
}

impl Status {
    pub(super) async fn of(client: &Backend) -> Result<Self, BackendError> {
        client.request("parp_status", json!([])).await
    }

    pub(super) fn bonded(&self) -> impl Iterator<Item = &ChannelStatus> {
        self.channels.iter().filter(|channel| channel.state == ChannelState::Bonded)
    }

    pub(super) fn locked(&self) -> u128 {
        self.bonded().map(|channel| channel.budget).sum()
    }

    pub(super) fn spent(&self) -> u128 {
        self.channels.iter().map(|channel| channel.spent).sum()
    }
}
