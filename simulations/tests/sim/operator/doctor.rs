//! `parp-node doctor` names each fault, and the flag that mends it.

use std::net::TcpListener;

use anyhow::Result;
use parp_node::internals::BackendReads;
use parp_sim::beacon::{BeaconFault, Plan};
use parp_sim::ports::reserve_port;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{RUN, RunningNode, Site};
use crate::dialects::{Dialect, Replay};

const DOCTOR: &str = "parp-node doctor --config node.toml";

impl Site {
    /// The exit code, and the verdict and text on one subject.
    async fn finding(&self, flags: &str, subject: &str) -> Result<(Option<i32>, String)> {
        let ended = self.folder.run(&format!("{DOCTOR} --json {flags}")).await?;
        let report: Value = serde_json::from_str(&ended.stdout)?;
        let findings = report["findings"].as_array().into_iter().flatten().filter(|found| found["subject"] == subject);
        Ok((ended.code, findings.map(|found| format!("{} {}", found["verdict"], found["text"])).collect()))
    }

    async fn finds(&self, flags: &str, subject: &str, code: i32, words: &[&str]) -> Result<()> {
        let (found, text) = self.finding(flags, subject).await?;
        assert!(found == Some(code) && words.iter().all(|words| text.contains(words)), "{found:?} {text}");
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sound_site_passes_and_the_machines_faults_are_named() -> Result<()> {
    let site = Site::new().await?;
    let report = site.folder.text(DOCTOR).await?;
    assert!(report.lines().count() == 7 && report.lines().all(|line| line[13..].starts_with("ok")), "{report}");

    let taken = TcpListener::bind("127.0.0.1:0")?;
    let port = taken.local_addr()?.port();
    site.finds(&format!("--status-port {port}"), "ports", 4, &["fault", "--status-port"]).await?;
    site.finds(&format!("--listen /ip4/127.0.0.1/tcp/{port}"), "ports", 4, &["fault", "--listen"]).await?;
    let own_port = format!("--status-port {}", reserve_port()?);
    let _node = RunningNode::start(&site.folder, &format!("{RUN} {own_port}")).await?;
    site.finds(&own_port, "ports", 0, &["the running node"]).await?;

    site.folder.write_key("poor.key", &parp_core::internals::key::seeded_key(b"poor"))?;
    site.finds("--key poor.key", "gas", 5, &["fault", "has 0 wei"]).await?;
    site.testbed.backend.request::<Value>("evm_increaseTime", json!([600])).await?;
    site.testbed.backend.request::<Value>("evm_mine", json!([])).await?;
    site.finds("", "clock", 0, &["warning", "behind the newest block"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn each_client_is_told_its_own_flag() -> Result<()> {
    let site = Site::new().await?;
    let head = site.testbed.backend.head().await?.number;
    for (dialect, window, receipts) in [
        (Dialect::Geth, "geth --history.trienode", "geth --history.chain"),
        (Dialect::Reth, "reth --rpc.eth-proof-window", "reth without --full"),
        (Dialect::Erigon, "Erigon --prune.include-commitment-history", "Erigon --prune.mode"),
        (Dialect::Nethermind, "Nethermind --Pruning.PruningBoundary", "Nethermind --Receipt"),
        (Dialect::Besu, "Besu --bonsai-historical-block-limit", "Besu without --history-expiry"),
    ] {
        let replay = Replay::start(dialect, &site.testbed.backend).await?;
        let backend = format!("--backend {}", replay.url());
        replay.prune_up_to(head - 1);
        site.finds(
            &backend,
            "proofs",
            0,
            &["warning", &format!("only 0 blocks back, so many requests will be refused. Widen that with {window}")],
        )
        .await?;
        replay.prune_up_to(head);
        site.finds(&backend, "history", 3, &["fault", &format!("Run {receipts}")]).await?;
        replay.sync(true);
        site.finds(&backend, "backend", 3, &["fault", "is syncing"]).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backend_that_refuses_the_host_name_is_explained_by_run_too() -> Result<()> {
    let site = Site::new().await?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let backend = format!("--backend http://{}", listener.local_addr()?);
    let refusing = tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 4096]).await;
            let _ = stream.write_all(b"HTTP/1.1 403 Forbidden\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").await;
        }
    });
    site.finds(&backend, "backend", 3, &["geth --http.vhosts", "Besu --host-allowlist"]).await?;
    let ended = site.folder.run(&format!("{RUN} {backend}")).await?;
    assert!(ended.code == Some(3) && ended.stderr.contains("geth --http.vhosts"), "{ended:?}");
    refusing.abort();
    site.finds(&format!("--backend http://127.0.0.1:{}", reserve_port()?), "backend", 3, &["--rpc-http-enabled"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_beacon_nodes_faults_are_named() -> Result<()> {
    let site = Site::new().await?;
    let beacon = site.with_beacon(Plan { heze: Some(10_000), ..Plan::default() }, "10s").await?;
    site.finds("", "beacon", 0, &["ok", "Prysm"]).await?;
    site.finds("", "forks", 0, &["warning", "heze"]).await?;
    for (fault, code, words) in [
        (BeaconFault::NoLightClient, 3, "That takes Prysm --enable-light-client"),
        (BeaconFault::StuckAt(4), 3, "its newest update is"),
        (BeaconFault::NoHistory, 0, "newly synced"),
    ] {
        beacon.set(Some(fault));
        site.finds("", "beacon", code, &[words]).await?;
    }
    Ok(())
}
