//! A client whose every answer is compared with the chain's own.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256, U64};
use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use parp_client::{ChannelState, ChannelStatus, Client, Config, Error, Status};
use parp_host::StoreError;
use parp_net::Protocol;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::{Value, json};

use super::{Observations, PATIENCE, World, difference, until};
use crate::measure::millis;
use crate::report::{Read, Recorder};

const LONGEST_MINING: Duration = Duration::from_secs(3);

/// A light client that a scenario can start and crash.
pub struct SimClient {
    /// The settings for its next start.
    pub config: Config,
    chain: Backend,
    observations: Arc<Mutex<Observations>>,
    recorder: Recorder,
    last_read_at: Mutex<B256>,
    running: Option<Client>,
}

impl SimClient {
    pub(super) fn new(config: Config, world: &World) -> Self {
        let chain = world.testbed.backend.clone();
        let observations = world.observations.clone();
        Self {
            config,
            chain,
            observations,
            recorder: world.recorder.clone(),
            last_read_at: Mutex::default(),
            running: None,
        }
    }

    /// Its own IP address, which it has in a large world.
    pub fn ip(&self) -> Result<IpAddr> {
        match self.config.listen.first().and_then(|address| address.iter().next()) {
            Some(Protocol::Ip4(ip)) => Ok(ip.into()),
            _ => bail!("the client has no address of its own"),
        }
    }

    /// Its wallet's address.
    pub fn address(&self) -> Address {
        self.config.key.address()
    }

    /// Starts it from its store.
    pub async fn start(&mut self) -> Result<()> {
        let start = || async {
            match Client::start(self.config.clone()).await {
                // The tasks of a crashed run let go of the store as the runtime gets to them.
                Err(Error::Store(error)) if matches!(*error, StoreError::Locked(_)) => Ok(None),
                outcome => Ok(Some(outcome?)),
            }
        };
        self.running = Some(until("a client's store is free", start).await?);
        Ok(())
    }

    /// Stops it without warning.
    pub fn crash(&mut self) {
        let _ = self.status();
        self.running = None;
    }

    /// Stops it as its user would.
    pub async fn stop(&mut self) -> Result<()> {
        self.status()?;
        Ok(self.running.take().context("the client is not running")?.stop().await?)
    }

    /// The running client.
    pub fn get(&self) -> Result<&Client> {
        self.running.as_ref().context("the client is not running")
    }

    /// Its status. What it has spent is noted for the audit.
    pub fn status(&self) -> Result<Status> {
        let status = self.get()?.status();
        self.observations.lock().note_spending(&status);
        Ok(status)
    }

    /// Its bonded channels.
    pub fn bonded(&self) -> Result<Vec<ChannelStatus>> {
        Ok(self.status()?.channels.into_iter().filter(|channel| channel.state == ChannelState::Bonded).collect())
    }

    /// The bonded channel on which it has spent most.
    pub fn busiest(&self) -> Result<ChannelStatus> {
        self.bonded()?.into_iter().max_by_key(|channel| channel.spent).context("the client has no bonded channel")
    }

    /// Waits until its status passes `condition`.
    pub async fn until(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Result<()> {
        let waited = until(what, || async { Ok(condition(&self.status()?).then_some(())) }).await;
        waited.with_context(|| format!("the client is at {}", json!(self.status().ok())))
    }

    /// Waits until it has as many bonded channels as it wants.
    pub async fn until_bonded(&self) -> Result<()> {
        let bonded =
            |status: &Status| status.channels.iter().filter(|channel| channel.state == ChannelState::Bonded).count();
        self.until("a client's channels are bonded", |status| bonded(status) >= self.config.channels).await
    }

    /// Waits until its head is the chain's.
    pub async fn until_synced(&self) -> Result<()> {
        let synced = || async {
            let head = self.chain.head().await?.hash();
            Ok(self.status()?.head.filter(|own| own.hash == head).map(drop))
        };
        until("a client has the chain's head", synced).await
    }

    /// Waits until its head is block `number` or a later one.
    pub async fn until_block(&self, number: u64) -> Result<()> {
        let reached = || async {
            let head = self.get()?.request("eth_blockNumber", None).await.ok();
            let head = head.map(|head| serde_json::from_str::<U64>(head.get())).transpose()?;
            Ok(head.filter(|head| head.to::<u64>() >= number).map(drop))
        };
        let waited = until("a client follows the chain", reached).await;
        waited.with_context(|| format!("the client is at {}", json!(self.status().ok())))
    }

    /// Calls a method, and compares the answer with nothing.
    pub async fn call(&self, method: &str, params: Value) -> Result<Value> {
        let params = serde_json::value::to_raw_value(&params)?;
        let began = Instant::now();
        let answer = self.get()?.request(method, Some(&params)).await;
        let read =
            Read { ended_at_secs: self.recorder.seconds(), millis: millis(began.elapsed()), answered: answer.is_ok() };
        self.recorder.plot(|plots| plots.reads.push(read));
        Ok(serde_json::from_str(answer.with_context(|| format!("{method} failed"))?.get())?)
    }

    /// Calls a method whose answer cannot change meanwhile, and notes for the audit whether the chain gives
    /// the same. Returns whether it does.
    pub async fn read(&self, method: &'static str, params: Value) -> Result<bool> {
        let answer = self.call(method, params.clone()).await?;
        let compare = async || anyhow::Ok(difference(&answer, &self.chain.request(method, params.clone()).await?));
        let mut fault = compare().await?;
        if fault.is_some() {
            self.outlast_mining().await?;
            fault = compare().await?;
        }
        self.status()?;
        Ok(self.observations.lock().note_answer(fault.map(|difference| format!("{method} {params}: {difference}"))))
    }

    /// While anvil mines a block, it gives that block's state for the one before, even when asked by hash.
    /// This waits until a block that is being mined now has become the head.
    async fn outlast_mining(&self) -> Result<()> {
        let last = self.chain.head().await?;
        let mined = until("a block is mined", || async { Ok((self.chain.head().await? != last).then_some(())) });
        tokio::time::timeout(LONGEST_MINING, mined).await.unwrap_or(Ok(()))
    }

    /// Reads the balance of an account that nobody has read before, so that it is paid for.
    pub async fn read_something_new(&self) -> Result<bool> {
        let account = self.observations.lock().unread_account();
        self.read("eth_getBalance", json!([account, "latest"])).await
    }

    /// Pays for this many reads, one after another.
    pub async fn read_new_things(&self, count: u128) -> Result<()> {
        for _ in 0..count {
            self.read_something_new().await?;
        }
        Ok(())
    }

    /// Pays for a balance at its own head, which is its wallet's once for each head and else a new account's.
    pub async fn read_at_head(&self) -> Result<bool> {
        let head = self.status()?.head.context("the client has no head")?.hash;
        let is_new = std::mem::replace(&mut *self.last_read_at.lock(), head) != head;
        let account = if is_new { self.address() } else { self.observations.lock().unread_account() };
        self.read("eth_getBalance", json!([account, { "blockHash": head }])).await
    }

    /// Closes its channels, waits for the budgets, and stops.
    pub async fn retire(&mut self) -> Result<()> {
        self.status()?;
        let closed = tokio::time::timeout(2 * PATIENCE, self.get()?.close_channels()).await;
        closed.with_context(|| format!("a client could not close its channels: {}", json!(self.status().ok())))??;
        self.crash();
        Ok(())
    }
}
