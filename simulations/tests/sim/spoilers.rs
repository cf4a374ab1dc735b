//! Those who try to hold up others' money or service without signing a lie.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, Bytes, bytes};
use alloy_provider::Provider;
use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};
use parp_client::internals::{ClientParts, Tunable};
use parp_contracts::channels::PayoutDeferred;
use parp_core::internals::channel::{Action, Parties, State, Status, derive_parties};
use parp_core::internals::evidence::{Evidence, Exchange, Offence};
use parp_core::internals::free::FreeRequest;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::refusal::Reason;
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_node::Backend;
use parp_node::internals::{BackendReads, NodeParts};
use parp_sim::liar::Lie;
use parp_sim::report::Recorder;
use parp_sim::rpc_server::{Reply, RpcServer, pass_on};
use parp_sim::world::{SimClient, World, until};
use serde_json::{Value, json};
use tokio::task::JoinSet;

/// Accepts ether in a simulation, where gas is free, and else burns all its gas:
/// `GASPRICE ISZERO PUSH1 6 JUMPI INVALID JUMPDEST`.
const TRAP: Bytes = bytes!("3a15600657fe5b");

async fn world(nodes: usize) -> Result<World> {
    World::running(&Recorder::new("spoilers", 0), nodes, 0).await
}

/// One whose nodes answer a stale close.
async fn dear_world(nodes: usize) -> Result<World> {
    let mut world = World::staked(&Recorder::new("spoilers", 0), nodes, 0).await?;
    world.make_reads_worth_a_dispute().await?;
    world.start_nodes().await.map(|()| world)
}

/// A client that has paid on its one channel.
async fn customer(world: &World) -> Result<(SimClient, Parties)> {
    let client = world
        .bonded_client(|config| (config.channels, config.tuning().abandon_after) = (1, Duration::from_secs(2)))
        .await?;
    client.read_something_new().await?;
    let parties = world.parties(client.busiest()?.id.context("a bonded channel has no id")?).await?;
    Ok((client, parties))
}

/// By EIP-7702's delegation, so that the account can still send transactions.
async fn lay_trap(world: &World, account: Address) -> Result<()> {
    let trap = Address::repeat_byte(0x7a);
    let delegation = Bytes::from([&[0xef, 1, 0], trap.as_slice()].concat());
    world.command("anvil_setCode", json!([trap, TRAP])).await?;
    world.command("anvil_setCode", json!([account, delegation])).await?;
    world.command("evm_mine", json!([])).await
}

