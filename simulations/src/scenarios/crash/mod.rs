//! Real processes get SIGKILL at random moments, and start again from their stores.
//!
//! Budgets are tiny, so on version 1 of the contracts channels open and close all the time, and on version 2 they are
//! topped up all the time. Now and then a liar joins to be reported. One node stays in this process as everybody's
//! first peer. It is too dear to get a channel.

mod ledger;
mod victim;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use anyhow::{Context, Result, ensure};
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use parp_client::{ChannelState, ChannelStatus, Status};
use parp_contracts::Version;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::prices::Prices;
use parp_core::units::GWEI;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::ledger::Ledger;
use self::victim::{Setting, Victim, status};
use super::Options;
use crate::liar::Lie;
use crate::report::Recorder;
use crate::testbed::STAKE;
use crate::world::{Observations, PATIENCE, SimClient, SimNode, World, difference, until, until_true};

const PRICE: u128 = GWEI;
const BUDGET: u128 = 15 * PRICE;
const CHANNELS: usize = 2;
const READ_PAUSE: Duration = Duration::from_millis(30);
/// A block comes each second.
const POLL_INTERVAL: Duration = Duration::from_millis(150);
/// A kill comes up to this long after its moment was seen, and a process stays down for up to this long.
const JITTER_MS: u64 = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Moment {
    Starting,
    Opening,
    Paying,
    ToppingUp,
    Closing,
    Reporting,
}

/// How many kills of a round come in each moment. After each round, service must resume.
fn round(version: Version) -> &'static [(Moment, usize)] {
    use Moment::{Closing, Opening, Paying, Reporting, Starting, ToppingUp};
    match version {
        Version::V1 => &[(Starting, 1), (Opening, 3), (Paying, 2), (Closing, 3), (Reporting, 1)],
        _ => &[(Starting, 1), (Paying, 3), (ToppingUp, 5), (Reporting, 1)],
    }
}

pub(super) async fn play(recorder: Recorder, options: Options) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("parp-crash-").tempdir()?;
    let played = async {
        for (version, kills) in [(Version::V1, options.kills / 2), (Version::V2, options.kills.div_ceil(2))] {
            let folder = folder.path().join(format!("version-{}", version as u8));
            std::fs::create_dir(&folder)?;
            play_in(&folder, version, &recorder, Options { kills, ..options }).await?;
        }
        Ok(())
    };
    let played = played.await;
    if played.is_err() || !recorder.report().ok {
        recorder.event(format_args!("the processes' logs are kept in {}", folder.keep().display()));
    }
    played
}

async fn play_in(folder: &Path, version: Version, recorder: &Recorder, options: Options) -> Result<()> {
    // With fewer, one node's death would stop the heads.
    let nodes = options.nodes.unwrap_or(3).max(CHANNELS);
    let wallets = options.clients.unwrap_or(2).max(1);
    let mut world = World::staked_in(version, recorder, 1 + nodes, options.seed).await?;
    world.nodes[0].config.prices = Prices::at_level(1_000 * PRICE as u64);
    world.nodes[0].config.poll_interval = POLL_INTERVAL;
    world.nodes[0].start().await?;
    world.testbed.write_network(&folder.join("network.toml"))?;

    let chain = format!("{:?}", world.testbed.backend);
    let setting = Setting { folder, peer: world.entrance()?, chain: &chain, budget: BUDGET };
    // A liar gets a channel only where one is missing, and on version 2 none ever ends.
    let channels = if version == Version::V1 { CHANNELS } else { nodes + 1 };
    let (mut victims, mut clients) = (Vec::new(), Vec::new());
    for index in 0..wallets {
        let mut client = world.new_client().await?;
        (client.config.channels, client.config.budget_wei) = (channels, BUDGET);
        victims.push(Victim::client(&setting, index, &client.config)?);
        clients.push(client);
    }
    for index in 1..=nodes {
        victims.push(Victim::node(&setting, index, &world.nodes[index].config)?);
    }
    // From here on transactions wait in the pool, where a crash can leave them.
    world.command("evm_setIntervalMining", json!([1])).await?;
    victims.iter_mut().try_for_each(Victim::start)?;

    let mut stage = Stage::new(world, victims, options.seed);
    stage.until_served().await?;
    stage.kill_often(options.kills).await?;
    stage.until_liars_are_slashed().await?;

    // Each store is opened a last time, in this process, to close what is left.
    stage.readers.shutdown().await;
    for client in &mut stage.victims[..wallets] {
        client.kill().await?;
    }
    let retire = async |client: &mut SimClient| {
        client.start().await?;
        client.retire().await
    };
    try_join_all(clients.iter_mut().map(&retire)).await?;
    stage.conclude().await
}

