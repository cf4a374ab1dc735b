//! Strangers flood a node with free requests, junk gossip and bogus evidence, while a client pays it for reads.
//! The node is a process of its own, so that its memory can be measured.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, B256, U64};
use anyhow::Result;
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::channel::Parties;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Target};
use parp_core::internals::channel::derive_parties;
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::{Evidence, Exchange, Offence};
use parp_core::internals::free::{Draft, FreeRequest};
use parp_core::internals::key::seeded_key;
use parp_core::internals::limits::{MAX_HEADERS, MAX_TARGET_SLOTS};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::internals::refusal::Reason::Overloaded;
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_core::units::{ETHER, GWEI};
use parp_net::{AskError, Multiaddr, Net, Topic};
use parp_node::internals::{BackendReads, Prover};
use rand::Rng;
use rand::seq::IndexedRandom;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::Options;
use crate::devnet::Process;
use crate::measure::{millis, percentile, resident_mb, rounded};
use crate::report::Recorder;
use crate::world::{Role, SimClient, World, under_load, until_true};

/// Requests that each stranger keeps under way.
const STREAMS: usize = 4;
/// The strangers share the machine with their victim, and must leave it a part.
const BREATH: Duration = Duration::from_millis(25);
/// One stranger in this many also gossips junk, and comes back under a new name each time that it is banned.
const GOSSIPERS: usize = 4;
/// The node's memory is noted after each.
const BLOCKS: usize = WARM_UP_BLOCKS + 4;
/// Gossip keeps a record of each message for two minutes, so the node's caches fill for that long.
const WARM_UP_BLOCKS: usize = 11;
const FLAT_MB: f64 = 8.0;

/// What the strangers throw, and what became of it.
struct Arsenal {
    deployment: Deployment,
    victim: Multiaddr,
    head: Header,
    node: Address,
    /// Reports that name the victim as their witness, and would not slash.
    evidence: Vec<Bytes>,
    outcomes: Mutex<BTreeMap<&'static str, u64>>,
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let mut world = World::large(&recorder, options.nodes.unwrap_or(4).max(4), options).await?;
    let mut clients = world.new_clients(1).await?;
    let folder = tempfile::tempdir()?;
    world.mine_on_a_timer().await?;
    // It is the cheapest, so the client's one channel is with it.
    world.nodes[0].config.prices = Prices::at_level(GWEI as u64 / 2);
    let (process, victim) =
        Process::node(&world.testbed, 0, folder.path(), world.gateway()?, "--price 0.5gwei").await?;
    for node in &mut world.nodes[1..] {
        node.config.peers = vec![victim.clone()];
        node.start().await?;
    }
    (clients[0].config.peers, clients[0].config.channels) = (vec![victim.clone()], 1);
    world.admit(&mut clients, Duration::ZERO, &mut rand::rng()).await?;
    anyhow::ensure!(clients[0].busiest()?.node == world.nodes[0].address(), "the client chose another node");

    let arsenal = Arc::new(Arsenal::new(&world, victim).await?);
    let mut strangers = JoinSet::new();
    for index in 0..options.clients.unwrap_or(40).max(1) {
        strangers.spawn(arsenal.clone().flood(index));
    }
    until_true("the flood is being refused", || arsenal.count("refused as overloaded") > 0).await?;
    recorder.fault(format_args!("{} strangers flood the node", strangers.len()));

    let (latencies, failures) = (RefCell::new(Vec::new()), RefCell::new(Vec::new()));
    let read = async |client: &SimClient| {
        let began = Instant::now();
        match client.read_at_head().await {
            Ok(_) => latencies.borrow_mut().push(began.elapsed()),
            Err(error) => failures.borrow_mut().push(format!("{error:#}")),
        }
    };
    let watch_memory = async {
        let mut memory = Vec::new();
        for _ in 0..BLOCKS {
            world.next_block().await?;
            memory.push(rounded(resident_mb(process.pid)?));
        }
        anyhow::Ok(memory)
    };
    let memory = under_load(&clients, Duration::from_millis(100), read, watch_memory).await?;
    strangers.shutdown().await;

    let latencies = latencies.take();
    let mut failures = failures.take();
    failures.extend(latencies.is_empty().then(|| "no read ended".to_owned()));
    recorder.check_none("the paying client gets every answer", &failures, format_args!("{} reads", latencies.len()));
    let growth = rounded(memory[BLOCKS - 1] - memory[WARM_UP_BLOCKS - 1]);
    recorder.check(
        "the node's memory stays flat",
        growth < FLAT_MB,
        format_args!("{growth:+} MB once its caches were full"),
    );
    check_witnesses(&world, arsenal.count("evidence rejected")).await?;
    recorder.figure("node_mb_by_block", memory);
    recorder.figure("read_p50_ms", millis(percentile(&latencies, 50)));
    recorder.figure("read_p99_ms", millis(percentile(&latencies, 99)));
    for (outcome, count) in arsenal.outcomes.lock().iter() {
        recorder.figure(outcome.replace(' ', "_"), *count);
    }
    world.wind_down(&mut clients).await
}

