//! The execution clients that cannot run here, replayed from their source in front of a real chain.

mod replay;

use alloy_primitives::{Address, Bytes, U64};
use alloy_sol_types::SolCall;
use anyhow::{Context, Result};
use futures::future::try_join_all;
use parp_contracts::deposits::stakeOfCall;
use parp_core::internals::call::Call;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::refusal::Reason;
use parp_node::Backend;
use parp_node::internals::{BackendReads, Prover};
use parp_sim::report::Recorder;
use parp_sim::world::{SimClient, World, until_true};
use serde_json::{Value, json};

pub(crate) use self::replay::{Dialect, Replay};

/// One node behind this client's dialect, and a client of that node.
async fn stage(dialect: Dialect) -> Result<(World, Replay, SimClient)> {
    let mut world = World::staked(&Recorder::new("dialects", 0), 1, 0).await?;
    let replay = Replay::start(dialect, &world.testbed.backend).await?;
    world.nodes[0].config.backend = Backend::new(replay.url())?;
    world.start_nodes().await?;
    let client = world.bonded_client(|config| config.channels = 1).await?;
    Ok((world, replay, client))
}

async fn is_understood(dialect: Dialect) -> Result<()> {
    let (world, replay, client) = stage(dialect).await?;
    let sample = world.sample().await?;
    client.until_synced().await?;
    let answered = client.status()?.verdicts.valid;
    let stake = Bytes::from(stakeOfCall { node: world.nodes[0].address() }.abi_encode());
    let call = json!({ "to": world.testbed.network.deployment().deposits(), "data": stake });
    assert!(client.read("eth_call", json!([call, "latest"])).await?);
    assert_eq!(client.status()?.verdicts.valid, answered + 1, "the hint covers the call");
    assert!(client.read("eth_getBlockReceipts", json!([sample.block_hash])).await?);

    // Nothing is cached in this prover, so each answer is the backend's.
    let prover = Prover::new(Backend::new(replay.url())?);
    let chain = &world.testbed.backend;
    let old = chain.header(sample.block_hash).await?;
    world.mine().await?;
    replay.prune_up_to(old.number);
    for call in [Call::Account(sample.contract), Call::Receipts] {
        let refusal = prover.claims(&old, std::slice::from_ref(&call)).await.err().context("it is served")?;
        assert_eq!(refusal.reason, Reason::Pruned, "{call:?}: {refusal}");
    }
    if dialect != Dialect::Besu {
        assert_eq!(prover.header(old.hash()).await?, old, "a header needs no body");
    }
    let head = chain.head().await?;
    replay.orphan(head.hash());
    let refusal = prover.claims(&head, &[Call::Account(Address::ZERO)]).await.err().context("it is served")?;
    // Besu's null says no more than that it lacks the state.
    assert_eq!(refusal.reason, if dialect == Dialect::Besu { Reason::Pruned } else { Reason::UnknownBlock });
    world.mine().await?;

    let node = world.nodes[0].get()?;
    replay.sync(true);
    until_true("the node stops serving", || !node.status().serving).await?;
    replay.sync(false);
    client.until_served().await?;
    assert_eq!(client.status()?.verdicts.invalid, 0);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn geth_with_pruned_history() -> Result<()> {
    is_understood(Dialect::Geth).await
}

#[tokio::test(flavor = "multi_thread")]
async fn reth() -> Result<()> {
    is_understood(Dialect::Reth).await
}

#[tokio::test(flavor = "multi_thread")]
async fn erigon() -> Result<()> {
    is_understood(Dialect::Erigon).await
}

#[tokio::test(flavor = "multi_thread")]
async fn nethermind() -> Result<()> {
    is_understood(Dialect::Nethermind).await
}

#[tokio::test(flavor = "multi_thread")]
async fn besu() -> Result<()> {
    is_understood(Dialect::Besu).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_stays_under_besus_limit_on_connections() -> Result<()> {
    let (world, replay, client) = stage(Dialect::Besu).await?;
    let hash = |number: u64| format!("{:#066x}", U64::from(number));
    let lookups = try_join_all((0..120).map(|number| client.call("eth_getTransactionByHash", json!([hash(number)]))));
    replay.hold_lookups(true);
    let release = async {
        let node = world.nodes[0].get()?;
        until_true("the node has taken them all", || {
            node.status().channels[0].served_wei >= 120 * parp_core::units::GWEI
        })
        .await?;
        replay.hold_lookups(false);
        Ok(())
    };
    assert!(tokio::try_join!(lookups, release)?.0.iter().all(Value::is_null));
    assert!((16..=40).contains(&replay.most_calls_at_once()), "{}", replay.most_calls_at_once());
    Ok(())
}
