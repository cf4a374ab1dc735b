//! Every way in which a channel ends. Each story has a client of its own, which has paid for a few reads.

use std::time::Duration;

use alloy_primitives::B256;
use anyhow::{Context, Result, ensure};
use parp_client::internals::Tunable;
use parp_core::internals::channel::{Action, Parties, State, Status};
use parp_core::units::{ETHER, format_wei};
use parp_node::internals::NodeParts;
use serde_json::json;

use super::Options;
use crate::report::Recorder;
use crate::world::{SimClient, World};

const READS: u128 = 2;
/// How many reads a small budget pays for.
const SMALL_BUDGET_READS: u128 = 60;

/// A client, and the channel that it has used.
struct Customer {
    client: SimClient,
    id: B256,
    parties: Parties,
    node: usize,
    spent: u128,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut world = World::staked(&recorder, options.nodes.unwrap_or(5).max(5), options.seed).await?;
    let price = world.make_reads_worth_a_dispute().await?;
    world.start_nodes().await?;

    stale_close(&mut world).await.context("a stale close")?;
    stale_close_while_down(&mut world).await.context("a stale close while the node is down")?;
    dispute_by_a_stranger(&mut world).await.context("a dispute by a stranger")?;
    node_vanishes(&mut world).await.context("a node that vanishes")?;
    node_closes(&mut world).await.context("a node that closes")?;
    store_is_lost(&mut world).await.context("a lost store")?;
    budget_runs_low(&world, price).await.context("a budget that runs low")?;
    node_leaves(&mut world).await.context("a node that leaves")?;
    world.audit().await
}

async fn stale_close(world: &mut World) -> Result<()> {
    let mut customer = Customer::new(world).await?;
    customer.cheat(world).await?;
    customer.conclude(world, "the client closes at zero, and the watchtower answers").await
}

async fn stale_close_while_down(world: &mut World) -> Result<()> {
    let mut customer = Customer::new(world).await?;
    world.nodes[customer.node].crash();
    customer.cheat(world).await?;
    world.warp(window(world) / 2).await?;
    ensure!(world.channel(customer.id).await?.paid == 0, "the node was paid while it was down");
    world.restart(customer.node).await?;
    customer.conclude(world, "the same, with the node down for half of the window").await
}

async fn dispute_by_a_stranger(world: &mut World) -> Result<()> {
    let mut customer = Customer::new(world).await?;
    let voucher = world.nodes[customer.node].get()?.best_voucher(customer.id);
    world.nodes[customer.node].crash();
    customer.cheat(world).await?;
    let first_deadline = world.channel(customer.id).await?.deadline;
    world.warp(window(world) / 2).await?;
    let dispute = Action::Dispute(customer.parties, voucher.context("the node has no voucher")?);
    world.act(&crate::anvil::funded_key(), &dispute).await?;
    ensure!(world.channel(customer.id).await?.deadline > first_deadline, "the window did not restart");
    world.warp(window(world)).await?;
    world.act(&crate::anvil::funded_key(), &Action::Settle(customer.parties)).await?;
    world.restart(customer.node).await?;
    customer.conclude(world, "a stranger disputes with the node's voucher, and the window restarts").await
}

async fn node_vanishes(world: &mut World) -> Result<()> {
    let customer = Customer::new(world).await?;
    world.nodes[customer.node].crash();
    world.until_channel("the client closes alone", customer.id, |state| state.status == Status::Closing).await?;
    world.warp(window(world)).await?;
    customer.moves_on(world).await?;
    world.restart(customer.node).await?;
    customer.conclude(world, "the node vanishes, and the client closes through another").await
}

async fn node_closes(world: &mut World) -> Result<()> {
    let customer = Customer::new(world).await?;
    world.nodes[customer.node].get()?.close_channels().await?;
    customer.moves_on(world).await?;
    customer.conclude(world, "the node closes behind the client's back").await
}

async fn node_leaves(world: &mut World) -> Result<()> {
    let customer = Customer::new(world).await?;
    world.leave(customer.node).await?;
    customer.moves_on(world).await?;
    customer.conclude(world, "the node starts to leave, and gives a release").await
}

async fn store_is_lost(world: &mut World) -> Result<()> {
    let mut customer = Customer::new(world).await?;
    customer.client.crash();
    customer.client.config.data_dir.set_extension("new");
    customer.client.start().await?;
    customer.client.until_served().await?;
    let adopted = customer.client.busiest()?;
    ensure!(adopted.id == Some(customer.id) && adopted.spent > customer.spent, "the client has {adopted:?}");
    customer.spent = adopted.spent;
    customer.client.retire().await?;
    customer.conclude(world, "the client loses its store, and adopts its channel by its key").await
}

async fn budget_runs_low(world: &World, price: u128) -> Result<()> {
    let mut client = world
        .bonded_client(|config| {
            config.channels = 1;
            config.budget_wei = SMALL_BUDGET_READS * price;
            config.daily_limit_wei = ETHER;
        })
        .await?;
    // Any read that fails ends the story.
    client.read_new_things(3 * SMALL_BUDGET_READS).await?;
    client.retire().await?;
    let channels = world.testbed.channels().await?;
    let used = channels.iter().filter(|(parties, state)| parties.wallet == client.address() && state.paid > 0).count();
    world.recorder.event("a budget runs low");
    world.recorder.check(
        "a low channel is topped up, and no read fails",
        used == 1,
        format_args!("{used} channel for three budgets"),
    );
    Ok(())
}

fn window(world: &World) -> u64 {
    world.testbed.network.contracts.dispute_window_secs.into()
}

fn is_closed(state: &State) -> bool {
    state.status == Status::Closed
}

impl Customer {
    async fn new(world: &World) -> Result<Self> {
        let client = world
            .bonded_client(|config| (config.channels, config.tuning().abandon_after) = (1, Duration::from_secs(4)))
            .await?;
        client.read_new_things(READS).await?;
        let channel = client.busiest()?;
        let id = channel.id.context("a bonded channel has no id")?;
        Ok(Self {
            client,
            id,
            parties: world.parties(id).await?,
            node: world.index_of(channel.node)?,
            spent: channel.spent,
        })
    }

    /// Closes with the wallet key, as if nothing had been spent.
    async fn cheat(&mut self, world: &World) -> Result<()> {
        self.client.crash();
        world.act(&self.client.config.key, &Action::StartClose(self.parties, 0)).await
    }

    /// Waits until the channel is settled and the client reads through another.
    async fn moves_on(&self, world: &World) -> Result<()> {
        world.until_channel("the channel is settled", self.id, is_closed).await?;
        self.client.until_synced().await?;
        let replaced = |status: &parp_client::Status| {
            status
                .channels
                .iter()
                .any(|channel| channel.id != Some(self.id) && channel.state == parp_client::ChannelState::Bonded)
        };
        self.client.until("the client has another channel", replaced).await?;
        self.client.read_something_new().await.map(drop)
    }

    async fn conclude(mut self, world: &World, story: &str) -> Result<()> {
        let state = world.until_channel("the channel is settled", self.id, is_closed).await?;
        if self.client.get().is_ok() {
            self.client.retire().await?;
        }
        world.recorder.event(story);
        world.recorder.check(story, self.spent > 0 && state.paid == self.spent, "the node has exactly what it earned");
        world.recorder.row([
            ("story", json!(story)),
            ("spent", json!(format_wei(self.spent))),
            ("node_got", json!(format_wei(state.paid))),
            ("client_got_back", json!(format_wei(state.budget - state.paid))),
        ]);
        Ok(())
    }
}
