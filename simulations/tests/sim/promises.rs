//! Each checker is given a run that breaks its promise, and must be the one that fails.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use anyhow::{Context, Result};
use parp_core::internals::channel::{Action, derive_parties};
use parp_core::internals::evidence::{Evidence, Exchange, Offence};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_node::internals::BackendReads;
use parp_sim::liar::Lie;
use parp_sim::report::Recorder;
use parp_sim::world::{BadWitness, SimClient, World};
use serde_json::json;

/// Three nodes, and a client that has paid on its one channel.
async fn stage() -> Result<(World, SimClient)> {
    let world = World::running(&Recorder::new("broken", 0), 3, 0).await?;
    let client = world.bonded_client(|config| config.channels = 1).await?;
    client.read_something_new().await?;
    Ok((world, client))
}

/// Audits, and returns the detail of `promise`, which must be the only check that fails.
async fn broken(world: &World, promise: &str) -> Result<String> {
    world.audit().await?;
    let report = world.recorder.report();
    let failed: Vec<_> = report.checks.into_iter().filter(|check| !check.ok).collect();
    assert!(!report.ok && failed.len() == 1 && failed[0].name == promise, "{failed:?}");
    Ok(failed[0].detail.clone())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_balance_passed_off_as_the_latest_is_a_false_answer() -> Result<()> {
    let (mut world, mut client) = stage().await?;
    let used = world.index_of(client.busiest()?.node)?;
    let payee = Address::repeat_byte(7);
    client.until_synced().await?;
    let others = [(used + 1) % 3, (used + 2) % 3];
    others.iter().for_each(|index| world.nodes[*index].crash());
    world.testbed.funder.send(Some(payee), 5, Default::default()).await?;
    assert!(!client.read("eth_getBalance", json!([payee, "latest"])).await?);

    world.restart(others[0]).await?;
    client.retire().await?;
    assert!(broken(&world, "no false answer").await?.contains(r#"is "0x0", not "0x5""#));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slash_by_a_stolen_key_wrongs_an_honest_node() -> Result<()> {
    let (world, mut client) = stage().await?;
    client.retire().await?;
    let deployment = world.testbed.network.deployment();
    let stolen = &world.nodes[0].config.key;
    let (parties, session_key) = derive_parties(&deployment, &client.config.key, stolen.address(), 9);
    let header = world.testbed.backend.head().await?;
    let request = Request::sign(&deployment, &session_key, parties.id(), 1, header.hash(), vec![]);
    let response = Response::sign(&deployment, stolen, &request, 2, header.hash(), vec![]);
    let evidence = Evidence::of_terms(&Exchange { parties, header, request, response }, Offence::Amount);
    let report = evidence.report(&deployment, &session_key, world.nodes[1].address());
    world.testbed.funder.send(Some(deployment.fraud_proofs()), 0, report).await?;

    assert!(broken(&world, "no honest node slashed").await?.contains(&stolen.address().to_string()));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lie_that_every_witness_sits_on_goes_unpunished() -> Result<()> {
    let (world, mut client) = stage().await?;
    let script = Arc::new(parking_lot::Mutex::new(VecDeque::from([BadWitness::InLeague; 1_000])));
    world.nodes.iter().for_each(|node| node.conduct.witness_by(script.clone()));
    let liar = &world.nodes[world.index_of(client.busiest()?.node)?];
    liar.liar.tell(Lie::TEMPTING);
    client.until_served().await?;
    client.retire().await?;

    assert!(broken(&world, "every fraud punished").await?.contains(&liar.address().to_string()));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_budget_left_in_a_channel_is_not_accounted_for() -> Result<()> {
    let (world, mut client) = stage().await?;
    client.crash();
    assert!(broken(&world, "every wei accounted for").await?.contains("still holds"));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_that_was_never_paid_is_not_accounted_for() -> Result<()> {
    let (mut world, mut client) = stage().await?;
    let parties = world.parties(client.busiest()?.id.context("a bonded channel has an id")?).await?;
    client.crash();
    world.nodes.iter_mut().for_each(|node| node.crash());
    world.act(&client.config.key, &Action::StartClose(parties, 0)).await?;
    world.warp(world.testbed.timing.dispute_window_secs.into()).await?;
    world.act(&client.config.key, &Action::Settle(parties)).await?;
    assert!(broken(&world, "every wei accounted for").await?.contains("for answers worth 1 gwei"));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wei_from_nowhere_is_not_accounted_for() -> Result<()> {
    let (world, mut client) = stage().await?;
    client.retire().await?;
    let balance = alloy_primitives::U256::from(world.balance(client.address()).await? + 1);
    world.command("anvil_setBalance", json!([client.address(), balance])).await?;
    assert!(broken(&world, "every wei accounted for").await?.contains("and should have"));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn service_does_not_resume_while_every_node_hangs() -> Result<()> {
    let (world, client) = stage().await?;
    let mut clients = [client];
    world.nodes.iter().for_each(|node| node.conduct.hang(true));
    world.check_service(&clients, Duration::from_secs(1)).await?;
    world.nodes.iter().for_each(|node| node.conduct.hang(false));
    // The request that hangs keeps the client from closing until it times out.
    clients[0].crash();
    clients[0].start().await?;
    clients[0].retire().await?;
    broken(&world, "service resumes").await.map(drop)
}
