//! A running node.

use std::sync::Arc;

use alloy_primitives::Address;
use parp_contracts::deposits::witnessShareCall;
use parp_core::channel::{Parties, State};
use parp_core::header::Header;
use parp_core::network::Discovery;
use parp_core::registry::Entry;
use parp_core::request::Voucher;
use parp_net::host::Database;
use parp_net::{Inbox, Multiaddr, Net, parse_peer};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::backend::lanes;
use crate::book::{Book, store};
use crate::context::Context;
use crate::control::Order;
use crate::software::Software;
use crate::{
    Config, Error, Prover, Sender, advertiser, beacon, forks, heads, health, proof_window, service, startup, watchtower,
};

/// A running node. Dropping it stops it as a crash would, and loses nothing that it was paid.
pub struct Node {
    context: Arc<Context>,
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
    #[doc(hidden)]
    pub voucher: Option<Voucher>,
    /// Whether the node has stopped serving it for good.
    pub released: bool,
}

impl Node {
    /// Checks the backend, opens the store and joins the swarm.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::start_with(config, |inbox, _| inbox).await
    }

    /// Like [`Self::start`], with something between the swarm and the node.
    #[doc(hidden)]
    pub async fn start_with(config: Config, intercept: impl FnOnce(Inbox, &Net) -> Inbox) -> Result<Self, Error> {
        let mut tasks = JoinSet::new();
        let (context, inbox) = open(config, Mode::Serving, &mut tasks).await?;
        // It only saves time, so a disk too full for it is no reason to stay down.
        let _ = context.database.grow_log().await;
        let inbox = intercept(inbox, &context.net);
        let (backend, deposits) = (context.backend(), context.deployment().deposits());
        let witness_share = backend.view(deposits, witnessShareCall {}).await.map_err(|cause| backend.blame(cause))?;
        // So that the first request can be served. If either fails, its task says so and tries again.
        let _ = tokio::join!(heads::prove_registry(&context), watchtower::look(&context));
        health::Purse::read(&context).await;

        let witness_losses = store::witness_losses(&context.database).await?;
        service::start(&context, inbox, witness_share, witness_losses, &mut tasks);
        let mut vital = JoinSet::new();
        macro_rules! spawn {
            ($set:ident: $($task:path),*) => {$({
                let context = context.clone();
                $set.spawn(async move { $task(&context).await.into() });
            })*};
        }
        spawn!(tasks: heads::follow, forks::follow, watchtower::watch, watchtower::act, advertiser::advertise);
        spawn!(tasks: advertiser::follow_proof_window, health::warn_operator, health::follow_committee);
        spawn!(vital: heads::follow_registry, heads::remember_last_head, beacon::follow);
        spawn!(vital: advertiser::remember_peers, write_book);
        Ok(Self { context, tasks, vital })
    }

    /// Opens the store and reads the chain, for a command of the operator. It meets no peer and sends nothing unasked.
    pub(crate) async fn open_offline(config: Config, order: Order) -> Result<Self, Error> {
        let (mut tasks, mut vital) = (JoinSet::new(), JoinSet::new());
        let mode = if order == Order::Status { Mode::Looking } else { Mode::Collecting };
        let (context, _) = open(config, mode, &mut tasks).await?;
        let blame = |cause| context.backend().blame(cause);
        if mode == Mode::Looking {
            // In a fork that this release does not know, only this says why there is no proof.
            context.backend().head().await.map_err(blame)?;
            heads::prove_registry(&context).await.map_err(|error| blame(startup::cause_of(error)))?;
        }
        watchtower::look(&context).await.map_err(blame)?;
        let writer = context.clone();
        vital.spawn(async move { write_book(&writer).await });
        Ok(Self { context, tasks, vital })
    }

    pub(crate) fn context(&self) -> &Arc<Context> {
        &self.context
    }

    /// The addresses that others can give as `--peer`.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        self.context.net.addresses()
    }

    /// The node's place in the swarm.
    #[doc(hidden)]
    pub fn net(&self) -> &Net {
        &self.context.net
    }

    /// Where the node stands now.
    pub fn status(&self) -> Status {
        let context = &self.context;
        let peers = context.net.presence().borrow().connected.len();
        Status {
            address: context.config.key.address(),
            head: context.head(),
            entry: context.entry(),
            serving: context.ensure_fit().is_ok(),
            proof_window: context.proof_window.borrow().unwrap_or_default(),
            peers,
            channels: context.book.select(|_, channel| {
                Some(ChannelStatus {
                    parties: channel.parties,
                    chain: channel.chain,
                    served_wei: channel.till.served,
                    voucher: channel.till.best,
                    released: channel.released_at.is_some(),
                })
            }),
        }
    }

    /// Closes every unsettled channel at its best voucher, and waits until that is mined.
    pub async fn close_channels(&self) -> Result<(), Error> {
        watchtower::close_all(&self.context).await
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Serving,
    Looking,
    /// It needs no proof, so that any backend will do when the operator's own is down.
    Collecting,
}

