//! What clients and strangers try on a node.

use std::time::{Duration, Instant};

use alloy_consensus::TxEip1559;
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, U64, U256, hex, keccak256};
use alloy_sol_types::SolCall;
use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use parp_contracts::channels::collectCall;
use parp_core::internals::call::{Call, Target};
use parp_core::internals::channel::{Action, Consent, Parties, Status, derive_parties};
use parp_core::internals::evidence::{Evidence, Exchange, Offence};
use parp_core::internals::free::{Draft, FreeReply, FreeRequest};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Pricing;
use parp_core::internals::refusal::Reason;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::Node;
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI};
use parp_node::internals::{BackendReads, NodeParts};
use serde_json::{Value, json};

use super::{Loss, Unit, customer};
use crate::rpc_server::refusal;
use crate::world::{Stranger, World, until_true};

const BUDGET: u128 = ETHER / 100;

pub(super) async fn reports_that_cannot_pay(mut world: World) -> Result<Loss> {
    world.nodes[0].config.witness_budget_wei = ETHER / 100;
    world.start_nodes().await?;
    let [witness, other, accused] = &world.nodes[..] else { bail!("it takes three nodes") };
    let deployment = world.testbed.network.deployment();
    let (parties, session_key) = derive_parties(&deployment, &accused.owner, accused.address(), 0);
    let header = world.testbed.backend.head().await?;
    let request =
        Request::sign(&deployment, &session_key, parties.id(), 1, header.hash(), vec![Call::Account(Address::ZERO)]);
    let claim = Claim { proof: vec![Node::new(vec![1; 110_000])], ..Claim::default() };
    let response = Response::sign(&deployment, &accused.config.key, &request, 1, header.hash(), vec![claim]);
    let evidence = Evidence::of_proof(&Exchange { parties, header, request, response }, Offence::Proof, 0);
    let is_refused = async |node, trailing: usize, words| {
        world.until_nodes_synced().await?;
        let stranger = Stranger::at(node).await?;
        let report = [&evidence.report(&deployment, &session_key, node.address())[..], &vec![1; trailing]].concat();
        stranger.is_refused(FreeRequest::Report(report.into()), words).await
    };

    is_refused(witness, 32, "not a plain report").await?;
    for (base_fee, words) in [(20 * GWEI, "does not outweigh"), (3 * GWEI, "gas budget")] {
        world.command("anvil_setNextBlockBaseFeePerGas", json!([U256::from(base_fee)])).await?;
        world.mine().await?;
        is_refused(witness, 0, words).await?;
    }
    world.leave(2).await?;
    world.warp(world.testbed.network.contracts.unbonding_delay_secs.into()).await?;
    let registry = || other.get().ok()?.net().directory().registry();
    until_true("a witness sees it leave", || registry().is_some_and(|known| !known.is_active(accused.address())))
        .await?;
    is_refused(other, 0, "can withdraw").await?;
    Ok(Loss { lost: world.gas_used_by(&[witness.address(), other.address()]).await?, allowed: 0, unit: Unit::Gas })
}

pub(super) async fn no_gas_to_dispute(mut world: World) -> Result<Loss> {
    world.start_nodes().await?;
    let (mut client, _) = customer(&world).await?;
    let node = &world.nodes[0];
    let sold =
        || Ok::<u128, anyhow::Error>(node.get()?.status().channels.iter().map(|channel| channel.served_wei).sum());
    world.drain(&node.config.key, 100_000 * GWEI).await?;
    let running = node.get()?;
    let drained_at = Instant::now();
    until_true("the node stops selling", || !running.status().serving).await?;
    ensure!(drained_at.elapsed() < Duration::from_secs(15), "it went on for {:?}", drained_at.elapsed());

    let before = sold()?;
    let refusal = format!("{:#}", client.read_something_new().await.err().context("the node has answered")?);
    ensure!(refusal.contains("could not answer stale closes"), "the node does not say why: {refusal}");
    let lost = sold()? - before;
    world.testbed.funder.send(Some(node.address()), ETHER / 20, Bytes::new()).await?;
    client.until_served().await?;
    client.retire().await?;
    world.audit().await?;
    Ok(Loss { lost, allowed: 0, unit: Unit::Wei })
}

