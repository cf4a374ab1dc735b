//! A running node.

use std::sync::Arc;
use std::time::Instant;

use alloy_primitives::Address;
use parp_contracts::Version;
use parp_contracts::deposits::witnessShareCall;
use parp_core::channel::{Parties, State};
use parp_core::header::Header;
use parp_core::internals::network::{self, NetworkDetails};
use parp_core::registry::Entry;
use parp_host::{Database, StoreError};
use parp_net::{Inbox, Multiaddr, Net, RelayLimits, Trust, parse_peer, without_peer};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::backend::lanes;
use crate::beacon_relay::{self, BeaconRelay};
use crate::certificate::Served;
use crate::channels::Channels;
use crate::forks::{self, Forks};
use crate::heads::Heads;
use crate::history::{History, Keeper};
use crate::index::LogIndex;
use crate::indexer::Indexer;
use crate::outage::Recoveries;
use crate::prover::Prover;
use crate::readiness::Readiness;
use crate::reserve::GasReserve;
use crate::sender::Sender;
use crate::service::{self, Free, Paid, Terms, Witness};
use crate::software::Software;
use crate::status::Monitor;
use crate::status::health::Health;
use crate::watchtower::Watchtower;
use crate::{BeaconError, Config, Error, advertiser, preloader, proof_window, startup, store};

/// A running node. Dropping it stops it as a crash would, and loses nothing that it was paid.
pub struct Node {
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) watchtower: Arc<Watchtower>,
    pub(crate) history: Arc<History>,
    tasks: JoinSet<()>,
    /// Tasks that end only when the node cannot go on.
    vital: JoinSet<Error>,
}

/// Where a node stands.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Status {
    /// The serving key's address.
    pub address: Address,
    /// The backend's head.
    pub head: Header,
    /// The node in the proven registry, if it ever staked.
    pub entry: Option<Entry>,
    /// Whether it would take a paid request now.
    pub serving: bool,
    /// How many blocks behind its head it can prove state. Zero until that has been measured.
    pub proof_window: u64,
    /// How many peers are connected.
    pub peers: usize,
    /// Its channels, until their close is final.
    pub channels: Vec<ChannelStatus>,
}

/// One of a node's channels.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ChannelStatus {
    /// Who it is between.
    pub parties: Parties,
    /// What the chain last said of it.
    pub chain: State,
    /// The price of all that was served, in wei.
    pub served_wei: u128,
    /// Whether the node has stopped serving it for good.
    pub released: bool,
}

/// What the node is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Serving,
    /// To show its state. It meets no peer and sends nothing.
    Looking,
    /// To redeem or close. That needs no proof, so any backend will do when the operator's own is down.
    Collecting,
}

/// Runs `work` as a task of `set`, with its own handles on the named parts.
macro_rules! spawn {
    ($set:ident, [$($part:ident),*], $work:expr) => {{
        $(let $part = $part.clone();)*
        $set.spawn(async move { $work.await.into() });
    }};
}

