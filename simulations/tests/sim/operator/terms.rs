//! What a node takes on, and when it collects.

use anyhow::{Context, Result};
use parp_client::internals::ClientParts;
use parp_core::channel::Status;
use parp_core::internals::channel::derive_parties;
use parp_core::internals::free::FreeRequest;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::internals::refusal::Reason;
use parp_core::units::{ETHER, GWEI};
use parp_net::AskError;
use parp_node::internals::NodeParts;
use parp_sim::testbed::STAKE;

use super::world;

#[tokio::test(flavor = "multi_thread")]
async fn a_node_redeems_by_itself_once_that_is_worth_the_gas() -> Result<()> {
    const DEAR: u128 = ETHER / 20;
    let mut world = world(1).await?;
    world.nodes[0].config.prices =
        Prices::at_level(GWEI as u64).with("storage", DEAR as u64).context("no such kind")?;
    world.start_nodes().await?;
    let sample = world.sample().await?;
    let configure = |config: &mut parp_client::Config| {
        (config.channels, config.budget_wei, config.max_price_wei, config.daily_limit_wei) = (1, 4 * DEAR, DEAR, ETHER);
    };
    let client = world.bonded_client(configure).await?;
    let id = client.busiest()?.id.context("no id")?;
    let owner = world.nodes[0].owner.address();
    let before = world.balance(owner).await?;

    client.read_something_new().await?;
    client.read("eth_getStorageAt", serde_json::json!([sample.contract, "0x0", "latest"])).await?;
    let state = world.until_channel("the node has redeemed", id, |state| state.paid > DEAR).await?;
    assert_eq!((state.status, world.balance(owner).await?), (Status::Open, before + state.paid));
    // The cheap read alone was not worth a transaction.
    let contract = world.testbed.network.deployment().channels();
    assert_eq!(world.events::<parp_contracts::channels::Redeemed>(contract).await?.len(), 1);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn locked_budgets_stay_within_the_multiple_of_the_stake() -> Result<()> {
    const FIRST: u128 = ETHER / 2;
    let mut world = world(1).await?;
    world.nodes[0].config.stake_multiple = 2;
    world.start_nodes().await?;
    let client = world.bonded_client(|config| (config.channels, config.budget_wei) = (1, FIRST)).await?;

    let net = client.get()?.net();
    let node = world.nodes[0].address();
    let (parties, _) = derive_parties(net.deployment(), &client.config.key, node, 1);
    let peer = world.nodes[0].get()?.net().peer();
    let ask = async |budget| net.ask(peer, &FreeRequest::Handshake(parties, budget)).await;
    ask(2 * STAKE - FIRST).await?;
    let refused = ask(2 * STAKE - FIRST + 1).await;
    assert!(matches!(&refused, Err(AskError::Refused(refusal)) if refusal.reason == Reason::Overloaded), "{refused:?}");
    Ok(())
}
