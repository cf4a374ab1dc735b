//! A running client.

use std::sync::Arc;
use std::time::Duration;

use alloy_provider::RootProvider;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use parp_net::{Multiaddr, Net, parse_peer};
use serde_json::value::RawValue;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::buyer::{self, Queue, Verdicts};
use crate::channels::spending::{Limits, Spending};
use crate::channels::{self, Book, Channel, GasAccount, GasBudget};
use crate::context::Context;
use crate::endpoint::{Endpoint, EndpointConfig, EndpointError, Owner};
use crate::eth::{Eth, RpcError};
use crate::heads::{self, Heads};
use crate::peers::Peers;
use crate::reporter::{self, Cases};
use crate::source::{Source, Swarm};
use crate::status::SpendingLog;
use crate::store::Store;
use crate::{Config, Error, Status, provider, status};

/// How long a short run waits for nodes that may be down.
const STRAGGLERS: Duration = Duration::from_secs(4);

/// A light client. It runs on the tokio runtime until it is stopped, or it and its providers are dropped.
/// Dropping is as safe as a crash: the channels stay open for the next start.
pub struct Client {
    context: Arc<Context>,
    eth: Eth,
    tasks: Arc<Mutex<JoinSet<()>>>,
}

impl Client {
    /// Opens the store and starts to join the swarm. It does not wait for a head or a channel: see [`Self::ready`].
    pub async fn start(config: Config) -> Result<Self, Error> {
        let (store, saved) = Store::open(&config).await?;
        let heads = Heads::new(&config.network, &saved);
        let trust = heads.trust()?;
        let mut seeds = config.peers.clone();
        seeds.extend(config.network.peers.iter().map(|peer| parse_peer(peer)).collect::<Result<Vec<_>, _>>()?);
        seeds.extend(store.peers().await?);
        seeds.sort();
        seeds.dedup();
        if seeds.is_empty() && !config.network.discovery.mdns {
            return Err(Error::NoSeeds);
        }

        let mut tasks = JoinSet::new();
        let swarm = parp_net::Config {
            deployment: config.network.deployment(),
            serving_key: None,
            listen: config.listen.clone(),
            seeds,
            discovery: config.network.discovery,
        };
        let (net, inbox) = Net::start_trusting(swarm, Some(trust), &mut tasks).await?;
        let limits = Limits { max_price_wei: config.max_price_wei, daily_wei: config.daily_limit_wei };
        let context = Arc::new(Context {
            peers: Peers::new(net.clone()),
            net,
            store,
            heads,
            proven: watch::Sender::default(),
            book: Book::new(&config, &saved),
            queue: Queue::new(),
            spending: Spending::resume(limits, &saved.spending).into(),
            saving: Default::default(),
            gas: GasAccount::new(GasBudget::resume(config.daily_gas_wei, saved.gas)).into(),
            spending_log: SpendingLog::default(),
            verdicts: Verdicts::default(),
            cases: Cases::new(saved.cases),
            failure: watch::Sender::default(),
            config,
        });

        let shared = context.clone();
        tasks.spawn(async move { shared.peers.serve(inbox).await });
        tasks.spawn(run(context.clone(), saved.recovered));
        let eth = Eth::new(Arc::new(Swarm(context.clone())), context.config.network.chain.clone());
        Ok(Self { context, eth, tasks: Arc::new(tasks.into()) })
    }

    /// Waits for a fresh head and a bonded channel. While it waits, [`Status::problem`] says for what.
    pub async fn ready(&self) -> Result<(), Error> {
        self.until(|context| status::readiness(context).is_ok()).await
    }

    /// Answers an Ethereum JSON-RPC method, with verified data only.
    pub async fn request(&self, method: &str, params: Option<&RawValue>) -> Result<Box<RawValue>, RpcError> {
        self.eth.call(method, params).await
    }

    /// The same methods as an alloy provider, with no port. It keeps the client running.
    ///
    /// For signing and filling in transactions, pass it to `ProviderBuilder::connect_provider`.
    pub fn provider(&self) -> RootProvider {
        provider::new(self.eth.clone(), self.tasks.clone())
    }

