//! The largest blocks that a real geth makes, read through a node and a client that are processes of their own.

use std::time::{Duration, Instant};

use alloy_consensus::{TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Bytes, TxKind, U64, hex};
use anyhow::{Context, Result, ensure};
use parp_core::key::Key;
use parp_core::units::{ETHER, GWEI};
use parp_net::Multiaddr;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Options;
use crate::devnet::Process;
use crate::geth::{self, Era, Geth};
use crate::measure::{millis, peak_mb, rounded};
use crate::ports::reserve_port;
use crate::report::Recorder;
use crate::testbed::Testbed;
use crate::world::{difference, until};

const TRANSACTIONS: u64 = 100;
const GAS_EACH: u64 = 599_000;
/// Zeros cost 10 gas each, beside the transaction's 21,000.
const CALLDATA_BYTES: usize = 57_800;
/// Emits empty logs while more than 1,000 gas is left.
const LOGGER: [u8; 13] = hex!("5b 5f5fa0 6103e8 5a 11 5f 57 00 00");
const MAX_OTHER_READ: Duration = Duration::from_millis(100);
const MAX_NODE_MB: f64 = 300.0;
const MAX_CLIENT_MB: f64 = 150.0;

struct Stage {
    recorder: Recorder,
    geth: Geth,
    testbed: Testbed,
    reader: Backend,
    bystander: Backend,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let program = geth::program().context("this scenario needs geth: run scripts/geth")?;
    // By default it stops filling a block after 2 s.
    let geth = Geth::start_with(&program, Era::Osaka, "--miner.recommit 60s").await?;
    let testbed = Testbed::deploy(geth.url(), 1, options.seed).await?;
    let folder = tempfile::Builder::new().prefix("parp-full-").tempdir()?;
    let sender = testbed.wallet(2, 100 * ETHER).await?;
    let init = [&hex!("600d 80 6009 5f 39 5f f3")[..], &LOGGER].concat();
    let logger = testbed.funder.send(None, 0, init.into()).await?.contract.context("nothing was deployed")?;
    let (node, entrance) = Process::node(&testbed, 0, folder.path(), geth.url(), "").await?;
    let (client, reader) = start_client(&testbed, 0, folder.path(), &entrance).await?;
    let (_other, bystander) = start_client(&testbed, 1, folder.path(), &entrance).await?;
    let stage = Stage { recorder: recorder.clone(), geth, testbed, reader, bystander };

    let calldata = stage.fill(&sender, 0, Address::repeat_byte(9), vec![0; CALLDATA_BYTES].into()).await?;
    stage.read_receipts("calldata", &calldata).await?;
    let logs = stage.fill(&sender, TRANSACTIONS, logger, Bytes::new()).await?;
    stage.read_receipts("logs", &logs).await?;
    stage.read_whole_block().await?;

    for (name, process, limit) in [("node", &node, MAX_NODE_MB), ("client", &client, MAX_CLIENT_MB)] {
        let peak = peak_mb(process.pid)?;
        recorder.check(format!("the {name} stays under {limit} MB"), peak < limit, format_args!("{peak:.0} MB"));
    }
    Ok(())
}

async fn start_client(
    testbed: &Testbed,
    index: usize,
    folder: &std::path::Path,
    entrance: &Multiaddr,
) -> Result<(Process, Backend)> {
    let wallet = testbed.wallet(index, ETHER).await?;
    let port = reserve_port()?;
    let command = format!("client serve --peer {entrance} --port {port} --channels 1");
    let process = Process::peer(testbed, &format!("client-{index}"), &wallet, folder, &command, None)?;
    let endpoint = Backend::new(&format!("http://127.0.0.1:{port}"))?;
    until("a client serves", || async { Ok(endpoint.balance(Address::ZERO).await.ok()) }).await?;
    Ok((process, endpoint))
}

