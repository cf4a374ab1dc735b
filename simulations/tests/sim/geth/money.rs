//! Opening, closing, disputing and slashing take one transaction each in both forks, even if those who are paid do
//! their worst.

use alloy_consensus::{TxEip7702, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_eips::eip7702::Authorization;
use alloy_primitives::{Address, B256, Bytes, Signature, U256, hex};
use anyhow::{Context, Result};
use parp_contracts::deposits::owedCall;
use parp_core::internals::channel::{Action, Status};
use parp_core::internals::network::NetworkDetails;
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI};
use parp_node::internals::BackendReads;
use parp_sim::geth::Era;
use parp_sim::liar::Lie;
use parp_sim::testbed::STAKE;
use parp_sim::world::{World, until};
use serde_json::json;

/// Deploys code that accepts ether in a simulation, where gas costs nothing, and else burns all that it is given.
const TWO_FACED: [u8; 16] = hex!("67 3a15600657fe5b00 5f52 6008 6018 f3");

/// Gives the account that code, by EIP-7702.
async fn turn_hostile(world: &World, account: &Key) -> Result<()> {
    let testbed = &world.testbed;
    let chain_id = world.testbed.network.chain.id;
    let address = testbed.funder.send(None, 0, TWO_FACED.to_vec().into()).await?.contract.context("no contract")?;
    let used = world.nonce(account.address()).await?;
    let authorization = Authorization { chain_id: U256::from(chain_id), address, nonce: used };
    let signature = Signature::from_erc2098(&account.sign(authorization.signature_hash()).0);
    let sponsor = testbed.wallet(99, ETHER).await?;
    let transaction = TxEip7702 {
        chain_id,
        nonce: world.nonce(sponsor.address()).await?,
        gas_limit: 1_000_000,
        max_fee_per_gas: 20 * GWEI,
        max_priority_fee_per_gas: GWEI,
        to: sponsor.address(),
        authorization_list: vec![authorization.into_signed(signature)],
        ..TxEip7702::default()
    };
    let raw = Bytes::from(TxEnvelope::from(sponsor.sign_transaction(transaction)).encoded_2718());
    testbed.backend.request::<B256>("eth_sendRawTransaction", json!([raw])).await?;
    until("it has the code", || async { Ok((world.nonce(account.address()).await? > used).then_some(())) }).await
}

async fn is_owed(world: &World, contract: Address, payee: Address) -> Result<bool> {
    Ok(!world.testbed.backend.view(contract, owedCall { payee }).await?.is_zero())
}

async fn against_hostile_payees(era: Era) -> Result<()> {
    let Some(mut world) = super::staked(era, 1).await? else { return Ok(()) };
    let price = world.make_reads_worth_a_dispute().await?;
    world.start_nodes().await?;
    let deployment = world.testbed.network.deployment();
    let node = world.nodes[0].address();

    // A wallet closes at nothing, and would have the node's answer run out of gas.
    let mut cheat = world.bonded_client(|config| config.channels = 1).await?;
    assert!(cheat.read_something_new().await?);
    let parties = world.parties(cheat.busiest()?.id.context("it has no id")?).await?;
    cheat.crash();
    turn_hostile(&world, &cheat.config.key).await?;
    world.act(&cheat.config.key, &Action::StartClose(parties, 0)).await?;
    let closed = world.until_channel("the node answers", parties.id(), |state| state.status == Status::Closed).await?;
    assert_eq!((closed.paid, world.nonce(node).await?), (price, 1));
    assert!(is_owed(&world, deployment.channels(), cheat.address()).await?);

    // From here on the price is so low that the node redeems nothing.
    world.nodes[0].crash();
    world.set_prices(GWEI as u64);
    world.nodes[0].start().await?;

    // An accuser would do the same to its witness.
    let liar = world.add_node(STAKE, 1).await?;
    world.nodes[liar].liar.tell([Lie::Amount]);
    let mut accuser = world.bonded_client(|config| config.channels = 2).await?;
    turn_hostile(&world, &accuser.config.key).await?;
    assert!(accuser.read_something_new().await?);
    accuser.until("the slash is proven", |status| !status.slashed.is_empty()).await?;
    assert_eq!(world.nonce(node).await?, 2);
    assert!(is_owed(&world, deployment.deposits(), accuser.address()).await?);
    accuser.crash();

    // A node's owner would do it to a client's close.
    let mut client = world.bonded_client(|config| config.channels = 1).await?;
    assert!(client.read_something_new().await?);
    turn_hostile(&world, &world.nodes[0].owner).await?;
    client.retire().await?;
    assert_eq!(world.nonce(client.address()).await?, 2);
    assert!(is_owed(&world, deployment.channels(), world.nodes[0].owner.address()).await?);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_payee_makes_a_transaction_fail_under_osaka() -> Result<()> {
    against_hostile_payees(Era::Osaka).await
}

#[tokio::test(flavor = "multi_thread")]
async fn no_payee_makes_a_transaction_fail_under_amsterdam() -> Result<()> {
    against_hostile_payees(Era::Amsterdam).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_alone_gets_its_budget_back_after_the_fork() -> Result<()> {
    let Some(mut world) = super::world(Era::Osaka, 3).await? else { return Ok(()) };
    let mut client = world.bonded_client(|_| {}).await?;
    world.nodes[2].crash();
    world.geth()?.enter_amsterdam().await?;
    let window_ends = async {
        let is_closing = || async {
            Ok(world.testbed.channels().await?.iter().any(|(_, state)| state.status == Status::Closing).then_some(()))
        };
        until("the dispute window has begun", is_closing).await?;
        world.warp(world.testbed.timing.dispute_window_secs.into()).await
    };
    tokio::try_join!(client.retire(), window_ends)?;
    assert_eq!(world.balance(world.testbed.network.deployment().channels()).await?, 0);
    Ok(())
}
