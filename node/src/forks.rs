//! Learns of scheduled forks from the beacon node and the backend, for the network file and for warnings.

use std::sync::Arc;
use std::time::Duration;

use parp_core::internals::beacon;
use parp_core::internals::chain::{Blobs, Fork};
use parp_core::internals::fork_warning::ForkWarning;
use parp_core::internals::network::{Heads, Network};
use parp_core::internals::schedule::AnnouncedFork;
use parp_net::runtime::now_secs;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::backend::ForkConfig;
use crate::outage::Recoveries;
use crate::{Backend, BeaconApi, Config, Error};

/// A backend or a beacon node learns of a fork by an upgrade, so the end of each outage brings a look too.
const CHECK: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(5);

/// The forks that are scheduled.
pub(crate) struct Forks {
    config: Arc<Config>,
    known: watch::Sender<Vec<AnnouncedFork>>,
}

impl Forks {
    pub(crate) fn new(config: Arc<Config>, known: Vec<AnnouncedFork>) -> Self {
        Self { config, known: watch::Sender::new(known) }
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Vec<AnnouncedFork>> {
        self.known.subscribe()
    }

    /// The first one that the node cannot follow.
    pub(crate) fn warning(&self) -> Option<ForkWarning> {
        ForkWarning::of(&self.config.network, self.known.borrow().iter(), now_secs())
    }

    /// Keeps the scheduled forks up to date.
    pub(crate) async fn follow(&self, recoveries: &Recoveries) {
        let config = &self.config;
        let mut recoveries = recoveries.subscribe();
        loop {
            match scheduled(&config.network, &config.backend, config.beacon.as_ref()).await {
                Ok(mut forks) => {
                    self.known.send_if_modified(|known| {
                        // A backend no longer lists a fork that has begun.
                        forks.extend(known.iter().filter(|fork| fork.is_unknown() && fork.time <= now_secs()).cloned());
                        forks.sort();
                        forks.dedup();
                        std::mem::replace(known, forks) != *known
                    });
                    let _ = tokio::time::timeout(CHECK, recoveries.changed()).await;
                }
                // Those that follow the heads tell of the failure.
                Err(_) => sleep(RETRY).await,
            }
        }
    }
}

/// Writes into `network` what the beacon node and the backend have scheduled. A beacon network does without the
/// backend, but only that has the exact blob limits.
pub(crate) async fn take_over(network: &mut Network, backend: &Backend, api: Option<&BeaconApi>) -> Result<(), Error> {
    let config = fork_config(network, backend).await;
    let (Heads::Beacon(settings), Some(api)) = (&network.heads, api) else {
        let config = config?;
        config.iter().for_each(|config| config.apply_to(&mut network.chain));
        network.chain.announced = unknown_forks(network, config.as_ref());
        return Ok(());
    };
    let chain = &mut network.chain;
    let schedule = api.schedule().await?;
    match settings.chain.start_of(beacon::Fork::Gloas) {
        Some(time) => chain.schedule(Fork::Amsterdam, time),
        None => chain.forks.retain(|entry| entry.fork != Fork::Amsterdam),
    }
    for (time, max) in schedule.blob_limits {
        let is_known =
            chain.rules(u64::MAX, time).blobs.is_some_and(|known| known.max_blob_count == u64::from(max.get()));
        if let Some(blobs) = Blobs::customary(max).filter(|_| !is_known) {
            chain.schedule_blobs(blobs, time);
        }
    }
    config.into_iter().flatten().for_each(|config| config.apply_to(chain));
    chain.announced = schedule.forks.into_iter().filter(AnnouncedFork::is_unknown).collect();
    Ok(())
}

/// The forks that the operator's own clients have scheduled. Only a beacon node knows them by name.
pub(crate) async fn scheduled(
    network: &Network,
    backend: &Backend,
    api: Option<&BeaconApi>,
) -> Result<Vec<AnnouncedFork>, Error> {
    match (&network.heads, api) {
        (Heads::Beacon(_), Some(api)) => Ok(api.schedule().await?.forks),
        (Heads::Beacon(_), None) => Ok(network.chain.announced.clone()),
        (Heads::StakeQuorum(_), _) => Ok(unknown_forks(network, fork_config(network, backend).await?.as_ref())),
    }
}

async fn fork_config(network: &Network, backend: &Backend) -> Result<Option<ForkConfig>, Error> {
    let found = backend.chain_id().await.map_err(|cause| backend.blame(cause))?;
    let expected = network.chain.id;
    if found != expected {
        return Err(Error::WrongChain { found, expected });
    }
    backend.fork_config().await.map_err(|cause| backend.blame(cause))
}

/// The file's forks stay where the backend cannot speak of them: it lacks the method, or they have begun.
fn unknown_forks(network: &Network, config: Option<&ForkConfig>) -> Vec<AnnouncedFork> {
    let kept = network.chain.announced.iter().filter(|fork| config.is_none() || fork.time <= now_secs());
    kept.cloned().chain(config.and_then(ForkConfig::unknown_fork)).collect()
}
