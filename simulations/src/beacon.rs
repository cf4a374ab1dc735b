//! A beacon node for a development chain: a made-up sync committee signs its heads with real BLS, behind the standard
//! Beacon API.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use alloy_primitives::{B256, keccak256};
use anyhow::{Context, Result};
use hyper::server::conn::http1;
use hyper::{Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use parp_core::internals::beacon::synthetic::{Block, Chain};
use parp_core::internals::beacon::{Activation, COMMITTEE_SIZE, Checkpoint, Fork, Spec, Update, api};
use parp_net::runtime::now_secs;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

const SLOT_SECS: NonZeroU16 = NonZeroU16::new(1).unwrap();
const SLOTS_PER_EPOCH: NonZeroU16 = NonZeroU16::new(2).unwrap();
const EPOCHS_PER_PERIOD: NonZeroU16 = NonZeroU16::new(4).unwrap();
/// Each fork lasts this many epochs, so that some begin inside a period.
const EPOCHS_PER_FORK: u64 = 6;
/// The slots that have passed at the start. They hold two forks and two changes of committee.
const HISTORY: u64 = 20;
/// The fewest signers that make two thirds.
const QUORUM: usize = (2 * COMMITTEE_SIZE).div_ceil(3);
const GLANCE: Duration = Duration::from_millis(50);

/// How a false head is made to look signed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Forgery {
    /// A whole committee of the forger's own keys signs it.
    OwnCommittee,
    /// Members of the true committee sign it, one short of two thirds.
    Minority,
    /// It is put in place of the execution block under a true signature.
    SwappedBlock,
}

impl Forgery {
    /// Every kind.
    pub const ALL: [Self; 3] = [Self::OwnCommittee, Self::Minority, Self::SwappedBlock];
}

/// What a [`MockBeacon`] has scheduled after Fulu, which begins with epoch 18. The present epoch at its start is 10.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    /// The first epoch of Gloas.
    pub gloas: Option<u64>,
    /// The first epoch of Heze, which this release does not know. No update comes from then on.
    pub heze: Option<u64>,
    /// From which epoch a block may have how many blobs.
    pub blob_limits: Vec<(u64, u16)>,
}

/// A way in which real beacon nodes have failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BeaconFault {
    /// It has no bootstrap for this slot or a later one.
    NoBootstrapsFrom(u64),
    /// It has none of the updates that hand over to the next committee.
    NoCommittees,
    /// It has neither of those.
    NoHistory,
    /// It runs without its light client server.
    NoLightClient,
    /// It goes on answering with the update of this slot.
    StuckAt(u64),
    /// It gives all its updates, whichever were asked for.
    AllUpdates,
}

/// A beacon node on a loopback port. It runs until it is dropped.
pub struct MockBeacon {
    /// Its Beacon API.
    pub url: String,
    /// Its chain, which goes from Capella to Fulu in its first 36 seconds.
    pub spec: Spec,
    state: Arc<Mutex<State>>,
    _tasks: JoinSet<()>,
}

/// A second beacon node of the same chain, with less of its history.
pub struct YoungBeacon {
    /// Its Beacon API.
    pub url: String,
    since: Arc<AtomicU64>,
    _task: JoinSet<()>,
}

impl YoungBeacon {
    /// It has no data from before this slot, and answers nothing until the chain has reached it.
    pub fn sync_from(&self, slot: u64) {
        self.since.store(slot, Ordering::Relaxed);
    }
}

struct State {
    spec: Spec,
    chain_id: u64,
    chain: Chain,
    impostors: Chain,
    /// One for each slot from 0.
    blocks: Vec<Block>,
    /// Each period's newest.
    updates: BTreeMap<u64, api::Update>,
    plan: Plan,
    fault: Option<BeaconFault>,
}

impl MockBeacon {
    /// Starts to sign the heads of `backend`.
    pub async fn start(backend: Backend, seed: u64) -> Result<Self> {
        Self::start_with(backend, seed, Plan::default()).await
    }

    /// Like [`Self::start`], with later forks.
    pub async fn start_with(backend: Backend, seed: u64, plan: Plan) -> Result<Self> {
        let activation = |(place, &fork): (u64, _)| {
            let epoch = if fork == Fork::Gloas { plan.gloas? } else { place * EPOCHS_PER_FORK };
            Some(Activation { fork, epoch, version: [place as u8 + 3, 0, 0, 0x55].into() })
        };
        let spec = Spec {
            genesis_time: now_secs() - HISTORY,
            genesis_validators_root: keccak256(seed.to_be_bytes()),
            slot_secs: SLOT_SECS,
            slots_per_epoch: SLOTS_PER_EPOCH,
            epochs_per_period: EPOCHS_PER_PERIOD,
            forks: (0..).zip(Fork::ALL).filter_map(activation).collect(),
        };
        let mut state = State {
            spec: spec.clone(),
            chain_id: backend.chain_id().await?,
            chain: Chain::new(spec.clone(), seed),
            impostors: Chain::new(spec.clone(), !seed),
            blocks: Vec::new(),
            updates: BTreeMap::new(),
            plan,
            fault: None,
        };
        state.advance(backend.head().await?.hash())?;

        let state = Arc::new(Mutex::new(state));
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", listener.local_addr()?);
        let mut tasks = JoinSet::new();
        tasks.spawn(serve(listener, state.clone(), Arc::default()));
        tasks.spawn(sign(backend, state.clone()));
        Ok(Self { url, spec, state, _tasks: tasks })
    }

