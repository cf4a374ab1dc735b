//! A backend in trouble costs a node refusals, and nothing else.

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_client::internals::ClientParts;
use parp_core::channel::Parties;
use parp_core::internals::call::Call;
use parp_core::internals::channel::derive_parties;
use parp_core::internals::network::{Heads, NetworkDetails};
use parp_core::internals::prices::Prices;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_core::key::Key;
use parp_core::units::GWEI;
use parp_node::internals::{BackendReads, NodeParts};
use parp_node::{Backend, BeaconApi};
use parp_sim::beacon::MockBeacon;
use parp_sim::world::{SimClient, World, until, until_true};
use serde_json::json;

use super::proxy::{Fault, Proxy};
use super::{RUN, RunningNode, Site, world};

/// Three nodes. The first has the proxy as its backend, and the one channel of a client that only the test pays on.
struct Stage {
    world: World,
    proxy: Proxy,
    client: SimClient,
    parties: Parties,
    session_key: Key,
}

const PRICE: u128 = GWEI / 2;

impl Stage {
    async fn new() -> Result<Self> {
        let mut world = world(3).await?;
        let proxy = Proxy::new(&world.testbed.backend).await?;
        world.nodes[0].config.backend = Backend::new(&proxy.url())?;
        world.nodes[0].config.prices = Prices::at_level(PRICE as u64);
        world.start_nodes().await?;
        let client = world.bonded_client(|config| (config.channels, config.max_price_wei) = (1, PRICE)).await?;
        let deployment = world.testbed.network.deployment();
        let (parties, session_key) = derive_parties(&deployment, &client.config.key, world.nodes[0].address(), 0);
        Ok(Self { world, proxy, client, parties, session_key })
    }

    /// Pays for one read at the node's own head, which it could always answer.
    async fn pay(&self) -> Result<Result<Response, Refusal>> {
        let net = self.client.get()?.net();
        let node = self.world.nodes[0].get()?;
        let id = self.parties.id();
        let head = node.status().head.hash();
        let calls = vec![Call::Account(Address::ZERO)];
        let request = Request::sign(net.deployment(), &self.session_key, id, self.served()? + PRICE, head, calls);
        Ok(Response::decode(net.pay(node.net().peer(), request.encode()).await?, id)?)
    }

    fn served(&self) -> Result<u128> {
        Ok(self.world.nodes[0].get()?.status().channels.first().context("no channel")?.served_wei)
    }

    async fn refuses(&self, words: &str) -> Result<()> {
        let node = self.world.nodes[0].get()?;
        until_true("the node stops serving", || !node.status().serving).await?;
        let served = self.served()?;
        let refusal = self.pay().await?.err().context("it answered")?;
        assert!(refusal.reason == Reason::Unavailable && refusal.detail.contains(words), "{refusal}");
        assert_eq!(self.served()?, served, "a refusal is free");
        Ok(())
    }

    async fn serves(&self) -> Result<()> {
        until("the node answers", || async { Ok(self.pay().await?.ok().map(drop)) }).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backend_that_restarts_and_then_syncs_is_ridden_out() -> Result<()> {
    let mut stage = Stage::new().await?;
    stage.serves().await?;
    stage.proxy.stop().await?;
    stage.refuses("down").await?;
    stage.proxy.start().await?;
    stage.serves().await?;

    stage.proxy.set(Some(Fault::Syncing));
    stage.refuses("syncing").await?;
    stage.proxy.set(None);
    stage.serves().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backend_that_stalls_without_a_word_is_ridden_out() -> Result<()> {
    let stage = Stage::new().await?;
    stage.proxy.set(Some(Fault::StalledAt(stage.world.testbed.backend.head().await?.number)));
    stage.world.command("anvil_mine", json!([5])).await?;
    stage.refuses("5 blocks behind").await?;
    stage.proxy.set(None);
    stage.serves().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backend_that_falls_behind_the_beacon_chain_is_ridden_out() -> Result<()> {
    let mut world = world(1).await?;
    let chain = world.testbed.backend.clone();
    let (proxy, beacon) = tokio::try_join!(Proxy::new(&chain), MockBeacon::start(chain.clone(), 0))?;
    let api = BeaconApi::new(&beacon.url)?;
    let config = &mut world.nodes[0].config;
    config.network.heads = Heads::Beacon(api.settings(config.network.chain.id).await?);
    (config.backend, config.beacon) = (Backend::new(&proxy.url())?, Some(api));
    world.start_nodes().await?;
    let node = world.nodes[0].get()?;
    until_true("the node serves", || node.status().serving).await?;

    proxy.set(Some(Fault::StalledAt(chain.head().await?.number)));
    world.command("evm_mine", json!([])).await?;
    until_true("the node stops serving", || !node.status().serving).await?;
    proxy.set(None);
    until_true("the node serves again", || node.status().serving).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backend_that_turns_into_another_chain_is_not_believed() -> Result<()> {
    let stage = Stage::new().await?;
    stage.proxy.set(Some(Fault::OtherChain));
    stage.refuses("another chain").await?;
    stage.proxy.set(None);
    stage.serves().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_narrow_proof_window_is_measured_and_the_flags_to_widen_it_are_named() -> Result<()> {
    let site = Site::new().await?;
    let proxy = Proxy::new(&site.testbed.backend).await?;
    proxy.set(Some(Fault::Window(3)));
    let _ = site.testbed.backend.request::<serde_json::Value>("anvil_mine", json!([30])).await;
    let mut node = RunningNode::start(&site.folder, &format!("{RUN} --backend {}", proxy.url())).await?;
    assert!(node.program.says("proves only 3 blocks back").await?.contains("--rpc.eth-proof-window"));
    assert_eq!(site.folder.json("parp-node status --config node.toml").await?["backend"]["proof_window"], 3);
    Ok(())
}