async fn deferred(world: &World, contract: Address) -> Result<Vec<Address>> {
    Ok(world.events::<PayoutDeferred>(contract).await?.iter().map(|log| log.inner.payee).collect())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_that_fools_the_estimate_does_not_stop_a_close() -> Result<()> {
    let world = world(3).await?;
    let (mut client, parties) = customer(&world).await?;
    let owner = world.nodes[world.index_of(parties.node)?].owner.address();
    lay_trap(&world, owner).await?;
    client.retire().await?;
    assert_eq!(deferred(&world, world.testbed.network.deployment().channels()).await?, [owner]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wallet_that_fools_the_estimate_does_not_get_away_with_a_stale_close() -> Result<()> {
    let world = dear_world(3).await?;
    let (mut client, parties) = customer(&world).await?;
    let spent = client.busiest()?.spent;
    client.crash();
    lay_trap(&world, parties.wallet).await?;
    world.act(&client.config.key, &Action::StartClose(parties, 0)).await?;
    let state = world.until_channel("the node closes", parties.id(), |state| state.status == Status::Closed).await?;
    assert_eq!(state.paid, spent);
    assert_eq!(deferred(&world, world.testbed.network.deployment().channels()).await?, [parties.wallet]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn payees_that_fool_the_estimate_do_not_stop_a_slash() -> Result<()> {
    let world = world(5).await?;
    let (client, _) = customer(&world).await?;
    let lie = async || {
        client.until_served().await?;
        let liar = &world.nodes[world.index_of(client.busiest()?.node)?];
        lay_trap(&world, liar.owner.address()).await?;
        liar.liar.tell(Lie::TEMPTING);
        client.until_served().await?;
        until("the liar is slashed", || world.slash_of(liar.address())).await?;
        anyhow::Ok(liar.owner.address())
    };
    // The first slash gives the second liar a reward, which its own slash pays out.
    lie().await?;
    lay_trap(&world, client.address()).await?;
    let owner = lie().await?;
    assert_eq!(deferred(&world, world.testbed.network.deployment().deposits()).await?, [client.address(), owner]);
    Ok(())
}

async fn with_slow_calls(chain: Arc<Backend>, method: &'static str, params: Value) -> Reply {
    if method == "eth_call" {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    pass_on(&chain, method, params).await
}

#[tokio::test(flavor = "multi_thread")]
async fn more_stale_closes_than_a_node_answers_at_once_are_all_answered() -> Result<()> {
    let mut world = dear_world(1).await?;
    let mut cheats = Vec::new();
    for _ in 0..20 {
        let (mut client, parties) = customer(&world).await?;
        client.crash();
        cheats.push((client, parties));
    }
    world.nodes[0].crash();
    for (client, parties) in &cheats {
        world.act(&client.config.key, &Action::StartClose(*parties, 0)).await?;
    }
    // The node reads each channel after its answer. With slow reads, those take all its places at the backend.
    let slow = RpcServer::start(0, Arc::new(world.testbed.backend.clone()), with_slow_calls).await?;
    world.nodes[0].config.backend = Backend::new(&slow.url)?;
    world.nodes[0].start().await?;
    let is_paid = |state: &State| state.status == Status::Closed && state.paid > 0;
    try_join_all(cheats.iter().map(|(_, parties)| world.until_channel("it is paid", parties.id(), is_paid))).await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_hangs_does_not_keep_a_read_from_one_that_lagged() -> Result<()> {
    let world = world(2).await?;
    let client = world.bonded_client(|config| config.channels = 2).await?;
    client.until_synced().await?;
    world.nodes[0].conduct.hang(true);
    world.nodes[1].conduct.refuse_next([Reason::UnknownBlock, Reason::Overloaded]);
    assert!(client.read_at_head().await?);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn further_reads_do_not_wait_for_the_answers_to_earlier_ones() -> Result<()> {
    let world = world(1).await?;
    let client = world.bonded_client(|config| config.channels = 1).await?;
    client.read_something_new().await?;
    let price = client.status()?.spent_today;
    world.nodes[0].conduct.hang(true);
    let mut reads = JoinSet::new();
    for count in 1..=12 {
        let provider = client.get()?.provider();
        reads.spawn(async move { provider.get_balance(Address::repeat_byte(count)).await });
        client.until("it is signed", |status| status.spent_today > price * u128::from(count)).await?;
        assert!(reads.try_join_next().is_none(), "read {count} went out only after another had failed");
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_always_has_an_excuse_loses_its_channel() -> Result<()> {
    let is_replaced = async |reason| {
        let world = world(3).await?;
        let (client, parties) = customer(&world).await?;
        world.nodes[world.index_of(parties.node)?].conduct.refuse(reason);
        client.until_served().await?;
        world.until_channel("it is closed", parties.id(), |state| state.status == Status::Closed).await
    };
    try_join_all([Reason::UnknownBlock, Reason::Pruned, Reason::TooLarge, Reason::Rejected].map(is_replaced)).await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_report_that_is_never_sent_hides_no_other() -> Result<()> {
    let world = world(2).await?;
    let (client, _) = customer(&world).await?;
    let deployment = world.testbed.network.deployment();
    let liar = &world.nodes[0].config.key;
    let witness = &world.nodes[1];
    let (parties, session_key) = derive_parties(&deployment, &client.config.key, liar.address(), 9);
    let header = world.testbed.backend.head().await?;
    let request = Request::sign(&deployment, &session_key, parties.id(), 1, header.hash(), vec![]);
    let response = Response::sign(&deployment, liar, &request, 2, header.hash(), vec![]);
    let evidence = Evidence::of_terms(&Exchange { parties, header, request, response }, Offence::Amount);
    let report = FreeRequest::Report(evidence.report(&deployment, &session_key, witness.address()));

    // The report passes its simulation, and the pool refuses it.
    world.command("anvil_setBalance", json!([witness.address(), "0x0"])).await?;
    let net = client.get()?.net();
    let peer = witness.get()?.net().peer();
    for reply in join_all((0..8).map(|_| net.ask(peer, &report))).await {
        assert!(reply.as_ref().is_err_and(|error| error.to_string().contains("too little ether")), "{reply:?}");
    }
    Ok(())
}