    /// Serves the same methods and the status page on a loopback port, for as long as the endpoint is kept.
    pub async fn serve(&self, config: EndpointConfig) -> Result<Endpoint, EndpointError> {
        Endpoint::start(self.eth.clone(), Some(Owner(self.context.clone())), config).await
    }

    /// The head, the nodes, the channels and the verdicts.
    pub fn status(&self) -> Status {
        Status::of(&self.context)
    }

    /// The addresses at which other clients can reach this one, if it listens.
    pub fn addresses(&self) -> Vec<Multiaddr> {
        self.context.net.addresses()
    }

    /// Closes every channel and opens no more, and waits until the budgets are back in the wallet.
    pub async fn close_channels(&self) -> Result<(), Error> {
        self.context.book.want(0);
        self.until(|context| context.book.is_settled()).await
    }

    /// Waits until the client cannot go on: its store fails, or it was cut off until its checkpoint expired.
    pub async fn failure(&self) -> Error {
        let mut failure = self.context.failure.subscribe();
        loop {
            if let Some(error) = failure.borrow_and_update().clone() {
                return error;
            }
            let _ = failure.changed().await;
        }
    }

    /// Stops, and stores what was spent to the last request. The data folder is free once its providers are gone too.
    pub async fn stop(self) -> Result<(), Error> {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        for channel in self.context.book.channels() {
            self.context.spending.lock().end_allowance(channel.id);
        }
        channels::save_amounts(&self.context).await?;
        Ok(channels::remember_peers(&self.context).await?)
    }

    /// For a client that opens no channels: waits until it has proven and bound all those of its wallet.
    pub(crate) async fn informed(&self) -> Result<(), Error> {
        let is_unbound =
            |channel: &Arc<Channel>| Some(channel.live()).is_some_and(|live| live.is_wanted() && !live.bound);
        self.until(|context| context.book.is_at_rest()).await?;
        let is_complete = |context: &Context| {
            let staked = context.net.directory().registry().map_or(0, |registry| registry.active().count());
            Status::of(context).nodes.len() >= staked.min(parp_net::SAMPLE)
                && !context.book.channels().iter().any(is_unbound)
        };
        tokio::time::timeout(STRAGGLERS, self.until(is_complete)).await.unwrap_or(Ok(()))
    }

    pub(crate) fn readiness(&self) -> Result<(), Error> {
        status::readiness(&self.context)
    }

    #[doc(hidden)]
    pub fn net(&self) -> &Net {
        &self.context.net
    }

    #[doc(hidden)]
    pub fn source(&self) -> Arc<dyn Source> {
        Arc::new(Swarm(self.context.clone()))
    }

    async fn until(&self, condition: impl Fn(&Context) -> bool) -> Result<(), Error> {
        let (mut book, mut heads) = (self.context.book.subscribe(), self.context.heads.subscribe());
        while !condition(&self.context) {
            tokio::select! {
                _ = book.changed() => {}
                _ = heads.changed() => {}
                // A head can become fresh again without changing.
                () = tokio::time::sleep(Duration::from_millis(250)) => {}
                error = self.failure() => return Err(error),
            }
        }
        Ok(())
    }
}

/// The client's upkeep. Each part runs for ever, unless nothing can go on.
async fn run(context: Arc<Context>, recovered: bool) {
    // Unlike a join, it polls only the part whose timer or message has come.
    let parts = FuturesUnordered::from_iter([
        heads::follow(&context).boxed(),
        heads::poll(&context).boxed(),
        heads::track_registry(&context).boxed(),
        channels::keep(&context, recovered).boxed(),
        channels::stay_in_touch(&context).boxed(),
        channels::save_regularly(&context).boxed(),
        buyer::probe_failing_nodes(&context).boxed(),
        reporter::report(&context).boxed(),
        status::log_spending(&context).boxed(),
    ]);
    context.failure.send_replace(parts.try_collect::<()>().await.err());
}