    /// Starts another beacon node, which is down until [`YoungBeacon::sync_from`].
    pub async fn young(&self) -> Result<YoungBeacon> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let since = Arc::new(AtomicU64::new(u64::MAX));
        let url = format!("http://{}", listener.local_addr()?);
        let mut task = JoinSet::new();
        task.spawn(serve(listener, self.state.clone(), since.clone()));
        Ok(YoungBeacon { url, since, _task: task })
    }

    /// Has it fail in this way from now on, or mends it.
    pub fn set(&self, fault: Option<BeaconFault>) {
        self.state.lock().fault = fault;
    }

    /// The slot of the newest finalized block.
    pub fn finalized_slot(&self) -> u64 {
        let state = self.state.lock();
        state.finalized_at(state.blocks.len() - 1) as u64
    }

    /// The first finalized block after the genesis.
    pub fn first_checkpoint(&self) -> Checkpoint {
        self.state.lock().blocks[usize::from(SLOTS_PER_EPOCH.get())].checkpoint()
    }

    /// Whether this execution block is in a finalized beacon block.
    pub fn has_finalized(&self, hash: B256) -> bool {
        let state = self.state.lock();
        state.blocks[..=state.finalized_at(state.blocks.len() - 1)]
            .iter()
            .any(|block| block.header.execution.block_hash() == hash)
    }

    /// An update that names `hash` as the head, for a later slot than any true one has.
    pub fn forge(&self, how: Forgery, hash: B256) -> Result<Update> {
        let state = &mut *self.state.lock();
        let (chain, signed, signers) = match how {
            Forgery::OwnCommittee => (&mut state.impostors, hash, COMMITTEE_SIZE),
            Forgery::Minority => (&mut state.chain, hash, QUORUM - 1),
            Forgery::SwappedBlock => (&mut state.chain, B256::ZERO, COMMITTEE_SIZE),
        };
        let block = chain.propose(state.blocks.len() as u64 + 1, signed, None)?;
        let mut update = chain.sign(&block, signers)?.reduce(&self.spec)?;
        (update.attested.hash, update.next_committee) = (hash, None);
        Ok(update)
    }
}

impl State {
    /// Gives each slot that has ended a block. By turns all members sign, and the fewest that count.
    fn advance(&mut self, head: B256) -> Result<()> {
        let end = self.plan.heze.map_or(u64::MAX, |epoch| self.spec.first_slot_of(epoch) - 1);
        for slot in self.blocks.len() as u64..self.spec.slot_at(now_secs()).min(end) {
            let block = self.chain.propose(slot, head, self.blocks.get(self.finalized_at(slot as usize)))?;
            let update = self.chain.sign(&block, if slot % 2 == 0 { COMMITTEE_SIZE } else { QUORUM })?;
            self.updates.insert(self.spec.period_of(slot), update);
            self.blocks.push(block);
        }
        Ok(())
    }

    /// The slot that is final at `slot`: the first of the epoch two before.
    fn finalized_at(&self, slot: usize) -> usize {
        let epoch = usize::from(SLOTS_PER_EPOCH.get());
        (slot / epoch).saturating_sub(2) * epoch
    }

