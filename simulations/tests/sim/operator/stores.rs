//! The stores of the node and the client, as their programs treat them.

use std::fs;

use anyhow::Result;
use parp_core::internals::key::seeded_key;
use parp_core::units::GWEI;
use parp_node::internals::BackendReads;
use parp_sim::ports::reserve_port;
use parp_sim::world::until;
use rusqlite::Connection;
use serde_json::Value;

use super::{RUN, RunningClient, RunningNode, Site, serve};
use crate::program::wei;

const STATUS: &str = "parp-node status --config node.toml";
/// Stands in for a full disk, which a test cannot make.
const BREAK_WRITES: &str = "CREATE TRIGGER broken BEFORE INSERT ON channels BEGIN SELECT RAISE(FAIL, 'no room'); END";

/// A site whose node and client have made a channel, paid 3 gwei on it, and stopped.
async fn used_site() -> Result<(Site, String)> {
    let site = Site::new().await?;
    let node = RunningNode::start(&site.folder, RUN).await?;
    let client = RunningClient::start(&site.folder, &node.address).await?;
    client.read(0..3).await?;
    client.program.terminate().await?;
    node.program.terminate().await?;
    Ok((site, node.address))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_cannot_be_trusted_is_refused_and_left_as_it_is() -> Result<()> {
    let (site, peer) = used_site().await?;
    let folder = &site.folder;
    folder.write_key("other.key", &seeded_key(b"other"))?;
    for (file, line) in [("node/node.sqlite", RUN.into()), ("client/client.sqlite", serve(&peer, reserve_port()?))] {
        let path = folder.path(file);
        // Closing the only connection moves the log into the file.
        Connection::open(&path)?.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
        let good = fs::read(&path)?;
        let with_another_key = format!("{} --key other.key", line.replace("--key wallet.key", ""));
        folder.fails(&with_another_key, 2, &[file, "another network or key"]).await?;

        for (sql, words) in
            [("PRAGMA user_version = 99", "Upgrade PARP"), ("UPDATE channels SET consent = x'ff'", "damaged")]
        {
            Connection::open(&path)?.execute_batch(sql)?;
            folder.fails(&line, 6, &[file, words]).await?;
            fs::write(&path, &good)?;
        }
        for damaged in [&good[..good.len() / 2], &vec![0x5a; good.len()], &[]] {
            fs::write(&path, damaged)?;
            folder.fails(&line, 6, &[file, "damaged", "backup"]).await?;
            assert!(fs::read(&path)? == damaged, "{file} was rewritten");
        }
        fs::remove_file(&path)?;
        folder.fails(&line, 6, &[file, "missing"]).await?;
        fs::write(&path, &good)?;
    }

    // With the backups in place, both go on with their channel.
    let node = RunningNode::start(folder, RUN).await?;
    RunningClient::start(folder, &node.address).await?.read(3..4).await?;
    assert_eq!(wei(&folder.json(STATUS).await?["earnings"]["owed"])?, 4 * GWEI);
    assert_eq!(site.testbed.channels().await?.len(), 1);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_data_folder_is_named_and_gets_no_store() -> Result<()> {
    let (Site { folder, anvil: _anvil, .. }, _) = used_site().await?;
    let status = folder.text(&format!("{STATUS} --data-dir elsewhere")).await?;
    assert!(status.contains("no store at"), "{status}");
    folder.fails("parp-node redeem --config node.toml --data-dir elsewhere", 2, &["no store at", "elsewhere"]).await?;
    assert!(!folder.path("elsewhere").exists());
    assert!(!folder.text(STATUS).await?.contains("no store at"));

    // A store that has gone from its folder is another matter.
    fs::remove_file(folder.path("node/node.sqlite"))?;
    for command in [STATUS, "parp-node redeem --config node.toml"] {
        folder.fails(command, 6, &["node.sqlite", "missing", "backup"]).await?;
    }

    // A first start that failed before it made the store leaves an empty lock file.
    folder.write("node/node.lock", "")?;
    folder.fails("parp-node redeem --config node.toml", 2, &["no store at"]).await?;
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nodes_first_schema_is_migrated_with_its_vouchers() -> Result<()> {
    let (site, _) = used_site().await?;
    Connection::open(site.folder.path("node/node.sqlite"))?.execute_batch(
        "DROP TABLE earnings; DROP TABLE last_head; DROP TABLE beacon; DROP TABLE debtors; \
         DROP TABLE witness_losses; DROP TABLE group_roots; DROP TABLE group_hashes; DROP TABLE ring_records; \
         PRAGMA user_version = 1",
    )?;
    assert_eq!(wei(&site.folder.json("parp-node redeem --config node.toml --close").await?["redeemed"])?, 3 * GWEI);

    // What the channel has paid is still counted once the node has forgotten it.
    let node = RunningNode::start(&site.folder, RUN).await?;
    let forgotten = || async {
        site.testbed.backend.request::<Value>("evm_mine", serde_json::json!([])).await?;
        let store = Connection::open(site.folder.path("node/node.sqlite"))?;
        Ok(store.query_row("SELECT count(*) = 0 FROM channels", [], |row| row.get::<_, bool>(0))?.then_some(()))
    };
    until("the node forgets the channel", forgotten).await?;
    node.program.terminate().await?;
    assert_eq!(wei(&site.folder.json(STATUS).await?["earnings"]["collected"])?, 3 * GWEI);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_cannot_be_written_stops_the_node_before_it_answers() -> Result<()> {
    let (site, _) = used_site().await?;
    let mut node = RunningNode::start(&site.folder, RUN).await?;
    let client = RunningClient::start(&site.folder, &node.address).await?;
    client.read(3..4).await?;
    Connection::open(site.folder.path("node/node.sqlite"))?.execute_batch(BREAK_WRITES)?;
    tokio::select! {
        said = node.program.says("error: ") => assert!(said?.contains("node.sqlite")),
        Ok(()) = client.read(4..5) => panic!("it answered without storing the voucher"),
    }
    assert_eq!(client.status().await?["verdicts"]["valid"], 1);
    assert_eq!(wei(&site.folder.json(STATUS).await?["earnings"]["owed"])?, 4 * GWEI);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_cannot_store_a_channel_does_not_open_it() -> Result<()> {
    let (site, _) = used_site().await?;
    site.folder.text("parp-node redeem --config node.toml --close").await?;
    let node = RunningNode::start(&site.folder, RUN).await?;
    // As if it had never had a channel with this node, which it would shun for having closed one.
    let store = Connection::open(site.folder.path("client/client.sqlite"))?;
    store.execute_batch(&format!("DELETE FROM channels; {BREAK_WRITES}"))?;
    site.folder.fails(&serve(&node.address, reserve_port()?), 6, &["client.sqlite", "no room"]).await?;
    assert_eq!(site.testbed.channels().await?.len(), 1);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_lost_its_data_folder_goes_on_with_its_channel() -> Result<()> {
    let (site, _) = used_site().await?;
    fs::remove_dir_all(site.folder.path("client"))?;
    let node = RunningNode::start(&site.folder, RUN).await?;
    RunningClient::start(&site.folder, &node.address).await?.read(3..4).await?;
    assert_eq!(wei(&site.folder.json(STATUS).await?["earnings"]["owed"])?, 4 * GWEI);
    assert_eq!(site.testbed.channels().await?.len(), 1);
    Ok(())
}
