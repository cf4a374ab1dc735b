//! A long chain whose nodes prove only its newest state. Two have pruned old bodies, and the third comes late.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_consensus::{Receipt, ReceiptEnvelope, TxEip1559, TxEnvelope};
use alloy_primitives::{Address, B256, Log, U64, U256};
use anyhow::{Result, ensure};
use parp_client::internals::ClientParts;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::history::GROUP_BLOCKS;
use parp_core::internals::key::seeded_key;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::internals::ring::{RECORD_SPACING, RING_BLOCKS};
use parp_core::units::GWEI;
use parp_node::internals::{NodeParts, operator};
use serde_json::{Value, json};

use super::Options;
use crate::local_chain::LocalChain;
use crate::measure::{Traffic, millis};
use crate::report::Recorder;
use crate::synthetic::{Body, Retention, Synthetic};
use crate::testbed::Testbed;
use crate::world::{SimClient, World, until};

const PROOF_WINDOW: u64 = 128;
const MAX_ROUND_TRIPS: u64 = 5;
const MAX_BYTES: u64 = 100_000;
/// So many lie after the root at least, which makes for hops from one record to another.
const LEAST_AFTER_ROOT: u64 = 18_000;
const LATECOMER: usize = 2;

struct Stage {
    world: World,
    chain: Synthetic,
    /// The blocks that have a transaction, each with its hash.
    marked: BTreeMap<u64, (B256, Arc<Body>)>,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let blocks = options.blocks.unwrap_or(200_000).max(LEAST_AFTER_ROOT + 2_000);
    let root_at = blocks - LEAST_AFTER_ROOT.max(blocks / 4);
    let anvil = LocalChain::anvil().await?;
    let mut testbed = Testbed::deploy(anvil.url(), 3, options.seed).await?;
    let deployment = testbed.network.deployment();
    let chain = Synthetic::start(anvil.url(), vec![deployment.deposits(), deployment.channels()], 0).await?;
    let numbers = [2, root_at / 2, root_at - 20, root_at + 5, root_at.midpoint(blocks), blocks - 8_000, blocks - 200];
    let marked = numbers.into_iter().map(|number| Ok((number, marked_block(number)?))).collect::<Result<_>>()?;
    let retention = |oldest_body| Retention { proof_window: Some(PROOF_WINDOW), oldest_body };
    let pruned = chain.view(retention(root_at)).await?;
    let whole = chain.view(retention(0)).await?;

    grow(&chain, &marked, root_at);
    testbed.network.chain.history = Some(operator::history_root(&whole.backend()?, &testbed.network).await?);
    recorder.event(format_args!("the network file has a root over {root_at} blocks"));
    let mut stage = Stage { world: World::new(&recorder, anvil, testbed)?, chain, marked };
    for (node, view) in stage.world.nodes.iter_mut().zip([&pruned, &pruned, &whole]) {
        node.config.backend = view.backend()?;
    }
    // So it is asked last, and only for what the others lack.
    stage.world.nodes[LATECOMER].config.prices = Prices::at_level(2 * GWEI as u64);
    stage.world.nodes[0].start().await?;
    stage.world.restart(1).await?;
    stage.grow_with_records(blocks).await?;

    // It can read no old state, and no chain from the start, so it has all from the others.
    whole.withhold_genesis(true);
    stage.until_group_roots(0, root_at).await?;
    stage.world.restart(LATECOMER).await?;
    stage.until_record(LATECOMER, blocks / RECORD_SPACING * RECORD_SPACING - RECORD_SPACING).await?;
    stage.until_group_roots(LATECOMER, root_at).await?;
    whole.withhold_genesis(false);
    recorder.event("a new node has taken the records and the roots from the others");

    let mut client = stage.world.bonded_client(|config| config.channels = 3).await?;
    let mut faults = Vec::new();
    for number in numbers.into_iter().chain([0, blocks - 100]) {
        for method in ["eth_getBlockByNumber", "eth_getTransactionByHash", "eth_getTransactionReceipt"] {
            // A node that has yet to store its hashes is slow, and then a second one is asked for the same.
            if stage.read_afresh(&mut client, method, number).await?.is_some() {
                faults.extend(stage.read_afresh(&mut client, method, number).await?);
            }
        }
    }
    recorder.check_none("each comes in 5 round trips and 100 KB", &faults, format_args!("{blocks} blocks"));

    stage.resume(&mut client, root_at + 9).await?;
    stage.bridge(&mut client).await
}

fn grow(chain: &Synthetic, marked: &BTreeMap<u64, (B256, Arc<Body>)>, last: u64) {
    tokio::task::block_in_place(|| chain.grow_to(last, |number| marked.get(&number).map(|(_, body)| body.clone())));
}

/// Ten transactions with a log each, and the hash of the last.
fn marked_block(number: u64) -> Result<(B256, Arc<Body>)> {
    let included = Vec::from_iter((0..10).map(|index| {
        let fields = TxEip1559 { nonce: 10 * number + index, gas_limit: 50_000, ..TxEip1559::default() };
        let logs = vec![Log::new_unchecked(Address::ZERO, vec![U256::from(number).into()], Default::default())];
        let receipt = Receipt { status: true.into(), cumulative_gas_used: 30_000 * (index + 1), logs };
        (TxEnvelope::from(seeded_key(b"sender").sign_transaction(fields)), ReceiptEnvelope::Eip1559(receipt.into()))
    }));
    Ok((*included[9].0.tx_hash(), Body::new(included)?.into()))
}

