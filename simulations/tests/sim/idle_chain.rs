//! A chain that mines only on demand, where time passes with no block to show it.

use anyhow::{Context, Result};
use parp_client::internals::ClientParts;
use parp_core::internals::channel::{Action, Status};
use parp_core::internals::free::{Draft, FreeRequest};
use parp_core::internals::network::NetworkDetails;
use parp_node::internals::{BackendReads, NodeParts};
use parp_sim::report::Recorder;
use parp_sim::world::World;
use serde_json::{Value, json};

#[tokio::test(flavor = "multi_thread")]
async fn a_window_that_has_passed_needs_no_block_to_show_it() -> Result<()> {
    let mut world = World::running(&Recorder::new("idle chain", 0), 3, 0).await?;
    let mut client = world.bonded_client(|config| config.channels = 1).await?;
    let bystander = world.bonded_client(|_| {}).await?;
    let id = client.busiest()?.id.context("a bonded channel has no id")?;
    let parties = world.parties(id).await?;
    let vanished = world.index_of(parties.node)?;
    world.nodes[vanished].crash();
    client.crash();
    world.act(&client.config.key, &Action::StartClose(parties, 0)).await?;

    let settle = Action::Settle(parties);
    let to = world.testbed.network.deployment().channels();
    let quote = FreeRequest::Quote(Draft { from: parties.wallet, to, value: 0, input: settle.input() });
    let net = bystander.get()?.net();
    let relay = world.nodes[(vanished + 1) % 3].get()?.net().peer();
    assert!(net.ask(relay, &quote).await.unwrap_err().to_string().contains("WindowStillOpen"));

    let window = world.testbed.timing.dispute_window_secs;
    world.testbed.backend.request::<Value>("evm_increaseTime", json!([window])).await?;
    net.ask(relay, &quote).await?;
    world.act(&client.config.key, &settle).await?;
    world.until_channel("it is settled", id, |state| state.status == Status::Closed).await.map(drop)
}
