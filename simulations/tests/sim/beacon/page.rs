//! The npm package in Chromium, on a network of beacon heads. Its other tests are in `client/web/test`.

use std::io::Write;
use std::path::Path;

use alloy_primitives::Address;
use anyhow::{Result, ensure};
use parp_core::internals::beacon::Settings;
use parp_core::internals::network::{Heads, Network};
use parp_core::units::ETHER;
use parp_node::BeaconApi;
use parp_sim::beacon::MockBeacon;
use parp_sim::report::Recorder;
use parp_sim::testbed::WEBSOCKET;
use parp_sim::world::World;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::browser::Browser;

#[tokio::test(flavor = "multi_thread")]
async fn a_page_follows_the_sync_committee_and_resumes_from_its_store() -> Result<()> {
    let package = Path::new(env!("CARGO_MANIFEST_DIR")).join("../client/web");
    if Browser::find().is_none() || !package.join("dist/parp.wasm").exists() {
        return Ok(writeln!(
            std::io::stderr(),
            "SKIPPED: the npm package in a browser, which needs client/web/scripts/pack"
        )?);
    }
    let mut world = World::staked(&Recorder::new("page", 19), 1, 19).await?;
    let mock = MockBeacon::start(world.testbed.backend.clone(), 19).await?;
    let api = BeaconApi::new(&mock.url)?;
    let fresh = api.settings(world.testbed.network.chain.id).await?;
    world.testbed.network.heads = Heads::Beacon(Settings { checkpoint: mock.first_checkpoint(), ..fresh });
    let node = &mut world.nodes[0].config;
    node.network = world.testbed.network.clone();
    node.beacon = Some(api);
    node.listen.push(WEBSOCKET.parse()?);
    world.start_nodes().await?;
    let payee = Address::repeat_byte(0xbe);
    world.testbed.funder.send(Some(payee), 7, Default::default()).await?;

    let key = world.testbed.wallet(0, ETHER).await?.expose();
    let peers = world.nodes[0].get()?.addresses().iter().map(ToString::to_string).collect();
    let options = json!({ "network": Network { peers, ..world.testbed.network.clone() }.to_toml(), "key": key });
    let mut visit = Command::new("node");
    visit.arg(package.join("test/visit.mjs")).args([options.to_string(), payee.to_string()]).kill_on_drop(true);
    let output = visit.output().await?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let seen = json!({ "trust": "beacon", "balance": "0x7" });
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout)?, json!([seen, seen]));
    Ok(())
}
