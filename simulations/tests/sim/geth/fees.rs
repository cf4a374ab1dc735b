//! Clients and nodes in geth's own fee market: full blocks, spikes, no blocks, and a full pool.

use std::time::Duration;

use alloy_consensus::{Transaction, TxEip1559};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Bytes, U64, bytes};
use anyhow::{Context, Result};
use parp_client::internals::Tunable;
use parp_core::internals::channel::{Action, Status};
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI, parse_wei};
use parp_node::internals::{BackendReads, Sender};
use parp_sim::geth::{Era, Geth};
use parp_sim::local_chain::LocalChain;
use parp_sim::ports::reserve_port;
use parp_sim::report::Recorder;
use parp_sim::world::{Tap, World, until, until_true};
use serde_json::json;

use crate::program::Folder;

/// Other users of the chain. While they are there, blocks come only when a test mines one.
struct Crowd<'a> {
    world: &'a World,
    key: Key,
}

impl<'a> Crowd<'a> {
    async fn new(world: &'a World) -> Result<Self> {
        let key = world.testbed.wallet(77, 5_000 * ETHER).await?;
        world.hold_blocks().await.map(|()| Self { world, key })
    }

    /// Puts transactions into the pool that each burn all of their `gas`.
    async fn send(&self, count: u64, gas: u64, tip: u128) -> Result<()> {
        let chain = &self.world.testbed.backend;
        let address = self.key.address();
        let first = self.world.nonce(address).await?;
        let base_fee = base_fee(self.world).await?;
        for nonce in first..first + count {
            let transaction = TxEip1559 {
                chain_id: self.world.testbed.network.chain.id,
                nonce,
                gas_limit: gas,
                max_fee_per_gas: 2 * base_fee + tip,
                max_priority_fee_per_gas: tip,
                input: bytes!("fe"),
                ..TxEip1559::default()
            };
            let raw = Bytes::from(self.key.sign_transaction(transaction).encoded_2718());
            chain.request::<B256>("eth_sendRawTransaction", json!([raw])).await?;
        }
        let are_pending = || async {
            let next: U64 = chain.request("eth_getTransactionCount", json!([address, "pending"])).await?;
            Ok((next == U64::from(first + count)).then_some(()))
        };
        until("the crowd's transactions are pending", are_pending).await
    }

    async fn fill_block(&self, tip: u128) -> Result<()> {
        let gas = self.world.testbed.backend.head().await?.gas_limit;
        // Each stays below geth's cap of 1 ether, and the protocol's cap on gas.
        let count = (u128::from(gas) * (2 * base_fee(self.world).await? + tip) / ETHER + 4) as u64;
        self.send(count, gas / count, tip).await?;
        self.world.mine().await
    }

    async fn fill_block_outbidding_all(&self) -> Result<()> {
        self.fill_block(2 * base_fee(self.world).await? + 20 * GWEI).await
    }
}

async fn base_fee(world: &World) -> Result<u128> {
    Ok(world.testbed.backend.head().await?.base_fee_per_gas.unwrap_or_default().into())
}

async fn raise_base_fee(world: &World, wei: u128) -> Result<()> {
    let crowd = Crowd::new(world).await?;
    while base_fee(world).await? < wei {
        crowd.fill_block(GWEI).await?;
    }
    world.geth()?.hold_blocks(false).await;
    world.until_nodes_synced().await
}