impl Node {
    /// Checks the backend, opens the store and joins the swarm.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::open(config, Mode::Serving, |inbox, _| inbox).await
    }

    /// Builds the parts from the bottom up. `intercept` stands between the swarm and the node.
    pub(crate) async fn open(
        config: Config,
        mode: Mode,
        intercept: impl FnOnce(Inbox, &Net) -> Inbox,
    ) -> Result<Self, Error> {
        let config = Arc::new(config);
        let deployment = config.network.deployment();
        let backend = config.backend.lane(lanes::OWN);
        let blame = |cause| backend.blame(cause);
        startup::check_backend(&backend, &deployment).await?;
        let head = backend.head_in_any_fork().await.map_err(blame)?;
        let database = open_store(&config, mode)?;
        let channels = Arc::new(Channels::load(database.clone(), config.network.deployment().version()).await?);
        let (window_sender, proof_window) = watch::channel(match mode {
            Mode::Collecting => None,
            Mode::Serving | Mode::Looking => proof_window::measure(&backend, deployment.deposits(), None).await.ok(),
        });
        // A running node finds out by itself, and does not wait for a beacon node that is down.
        let scheduled = match mode {
            Mode::Looking => forks::scheduled(&config.network, &backend, None).await.ok(),
            Mode::Serving | Mode::Collecting => None,
        };
        let forks =
            Arc::new(Forks::new(config.clone(), scheduled.unwrap_or_else(|| config.network.chain.announced.clone())));

        let mut tasks = JoinSet::new();
        let trust = trust(&config, &database, !channels.select(|id, _| Some(id)).is_empty()).await?;
        let mut swarm = swarm_config(&config, mode, database.peers().await?);
        if mode == Mode::Serving
            && let Some(served) = Served::load(config.certificate.as_ref(), &config.listen)?
        {
            swarm.certificate = Some(served.certificate.clone());
            tasks.spawn(served.keep_renewing());
        }
        let (net, inbox) = Net::start_trusting(swarm, Some(trust), &mut tasks).await?;

        let history = Arc::new(History::load(database.clone()).await?);
        let index = open_index(&config, mode);
        let prover = Prover::new(backend.clone())
            .executing(config.network.chain.clone())
            .remembering(history.clone(), index.clone());
        let sender = Sender::exclusive(backend.lane(lanes::TRANSACTIONS), config.key.clone(), deployment.chain_id());
        let heads = Arc::new(Heads::load(config.clone(), net.clone(), prover.clone(), database.clone(), head).await?);
        let reserve = Arc::new(GasReserve::new(config.clone(), backend.clone(), heads.clone(), channels.clone()));
        let watchtower = Arc::new(Watchtower::new(
            config.clone(),
            backend.clone(),
            sender.clone(),
            heads.clone(),
            channels.clone(),
            reserve.clone(),
        ));
        let beacon = Arc::new(BeaconRelay::new(config.clone(), net.clone()));
        let readiness = Readiness {
            forks: forks.clone(),
            heads: heads.clone(),
            watchtower: watchtower.clone(),
            reserve: reserve.clone(),
        };
        let health = Health {
            config: config.clone(),
            net: net.clone(),
            heads: heads.clone(),
            readiness: readiness.clone(),
            beacon: beacon.clone(),
            proof_window: proof_window.clone(),
            software: Software::of_backend(&backend).await,
            running_since: (mode == Mode::Serving).then(Instant::now),
        };
        let monitor =
            Arc::new(Monitor { health, channels: channels.clone(), requests: Arc::default(), index: index.clone() });
        let mut vital = JoinSet::new();
        spawn!(vital, [channels], channels.write());

        if mode == Mode::Looking {
            // In a fork that this release does not know, only this says why there is no proof.
            backend.head().await.map_err(blame)?;
            heads.prove_registry().await.map_err(|error| blame(startup::cause_of(error)))?;
        }
        if mode != Mode::Serving {
            watchtower.look().await.map_err(blame)?;
            return Ok(Self { monitor, watchtower, history, tasks, vital });
        }

        // It only saves time, so a disk too full for it is no reason to stay down.
        let _ = database.grow_log().await;
        let share = backend.view(deployment.deposits(), witnessShareCall {}).await.map_err(blame)?;
        // So that the first request can be served. If either fails, its task says so and tries again.
        let _ = tokio::join!(heads.prove_registry(), watchtower.look());
        reserve.read().await;

        let witness =
            Witness::start(sender, heads.clone(), database.clone(), config.witness_budget_wei, share, &mut tasks)
                .await?;
        let paid = |prover| {
            Paid::new(
                config.key.clone(),
                net.clone(),
                prover,
                channels.clone(),
                readiness.clone(),
                monitor.requests.clone(),
            )
        };
        let free = |prover: Prover| {
            let terms = Terms {
                config: config.clone(),
                net: net.clone(),
                backend: prover.backend().clone(),
                heads: heads.clone(),
                channels: channels.clone(),
                readiness: readiness.clone(),
            };
            Free::new(net.clone(), prover, terms, reserve.clone(), witness.clone(), beacon.clone())
        };
        service::start(intercept(inbox, &net), &prover, paid, free, &mut tasks);

        let recoveries = Recoveries::default();
        spawn!(tasks, [heads, recoveries], heads.follow(&recoveries));
        spawn!(tasks, [heads], heads.follow_committee());
        spawn!(tasks, [forks, recoveries], forks.follow(&recoveries));
        spawn!(tasks, [watchtower], watchtower.watch());
        spawn!(tasks, [watchtower], watchtower.act());
        spawn!(tasks, [monitor], monitor.health.warn_operator());
        spawn!(vital, [heads], heads.follow_registry());
        spawn!(vital, [heads], heads.remember_last_head());
        spawn!(vital, [database], beacon.follow(&database, &recoveries));
        spawn!(vital, [net], advertiser::remember_peers(net, database));
        let keeper = Keeper {
            history: history.clone(),
            backend: backend.lane(lanes::HISTORY),
            net: net.clone(),
            heads: heads.changes(),
            proof_window: proof_window.clone(),
            root: config.network.chain.history,
            finalized_depth: config.network.finalized_depth(),
        };
        tasks.spawn(keeper.run());
        let log_window = index.as_ref().map_or(0, |index| index.window);
        let background = prover.lane(lanes::INDEX);
        tasks.spawn(preloader::run(background.clone(), heads.changes()));
        if let Some(index) = index {
            tasks.spawn(Indexer { index, prover: background, heads: heads.changes() }.run());
        }
        tasks.spawn(proof_window::follow(backend, deployment.deposits(), window_sender));
        tasks.spawn(advertiser::advertise(config, net, heads, proof_window, forks, log_window));
        Ok(Self { monitor, watchtower, history, tasks, vital })
    }

    /// The addresses that others can give as `--peer`.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        self.monitor.health.net.addresses()
    }

    /// Where the node stands now.
    pub fn status(&self) -> Status {
        let Health { config, net, heads, readiness, proof_window, .. } = &self.monitor.health;
        let peers = net.presence().borrow().connected.len();
        Status {
            address: config.key.address(),
            head: heads.head(),
            entry: heads.own_entry(),
            serving: readiness.check().is_ok(),
            proof_window: proof_window.borrow().unwrap_or_default(),
            peers,
            channels: self.monitor.channels.select(|_, channel| {
                Some(ChannelStatus {
                    parties: channel.parties,
                    chain: channel.chain,
                    served_wei: channel.ledger.served,
                    released: channel.released_at().is_some(),
                })
            }),
        }
    }

    /// Closes every unsettled channel at its best voucher, and waits until that is mined.
    pub async fn close_channels(&self) -> Result<(), Error> {
        self.watchtower.close_all().await
    }

    /// Waits until the node cannot go on. A backend that fails is not such a case: the node refuses until it is back.
    pub async fn failure(&mut self) -> Error {
        loop {
            tokio::select! {
                Some(ended) = self.vital.join_next() => return ended.unwrap_or_else(Error::from),
                Some(ended) = self.tasks.join_next() => if let Err(panic) = ended { return panic.into() },
                else => std::future::pending().await,
            }
        }
    }

    /// Stops the node, and waits for its tasks to end.
    pub async fn stop(mut self) {
        tokio::join!(self.tasks.shutdown(), self.vital.shutdown());
    }
}

