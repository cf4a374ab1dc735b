//! `parp serve` as a process: its memory over many reads, and how soon it serves after a restart.

use std::time::{Duration, Instant};

use alloy_primitives::U256;
use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::json;

use super::Sheet;
use super::rig::{BUDGET, Rig, next_account};
use crate::devnet::Process;
use crate::measure::{millis, percentile, resident_mb, rounded};
use crate::ports::reserve_port;
use crate::world::until;

const CALLERS: usize = 16;
const RESTARTS: usize = 5;

pub(super) async fn measure(rig: &Rig, sheet: &Sheet, wallet: usize, reads: usize) -> Result<()> {
    let port = reserve_port()?;
    let endpoint = Backend::new(&format!("http://127.0.0.1:{port}"))?;
    let flags = format!("client serve --port {port} --channels 1 --budget {BUDGET}wei --peer {}", rig.entrance);
    let start = async || {
        let began = Instant::now();
        let client = Process::peer(&rig.testbed, "client", &rig.wallets[wallet], rig.folder.path(), &flags, None)?;
        until("the client answers", || async { Ok(read(&endpoint).await.ok()) }).await?;
        anyhow::Ok((client, began.elapsed()))
    };

    let (mut client, _) = start().await?;
    let mut memory = Vec::new();
    for _ in 0..4 {
        stream::iter(0..reads / 4).map(|_| read(&endpoint)).buffer_unordered(CALLERS).try_collect::<()>().await?;
        memory.push(rounded(resident_mb(client.pid)?));
    }
    sheet.figure("client_mb_by_quarter", memory.clone());
    sheet.at_most(format!("client memory after {reads} reads, MB"), memory[3], 60.0, "");
    sheet.at_most("its growth in the last quarter, %", rounded(100.0 * (memory[3] / memory[2] - 1.0)), 5.0, "");

    let mut restarts: Vec<Duration> = Vec::new();
    for _ in 0..RESTARTS {
        client.kill().await?;
        let (again, took) = start().await?;
        client = again;
        restarts.push(took);
    }
    sheet.at_most("slowest restart to a verified read, ms", millis(percentile(&restarts, 100)), 1_000.0, "");
    Ok(())
}

async fn read(endpoint: &Backend) -> Result<()> {
    let (account, balance) = next_account();
    let answer: U256 = endpoint.request("eth_getBalance", json!([account, "latest"])).await?;
    ensure!(answer == balance, "the balance of {account} is not {answer}");
    Ok(())
}
