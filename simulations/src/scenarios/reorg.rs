//! At each depth a new client has its opening, a balance that it read, a top-up, a slash and its close undone.
//! The undone transactions are dropped, which is the hardest case: nothing comes back unless it is sent again.

use alloy_primitives::{Address, U256};
use anyhow::{Context, Result, ensure};
use parp_client::ChannelState;
use parp_core::units::GWEI;
use parp_node::internals::NodeParts;
use serde_json::{Value, json};

use super::Options;
use crate::liar::Lie;
use crate::report::Recorder;
use crate::testbed::STAKE;
use crate::world::{SimClient, World, until, until_true};

const DEEPEST: usize = 10;
const BUDGET_READS: u128 = 10;
const GIFT: u128 = 1_000;

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut world = World::staked(&recorder, options.nodes.unwrap_or(6).max(4), options.seed).await?;
    world.take_any_budget();
    world.start_nodes().await?;
    let clients = options.clients.unwrap_or(DEEPEST).clamp(2, DEEPEST);
    for depth in (0..clients).map(|place| 1 + place * (DEEPEST - 1) / (clients - 1)) {
        let mut client = world.new_client().await?;
        client.config.channels = 2;
        let story = async {
            undo_opening(&world, &mut client, depth).await.context("an undone opening")?;
            undo_transfer(&world, &client, depth).await.context("an undone transfer")?;
            undo_top_up(&world, depth).await.context("an undone top-up")?;
            undo_slash(&mut world, depth).await.context("an undone slash")?;
            undo_close(&world, &mut client, depth).await.context("an undone close")
        };
        story.await.with_context(|| format!("at depth {depth}"))?;
        let recovered = ["opening", "read", "top-up", "slash", "close"].map(|what| (what, json!("recovered")));
        recorder.row([("depth", json!(depth))].into_iter().chain(recovered));
    }
    let mut last = [world.bonded_client(|_| {}).await?];
    world.wind_down(&mut last).await
}

async fn undo_opening(world: &World, client: &mut SimClient, depth: usize) -> Result<()> {
    world.hold_blocks().await?;
    client.start().await?;
    world.mine_when_sent_by(|sender| sender == client.address()).await?;
    client.until_served().await?;
    let used = client.busiest()?.id.context("a bonded channel has an id")?;
    undo(world, depth, "an opening").await?;

    let is_open = |state: &parp_core::channel::State| state.status == parp_core::channel::Status::Open;
    world.until_channel("the channel that was paid on is opened again", used, is_open).await?;
    client.until_synced().await?;
    client.until_bonded().await?;
    client.until_served().await
}

async fn undo_transfer(world: &World, client: &SimClient, depth: usize) -> Result<()> {
    let payee = Address::with_last_byte(0x80 + depth as u8);
    let funder = &world.testbed.funder;
    let has = async |wei: u128| {
        client.until_synced().await?;
        client.read("eth_getBalance", json!([payee, "latest"])).await?;
        let balance = client.call("eth_getBalance", json!([payee, "latest"])).await?;
        ensure!(balance == json!(U256::from(wei)), "the client shows {balance}, and not {wei} wei");
        Ok(())
    };
    world.hold_blocks().await?;
    let sending = async { Ok(funder.send(Some(payee), GIFT, Default::default()).await?) };
    let (sent, ()) = tokio::try_join!(sending, world.mine_when_sent_by(|sender| sender == funder.address()))?;
    has(GIFT).await?;
    client.read("eth_getTransactionReceipt", json!([sent.hash])).await?;
    undo(world, depth, "a transfer that was read").await?;

    has(0).await?;
    let receipt = client.call("eth_getTransactionReceipt", json!([sent.hash])).await?;
    ensure!(receipt == Value::Null, "the undone transaction still has a receipt");
    Ok(())
}

/// By then the node has served more than the old budget.
async fn undo_top_up(world: &World, depth: usize) -> Result<()> {
    const BUDGET: u128 = BUDGET_READS * GWEI;
    let mut client = world.bonded_client(|config| (config.channels, config.budget_wei) = (1, BUDGET)).await?;
    let id = client.busiest()?.id.context("a bonded channel has an id")?;
    world.hold_blocks().await?;
    client.read_new_things(BUDGET_READS).await?;
    world.mine_when_sent_by(|sender| sender == client.address()).await?;
    client.read_new_things(2).await?;
    undo(world, depth, "a top-up").await?;

    world.until_channel("the channel is topped up again", id, |state| state.budget > BUDGET).await?;
    client.until_synced().await?;
    client.until_served().await?;
    ensure!(client.busiest()?.id == Some(id), "the channel was replaced");
    client.retire().await
}

async fn undo_slash(world: &mut World, depth: usize) -> Result<()> {
    let index = world.add_node(STAKE, 1).await?;
    let liar = world.nodes[index].address();
    let entrance = world.nodes[0].get()?.net().directory();
    until_true("the liar has advertised", || entrance.advert(liar).is_some()).await?;
    let mut victim = world.bonded_client(|config| config.channels = 2).await?;
    victim.until_synced().await?;

    world.hold_blocks().await?;
    world.nodes[index].liar.tell(Lie::TEMPTING);
    victim.read_something_new().await?;
    world.mine_when_sent_by(|sender| world.index_of(sender).is_ok()).await?;
    victim.until("the client has proven the slash", |status| status.evidence.iter().any(|case| case.slashed)).await?;
    undo(world, depth, "a slash").await?;

    until("the liar is slashed again", || world.slash_of(liar)).await?;
    victim.until_synced().await?;
    victim.retire().await?;
    world.nodes[index].crash();
    Ok(())
}

async fn undo_close(world: &World, client: &mut SimClient, depth: usize) -> Result<()> {
    client.until_synced().await?;
    client.status()?;
    world.hold_blocks().await?;
    let undoing = async {
        world.mine_when_sent_by(|sender| sender == client.address()).await?;
        let settled = |status: &parp_client::Status| {
            status.channels.iter().find(|channel| channel.state == ChannelState::Idle).and_then(|channel| channel.id)
        };
        client.until("the client has proven the close", |status| settled(status).is_some()).await?;
        let closed = settled(&client.status()?).context("no channel is settled")?;
        undo(world, depth, "a close").await?;
        let is_closed = |state: &parp_core::channel::State| state.status == parp_core::channel::Status::Closed;
        world.until_channel("the channel is closed again", closed, is_closed).await
    };
    tokio::try_join!(async { Ok(client.get()?.close_channels().await?) }, undoing)?;
    client.until_synced().await?;
    client.retire().await
}

/// Buries the newest block under `depth - 1` more, replaces them all with empty ones, and mines on demand again.
async fn undo(world: &World, depth: usize, what: &str) -> Result<()> {
    for _ in 1..depth {
        world.command("evm_mine", json!([])).await?;
    }
    world.until_nodes_synced().await?;
    world.command("anvil_dropAllTransactions", json!([])).await?;
    world.command("anvil_reorg", json!([depth, []])).await?;
    world.recorder.fault(format_args!("a reorg of depth {depth} undoes {what}"));
    world.until_nodes_synced().await?;
    world.release_blocks().await
}