async fn check_witnesses(world: &World, rejected: u64) -> Result<()> {
    let mut faults = Vec::from_iter((rejected == 0).then(|| "no evidence reached a witness".to_owned()));
    for node in world.nodes.iter().map(|node| node.address()) {
        let sent: U64 = world.testbed.backend.request("eth_getTransactionCount", json!([node, "pending"])).await?;
        faults.extend((!sent.is_zero()).then(|| format!("{node} sent {sent} transactions")));
    }
    world.recorder.check_none("no witness spends gas", &faults, format_args!("{rejected} reports rejected"));
    Ok(())
}

impl Arsenal {
    async fn new(world: &World, victim: Multiaddr) -> Result<Self> {
        let deployment = world.testbed.network.deployment();
        let head = world.testbed.backend.head().await?;
        let node = world.nodes[0].address();
        let accused = &world.nodes[1].config.key;
        let forger = seeded_key(b"forger");
        let (parties, session_key) = derive_parties(&deployment, &forger, accused.address(), 0);
        let calls = vec![Call::Account(node)];
        let claims = Prover::new(world.testbed.backend.clone()).claims(&head, &calls).await?;
        let request = Request::sign(&deployment, &session_key, parties.id(), GWEI, head.hash(), calls);
        let exchange = |signer, amount| {
            let response = Response::sign(&deployment, signer, &request, amount, head.hash(), claims.clone());
            Exchange { parties, header: head.clone(), request: request.clone(), response }
        };
        let (honest, forged) = (exchange(accused, GWEI), exchange(&forger, 2 * GWEI));
        let evidence = [
            Evidence::of_terms(&honest, Offence::Amount),
            Evidence::of_proof(&honest, Offence::Value, 0),
            Evidence::of_terms(&forged, Offence::Amount),
        ];
        let evidence = evidence.iter().map(|evidence| evidence.report(&deployment, &session_key, node)).collect();
        Ok(Self { deployment, victim, head, node, evidence, outcomes: Mutex::default() })
    }

    fn count(&self, outcome: &str) -> u64 {
        self.outcomes.lock().get(outcome).copied().unwrap_or_default()
    }

    fn note(&self, outcome: &'static str) {
        *self.outcomes.lock().entry(outcome).or_default() += 1;
    }

    async fn flood(self: Arc<Self>, index: usize) {
        loop {
            let _ = self.one_life(index).await;
            sleep(BREATH).await;
        }
    }

    /// Floods under a new name until the connection is lost.
    async fn one_life(&self, index: usize) -> Result<()> {
        let config =
            parp_net::Config { listen: Role::Stranger.listen(index), ..parp_net::Config::new(self.deployment.clone()) };
        let mut tasks = JoinSet::new();
        let (net, _inbox) = Net::start(config, &mut tasks).await?;
        let victim = net.dial(self.victim.clone()).await.map_err(anyhow::Error::msg)?;
        self.note("identities");
        let stream = async || {
            while net.presence().borrow().connected.contains_key(&victim) {
                let request = self.request();
                self.note(match (net.ask(victim, &request).await, request) {
                    (Ok(_), _) => "answered",
                    (Err(AskError::Refused(refusal)), _) if refusal.reason == Overloaded => "refused as overloaded",
                    (Err(AskError::Refused(_)), FreeRequest::Report(_)) => "evidence rejected",
                    (Err(AskError::Refused(_)), _) => "refused otherwise",
                    (Err(_), _) => "cut off",
                });
                if index % GOSSIPERS == GOSSIPERS - 1 {
                    net.publish([Topic::Adverts, Topic::Heads][usize::from(rand::random::<bool>())], junk(700)).await;
                    self.note("junk gossiped");
                }
                sleep(BREATH).await;
            }
        };
        futures::future::join_all((0..STREAMS).map(|_| stream())).await;
        Ok(())
    }

    fn request(&self) -> FreeRequest {
        let mut random = rand::rng();
        let contract = self.deployment.channels();
        let hash = B256::from(random.random::<[u8; 32]>());
        let address = Address::from(random.random::<[u8; 20]>());
        match random.random_range(0..10) {
            0 => FreeRequest::Hello,
            1 => FreeRequest::Headers(hash, 1),
            2 => FreeRequest::Headers(self.head.hash(), MAX_HEADERS),
            3 => FreeRequest::Proofs(self.head.hash(), vec![Target { account: address, slots: Vec::new() }]),
            4 => FreeRequest::Proofs(
                self.head.hash(),
                vec![Target { account: contract, slots: vec![hash; MAX_TARGET_SLOTS] }],
            ),
            5 => FreeRequest::Handshake(
                Parties { wallet: address, session_key: address, node: self.node, salt: 0 },
                ETHER / 100,
            ),
            6 => FreeRequest::Quote(Draft { from: address, to: contract, value: 0, input: junk(200) }),
            7 => FreeRequest::Relay(junk(20_000)),
            8 => FreeRequest::Report(junk(2_000)),
            _ => FreeRequest::Report(self.evidence.choose(&mut random).cloned().unwrap_or_default()),
        }
    }
}

fn junk(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    rand::fill(&mut bytes[..]);
    bytes.into()
}