/// Checks the backend, opens the store and starts the swarm.
async fn open(config: Config, mode: Mode, tasks: &mut JoinSet<()>) -> Result<(Arc<Context>, Inbox), Error> {
    let (network, backend) = (&config.network, &config.backend);
    let deployment = network.deployment();
    startup::check_backend(backend, &deployment).await?;
    let head = backend.head_in_any_fork().await.map_err(|cause| backend.blame(cause))?;
    // A look into the wrong folder must leave no store there, which would then pass for the node's own.
    let database = if mode == Mode::Looking && !store::SCHEMA.was_used_in(&config.data_dir) {
        Database::in_memory(store::SCHEMA, &deployment, config.key.address())?
    } else {
        Database::open(&config.data_dir, store::SCHEMA, &deployment, config.key.address())?
    };
    let book = Book::load(database.clone()).await?;
    let proof_window = match mode {
        Mode::Collecting => None,
        _ => proof_window::measure(backend, deployment.deposits(), None).await.ok(),
    };
    // A running node finds out by itself, and does not wait for a beacon node that is down.
    let forks = match mode {
        Mode::Looking => forks::scheduled(network, backend, None).await.ok(),
        Mode::Serving | Mode::Collecting => None,
    };

    let swarm = match mode {
        Mode::Serving => swarm_config(&config, database.peers().await?),
        Mode::Looking | Mode::Collecting => parp_net::Config {
            listen: Vec::new(),
            seeds: Vec::new(),
            discovery: Discovery::default(),
            ..swarm_config(&config, Vec::new())
        },
    };
    let trust = heads::trust(&config, &database, !book.select(|id, _| Some(id)).is_empty()).await?;
    let (net, inbox) = Net::start_trusting(swarm, Some(trust), tasks).await?;

    let context = Arc::new(Context {
        net,
        book,
        prover: Prover::new(backend.lane(lanes::OWN)),
        sender: Sender::exclusive(backend.lane(lanes::TRANSACTIONS), config.key.clone(), deployment.chain_id()),
        head: watch::Sender::new(head.header.clone()),
        heard_at: Some(Instant::now()).into(),
        watched_at: watch::Sender::default(),
        signs_heads_until: store::signs_heads_until(&database).await?.into(),
        proof_window: watch::Sender::new(proof_window),
        last_head: store::last_head(&database).await?.into(),
        bad_head: None.into(),
        forks: watch::Sender::new(forks.unwrap_or_else(|| network.chain.announced.clone())),
        recoveries: watch::Sender::default(),
        gas_costs: Default::default(),
        gas_price: Default::default(),
        gas_shortfall: None.into(),
        software: Software::of_backend(backend).await,
        beacon_node: Default::default(),
        due_height: 0.into(),
        running_since: (mode == Mode::Serving).then(Instant::now),
        answered: 0.into(),
        refused: 0.into(),
        database,
        config,
    });
    heads::judge(&context, head);
    Ok((context, inbox))
}

async fn write_book(context: &Context) -> Error {
    context.book.write().await.into()
}

fn swarm_config(config: &Config, remembered: Vec<Multiaddr>) -> parp_net::Config {
    let listed = config.network.peers.iter().filter_map(|peer| parse_peer(peer).ok());
    let mut seeds: Vec<Multiaddr> = config.peers.iter().cloned().chain(listed).chain(remembered).collect();
    seeds.sort();
    seeds.dedup();
    parp_net::Config {
        deployment: config.network.deployment(),
        serving_key: Some(config.key.clone()),
        listen: config.listen.clone(),
        seeds,
        discovery: config.network.discovery,
    }
}
