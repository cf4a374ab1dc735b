//! The fork to Gloas, and a fork that this release does not know.

use anyhow::{Context, Result};
use parp_core::channel::Status;
use parp_core::internals::chain::Fork;
use parp_core::internals::network::NetworkDetails;
use parp_core::units::GWEI;
use parp_host::read_network;
use parp_net::runtime::now_secs;
use parp_node::internals::BackendReads;
use parp_sim::beacon::Plan;
use parp_sim::world::until;
use serde_json::json;

use super::proxy::{Fault, Proxy};
use super::{RUN, RunningClient, RunningNode, Site};
use crate::browser::Browser;
use crate::program::wei;

const CLOSE: &str = "parp close --network network.toml --key wallet.key --data-dir client --port 0";

impl RunningClient {
    async fn until_problem(&self, words: Option<&str>) -> Result<()> {
        let is_awaited = || async {
            let status = self.status().await?;
            let problem = status["problem"].as_str();
            Ok(words.map_or(problem.is_none(), |words| problem.is_some_and(|text| text.contains(words))).then_some(()))
        };
        until(&format!("the client's problem is {words:?}"), is_awaited).await
    }
}

impl Site {
    async fn mine_each_second(&self, is_on: bool) {
        // Its result is null.
        let _ = self.testbed.backend.request::<()>("evm_setIntervalMining", json!([u8::from(is_on)])).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn gloas_is_crossed_with_no_restart_and_a_head_is_as_old_as_its_block() -> Result<()> {
    let site = Site::new().await?;
    site.mine_each_second(true).await;
    let plan = Plan { gloas: Some(19), blob_limits: vec![(0, 9), (30, 33)], ..Plan::default() };
    let beacon = site.with_beacon(plan, "10s").await?;
    let chain = read_network(&site.folder.path("network.toml"))?.chain;
    let spec = &beacon.spec;
    let rules =
        |slot| Some(chain.rules(u64::MAX, spec.time_of(slot))).and_then(|rules| Some((rules.fork, rules.blobs?)));
    let limits =
        [37, 38, 60].map(|slot| rules(slot).map(|(fork, blobs)| (fork, blobs.target_blob_count, blobs.max_blob_count)));
    assert_eq!(limits, [(Fork::Osaka, 6, 9), (Fork::Amsterdam, 6, 9), (Fork::Amsterdam, 22, 33)].map(Some));

    let node = RunningNode::start(&site.folder, RUN).await?;
    let client = RunningClient::start(&site.folder, &node.address).await?;
    let is_final = || async { Ok((beacon.finalized_slot() >= 40).then_some(())) };
    until("a block of Gloas is final", is_final).await?;
    let newest = site.testbed.backend.head().await?.number;
    let has_followed =
        || async { Ok((client.status().await?["head"]["number"].as_u64() > Some(newest)).then_some(())) };
    until("the client follows", has_followed).await?;
    client.read(0..2).await?;

    // Slots go on, and every payload is withheld.
    site.mine_each_second(false).await;
    client.until_problem(Some("was last confirmed")).await?;
    site.mine_each_second(true).await;
    client.until_problem(None).await?;
    client.program.terminate().await?;

    let slot = site.folder.json("parp-node checkpoint --config node.toml").await?["checkpoint"]["slot"].as_u64();
    assert!(slot >= Some(40));
    std::fs::remove_dir_all(site.folder.path("client"))?;
    RunningClient::start(&site.folder, &node.address).await?.read(2..4).await
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_fork_is_warned_of_and_traps_no_budget() -> Result<()> {
    let site = Site::new().await?;
    let folder = &site.folder;
    let chain = &site.testbed.backend;
    let beacon = site.with_beacon(Plan { heze: Some(26), ..Plan::default() }, "6s").await?;
    let (coming, begun) = ("\"heze\" begins in", "\"heze\" has begun");
    assert!(folder.text("parp network show network.toml").await?.contains(coming));

    // These two have a file from before the fork had a date.
    let mut network = read_network(&folder.path("network.toml"))?;
    network.chain.announced.clear();
    folder.write("network.toml", network.to_toml())?;
    let mut node = RunningNode::start(folder, RUN).await?;
    let mut client = RunningClient::start(folder, &node.address).await?;
    client.read(0..3).await?;
    node.program.says(coming).await?;
    client.program.says(coming).await?;
    if let Some(browser) = Browser::find() {
        for page in [&node.page, &format!("{:?}", client.endpoint)] {
            assert!(browser.render(page, "fork").await?.contains("this release cannot follow it"));
        }
    }

    node.until_health(503, begun).await?;
    assert!(now_secs() >= beacon.spec.time_of(52));
    assert!(folder.text("parp-node status --config node.toml").await?.contains("refusing"));
    client.until_problem(Some("Upgrade PARP")).await?;
    folder.fails("parp-node checkpoint --config node.toml", 1, &["Upgrade PARP"]).await?;

    let close = format!("{CLOSE} --backend {chain:?}");
    folder.fails(&close, 4, &["in use"]).await?;
    assert_eq!(client.program.terminate().await?.code, Some(0));
    let mut closing = folder.start(&format!("{close} --json"))?;
    closing.says("dispute window").await?;
    // The blocks' time is that of the clock plus this.
    chain.request::<serde_json::Value>("evm_increaseTime", json!([site.testbed.timing.dispute_window_secs])).await?;
    chain.request::<serde_json::Value>("evm_mine", json!([])).await?;
    assert_eq!(closing.says("\"paid\": ").await?, format!("\"{}\",", 3 * GWEI));
    assert_eq!(chain.balance(network.deployment().channels()).await?, 0);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_collects_and_a_wallet_closes_when_no_header_can_be_read() -> Result<()> {
    let site = Site::new().await?;
    let (folder, testbed) = (&site.folder, &site.testbed);
    let proxy = Proxy::new(&testbed.backend).await?;
    let backend = format!("--backend {}", proxy.url());
    let node = RunningNode::start(folder, &format!("{RUN} {backend}")).await?;
    let client = RunningClient::start(folder, &node.address).await?;
    client.read(0..3).await?;
    proxy.set(Some(Fault::LaterFork));
    node.until_health(503, "a fork that this release does not know").await?;
    client.program.terminate().await?;
    node.program.terminate().await?;

    let redeemed = folder.json(&format!("parp-node redeem --all --config node.toml {backend}")).await?;
    assert_eq!(wei(&redeemed["redeemed"])?, 3 * GWEI);
    folder.text(&format!("parp-node leave --yes --config node.toml --owner-key owner.key {backend}")).await?;
    RunningNode::start(folder, &format!("{RUN} {backend}")).await?.until_health(503, "Upgrade PARP").await?;

    // The key alone finds the channel.
    std::fs::remove_dir_all(folder.path("client"))?;
    folder.start(&format!("{CLOSE} {backend}"))?.says("dispute window").await?;
    let (_, state) = testbed.channels().await?.pop().context("there is no channel")?;
    assert_eq!((state.status, state.paid), (Status::Closing, 3 * GWEI));

    proxy.set(Some(Fault::OtherChain));
    folder.fails(&format!("{CLOSE} {backend}"), 2, &["on chain 5"]).await?;
    folder.fails(&format!("{CLOSE} --backend ws://user:secret@127.0.0.1"), 2, &["must be an http"]).await?;
    folder.fails(&format!("parp close --key wallet.key {backend}"), 2, &["needs --network"]).await
}