fn open_store(config: &Config, mode: Mode) -> Result<Database, StoreError> {
    let deployment = config.network.deployment();
    // A look into the wrong folder must leave no store there, which would then pass for the node's own.
    if mode == Mode::Looking && !store::SCHEMA.was_used_in(&config.data_dir) {
        return Database::in_memory(store::SCHEMA, &deployment, config.key.address());
    }
    Database::open(&config.data_dir, store::SCHEMA, &deployment, config.key.address())
}

/// Version 1 of the contracts cannot bond a search. A node can do all else without the index.
fn open_index(config: &Config, mode: Mode) -> Option<Arc<LogIndex>> {
    let is_wanted =
        mode == Mode::Serving && config.log_window_blocks > 0 && config.network.contracts.version >= Version::V2;
    let index = is_wanted.then(|| LogIndex::open(&config.data_dir, config.log_window_blocks))?;
    index.inspect_err(|error| tracing::error!(%error, "wide searches for logs are not offered")).ok().map(Arc::new)
}

/// Whose heads the node passes on. It checks the beacon node, if there is one.
async fn trust(config: &Config, database: &Database, has_channels: bool) -> Result<Trust, Error> {
    match (&config.network.heads, &config.beacon) {
        (network::Heads::StakeQuorum(quorum), None) => Ok(Trust::Quorum(quorum.checkpoint.committee.clone())),
        (network::Heads::StakeQuorum(_), Some(_)) => Err(Error::NeedlessBeacon),
        (network::Heads::Beacon(settings), api) => {
            if let Some(api) = api {
                match api.check_chain(&settings.chain).await {
                    // Channels must be guarded whatever becomes of the beacon node. The relay checks it again.
                    Err(BeaconError::Failed { .. }) if has_channels => {}
                    outcome => outcome?,
                }
            }
            Ok(Trust::Beacon(beacon_relay::restore(settings, database).await?.into()))
        }
    }
}

fn swarm_config(config: &Config, mode: Mode, remembered: Vec<Multiaddr>) -> parp_net::Config {
    let alone = parp_net::Config {
        serving_key: Some(config.key.clone()),
        ..parp_net::Config::new(config.network.deployment())
    };
    if mode != Mode::Serving {
        return alone;
    }
    let listed = config.network.peers.iter().filter_map(|peer| parse_peer(peer).ok());
    parp_net::Config {
        listen: config.listen.clone(),
        seeds: config.peers.iter().cloned().chain(listed).collect(),
        remembered,
        discovery: config.network.discovery,
        external: config.external_addresses.iter().map(without_peer).collect(),
        relay: RelayLimits { circuits: config.relay_circuits, megabytes_per_circuit: config.relay_circuit_megabytes },
        ..alone
    }
}
