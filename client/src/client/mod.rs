//! A running client: it makes the parts, and hands each the ones that it needs.

mod page;
mod swarm;

use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use parp_core::internals::network::{self, NetworkDetails};
use parp_core::internals::refresh::renewed;
use parp_net::runtime::{Tasks, sleep, timeout};
use parp_net::{Multiaddr, Net, parse_peer};
use serde_json::value::RawValue;
use tokio::sync::watch;

pub use self::page::PageClient;
use self::swarm::Swarm;
use crate::buyer::Buyer;
use crate::cases::Cases;
use crate::channels::gas::GasBudget;
use crate::channels::wallet::GasAccount;
use crate::channels::{self, Channels, Contact, Manager};
use crate::eth::{Eth, RpcError};
use crate::heads::{Heads, RegistryFollower, Signers};
use crate::peers::Peers;
use crate::reader::Source;
use crate::reporter::Reporter;
use crate::status::Monitor;
use crate::store::{Change, Saved, Store, first_error};
use crate::{Config, Error, Status};

/// How long a short run waits for nodes that may be down.
const STRAGGLERS: Duration = Duration::from_secs(4);
/// A head can become fresh again without changing, so a wait looks again this often.
const GLANCE: Duration = Duration::from_millis(250);

/// A light client. It runs on the tokio runtime until it is stopped, or it and its providers are dropped.
/// Dropping is as safe as a crash: the channels stay open for the next start.
pub struct Client {
    manager: Manager,
    pub(crate) net: Net,
    pub(crate) channels: Arc<Channels>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) source: Arc<dyn Source>,
    pub(crate) eth: Eth,
    pub(crate) tasks: Arc<Mutex<Tasks<()>>>,
    /// Why the client cannot go on.
    failure: watch::Sender<Option<Error>>,
}

impl Client {
    /// Opens the store and starts to join the swarm. It does not wait for a head or a channel: see [`Self::ready`].
    pub async fn start(mut config: Config) -> Result<Self, Error> {
        let (store, mut saved) = Store::open(&config).await?;
        let renewal = renew_if_expired(&mut config, &saved);
        let signers = Signers::new(&config.network, &saved);
        let trust = signers.trust()?;
        // Or the next start would take the host's word again. A beacon checkpoint is stored once a node has shown it.
        if let (Some(_), network::Heads::StakeQuorum(quorum)) = (&renewal, &config.network.heads) {
            store.write(Change::Checkpoint(quorum.checkpoint.clone())).await?;
        }
        let mut tasks = Tasks::default();
        let started = Net::start_trusting(swarm_config(&config, &saved.peers)?, Some(trust), &mut tasks).await;
        let (net, inbox) = started.map_err(|error| Error::Swarm(error.into()))?;

        let config = Arc::new(config);
        let store = Arc::new(store);
        let peers = Arc::new(Peers::new(net.clone()));
        let heads = Arc::new(Heads::new(config.network.clone(), signers, peers.clone(), store.clone()));
        let registry = RegistryFollower::new(heads.clone(), &mut saved);
        let channels = Arc::new(Channels::new(config.clone(), store.clone(), &saved));
        let cases = Arc::new(Cases::new(store.clone(), saved.cases));
        let gas = Arc::new(Mutex::new(GasAccount::new(GasBudget::resume(config.daily_gas_wei, saved.gas))));
        let buyer = Arc::new(Buyer::new(config.clone(), peers.clone(), heads.clone(), cases.clone(), channels.clone()));
        let monitor = Arc::new(Monitor {
            config: config.clone(),
            net: net.clone(),
            heads: heads.clone(),
            cases: cases.clone(),
            channels: channels.clone(),
            gas: gas.clone(),
            purchases: buyer.purchases.clone(),
            renewal,
            log: Default::default(),
            log_searches: Default::default(),
        });
        let source = Arc::new(Swarm {
            peers: peers.clone(),
            heads: heads.clone(),
            buyer: buyer.clone(),
            monitor: monitor.clone(),
            store: store.clone(),
            stored_landmarks: saved.landmarks.into(),
        });
        let manager = Manager {
            config: config.clone(),
            store,
            peers: peers.clone(),
            heads: heads.clone(),
            cases: cases.clone(),
            channels: channels.clone(),
            gas,
        };
        let upkeep = Upkeep {
            contact: Contact {
                net: net.clone(),
                heads: heads.clone(),
                channels: channels.clone(),
                config: config.clone(),
            },
            reporter: Reporter {
                config: config.clone(),
                net: net.clone(),
                heads,
                cases,
                channels: channels.clone(),
                buyer,
            },
            manager: manager.clone(),
            monitor: monitor.clone(),
            registry,
        };

        let failure = watch::Sender::default();
        tasks.spawn(async move { peers.serve(inbox).await });
        tasks.spawn(upkeep.run(saved.recovered, failure.clone()));
        let eth = Eth::new(source.clone(), config.network.chain.clone());
        Ok(Self { manager, net, channels, monitor, source, eth, tasks: Arc::new(tasks.into()), failure })
    }