pub(super) async fn petty_stale_close(mut world: World) -> Result<Loss> {
    world.start_nodes().await?;
    let (mut client, parties) = customer(&world).await?;
    client.crash();
    let another = FreeRequest::Handshake(Parties { salt: 1, ..parties }, BUDGET);
    let is_shut_out = async |world: &World, status: Option<Status>| {
        let node = world.nodes[0].get()?;
        until_true("the node sees it", || node.status().channels.first().map(|known| known.chain.status) == status)
            .await?;
        Stranger::at(&world.nodes[0]).await?.is_refused(another.clone(), "below what it owed").await
    };

    world.act(&client.config.key, &Action::StartClose(parties, 0)).await?;
    is_shut_out(&world, Some(Status::Closing)).await?;
    world.warp(world.testbed.timing.dispute_window_secs.into()).await?;
    world.act(&client.config.key, &Action::Settle(parties)).await?;
    is_shut_out(&world, Some(Status::Closed)).await?;
    world.command("anvil_mine", json!([U64::from(world.testbed.network.finalized_depth() + 1)])).await?;
    is_shut_out(&world, None).await?;
    world.nodes[0].crash();
    world.nodes[0].start().await?;
    Stranger::at(&world.nodes[0]).await?.is_refused(another.clone(), "below what it owed").await?;
    Ok(Loss { lost: world.gas_used_by(&[parties.node]).await?, allowed: 0, unit: Unit::Gas })
}

pub(super) async fn refused_requests(mut world: World) -> Result<Loss> {
    const SLOTS: u128 = 64;
    const ACCOUNT: Address = Address::repeat_byte(0x77);
    let is_asked = |params: &Value| params[0] == json!(ACCOUNT);
    let tap = world.tap().await?;
    tap.bend(move |_, params| is_asked(params).then(|| refusal("missing trie node")));
    world.start_nodes().await?;
    let (mut client, parties) = customer(&world).await?;
    client.crash();

    let deployment = world.testbed.network.deployment();
    let head = world.testbed.backend.head().await?.hash();
    let (_, session_key) = derive_parties(&deployment, &client.config.key, parties.node, parties.salt);
    let calls = (0..SLOTS).map(|slot| Call::Storage(ACCOUNT, B256::from(U256::from(slot)))).collect();
    let request = Request::sign(&deployment, &session_key, parties.id(), (SLOTS + 1) * GWEI, head, calls);
    let mut stranger = Stranger::at(&world.nodes[0]).await?;
    let began = Instant::now();
    for count in 1..=1_000 {
        let reason = stranger.pay(&request).await?.err().context("it was answered")?.reason;
        ensure!(reason == Reason::Pruned || count > 1 && reason == Reason::Overloaded, "it was refused as {reason:?}");
        if count % 100 == 0 {
            stranger = Stranger::at(&world.nodes[0]).await?;
        }
    }
    let lost = tap.calls("eth_getProof").iter().filter(|params| is_asked(params)).count() as u128;
    // A channel may waste 4,096 reads at once, and 100 a second.
    let allowed = (4_096 + began.elapsed().as_millis() / 10) / SLOTS + 1;
    Ok(Loss { lost, allowed, unit: Unit::BackendCalls })
}

pub(super) async fn free_execution(mut world: World) -> Result<Loss> {
    /// Deploys code that loops until its gas is gone.
    const LOOP: [u8; 11] = hex!("62 5b5f56 5f52 6003 601d f3");
    let tap = world.tap().await?;
    world.start_nodes().await?;
    let recipient = world.testbed.funder.send(None, 0, LOOP.to_vec().into()).await?.contract.context("no contract")?;
    let payee = world.testbed.wallet(0, ETHER).await?;
    let to = world.testbed.network.deployment().channels();
    // `collect` calls only for a payee that is owed something. That mapping has slot 0.
    let owed = keccak256([payee.address().into_word(), B256::ZERO].concat());
    world.command("anvil_setStorageAt", json!([to, owed, B256::with_last_byte(1)])).await?;
    world.command("anvil_setBalance", json!([to, "0x1"])).await?;
    world.mine().await?;
    let input = Bytes::from(collectCall { recipient }.abi_encode());
    let transaction = TxEip1559 {
        chain_id: world.testbed.network.chain.id,
        gas_limit: 14_000_000,
        to: to.into(),
        input: input.clone().into(),
        ..TxEip1559::default()
    };
    let relay = FreeRequest::Relay(payee.sign_transaction(transaction).encoded_2718().into());
    let quote = FreeRequest::Quote(Draft { from: payee.address(), to, value: 0, input });

    let stranger = Stranger::at(&world.nodes[0]).await?;
    let began = Instant::now();
    for request in [quote, relay].iter().cycle().take(200) {
        ensure!(stranger.ask(request.clone()).await.is_err(), "the loop has ended");
    }
    let runs = [tap.calls("eth_call"), tap.calls("eth_estimateGas")].concat();
    let gas = |params: &Value| serde_json::from_value::<U64>(params[0]["gas"].clone()).unwrap_or(U64::MAX).to::<u128>();
    let gas = Vec::from_iter(runs.iter().filter(|params| params[0]["from"] == json!(payee.address())).map(gas));
    ensure!(gas.iter().max().is_some_and(|most| *most < 400_000), "the runs were given {gas:?} gas");
    // A peer has 1,000 tokens at once and 100 a second, and each is good for 10,000 gas.
    let allowed = (1_000 + began.elapsed().as_millis() / 10) * 10_000;
    Ok(Loss { lost: gas.iter().sum(), allowed, unit: Unit::Gas })
}

