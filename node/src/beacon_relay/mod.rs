//! Relays the beacon chain's light client data from the operator's beacon node to the swarm.

mod store;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use parp_core::internals::beacon::{Rejection, Update};
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_host::{Database, StoreError};
use parp_net::runtime::now_secs;
use parp_net::{Backoff, Beacon, Net};
use tokio::sync::Semaphore;
use tokio::time::sleep;

pub(crate) use self::store::restore;
use crate::outage::{Outage, Recoveries};
use crate::{BackendError, BeaconApi, BeaconError, Config, beacon};

const CHAIN_CHECK: Duration = Duration::from_secs(1);
const STOCKING_PAUSES: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(300));

/// How the operator's beacon node has done.
#[derive(Debug, Clone, Default)]
pub(crate) struct BeaconNodeRecord {
    /// When the slot of its newest update began, in Unix seconds.
    pub(crate) newest_update_at: Option<u64>,
    /// Why the last poll failed, if it did.
    pub(crate) failure: Option<BeaconError>,
}

pub(crate) struct BeaconRelay {
    config: Arc<Config>,
    net: Net,
    record: Mutex<BeaconNodeRecord>,
}

impl BeaconRelay {
    pub(crate) fn new(config: Arc<Config>, net: Net) -> Self {
        Self { config, net, record: Mutex::default() }
    }

    pub(crate) fn record(&self) -> BeaconNodeRecord {
        self.record.lock().clone()
    }

    /// Follows the beacon chain, so that gossip can be checked and passed on, until the store fails. Peers stand in for a
    /// missing beacon node.
    pub(crate) async fn follow(&self, database: &Database, recoveries: &Recoveries) -> StoreError {
        let Some(beacon) = self.net.directory().beacon() else { return std::future::pending().await };
        let following = async {
            tokio::join!(self.relay(beacon, recoveries), self.net.catch_up(beacon), self.stock_up(beacon));
            std::future::pending().await
        };
        tokio::select! {
            error = store::keep(beacon, database) => error,
            error = following => error,
        }
    }

    async fn relay(&self, beacon: &Beacon, recoveries: &Recoveries) {
        let Some(api) = &self.config.beacon else { return };
        let mut outage = Outage::of_beacon_node("head");
        let mut last = None;
        let mut note = |outcome: Result<(), BeaconError>| {
            if outage.is_ongoing() && outcome.is_ok() {
                recoveries.send_replace(());
            }
            self.record.lock().failure = outcome.clone().err();
            outage.note(outcome)
        };
        while note(api.check_chain(&beacon.settings().chain).await).is_none() {
            sleep(CHAIN_CHECK).await;
        }
        loop {
            note(self.poll(beacon, api, &mut last).await.map_err(|cause| api.blame(cause)));
            sleep(self.config.poll_interval).await;
        }
    }

    async fn poll(&self, beacon: &Beacon, api: &BeaconApi, last: &mut Option<Update>) -> Result<(), BackendError> {
        let spec = &beacon.settings().chain;
        let head = api.head(spec).await?;
        self.record.lock().newest_update_at = Some(spec.time_of(head.attested.slot()));
        if last.as_ref() == Some(&head) {
            return Ok(());
        }
        // The operator's own beacon node needs no chain of committees to be believed, and may not have kept one.
        if beacon.follower().borrow().is_none() {
            start_anew(beacon, api).await?;
        } else if spec.period_of(beacon.trusted_slot()) + 1 < spec.period_of(head.signature_slot) {
            // It may have the committees and no bootstrap.
            let _ = start_anew(beacon, api).await;
        }
        let follower = beacon.follower().borrow().clone();
        let periods = follower.map(|follower| [follower.doubted_period(), follower.wanted_period(now_secs())]);
        let mut updates = Vec::new();
        for period in periods.into_iter().flatten().flatten() {
            updates.extend(api.committee(spec, period).await.ok());
        }
        updates.extend(api.finality(spec).await.ok());
        // The head does without these, and says so below if it cannot.
        for update in updates {
            let _ = self.net.announce(&update).await;
        }
        match self.net.announce(&head).await {
            Ok(()) | Err(Rejection::TooFewSigners(_)) => *last = Some(head),
            Err(rejection) => {
                if let Rejection::UnknownCommittee(_) | Rejection::Expired { .. } = rejection {
                    start_anew(beacon, api).await?;
                }
                return Err(beacon::about(beacon::HEAD, BackendError::malformed(rejection)));
            }
        }
        Ok(())
    }

    /// Gets what new clients will ask for while somebody still has it: from the beacon node, or else from peers.
    async fn stock_up(&self, beacon: &Beacon) {
        let calls = Semaphore::new(1);
        let mut pauses = STOCKING_PAUSES;
        loop {
            for request in beacon.missing_records() {
                if self.fetch(beacon, &calls, &request).await.is_err() {
                    self.net.fetch_record(beacon, &request).await;
                }
            }
            sleep(pauses.advance()).await;
        }
    }

    /// Answers a request for a bootstrap or a committee. What is not at hand takes one of `calls`.
    pub(crate) async fn answer(&self, calls: &Semaphore, request: &FreeRequest) -> Result<FreeReply, Refusal> {
        let beacon = self.net.directory().beacon().ok_or(Reason::Unavailable)?;
        let (spec, kept) = (&beacon.settings().chain, beacon.answer(request));
        let may_improve = matches!(&kept, Some(FreeReply::Update(update)) if !update.settles_committee(spec));
        match kept {
            Some(kept) if may_improve => Ok(self.fetch(beacon, calls, request).await.unwrap_or(kept)),
            Some(kept) => Ok(kept),
            None => self.fetch(beacon, calls, request).await,
        }
    }

    async fn fetch(&self, beacon: &Beacon, calls: &Semaphore, request: &FreeRequest) -> Result<FreeReply, Refusal> {
        let api = self.config.beacon.as_ref().ok_or_else(|| Reason::Unavailable.because("it has no beacon node"))?;
        let _call = calls.try_acquire().map_err(|_| Reason::Overloaded)?;
        let spec = &beacon.settings().chain;
        let reply = match *request {
            FreeRequest::Bootstrap(root) => api.bootstrap(spec, root).await.map(|bootstrap| {
                beacon.keep_bootstrap(&bootstrap);
                FreeReply::Bootstrap(bootstrap.into())
            }),
            FreeRequest::Committee(period) if period <= spec.period_of(spec.slot_at(now_secs())) => {
                api.committee(spec, period).await.map(|update| {
                    beacon.keep_committee(&update);
                    FreeReply::Update(update.into())
                })
            }
            _ => Err(BackendError::Missing),
        };
        reply.map_err(|cause| Reason::Unavailable.because(format_args!("its beacon node {cause}")))
    }
}

async fn start_anew(beacon: &Beacon, api: &BeaconApi) -> Result<(), BackendError> {
    let bootstrap = api.finalized(&beacon.settings().chain).await?;
    beacon.start(bootstrap.block.checkpoint(), &bootstrap).map_err(BackendError::malformed)
}