struct Stage {
    world: World,
    /// The clients, and then the nodes.
    victims: Vec<Victim>,
    clients: Vec<(Address, Backend)>,
    liars: Vec<Address>,
    ledger: Arc<Mutex<Ledger>>,
    readers: JoinSet<()>,
    rng: StdRng,
    /// For each moment, how many clients and how many nodes were killed in it.
    kills: BTreeMap<Moment, [usize; 2]>,
}

impl Stage {
    fn new(world: World, victims: Vec<Victim>, seed: u64) -> Self {
        let clients: Vec<_> =
            victims.iter().filter_map(|victim| Some((victim.address, victim.endpoint.clone()?))).collect();
        let ledger = Arc::<Mutex<Ledger>>::default();
        let mut readers = JoinSet::new();
        for (wallet, endpoint) in clients.clone() {
            readers.spawn(read(
                wallet,
                endpoint,
                world.testbed.backend.clone(),
                world.observations.clone(),
                ledger.clone(),
            ));
        }
        let liars = Vec::new();
        let kills = BTreeMap::new();
        let rng = StdRng::seed_from_u64(seed);
        Self { world, victims, clients, liars, ledger, readers, rng, kills }
    }

    async fn kill_often(&mut self, kills: usize) -> Result<()> {
        let mut last = 0;
        let mut slowest = Duration::ZERO;
        while self.done() < kills {
            let mut due: Vec<Moment> =
                round(self.version()).iter().flat_map(|(moment, count)| vec![*moment; *count]).collect();
            due.shuffle(&mut self.rng);
            due.truncate(kills - self.done());
            while !due.is_empty() {
                let struck = self.strike(&mut due, last).await;
                last = struck.with_context(|| format!("after {} kills, with {due:?} due", self.done()))?;
            }
            slowest = slowest.max(self.until_served().await.with_context(|| format!("after {} kills", self.done()))?);
            self.world.recorder.event(format_args!("{} kills, and every client is served again", self.done()));
        }
        self.figure("kills", self.done());
        self.figure("slowest_recovery_ms", slowest.as_millis() as u64);
        Ok(())
    }

    fn version(&self) -> Version {
        self.world.testbed.network.deployment().version()
    }

    fn figure(&self, name: &str, value: impl Into<Value>) {
        self.world.recorder.figure(format!("{name}_on_version_{}", self.version() as u8), value);
    }

    fn done(&self) -> usize {
        self.kills.values().flatten().sum()
    }

    /// Kills a client, or its node, in the first of the `due` moments that comes, and starts it again.
    /// Returns which victim it was.
    async fn strike(&mut self, due: &mut Vec<Moment>, last: usize) -> Result<usize> {
        let spare_client = self.rng.random_bool(0.5);
        let any_node = self.rng.random_range(self.clients.len()..self.victims.len());
        let [delay, downtime] = [(); 2].map(|()| Duration::from_millis(self.rng.random_range(0..JITTER_MS)));
        let (moment, index) = if due[0] == Moment::Starting {
            (Moment::Starting, last)
        } else {
            self.until_all_up().await?;
            let (moment, client, node) = self.until_one_of(due).await?;
            // For a report, any node may be the witness.
            let node = self.victims.iter().position(|victim| victim.address == node).unwrap_or(any_node);
            (moment, if spare_client { node } else { client })
        };
        sleep(delay).await;
        self.victims[index].kill().await?;
        self.kills.entry(moment).or_default()[usize::from(index >= self.clients.len())] += 1;
        due.remove(due.iter().position(|other| *other == moment).unwrap_or_default());
        sleep(downtime).await;
        self.victims[index].start()?;
        Ok(index)
    }

