//! What nodes try on a client.

use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256, Bytes};
use anyhow::{Context, Result, bail, ensure};
use parp_client::internals::{ClientParts, Tunable};
use parp_core::internals::advert::{Advert, Offer};
use parp_core::internals::channel::{Action, Consent};
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::internals::refusal::Reason;
use parp_core::units::{ETHER, GWEI};
use parp_net::Inbound;
use parp_node::internals::{BackendReads, NodeParts};
use serde_json::{Value, json};

use super::{Loss, Unit};
use crate::liar::Lie;
use crate::rpc_server::{refusal, reply};
use crate::testbed::STAKE;
use crate::world::{Tap, WALLET, World, until, until_true};

/// Far below the other nodes' price, so that this one is asked first.
const BAIT: u64 = 1;

pub(super) async fn swapped_advert(mut world: World) -> Result<Loss> {
    world.nodes[2].config.prices = Prices::at_level(BAIT);
    world.start_nodes().await?;
    let swapper = &world.nodes[2];
    let deployment = world.testbed.network.deployment();
    let mut handshakes = swapper.conduct.divert(|request| matches!(request, FreeRequest::Handshake(..)));
    let mut client = world.new_client().await?;
    client.config.channels = 1;
    client.start().await?;

    let Some(Inbound { request: FreeRequest::Handshake(parties, budget), reply, .. }) = handshakes.recv().await else {
        bail!("the cheapest node was not asked")
    };
    let prices = Prices::at_level(budget.try_into()?);
    let net = swapper.get()?.net();
    let cheap = net.directory().advert(swapper.address()).context("the node has no advert")?;
    let dear = Offer { prices, sequence: cheap.offer().sequence + 1, ..cheap.offer().clone() };
    client.get()?.net().advertise(&Advert::sign(&deployment, &swapper.config.key, &dear)?, false).await;
    client.until("it has the dear advert", |status| status.nodes.iter().any(|node| node.price == budget)).await?;
    swapper.conduct.refuse(Reason::Overloaded);
    let consent = Consent::sign(&deployment, &swapper.config.key, &parties, budget, prices, u32::MAX.into());
    ensure!(reply.send(FreeReply::Consent(consent.into()).encode()).is_ok(), "the consent came too late");

    client.until_served().await?;
    client.retire().await?;
    world.audit().await?;
    let lost = swapper.conduct.best_refused_voucher().map_or(0, |voucher| voucher.amount);
    Ok(Loss { lost, allowed: 0, unit: Unit::Wei })
}

pub(super) async fn redeemed_refusals(mut world: World) -> Result<Loss> {
    const DAILY_LIMIT: u128 = 50 * GWEI;
    world.set_prices(40 * GWEI as u64);
    world.start_nodes().await?;
    world.nodes.iter().for_each(|node| node.conduct.refuse(Reason::Overloaded));
    let mut client = world.bonded_client(|config| config.daily_limit_wei = DAILY_LIMIT).await?;
    for _ in &world.nodes {
        ensure!(client.read_something_new().await.is_err(), "a node has answered");
        client.crash();
        client.start().await?;
        client.until_bonded().await?;
    }
    for voucher in world.nodes.iter().filter_map(|node| node.conduct.best_refused_voucher()) {
        let redemption = Action::Redeem(world.parties(voucher.channel).await?, voucher);
        world.act(&crate::anvil::funded_key(), &redemption).await?;
    }
    let lost = world.testbed.channels().await?.iter().map(|(_, state)| state.paid).sum();
    let shown = client.status()?.spent_today;
    ensure!(lost > 0 && shown >= lost, "the nodes have redeemed {lost} wei, and the client shows {shown}");
    Ok(Loss { lost, allowed: DAILY_LIMIT, unit: Unit::Wei })
}

pub(super) async fn hidden_transactions(mut world: World) -> Result<Loss> {
    let tap = Tap::start(&world.testbed.backend).await?;
    // Without receipts, the node does not learn of them from the recent blocks either.
    let is_denied = |method: &str| matches!(method, "eth_getTransactionByHash" | "eth_getBlockReceipts");
    tap.bend(move |method, _| is_denied(method).then(|| reply(Ok(Value::Null))));
    world.nodes[2].config.backend = tap.backend()?;
    world.nodes[2].config.prices = Prices::at_level(BAIT);
    world.start_nodes().await?;
    let mut client = world.bonded_client(|_| {}).await?;
    let mut hashes = Vec::new();
    for _ in 0..10 {
        hashes.push(json!([world
            .testbed
            .funder
            .send(Some(Address::repeat_byte(7)), 1, Default::default())
            .await?
            .hash]));
    }
    world.until_nodes_synced().await?;
    client.until_synced().await?;
    for hash in &hashes {
        client.read("eth_getTransactionReceipt", hash.clone()).await?;
    }
    let denials = tap.calls("eth_getTransactionByHash").iter().filter(|params| hashes.contains(params)).count();
    ensure!(denials > 0, "the node was never asked");
    client.retire().await?;
    world.audit().await?;
    Ok(Loss { lost: denials as u128, allowed: 3, unit: Unit::BackendCalls })
}