    fn answer(&mut self, uri: &Uri, since: u64) -> Option<Value> {
        self.blocks.get(since as usize)?;
        let newest = match self.fault {
            Some(BeaconFault::NoLightClient) if uri.path().contains("light_client") => return None,
            Some(BeaconFault::StuckAt(slot)) => {
                self.chain.sign(self.blocks.get(slot as usize)?, COMMITTEE_SIZE).ok()?
            }
            _ => self.updates.values().next_back()?.clone(),
        };
        let finality = api::Update { next_sync_committee: None, next_sync_committee_branch: Vec::new(), ..newest };
        let data = match uri.path().strip_prefix("/eth/v1/")? {
            "config/spec" => self.parameters(),
            "beacon/genesis" => json!({
                "genesis_time": self.spec.genesis_time.to_string(),
                "genesis_validators_root": self.spec.genesis_validators_root,
            }),
            "beacon/states/head/finality_checkpoints" => {
                let finalized = finality.finalized_header?.beacon;
                let epoch = finalized.slot / u64::from(SLOTS_PER_EPOCH.get());
                json!({ "finalized": { "epoch": epoch.to_string(), "root": finalized.root() } })
            }
            "node/version" => json!({ "version": "Prysm/simulated" }),
            path if let Some(slot) = path.strip_prefix("beacon/headers/") => {
                json!({ "root": self.blocks.get(slot.parse::<usize>().ok()?)?.checkpoint().root })
            }
            "beacon/light_client/finality_update" => json!(finality),
            "beacon/light_client/optimistic_update" => {
                json!(api::Update { finalized_header: None, finality_branch: Vec::new(), ..finality })
            }
            "beacon/light_client/updates" if self.fault == Some(BeaconFault::AllUpdates) => {
                let all = (0..).map_while(|period| self.best_update(period));
                return Some(all.map(|update| json!({ "data": update })).collect());
            }
            "beacon/light_client/updates"
                if matches!(self.fault, Some(BeaconFault::NoCommittees | BeaconFault::NoHistory)) =>
            {
                return Some(json!([]));
            }
            "beacon/light_client/updates" => {
                let start = uri.query()?.split('&').find_map(|pair| pair.strip_prefix("start_period="))?;
                let period = start.parse().ok().filter(|period| *period >= self.spec.period_of(since))?;
                return Some(json!([{ "data": self.best_update(period)? }]));
            }
            path => {
                let root: B256 = path.strip_prefix("beacon/light_client/bootstrap/")?.parse().ok()?;
                let block = self.blocks[since as usize..].iter().find(|block| block.checkpoint().root == root)?;
                match self.fault {
                    Some(BeaconFault::NoBootstrapsFrom(slot)) if block.checkpoint().slot >= slot => return None,
                    Some(BeaconFault::NoHistory) => return None,
                    _ => json!(self.chain.bootstrap(block)),
                }
            }
        };
        Some(json!({ "data": data }))
    }

    /// The newest that the period's own committee has signed, which that of its last slot is not.
    fn best_update(&mut self, period: u64) -> Option<api::Update> {
        let newest = self.updates.get(&period)?;
        if self.spec.period_of(newest.signature_slot) == period {
            return Some(newest.clone());
        }
        self.chain.sign(&self.blocks[newest.attested_header.beacon.slot as usize - 1], COMMITTEE_SIZE).ok()
    }

    fn parameters(&self) -> Value {
        let blob_limit =
            |(epoch, max): &(u64, u16)| json!({ "EPOCH": epoch.to_string(), "MAX_BLOBS_PER_BLOCK": max.to_string() });
        let mut parameters = json!({
            "DEPOSIT_CHAIN_ID": self.chain_id.to_string(),
            "SECONDS_PER_SLOT": SLOT_SECS.to_string(),
            "SLOTS_PER_EPOCH": SLOTS_PER_EPOCH.to_string(),
            "EPOCHS_PER_SYNC_COMMITTEE_PERIOD": EPOCHS_PER_PERIOD.to_string(),
            "SYNC_COMMITTEE_SIZE": COMMITTEE_SIZE.to_string(),
            "GLOAS_FORK_EPOCH": u64::MAX.to_string(),
            "HEZE_FORK_EPOCH": self.plan.heze.unwrap_or(u64::MAX).to_string(),
            "HEZE_FORK_VERSION": "0x08000055",
            "BLOB_SCHEDULE": Vec::from_iter(self.plan.blob_limits.iter().map(blob_limit)),
        });
        for Activation { fork, epoch, version } in &self.spec.forks {
            let name = format!("{fork:?}").to_uppercase();
            parameters[format!("{name}_FORK_EPOCH")] = json!(epoch.to_string());
            parameters[format!("{name}_FORK_VERSION")] = json!(version);
        }
        parameters
    }
}

async fn sign(backend: Backend, state: Arc<Mutex<State>>) {
    loop {
        let head = backend.head().await.context("the chain gave no head");
        if let Err(error) = head.and_then(|head| state.lock().advance(head.hash())) {
            tracing::warn!(%error, "the committee has missed a slot");
        }
        tokio::time::sleep(GLANCE).await;
    }
}

async fn serve(listener: TcpListener, state: Arc<Mutex<State>>, since: Arc<AtomicU64>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        let state = state.clone();
        let since = since.clone();
        let service = hyper::service::service_fn(move |request: Request<_>| {
            let answer = state.lock().answer(request.uri(), since.load(Ordering::Relaxed));
            let mut response = Response::new(answer.as_ref().map(Value::to_string).unwrap_or_default());
            *response.status_mut() = if answer.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
            std::future::ready(Ok::<_, Infallible>(response))
        });
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        while connections.try_join_next().is_some() {}
    }
}
