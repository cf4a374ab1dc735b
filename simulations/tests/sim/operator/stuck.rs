//! A transaction that waits in the pool does not hold up the next one.

use alloy_consensus::Transaction;
use anyhow::Result;
use parp_core::channel::Status;
use parp_node::internals::{BackendReads, Sender};
use parp_node::{Backend, SendError};

use super::proxy::{Fault, Proxy};
use super::{Site, world};

#[tokio::test(flavor = "multi_thread")]
async fn what_an_earlier_run_left_in_the_pool_is_replaced() -> Result<()> {
    let mut world = world(1).await?;
    world.start_nodes().await?;
    let mut client = world.bonded_client(|config| config.channels = 1).await?;
    client.until_served().await?;
    client.crash();

    let chain = &world.testbed.backend;
    let node = world.nodes[0].get()?;
    let earlier = Sender::new(chain.clone(), world.nodes[0].config.key.clone(), chain.chain_id().await?);
    world.hold_blocks().await?;
    let stuck = tokio::select! {
        ended = earlier.send(Some(earlier.address()), 0, Default::default()) => panic!("it did not wait: {ended:?}"),
        pool = world.until_pool(|pool| !pool.is_empty()) => pool?,
    };

    let mine = async {
        let pool = world.until_pool(|pool| pool.iter().any(|sent| !sent.input().is_empty())).await?;
        assert_eq!((pool.len(), pool[0].nonce()), (1, stuck[0].nonce()));
        world.release_blocks().await
    };
    tokio::try_join!(async { Ok(node.close_channels().await?) }, mine)?;
    let (_, channel) = world.testbed.channels().await?[0];
    assert!(channel.status == Status::Closed && channel.paid > 0);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_low_offer_is_raised_in_whatever_words_it_is_refused() -> Result<()> {
    let Site { testbed, anvil: _anvil, .. } = Site::new().await?;
    let proxy = Proxy::new(&testbed.backend).await?;
    let sender = Sender::new(Backend::new(&proxy.url())?, testbed.stakers[0].key.clone(), testbed.network.chain.id);
    let send_after = async |words| {
        proxy.set(Some(Fault::RefusesOnce(words)));
        sender.send(Some(sender.address()), 0, Default::default()).await
    };
    // Those of geth, Nethermind and Erigon.
    for words in [
        "replacement transaction underpriced",
        "ReplacementNotAllowed",
        "INTERNAL_ERROR: could not replace existing tx",
    ] {
        send_after(words).await?;
    }
    let other = send_after("invalid sender").await;
    assert!(matches!(&other, Err(SendError::Rejected { cause, .. }) if cause == "invalid sender"), "{other:?}");
    Ok(())
}