/// Waits for a pending transaction of `sender` that passes `is_awaited`.
async fn until_pending(world: &World, sender: Address, is_awaited: impl Fn(&dyn Transaction) -> bool) -> Result<()> {
    world.until_pool(|pool| pool.iter().any(|sent| sent.inner.signer() == sender && is_awaited(sent))).await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_close_keeps_up_with_full_blocks_and_a_poor_wallet_says_what_it_waits_for() -> Result<()> {
    let Some(world) = super::world(Era::Osaka, 1).await? else { return Ok(()) };
    let new_client = || {
        world.bonded_client(|config| (config.channels, config.tuning().mining_timeout) = (1, Duration::from_secs(1)))
    };
    let (rich, poor) = (new_client().await?, new_client().await?);
    world.drain(&poor.config.key, ETHER / 500).await?;
    poor.until_synced().await?;
    let crowd = Crowd::new(&world).await?;

    let spike = async {
        until_pending(&world, rich.address(), |_| true).await?;
        until_pending(&world, poor.address(), |_| true).await?;
        while base_fee(&world).await? < 295 * GWEI {
            crowd.fill_block_outbidding_all().await?;
        }
        let base_fee = base_fee(&world).await?;
        until_pending(&world, rich.address(), |sent| sent.max_fee_per_gas() > base_fee * 9 / 8).await?;
        let says_so = |why: &String| why.contains("wait for fees to fall");
        poor.until("it says what it waits for", |status| status.gas.waiting.as_ref().is_some_and(says_so)).await?;
        assert_eq!(world.nonce(rich.address()).await?, 1);
        world.mine().await?;
        assert_eq!(world.nonce(rich.address()).await?, 2);
        while world.nonce(poor.address()).await? < 3 {
            world.mine().await?;
        }
        anyhow::Ok(())
    };
    let closes = async { Ok(tokio::try_join!(rich.get()?.close_channels(), poor.get()?.close_channels())?) };
    tokio::try_join!(spike, closes)?;
    assert!(world.testbed.channels().await?.iter().all(|(_, state)| state.status == Status::Closed));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_spike_a_node_offers_what_its_key_can_afford_and_geths_cap_allows() -> Result<()> {
    const PRICE: u128 = ETHER / 20;
    let Some(mut world) = super::staked(Era::Osaka, 1).await? else { return Ok(()) };
    world.drain(&world.nodes[0].config.key, ETHER / 20).await?;
    world.set_prices(PRICE as u64);
    world.start_nodes().await?;
    let cheat = world.bonded_client(|config| {
        config.channels = 1;
        config.budget_wei = 2 * PRICE;
        config.daily_limit_wei = 2 * PRICE;
    });
    let mut cheat = cheat.await?;
    raise_base_fee(&world, 180 * GWEI).await?;
    cheat.until_served().await?;
    let parties = world.parties(cheat.busiest()?.id.context("it has no id")?).await?;
    cheat.crash();
    world.act(&cheat.config.key, &Action::StartClose(parties, 0)).await?;
    let closed = world.until_channel("the node answers", parties.id(), |state| state.status == Status::Closed).await?;
    assert!(closed.paid == PRICE && base_fee(&world).await? > 120 * GWEI, "{closed:?}");

    // As large as a large fraud proof. At twice the base fee it would pass the cap.
    world.testbed.funder.send(Some(cheat.address()), 0, vec![1; 80_000].into()).await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tip_rises_with_blocks_that_pass_it_over_and_not_with_time() -> Result<()> {
    let Some(world) = super::staked(Era::Osaka, 1).await? else { return Ok(()) };
    let tap = Tap::start(&world.testbed.backend).await?;
    let crowd = Crowd::new(&world).await?;
    let sender = Sender::new(tap.backend()?, world.nodes[0].config.key.clone(), world.testbed.network.chain.id);
    let story = async {
        until_true("it has waited so long that it sends again", || tap.calls("eth_sendRawTransaction").len() > 1)
            .await?;
        let sent = tap.calls("eth_sendRawTransaction");
        assert_eq!(sent[0], sent[1]);
        let tip = world.until_pool(|pool| pool.len() == 1).await?[0].max_priority_fee_per_gas();
        for _ in 0..parp_core::internals::fees::PATIENCE_BLOCKS {
            crowd.fill_block_outbidding_all().await?;
        }
        until_pending(&world, sender.address(), |sent| sent.max_priority_fee_per_gas() > tip).await?;
        world.release_blocks().await
    };
    tokio::try_join!(async { Ok(sender.send(Some(sender.address()), 0, Default::default()).await?) }, story).map(drop)
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_spike_the_user_is_told_the_cost_and_further_channels_wait() -> Result<()> {
    let Some(world) = super::world(Era::Osaka, 3).await? else { return Ok(()) };
    let folder = Folder::new()?;
    let wallet = world.testbed.wallet(0, ETHER).await?;
    let port = reserve_port()?;
    world.testbed.write_network(&folder.path("network.toml"))?;
    folder.write_key("wallet.key", &wallet)?;
    raise_base_fee(&world, 117 * GWEI).await?;
    // What follows "about" in a program's words must be no less than the gas, and not twice as much.
    let is_near = |words: &str, gas: u128| {
        let said = words.split_once("about ").and_then(|(_, rest)| parse_wei(rest.split_once(',')?.0).ok());
        assert!(said.is_some_and(|said| (gas * 9 / 10..2 * gas).contains(&said)), "{gas} wei, and it said {words}");
    };

    let peer = world.entrance()?;
    let mut client =
        folder.start(&format!("parp serve --network network.toml --key wallet.key --peer {peer} --port {port}"))?;
    let said = client.says("Gas").await?;
    client.says("Ready").await?;
    client.says("raise --daily-gas").await?;
    let [(_, channel)] = world.testbed.channels().await?[..] else { panic!("not one channel was opened") };
    let opened = world.balance(wallet.address()).await? + channel.budget;
    is_near(&said, ETHER - opened);

    let closed = folder.run(&format!("parp close --key wallet.key --port {port}")).await?;
    assert_eq!(closed.code, Some(0), "{closed:?}");
    is_near(&closed.stderr, opened - world.balance(wallet.address()).await?);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_opening_gets_into_a_full_pool_with_no_block_between() -> Result<()> {
    let Some(program) = super::program() else { return Ok(()) };
    let geth = Geth::start_with(&program, Era::Osaka, "--txpool.globalslots 8 --txpool.globalqueue 4").await?;
    let mut world = World::staked_on(LocalChain::Geth(geth), &Recorder::new("geth", 0), 1, 0).await?;
    world.start_nodes().await?;
    let mut client = world.new_client().await?;
    client.config.tuning().mining_timeout = Duration::from_secs(3_600);
    Crowd::new(&world).await?.send(12, 100_000, GWEI / 2).await?;
    client.start().await?;
    until_pending(&world, client.address(), |sent| sent.max_priority_fee_per_gas() > Some(GWEI / 2)).await?;
    world.release_blocks().await?;
    client.until_served().await
}