/// The node holds each opening back until its consent has expired, and has it mined then.
pub(super) async fn failing_transactions(mut world: World) -> Result<Loss> {
    const DAILY_GAS: u128 = ETHER / 10_000;
    world.start_nodes().await?;
    let mut asked =
        world.nodes[0].conduct.divert(|request| matches!(request, FreeRequest::Quote(_) | FreeRequest::Relay(_)));
    let mut client = world.new_client().await?;
    client.config.channels = 1;
    client.config.daily_gas_wei = DAILY_GAS;
    client.start().await?;

    let sabotage = async {
        while let Some(Inbound { request, reply, .. }) = asked.recv().await {
            let FreeRequest::Relay(raw) = request else {
                let _ = reply.send(FreeReply::Fees { gas: 1, tip: u64::MAX }.encode());
                continue;
            };
            let _ = reply.send(FreeReply::Done.encode());
            world.warp(3_600).await?;
            let _ = world.testbed.backend.request::<B256>("eth_sendRawTransaction", json!([Bytes::from(raw)])).await;
        }
        bail!("the node has stopped")
    };
    let names_flag =
        |status: &parp_client::Status| status.problem.as_ref().is_some_and(|why| why.contains("--daily-gas"));
    tokio::select! {
        stopped = client.until("it stops trying", names_flag) => stopped?,
        failure = sabotage => return failure,
    }
    let lost = WALLET - world.balance(client.address()).await?;
    let tries = world.nonce(client.address()).await?;
    let shown = client.status()?.gas.spent_today;
    ensure!(tries > 0 && shown == lost, "{tries} transactions have cost {lost} wei, and the client shows {shown}");
    // A first channel is tried until the limit is passed.
    Ok(Loss { lost, allowed: DAILY_GAS + lost.div_ceil(tries.into()), unit: Unit::Wei })
}

pub(super) async fn padded_proofs(mut world: World) -> Result<Loss> {
    world.start_nodes().await?;
    let mut dearest = 0;
    for lie in Lie::PADDED {
        let index = world.add_node(STAKE, BAIT).await?;
        let liar = world.nodes[index].address();
        world.nodes[index].liar.tell([lie]);
        let entrance = world.nodes[0].get()?.net().directory();
        until_true("the liar has advertised", || entrance.advert(liar).is_some()).await?;
        let mut client = world.bonded_client(|config| config.channels = 2).await?;
        client.read_something_new().await?;
        dearest = dearest.max(until("the liar is slashed", || world.slash_of(liar)).await?.gas);
        world.nodes[index].crash();
        client.retire().await?;
    }
    world.audit().await?;
    Ok(Loss { lost: dearest.into(), allowed: 250_000, unit: Unit::Gas })
}

pub(super) async fn short_outages(mut world: World) -> Result<Loss> {
    const ABANDON_AFTER: Duration = Duration::from_secs(8);
    let tap = world.tap().await?;
    world.start_nodes().await?;
    let mut client = world.bonded_client(|config| config.tuning().abandon_after = ABANDON_AFTER).await?;
    let opening = world.gas_used_by(&[client.address()]).await?;
    for _ in 0..2 {
        tap.bend(|_, _| Some(refusal("the backend is away")));
        // No cache can answer this, and it is put to every node.
        for _ in 0..10 {
            let lookup = client.call("eth_getTransactionByHash", json!([B256::ZERO])).await;
            ensure!(lookup.is_err(), "a node has answered");
        }
        tap.bend(|_, _| None);
        let back_at = Instant::now();
        while back_at.elapsed() < ABANDON_AFTER {
            client.until_served().await?;
            tokio::time::sleep(ABANDON_AFTER / 16).await;
        }
    }
    let lost = world.gas_used_by(&[client.address()]).await? - opening;
    client.retire().await?;
    world.audit().await?;
    Ok(Loss { lost, allowed: 0, unit: Unit::Gas })
}
