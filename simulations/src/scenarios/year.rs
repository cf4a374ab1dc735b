//! One wallet's year, on each version of the contracts. A day is a few reads, and ends when the chain has caught up.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parp_client::{ChannelState, ChannelStatus, Status};
use parp_contracts::Version;
use parp_core::units::{GWEI, format_wei};
use serde_json::json;

use super::Options;
use crate::measure::{millis, rounded};
use crate::report::Recorder;
use crate::world::{SimClient, World};

const DAYS: u128 = 360;
const READS_A_DAY: u128 = 8;
const PRICE: u128 = GWEI;
const COST: u128 = DAYS * READS_A_DAY * PRICE;
const BUDGET: u128 = COST / 12;
const CHANNELS: usize = 3;
const RESTART_EVERY: u128 = 30;
const FOLDERS_LOST_ON: [u128; 2] = [100, 250];
const SECOND_DEVICE: std::ops::Range<u128> = 155..215;
const NODE_LEAVES_ON: u128 = 305;
const MAX_ADOPTION: Duration = Duration::from_secs(10);

struct Year {
    version: Version,
    world: World,
    laptop: SimClient,
    phone: Option<SimClient>,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut gas = Vec::new();
    for version in [Version::V1, Version::V2] {
        let mut world =
            World::staked_in(version, &recorder, options.nodes.unwrap_or(0).max(CHANNELS + 1), options.seed).await?;
        world.take_any_budget();
        world.start_nodes().await?;
        let laptop = world.bonded_client(|config| (config.channels, config.budget_wei) = (CHANNELS, BUDGET)).await?;
        let mut year = Year { version, world, laptop, phone: None };
        for day in 1..=DAYS {
            year.live(day).await.with_context(|| format!("on day {day} of version {}", version as u8))?;
        }
        gas.push(year.conclude().await?);
    }
    let share = rounded(100.0 * gas[1] as f64 / gas[0] as f64);
    recorder.check("version 2 takes under half the gas", 2 * gas[1] < gas[0], format_args!("{share}%"));
    Ok(())
}

impl Year {
    async fn live(&mut self, day: u128) -> Result<()> {
        match day {
            _ if FOLDERS_LOST_ON.contains(&day) => {
                self.laptop.crash();
                self.laptop = self.adopt("a client that has lost its folder").await?;
            }
            _ if day == SECOND_DEVICE.start => self.phone = Some(self.adopt("a second device").await?),
            _ if day == SECOND_DEVICE.end => self.phone.take().context("there is no second device")?.stop().await?,
            NODE_LEAVES_ON => self.have_a_node_leave().await?,
            _ if day.is_multiple_of(RESTART_EVERY) => {
                if day.is_multiple_of(2 * RESTART_EVERY) {
                    self.laptop.stop().await?
                } else {
                    self.laptop.crash()
                }
                self.laptop.start().await?;
            }
            _ => {}
        }
        self.until_at_rest().await?;
        // Any read that fails ends the story.
        match &self.phone {
            Some(phone) => {
                tokio::try_join!(self.laptop.read_new_things(READS_A_DAY / 2), phone.read_new_things(READS_A_DAY / 2))?;
            }
            None => self.laptop.read_new_things(READS_A_DAY).await?,
        }
        self.until_at_rest().await
    }

    /// Starts a client with the wallet's key and an empty folder.
    async fn adopt(&self, who: &str) -> Result<SimClient> {
        let mut device = self.world.another_device(&self.laptop);
        let sent = self.world.nonce(device.address()).await?;
        let began = Instant::now();
        device.start().await?;
        device.get()?.ready().await?;
        let took = began.elapsed();
        device.until_bonded().await?;
        let sent = self.world.nonce(device.address()).await? - sent;
        self.world.recorder.check(
            format!("on version {}, {who} serves within 10 s and sends nothing", self.version as u8),
            took < MAX_ADOPTION && sent == 0,
            format_args!("{} ms, {sent} transactions", millis(took)),
        );
        Ok(device)
    }

    async fn have_a_node_leave(&self) -> Result<()> {
        let node = self.laptop.busiest()?.node;
        self.world.leave(self.world.index_of(node)?).await?;
        self.world.recorder.fault("a node leaves");
        let is_gone = |status: &Status| !status.channels.iter().any(|channel| channel.node == node && channel.funded);
        self.laptop.until("the channel of the node that leaves is settled", is_gone).await
    }

    /// Waits until no transaction is due. In a real day there is time for any.
    async fn until_at_rest(&self) -> Result<()> {
        let is_at_rest = |status: &Status| {
            let funded = Vec::from_iter(status.channels.iter().filter(|channel| channel.funded));
            let has = |channel: &ChannelStatus, part| channel.budget.saturating_sub(channel.spent) > BUDGET / part;
            let least = if self.version == Version::V1 { 5 } else { 10 };
            funded.len() >= CHANNELS
                && funded.iter().all(|channel| channel.state == ChannelState::Bonded && has(channel, least))
                && funded.iter().any(|channel| has(channel, 5))
        };
        for device in [&self.laptop].into_iter().chain(&self.phone) {
            device.until("a day ends", is_at_rest).await?;
        }
        Ok(())
    }

    /// Closes the channels, audits, and returns the wallet's gas.
    async fn conclude(mut self) -> Result<u128> {
        self.laptop.retire().await?;
        let Self { world, laptop, version, .. } = &self;
        world.audit().await?;
        let channels = world.testbed.channels().await?;
        let paid: u128 = channels.iter().map(|(_, state)| state.paid).sum();
        let gas = world.gas_used_by(&[laptop.address()]).await?;
        // On a busy machine a slow answer is now and then bought from a second node.
        let is_fair = (COST..=COST + COST / 100).contains(&paid);
        let detail = format_args!("{} for reads worth {}", format_wei(paid), format_wei(COST));
        world.recorder.check(format!("on version {}, each read is paid for once", *version as u8), is_fair, detail);
        world.recorder.row([
            ("version", json!(*version as u8)),
            ("channels", json!(channels.len())),
            ("transactions", json!(world.nonce(laptop.address()).await?)),
            ("gas", json!(gas)),
            ("paid_wei", json!(paid.to_string())),
        ]);
        Ok(gas)
    }
}
