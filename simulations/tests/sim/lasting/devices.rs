use anyhow::{Context, Result};
use futures::future::try_join_all;
use parp_client::{ChannelState, Error, Status};
use parp_core::internals::channel::{Action, Consent, Parties};
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::internals::refusal::{Reason, Refusal, Standing};
use parp_core::internals::request::Voucher;
use parp_node::internals::NodeParts;
use parp_sim::world::{PATIENCE, SimClient, Stranger, World};
use tokio::time::timeout;

use super::{PRICE, settle, world};

/// A channel that was paid for one read and then for two more, by a client that is gone.
struct Lost {
    world: World,
    parties: Parties,
    node: usize,
    first_voucher: Voucher,
    client: SimClient,
}

impl Lost {
    async fn new() -> Result<Self> {
        let world = world(2).await?;
        let mut client = world.bonded_client(|config| config.channels = 1).await?;
        client.read_new_things(1).await?;
        let (parties, _) = world.testbed.channels().await?[0];
        let node = world.index_of(parties.node)?;
        let first_voucher = world.nodes[node].get()?.best_voucher(parties.id()).context("there is no voucher")?;
        client.read_new_things(2).await?;
        client.crash();
        Ok(Self { client: world.another_device(&client), world, parties, node, first_voucher })
    }

    fn shown(&self, price: u128, voucher: Voucher) -> bytes::Bytes {
        let (deployment, key) = (self.world.testbed.network.deployment(), &self.world.nodes[self.node].config.key);
        let prices = Prices::at_level(price as u64);
        let consent = Consent::sign(&deployment, key, &self.parties, self.client.config.budget_wei, prices, 1);
        FreeReply::Adoption(consent.into(), Some(Standing { served: 1_000 * PRICE, voucher }.into())).encode()
    }

    /// Starts the new client, whose request to adopt the channel gets this reply.
    async fn adopt_with(&mut self, reply: bytes::Bytes) -> Result<()> {
        let conduct = &self.world.nodes[self.node].conduct;
        let mut asked = conduct.divert(|request| matches!(request, FreeRequest::Adopt(..)));
        self.client.start().await?;
        assert!(asked.recv().await.context("the node was not asked")?.reply.send(reply).is_ok());
        self.client.until_served().await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stale_voucher_gains_a_node_nothing() -> Result<()> {
    let mut lost = Lost::new().await?;
    lost.adopt_with(lost.shown(PRICE, lost.first_voucher)).await?;
    assert_eq!(settle(&lost.world, &mut lost.client).await?, [4 * PRICE]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forged_voucher_costs_a_node_its_channel() -> Result<()> {
    let mut lost = Lost::new().await?;
    lost.adopt_with(lost.shown(PRICE, Voucher { amount: 1_000 * PRICE, ..lost.first_voucher })).await?;
    assert_eq!(settle(&lost.world, &mut lost.client).await?, [3 * PRICE, PRICE]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_channel_that_is_too_dear_is_neither_used_nor_closed() -> Result<()> {
    let mut lost = Lost::new().await?;
    lost.adopt_with(lost.shown(lost.client.config.max_price_wei + 1, lost.first_voucher)).await?;
    let status = lost.client.status()?;
    assert_eq!((status.channels[0].id, status.channels[0].state), (Some(lost.parties.id()), ChannelState::Unbonded));
    assert_eq!(settle(&lost.world, &mut lost.client).await?, [3 * PRICE, PRICE]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_does_not_know_the_request_keeps_its_channel_too() -> Result<()> {
    let mut lost = Lost::new().await?;
    lost.adopt_with(Refusal::from(Reason::Unavailable).encode()).await?;
    assert_eq!(settle(&lost.world, &mut lost.client).await?, [4 * PRICE]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_session_key_is_shown_a_channels_vouchers() -> Result<()> {
    let Lost { world, parties, node, client, .. } = Lost::new().await?;
    let signature = client.config.key.sign(world.testbed.network.deployment().adopt(parties.id()));
    Stranger::at(&world.nodes[node]).await?.is_refused(FreeRequest::Adopt(parties, signature), "did not sign").await
}

#[tokio::test(flavor = "multi_thread")]
async fn two_devices_share_a_channel_and_its_top_ups_and_pay_for_each_answer_once() -> Result<()> {
    let world = world(1).await?;
    let mut laptop = world.bonded_client(|config| (config.channels, config.budget_wei) = (1, 100 * PRICE)).await?;
    let mut phone = world.another_device(&laptop);
    phone.start().await?;
    phone.until_bonded().await?;
    try_join_all([&laptop, &phone, &laptop, &phone].map(|device| device.read_new_things(60))).await?;

    let statuses = [laptop.status()?, phone.status()?];
    assert!(statuses.iter().all(|status| status.channels[0].unanswered <= 10 * PRICE), "{statuses:?}");
    phone.stop().await?;
    assert_eq!(settle(&world, &mut laptop).await?, [240 * PRICE]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_close_on_one_device_ends_the_others_use_until_the_first_opens_again() -> Result<()> {
    let world = world(4).await?;
    let mut laptop = world.bonded_client(|_| {}).await?;
    let mut phone = world.another_device(&laptop);
    phone.start().await?;
    phone.until_bonded().await?;
    let keep_reading = async {
        loop {
            if let Err(error) = phone.read_something_new().await {
                break anyhow::Ok(format!("{error:#}"));
            }
        }
    };
    let ((), error) = tokio::try_join!(laptop.retire(), async { timeout(PATIENCE, keep_reading).await? })?;
    let message = Error::ClosedElsewhere.to_string();
    assert!(error.contains(&message), "{error}");
    phone.until("it says why", |status: &Status| status.problem.as_ref() == Some(&message)).await?;
    assert_eq!(world.nonce(phone.address()).await?, 4, "one opening and three closes");

    laptop.start().await?;
    laptop.until_bonded().await?;
    phone.until_served().await?;
    phone.stop().await?;
    assert_eq!(settle(&world, &mut laptop).await?.len(), 6);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_earlier_transaction_of_the_key_does_not_make_a_nodes_close_an_order() -> Result<()> {
    let world = world(2).await?;
    let mut client = world.bonded_client(|config| config.channels = 1).await?;
    let first = client.busiest()?;
    world.testbed.sender(&client.config.key).send(Some(client.address()), 1, Default::default()).await?;
    // The second block is the client's head only after it has had time for the first.
    for _ in 0..2 {
        client.until_synced().await?;
        client.read_new_things(1).await?;
        world.mine().await?;
    }
    client.until_synced().await?;
    world.nodes[world.index_of(first.node)?].get()?.close_channels().await?;
    let is_replaced = |status: &Status| status.channels.iter().any(|new| new.funded && new.id != first.id);
    client.until("it has another channel", is_replaced).await?;
    assert_eq!(settle(&world, &mut client).await?, [2 * PRICE, 0]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dispute_window_from_before_the_start_is_no_order_either() -> Result<()> {
    let Lost { world, parties, mut client, .. } = Lost::new().await?;
    world.act(&client.config.key, &Action::StartClose(parties, 3 * PRICE)).await?;
    world.until_nodes_synced().await?;
    client.start().await?;
    client.until_served().await?;
    world.warp(world.testbed.network.contracts.dispute_window_secs.into()).await?;
    assert_eq!(settle(&world, &mut client).await?, [3 * PRICE, PRICE]);
    Ok(())
}