impl Stage {
    /// Stays at each block that is to be recorded until both nodes have done so.
    async fn grow_with_records(&self, last: u64) -> Result<()> {
        let first = (self.chain.head() + 1).next_multiple_of(RECORD_SPACING);
        for number in (first..=last).step_by(RECORD_SPACING as usize) {
            grow(&self.chain, &self.marked, number);
            tokio::try_join!(self.until_record(0, number), self.until_record(1, number))?;
        }
        grow(&self.chain, &self.marked, last);
        Ok(())
    }

    /// Asks as another node would.
    async fn ask(&self, node: usize, request: FreeRequest) -> Result<Option<FreeReply>> {
        let [asked, asker] = [node, usize::from(node == 0)].map(|index| self.world.nodes[index].get());
        Ok(asker?.net().ask(asked?.net().peer(), &request).await.ok())
    }

    async fn until_record(&self, node: usize, number: u64) -> Result<()> {
        let recorded = || async { Ok(self.world.nodes[node].get()?.has_ring_record(number).then_some(())) };
        until("a node has recorded a ring", recorded).await
    }

    async fn until_group_roots(&self, node: usize, blocks: u64) -> Result<()> {
        let known = || async {
            let reply = self.ask(node, FreeRequest::GroupRoots(blocks / GROUP_BLOCKS - 2)).await?;
            Ok(matches!(reply, Some(FreeReply::GroupRoots(roots)) if !roots.is_empty()).then_some(()))
        };
        until("a node has the roots of the groups", known).await
    }

    /// Starts the client again, so that it has nothing in memory.
    async fn restart(&self, client: &mut SimClient) -> Result<()> {
        client.stop().await?;
        self.start(client).await
    }

    async fn start(&self, client: &mut SimClient) -> Result<()> {
        client.start().await?;
        client.until_bonded().await?;
        client.until_block(self.chain.head()).await?;
        let net = client.get()?.net();
        let is_known = |node: &crate::world::SimNode| net.directory().advert(node.address()).is_some();
        crate::world::until_true("the client knows the nodes", || self.world.nodes.iter().all(is_known)).await
    }

    /// Reads with no landmark and no cache, and returns what is wrong with the cost, if anything.
    async fn read_afresh(&self, client: &mut SimClient, method: &str, number: u64) -> Result<Option<String>> {
        let params = match (method, self.marked.get(&number)) {
            ("eth_getBlockByNumber", _) => json!([U64::from(number), true]),
            (_, Some((hash, _))) => json!([hash]),
            (_, None) => return Ok(None),
        };
        client.stop().await?;
        rusqlite::Connection::open(client.config.data_dir.join("client.sqlite"))?
            .execute("DELETE FROM landmarks", [])?;
        self.start(client).await?;
        let (round_trips, bytes) = self.read(client, method, number, params).await?;
        let is_within = round_trips <= MAX_ROUND_TRIPS && bytes <= MAX_BYTES;
        Ok((!is_within).then(|| format!("{method} at {number}: {round_trips} round trips, {bytes} bytes")))
    }

    /// Checks the answer, and returns the round trips and the bytes that it took.
    async fn read(&self, client: &SimClient, method: &str, number: u64, params: Value) -> Result<(u64, u64)> {
        let so_far = || {
            let for_headers: u64 = self.world.nodes.iter().map(|node| node.conduct.header_requests()).sum();
            anyhow::Ok((client.status()?.verdicts.valid + for_headers, Traffic::of(client.get()?.net()).reply_bytes))
        };
        let before = so_far()?;
        let began = std::time::Instant::now();
        let answer = client.call(method, params).await?;
        let after = so_far()?;
        let hash = if answer["blockHash"].is_null() { &answer["hash"] } else { &answer["blockHash"] };
        ensure!(*hash == json!(self.chain.header(number)?.hash()), "{method} at {number} gives {answer}");
        let is_whole = method != "eth_getTransactionReceipt" || answer["logs"][0]["logIndex"] == "0x9";
        ensure!(is_whole, "the receipt at {number} is {answer}");
        let cost = (after.0 - before.0, after.1 - before.1);
        self.world.recorder.row([
            ("method", json!(method)),
            ("blocks_back", json!(self.chain.head() - number)),
            ("round_trips", json!(cost.0)),
            ("bytes", json!(cost.1)),
            ("ms", json!(millis(began.elapsed()))),
        ]);
        Ok(cost)
    }

    async fn read_block(&self, client: &SimClient, number: u64) -> Result<(u64, u64)> {
        self.read(client, "eth_getBlockByNumber", number, json!([U64::from(number), false])).await
    }

    /// What one run has proven shortens the way for the next.
    async fn resume(&self, client: &mut SimClient, number: u64) -> Result<()> {
        self.read_block(client, number).await?;
        self.restart(client).await?;
        let (_, bytes) = self.read_block(client, number + 1).await?;
        self.world.recorder.check(
            "a restart goes on from stored blocks",
            bytes < 14_000,
            format_args!("{bytes} bytes"),
        );
        Ok(())
    }

    /// The chain runs on while no node records, for longer than a ring reaches.
    async fn bridge(&self, client: &mut SimClient) -> Result<()> {
        let last = self.chain.head();
        grow(&self.chain, &self.marked, last + RING_BLOCKS + 300);
        self.restart(client).await?;
        // The gap has up to 1,300 headers, and all the way would be 8,300.
        let (_, bytes) = self.read_block(client, last - 8_000).await?;
        self.world.recorder.check(
            "headers bridge a gap in the records",
            bytes < 2_000_000,
            format_args!("{bytes} bytes"),
        );
        Ok(())
    }
}
