//! After a crash geth is at an old block, and reports no sync.

use anyhow::{Context, Result};
use parp_node::internals::{BackendReads, NodeParts};
use parp_sim::geth::Era;
use parp_sim::world::{World, until_true};

/// The height of the newest head that the first node has signed, as the second has heard it.
fn signed_height(world: &World) -> Option<u64> {
    let heard = world.nodes[1].get().ok()?.net().directory().attestations();
    heard.borrow().get(&world.nodes[0].address()).map(|vote| vote.header().number)
}

#[tokio::test(flavor = "multi_thread")]
async fn no_old_head_is_signed_not_even_after_a_restart() -> Result<()> {
    let Some(mut world) = super::world(Era::Osaka, 2).await? else { return Ok(()) };
    let client = world.bonded_client(|config| config.channels = 2).await?;
    client.until_synced().await?;
    let height = world.testbed.backend.head().await?.number;
    let store = world.nodes[0].config.data_dir.join("node.sqlite");
    let stored = || rusqlite::Connection::open(&store)?.query_row("SELECT number FROM last_head", [], |row| row.get(0));
    until_true("the node has stored its head", || stored() == Ok(height as i64)).await?;

    world.geth()?.fall_back(height - 1).await?;
    for restarts in [false, true] {
        if restarts {
            world.nodes[0].crash();
            world.restart(0).await?;
        }
        let node = world.nodes[0].get()?;
        until_true("the node stops serving", || !node.status().serving).await?;
        let refusal = client.read_something_new().await.err().context("it was answered")?;
        assert!(format!("{refusal:#}").contains("the backend is behind"), "{refusal:#}");
        assert_eq!(
            (signed_height(&world), client.status()?.head.map(|head| head.number)),
            (Some(height), Some(height))
        );
    }

    world.geth()?.catch_up().await?;
    client.until_served().await
}
