//! A wide search for logs, over blocks with mainnet's density: what the index takes, and what a search costs.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_consensus::{Receipt, ReceiptEnvelope, TxEip1559, TxEnvelope};
use alloy_primitives::{Address, B256, Log, U64, keccak256};
use anyhow::{Context, Result, ensure};
use parp_client::internals::ClientParts;
use parp_client::{Client, Config};
use parp_core::internals::key::seeded_key;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::ring::RECORD_SPACING;
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI};
use parp_net::Multiaddr;
use parp_node::internals::operator;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::value::to_raw_value;
use serde_json::{Value, json};

use super::Sheet;
use super::rig::read;
use crate::anvil::Anvil;
use crate::devnet::Process;
use crate::measure::{Traffic, millis, rounded};
use crate::ports::reserve_port;
use crate::synthetic::state::ACCOUNTS;
use crate::synthetic::{Body, Retention, Synthetic};
use crate::testbed::Testbed;
use crate::world::until;

const MATCHES: u64 = 20;
const RECEIPTS: u64 = 200;
/// The emitter that is searched for.
const WANTED: Address = Address::repeat_byte(0x77);
/// A step of the index that takes longer has stalled.
const STALL: Duration = Duration::from_secs(60);

struct Stage<'a> {
    sheet: &'a Sheet,
    testbed: Testbed,
    folder: &'a Path,
    wallet: Key,
    blocks: u64,
}

pub(super) async fn measure(sheet: &Sheet) -> Result<()> {
    let blocks = sheet.count(100_000) as u64;
    // They repeat, since a list of its own for each block would be 13 GB.
    let lists = sheet.count(200) as u64;
    let anvil = Anvil::start(&[]).await?;
    let mut testbed = Testbed::deploy(anvil.url(), 2, 0).await?;
    let wallet = testbed.wallet(0, ETHER).await?;
    let deployment = testbed.network.deployment();
    let chain = Synthetic::start(anvil.url(), vec![deployment.deposits(), deployment.channels()], ACCOUNTS).await?;
    let archive = chain.view(Retention::default()).await?;
    let usual = chain.view(Retention { proof_window: Some(128), oldest_body: 0 }).await?;

    let transactions = Vec::from_iter((0..RECEIPTS).map(|nonce| {
        TxEnvelope::from(seeded_key(b"sender").sign_transaction(TxEip1559 { nonce, ..TxEip1559::default() }))
    }));
    let plain = (0..lists).map(|seed| body(&transactions, seed, false)).collect::<Result<Vec<_>>>()?;
    let matching = (0..MATCHES).map(|seed| body(&transactions, lists + seed, true)).collect::<Result<Vec<_>>>()?;
    let spacing = blocks / MATCHES;
    let body_of = |number: u64| match (number % spacing == spacing / 2, matching.get((number / spacing) as usize)) {
        (true, Some(found)) => found,
        _ => &plain[(number % lists) as usize],
    };
    for last in (RECORD_SPACING..blocks).step_by(RECORD_SPACING as usize).chain([blocks]) {
        tokio::task::block_in_place(|| chain.grow_to(last, |number| Some(body_of(number).0.clone())));
        // The file is a week old, so half of the matches are reached by its root and half by hops.
        if (blocks / 2..blocks / 2 + RECORD_SPACING).contains(&last) {
            testbed.network.chain.history = Some(operator::history_root(&archive.backend()?, &testbed.network).await?);
        }
    }
    let keys: usize = (2..=blocks).map(|number| body_of(number).1).sum();
    sheet.figure("logs: distinct keys in a block", keys as u64 / blocks);

    let folder = tempfile::Builder::new().prefix("parp-bench-").tempdir()?;
    let stage = Stage { sheet, testbed, folder: folder.path(), wallet, blocks };
    stage.build_index(archive.url()).await?;
    let index = |node: usize, ending| folder.path().join(format!("node-{node}.data/logs.{ending}"));
    // The second node would only build the same again.
    for ending in ["sqlite", "sqlite-wal"] {
        std::fs::copy(index(0, ending), index(1, ending))?;
    }
    let bytes = std::fs::metadata(index(0, "sqlite"))?.len();
    sheet.at_most("logs: the index, bytes for each distinct key", rounded(bytes as f64 / keys as f64), 3.0, "");
    stage.search(usual.url()).await
}

/// A block of 200 receipts with about 500 logs, and how many distinct keys it has.
fn body(transactions: &[TxEnvelope], seed: u64, has_match: bool) -> Result<(Arc<Body>, usize)> {
    let random = &mut StdRng::seed_from_u64(seed);
    let mut keys = HashSet::new();
    let mut log = |is_match| {
        let mut draw = |among: u32| keccak256(random.random_range(0..among).to_be_bytes());
        let address = if is_match { WANTED } else { Address::from_word(draw(200)) };
        let topics =
            vec![draw(60), Address::from_word(draw(1_500)).into_word(), Address::from_word(draw(1_500)).into_word()];
        keys.extend(std::iter::once(address.into_word()).chain(topics.iter().copied()).enumerate());
        Log::new_unchecked(address, topics, B256::left_padding_from(&draw(u32::MAX)[..10]).into())
    };
    let included = (1..).zip(transactions).map(|(count, transaction)| {
        let logs = (0..count % 6).map(|_| log(has_match && count == 97)).collect();
        let receipt = Receipt { status: true.into(), cumulative_gas_used: 100_000 * count, logs };
        (transaction.clone(), ReceiptEnvelope::Eip1559(receipt.into()))
    });
    let body = Body::new(included.collect())?;
    Ok((body.into(), keys.len()))
}