    /// Waits for a client that is in one of these moments. Returns the moment, the client, and the node that it is about.
    async fn until_one_of(&mut self, due: &[Moment]) -> Result<(Moment, usize, Address)> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if due.contains(&Moment::Reporting) && !self.has_liar().await? {
                self.add_liar().await?;
            }
            let statuses = join_all(self.clients.iter().map(|(_, endpoint)| status(endpoint))).await;
            // Clients take turns at being first, and a report, which is rare, goes before the rest.
            let turns = (0..statuses.len()).map(|turn| (turn + self.done()) % statuses.len());
            let find = |&moment: &Moment| {
                turns.clone().find_map(|client| Some((moment, client, node_in(moment, statuses[client].as_ref()?)?)))
            };
            if let Some(found) = due.iter().filter(|moment| **moment == Moment::Reporting).chain(due).find_map(find) {
                return Ok(found);
            }
            ensure!(Instant::now() < deadline, "none of those moments comes. The clients are at {}", json!(statuses));
            sleep(READ_PAUSE).await;
        }
    }

    async fn has_liar(&self) -> Result<bool> {
        let Some(liar) = self.liars.last() else { return Ok(false) };
        Ok(self.world.testbed.stake_of(*liar).await? > 0)
    }

    /// Replaces the last liar with another. It is the cheapest node, so it gets the next channel.
    async fn add_liar(&mut self) -> Result<()> {
        if let Some(slashed) = self.liars.last() {
            let index = self.world.index_of(*slashed)?;
            self.world.nodes[index].crash();
        }
        let configure = |liar: &mut SimNode| {
            (liar.config.prices, liar.config.min_budget_wei) = (Prices::at_level(PRICE as u64 / 2), BUDGET);
            liar.config.poll_interval = POLL_INTERVAL;
            liar.liar.tell(Lie::TEMPTING);
        };
        let index = self.world.add_node_with(STAKE, configure).await?;
        self.liars.push(self.world.nodes[index].address());
        Ok(())
    }

    async fn until_all_up(&mut self) -> Result<()> {
        for victim in &mut self.victims {
            victim.until_up().await?;
        }
        Ok(())
    }

    /// Waits until every client has given a new answer, and returns how long that took.
    async fn until_served(&mut self) -> Result<Duration> {
        let answers = |ledger: &Ledger, clients: &[(Address, _)]| -> Vec<u128> {
            clients.iter().map(|(wallet, _)| ledger.answers(*wallet)).collect()
        };
        let began = Instant::now();
        let before = answers(&self.ledger.lock(), &self.clients);
        self.until_all_up().await?;
        let served =
            || answers(&self.ledger.lock(), &self.clients).iter().zip(&before).all(|(now, before)| now > before);
        until_true("every client answers", served).await?;
        Ok(began.elapsed())
    }

    async fn until_liars_are_slashed(&self) -> Result<()> {
        for liar in &self.liars {
            until("a liar is slashed", || self.world.slash_of(*liar)).await?;
        }
        Ok(())
    }

    async fn conclude(mut self) -> Result<()> {
        self.victims[self.clients.len()..].iter_mut().try_for_each(Victim::ensure_alive)?;
        let recorder = &self.world.recorder;
        let channels = self.world.testbed.channels().await?;
        for (moment, [clients, nodes]) in &self.kills {
            let moment = format!("{moment:?}").to_lowercase();
            recorder.row([
                ("version", json!(self.version() as u8)),
                ("moment", json!(moment)),
                ("clients_killed", json!(clients)),
                ("nodes_killed", json!(nodes)),
            ]);
        }
        let (answers, unpaid, doubled) = {
            let ledger = self.ledger.lock();
            let answers: u128 = self.clients.iter().map(|(wallet, _)| ledger.answers(*wallet)).sum();
            (answers, ledger.unpaid(&channels, PRICE), ledger.doubled(&channels))
        };
        self.figure("channels", channels.len());
        self.figure("liars", self.liars.len());
        recorder.check_none("no answered request goes unpaid", &unpaid, format_args!("{answers} answers"));
        recorder.check_none("no channel is opened twice", &doubled, format_args!("{} channels", channels.len()));
        self.world.audit().await
    }
}

/// If a client is in this moment, the node that it is about.
fn node_in(moment: Moment, status: &Status) -> Option<Address> {
    let those = |state| status.channels.iter().filter(move |channel| channel.state == state);
    let is_low = |channel: &&ChannelStatus| channel.budget.saturating_sub(channel.spent) <= BUDGET / 5;
    let in_use = |channel: &&ChannelStatus| channel.spent > 0 && !is_low(channel);
    let channel = match moment {
        Moment::Starting => None,
        Moment::Opening => those(ChannelState::Handshaking).chain(those(ChannelState::Unbonded)).next(),
        Moment::Paying => those(ChannelState::Bonded).filter(in_use).max_by_key(|channel| channel.spent),
        Moment::ToppingUp => those(ChannelState::Bonded).filter(is_low).min_by_key(|channel| channel.spent),
        Moment::Closing => those(ChannelState::Unbonding).next(),
        Moment::Reporting => return status.evidence.iter().find(|case| !case.slashed).map(|case| case.node),
    };
    channel.map(|channel| channel.node)
}

/// Reads new accounts for ever. Reads may fail, since the client may be dead.
async fn read(
    wallet: Address,
    endpoint: Backend,
    chain: Backend,
    observations: Arc<Mutex<Observations>>,
    ledger: Arc<Mutex<Ledger>>,
) {
    loop {
        let params = json!([observations.lock().unread_account(), "latest"]);
        if let Ok(answer) = endpoint.request::<Value>("eth_getBalance", params.clone()).await {
            ledger.lock().note_answer(wallet);
            if let Ok(truth) = chain.request("eth_getBalance", params.clone()).await {
                observations.lock().note_answer(difference(&answer, &truth).map(|fault| format!("{params}{fault}")));
            }
        }
        if let Some(status) = status(&endpoint).await {
            observations.lock().note_spending(&status);
            ledger.lock().note_spending(&status);
        }
        sleep(READ_PAUSE).await;
    }
}