    /// Waits for a fresh head and a bonded channel. While it waits, [`Status::problem`] says for what.
    pub async fn ready(&self) -> Result<(), Error> {
        self.until(|| self.monitor.readiness().is_ok()).await
    }

    /// Answers an Ethereum JSON-RPC method, with verified data only.
    pub async fn request(&self, method: &str, params: Option<&RawValue>) -> Result<Box<RawValue>, RpcError> {
        self.eth.call(method, params).await
    }

    /// The head, the nodes, the channels and the verdicts.
    pub fn status(&self) -> Status {
        self.monitor.status()
    }

    /// The addresses at which other clients can reach this one, if it listens.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        self.net.addresses()
    }

    /// Closes every channel and opens no more, and waits until the budgets are back in the wallet.
    pub async fn close_channels(&self) -> Result<(), Error> {
        self.channels.close_all();
        self.until(|| self.channels.is_settled()).await
    }

    /// Waits until the client cannot go on: its store fails, or it was cut off until its checkpoint expired.
    pub async fn failure(&self) -> Error {
        first_error(&self.failure).await
    }

    /// Stops, and stores what was spent to the last request. The data folder is free once its providers are gone too.
    pub async fn stop(self) -> Result<(), Error> {
        self.halt().await
    }

    async fn halt(&self) -> Result<(), Error> {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        self.channels.save_at_stop().await?;
        channels::remember_peers(&self.manager.store, self.net.directory()).await
    }

    /// For a client that opens no channels: waits until it has proven and bound all those of its wallet.
    pub(crate) async fn informed(&self) -> Result<(), Error> {
        self.until(|| self.channels.progress().is_at_rest).await?;
        let is_complete = || {
            self.net.directory().share_found() >= self.net.directory().draw().goal()
                && !self.channels.any(|channel| channel.is_wanted() && !channel.is_bonded())
        };
        timeout(STRAGGLERS, self.until(is_complete)).await.unwrap_or(Ok(()))
    }

    async fn until(&self, condition: impl Fn() -> bool) -> Result<(), Error> {
        let mut changes = self.channels.changes();
        let mut heads = self.source.heads();
        while !condition() {
            tokio::select! {
                _ = changes.changed() => {}
                _ = heads.changed() => {}
                () = sleep(GLANCE) => {}
                error = self.failure() => return Err(error),
            }
        }
        Ok(())
    }
}

/// Returns what the user must be told, if it has taken the fetched file's word.
fn renew_if_expired(config: &mut Config, saved: &Saved) -> Option<String> {
    let fetched = config.fetched.take()?;
    Signers::new(&config.network, saved).trust().err()?;
    config.network = renewed(config.network.clone(), &fetched);
    Some(
        "this client's checkpoint had expired, so it has taken a new one on the word of the network file's host".into(),
    )
}

fn swarm_config(config: &Config, remembered: &[Multiaddr]) -> Result<parp_net::Config, Error> {
    let mut seeds = config.network.peers.iter().map(|peer| parse_peer(peer)).collect::<Result<Vec<_>, _>>()?;
    seeds.extend(config.peers.iter().cloned());
    let discovery = config.network.discovery;
    if seeds.is_empty() && remembered.is_empty() && !discovery.mdns {
        return Err(Error::NoSeeds);
    }
    let base = parp_net::Config::new(config.network.deployment());
    Ok(parp_net::Config { listen: config.listen.clone(), seeds, remembered: remembered.into(), discovery, ..base })
}

/// What runs for as long as the client does.
struct Upkeep {
    manager: Manager,
    contact: Contact,
    reporter: Reporter,
    registry: RegistryFollower,
    monitor: Arc<Monitor>,
}

impl Upkeep {
    /// Each part runs for ever, unless nothing can go on.
    async fn run(self, is_recovered: bool, failure: watch::Sender<Option<Error>>) {
        let Manager { store, peers, heads, channels, .. } = &self.manager;
        let first_channel = channels.until(|channels| {
            channels.any(|channel| channel.is_bonded()) || channels.wanted() == 0 || channels.progress().needs_registry
        });
        // Unlike a join, it polls only the part whose timer or message has come.
        let parts = FuturesUnordered::from_iter([
            store.failure().map(Err).boxed(),
            heads.follow().boxed(),
            heads.poll().map(Ok).boxed(),
            self.registry.run(first_channel, || channels.until(|channels| !channels.is_steady())).map(Ok).boxed(),
            self.manager.run(is_recovered).map(Ok).boxed(),
            self.contact.run().map(Ok).boxed(),
            channels::save_regularly(store, channels, peers.directory()).boxed(),
            self.reporter.buyer.probe_failing_nodes().map(Ok).boxed(),
            self.reporter.run().boxed(),
            self.monitor.log_spending().map(Ok).boxed(),
        ]);
        failure.send_replace(parts.try_collect::<()>().await.err());
    }
}