pub(super) async fn expired_consent(mut world: World) -> Result<Loss> {
    const NEW_PRICE: u128 = 40 * GWEI;
    world.start_nodes().await?;
    let (mut earlier, _) = customer(&world).await?;
    earlier.crash();
    let deployment = world.testbed.network.deployment();
    let wallet = world.testbed.wallet(9, ETHER).await?;
    let (parties, session_key) = derive_parties(&deployment, &wallet, world.nodes[0].address(), 0);
    let cheap = consent(&world, parties).await?;

    world.warp(3_600).await?;
    world.nodes[0].crash();
    world.set_prices(NEW_PRICE as u64);
    world.nodes[0].start().await?;
    let dear = consent(&world, parties).await?;
    world.act(&wallet, &Action::Open(vec![(parties, dear)])).await?;
    let lost = NEW_PRICE - least_price(&world, parties, &session_key, [cheap, dear]).await?;

    // A client binds at each start, with the consent that opened its channel.
    earlier.config.peers = vec![world.entrance()?];
    earlier.start().await?;
    earlier.until_served().await?;
    ensure!(world.nonce(earlier.address()).await? == 1, "an honest client needed a new channel");
    Ok(Loss { lost, allowed: 0, unit: Unit::Wei })
}

async fn consent(world: &World, parties: Parties) -> Result<Consent> {
    match Stranger::at(&world.nodes[0]).await?.ask(FreeRequest::Handshake(parties, BUDGET)).await? {
        FreeReply::Consent(consent) => Ok(*consent),
        other => bail!("{other:?} is no consent"),
    }
}

/// The price of the first consent at which the node serves a read.
async fn least_price(world: &World, parties: Parties, session_key: &Key, consents: [Consent; 2]) -> Result<u128> {
    let deployment = world.testbed.network.deployment();
    let head = world.testbed.backend.head().await?.hash();
    let stranger = Stranger::at(&world.nodes[0]).await?;
    for consent in consents {
        let _ = stranger.ask(FreeRequest::Bind(parties, consent.into())).await;
        let calls = vec![Call::Account(Address::ZERO)];
        let price = consent.prices.of(&calls);
        if stranger.pay(&Request::sign(&deployment, session_key, parties.id(), price, head, calls)).await?.is_ok() {
            return Ok(price);
        }
    }
    bail!("the channel is not served at all")
}

pub(super) async fn free_accounts(mut world: World) -> Result<Loss> {
    world.start_nodes().await?;
    let head = world.testbed.backend.head().await?.hash();
    let began = Instant::now();
    let mut proven = 0;
    for _ in 0..80 {
        let stranger = Stranger::at(&world.nodes[0]).await?;
        for _ in 0..3 {
            let account = world.observations.lock().unread_account();
            let proofs = FreeRequest::Proofs(head, vec![Target { account, slots: Vec::new() }]);
            proven += u128::from(stranger.ask(proofs).await.is_ok());
        }
    }
    ensure!(proven > 0, "no account was proven");
    // An address range gets 64 at once, and one every 10 s.
    Ok(Loss { lost: proven, allowed: 64 + u128::from(began.elapsed().as_secs()) / 10, unit: Unit::BackendCalls })
}