impl Stage<'_> {
    /// Returns the port of its status page too.
    async fn node(&self, index: usize, backend: &str, flags: &str) -> Result<(Process, Multiaddr, u16)> {
        let port = reserve_port()?;
        let flags = format!("--status-port {port} {flags}");
        let (process, address) = Process::node(&self.testbed, index, self.folder, backend, &flags).await?;
        Ok((process, address, port))
    }

    async fn client(&self, entrance: &Multiaddr, channels: usize) -> Result<Client> {
        let mut config = Config::new(self.testbed.network.clone(), self.wallet.clone());
        config.data_dir = self.folder.join("client");
        config.peers = vec![entrance.clone()];
        config.channels = channels;
        let client = Client::start(config).await?;
        let bonded = || {
            client.status().channels.iter().filter(|channel| channel.state == parp_client::ChannelState::Bonded).count()
        };
        let waited = until("the client has its channels", || async { Ok((bonded() == channels).then_some(())) }).await;
        waited.with_context(|| format!("the client is at {}", json!(client.status())))?;
        Ok(client)
    }

    /// Times paid reads while the first node builds its index, and afterwards. It ends with SIGKILL.
    async fn build_index(&self, backend: &str) -> Result<()> {
        let began = Instant::now();
        let (node, entrance, port) = self.node(0, backend, "").await?;
        let (other, ..) = self.node(1, backend, &format!("--peer {entrance} --log-window 0 --price 2gwei")).await?;
        let client = self.client(&entrance, 1).await?;
        // The first reads fill the node's caches, and by the next its other background work is done.
        self.reads_a_second(&client).await?;
        until_indexed(port, 0.9).await?;
        let beside = self.reads_a_second(&client).await?;
        until_indexed(port, 1.0).await?;
        self.sheet.figure("logs: seconds to build the index", began.elapsed().as_secs());
        let alone = self.reads_a_second(&client).await?;
        self.sheet.at_most(
            "logs: how much building slows paid reads, %",
            rounded(100.0 * (alone / beside - 1.0)),
            10.0,
            "",
        );
        client.stop().await?;
        tokio::try_join!(node.kill(), other.kill()).map(drop)
    }

    async fn reads_a_second(&self, client: &Client) -> Result<f64> {
        let count = self.sheet.count(10_000);
        let began = Instant::now();
        for _ in 0..count {
            read(client).await?;
        }
        Ok(count as f64 / began.elapsed().as_secs_f64())
    }

    async fn search(&self, backend: &str) -> Result<()> {
        let (_first, entrance, first_port) = self.node(0, backend, "").await?;
        let (_second, _, second_port) = self.node(1, backend, &format!("--peer {entrance}")).await?;
        tokio::try_join!(until_indexed(first_port, 1.0), until_indexed(second_port, 1.0))?;
        let mut costs = Vec::new();
        for blocks in [self.blocks / 10, self.blocks] {
            let client = self.client(&entrance, 2).await?;
            let filter = json!([{ "address": WANTED, "fromBlock": U64::from(self.blocks + 1 - blocks) }]);
            let so_far = || (client.status().spent_today, Traffic::of(client.net()).reply_bytes);
            let before = so_far();
            let began = Instant::now();
            let logs = client.request("eth_getLogs", Some(&to_raw_value(&filter)?)).await?;
            let time = began.elapsed();
            let logs = serde_json::from_str::<Vec<Value>>(logs.get())?.len() as u64;
            ensure!(logs == MATCHES * blocks / self.blocks, "{logs} logs were found in {blocks} blocks");
            costs.push((time, ((so_far().0 - before.0) / GWEI) as f64, (so_far().1 - before.1) as f64));
            client.stop().await?;
        }
        let [(_, tenths_reads, _), (time, reads, bytes)] = costs[..] else { unreachable!("there are two searches") };
        self.sheet.at_most("logs: a search, ms", millis(time), 3_000.0, "");
        self.sheet.at_most("logs: a search, MB", rounded(bytes / 1e6), 10.0, "");
        self.sheet.at_most("logs: a search, in reads", reads, 2_000.0, "");
        self.sheet.at_most("logs: a search, times the price of a tenth of it", rounded(reads / tenths_reads), 10.0, "");
        Ok(())
    }
}

/// Waits until the node with this status page has indexed that share of its window.
async fn until_indexed(port: u16, share: f64) -> Result<()> {
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    let mut last = (0.0, Instant::now());
    loop {
        let page = http.get(format!("http://127.0.0.1:{port}/status")).send().await?.bytes().await?;
        let index = serde_json::from_slice::<Value>(&page)?["log_index"].take();
        let (blocks, wanted) =
            index["blocks"].as_f64().zip(index["wanted"].as_f64()).context("the node has no index")?;
        if blocks >= share * wanted {
            return Ok(());
        }
        last = if blocks > last.0 { (blocks, Instant::now()) } else { last };
        ensure!(last.1.elapsed() < STALL, "the index has stalled at {blocks} blocks");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