impl Stage {
    /// Mines one block of such transactions, and waits until the clients have it.
    async fn fill(&self, sender: &Key, first_nonce: u64, to: Address, input: Bytes) -> Result<Vec<B256>> {
        let chain = &self.testbed.backend;
        self.geth.hold_blocks(true).await;
        let mut hashes = Vec::new();
        for nonce in first_nonce..first_nonce + TRANSACTIONS {
            let fields = TxEip1559 {
                chain_id: self.testbed.network.chain.id,
                nonce,
                gas_limit: GAS_EACH,
                max_fee_per_gas: 20 * GWEI,
                max_priority_fee_per_gas: GWEI,
                to: TxKind::Call(to),
                input: input.clone(),
                ..TxEip1559::default()
            };
            let raw = Bytes::from(TxEnvelope::from(sender.sign_transaction(fields)).encoded_2718());
            hashes.push(chain.request("eth_sendRawTransaction", json!([raw])).await?);
        }
        let are_pooled = || async {
            let status: Value = chain.request("txpool_status", json!([])).await?;
            Ok((status["pending"] == json!(U64::from(TRANSACTIONS))).then_some(()))
        };
        until("the pool has them all", are_pooled).await?;
        let is_filled = || async {
            self.geth.warp(0).await?;
            Ok(Some(chain.head().await?).filter(|head| head.gas_used > 0))
        };
        let head = until("geth has mined them", is_filled).await?;
        ensure!(head.gas_used > 59_000_000, "the block has used only {} gas", head.gas_used);
        for client in [&self.reader, &self.bystander] {
            let has_it = || async {
                Ok((client.request::<U64>("eth_blockNumber", json!([])).await? == U64::from(head.number)).then_some(()))
            };
            until("a client has the block", has_it).await?;
        }
        Ok(hashes)
    }

    async fn read_receipts(&self, kind: &str, hashes: &[B256]) -> Result<()> {
        let (truths, own_time) = receipts(&self.testbed.backend, hashes).await?;
        let mut slowest = Duration::ZERO;
        let (answers, time) = tokio::select! {
            read = receipts(&self.reader, hashes) => read?,
            failure = self.read_beside(&mut slowest) => return failure,
        };
        for (answer, truth) in answers.iter().zip(&truths).step_by(11) {
            let fault = difference(&serde_json::from_str(answer.get())?, &serde_json::from_str(truth.get())?);
            ensure!(fault.is_none(), "a receipt differs from geth's: {fault:?}");
        }
        let ratio = rounded(time.div_duration_f64(own_time));
        let detail = format_args!("{} ms, and geth {} ms: {ratio} times", millis(time), millis(own_time));
        self.recorder.check(format!("100 receipts of a block of {kind} come in time"), ratio <= 2.0, detail);
        let detail = format_args!("{} ms at most", millis(slowest));
        self.recorder.check(format!("reads beside a block of {kind} come in time"), slowest < MAX_OTHER_READ, detail);
        Ok(())
    }

    /// Another client reads new balances, until one fails.
    async fn read_beside(&self, slowest: &mut Duration) -> Result<()> {
        let mut pace = tokio::time::interval(Duration::from_millis(20));
        loop {
            pace.tick().await;
            let began = Instant::now();
            self.bystander.balance(Address::new(rand::random())).await?;
            *slowest = began.elapsed().max(*slowest);
        }
    }

    async fn read_whole_block(&self) -> Result<()> {
        let paid = async || {
            anyhow::Ok(self.reader.request::<Value>("parp_status", json!([])).await?["verdicts"]["valid"].take())
        };
        self.reader.request::<Value>("eth_gasPrice", json!([])).await?;
        let before = paid().await?;
        self.reader.request::<Value>("eth_gasPrice", json!([])).await?;
        self.recorder.check("eth_gasPrice buys no block twice", paid().await? == before, "");

        let receipts: Box<RawValue> = self.reader.request("eth_getBlockReceipts", json!(["latest"])).await?;
        let megabytes = receipts.get().len() / 1_000_000;
        self.recorder.check("all the receipts are given at once", megabytes >= 40, format_args!("{megabytes} MB"));
        drop(receipts);
        let logs: Box<RawValue> = self.reader.request("eth_getLogs", json!([{}])).await?;
        let megabytes = logs.get().len() / 1_000_000;
        self.recorder.check("all the logs are given at once", megabytes >= 40, format_args!("{megabytes} MB"));
        Ok(())
    }
}

/// One after another, and how long that took.
async fn receipts(from: &Backend, hashes: &[B256]) -> Result<(Vec<Box<RawValue>>, Duration)> {
    let began = Instant::now();
    let mut receipts = Vec::new();
    for hash in hashes {
        receipts.push(from.request("eth_getTransactionReceipt", json!([hash])).await?);
    }
    Ok((receipts, began.elapsed()))
}
