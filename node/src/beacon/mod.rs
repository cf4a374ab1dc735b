//! Relays the beacon chain's light client data from the operator's beacon node to the swarm.

mod api;
mod store;

use std::time::Duration;

use parp_core::beacon::{Rejection, Update};
use parp_core::free::{FreeReply, FreeRequest};
use parp_core::refusal::{Reason, Refusal};
use parp_net::Beacon;
use parp_net::host::{StoreError, now_secs};
use tokio::sync::Semaphore;
use tokio::time::sleep;

pub use self::api::{BeaconApi, BeaconError};
pub(crate) use self::store::restore;
use crate::BackendError;
use crate::context::Context;
use crate::outage::Outage;

/// Requests to the beacon node that each queue of peers can have under way.
pub(crate) const CALLS: usize = 4;
const CHAIN_CHECK: Duration = Duration::from_secs(1);
const SHORTEST_STOCKING_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_STOCKING_PAUSE: Duration = Duration::from_secs(300);

/// How the operator's beacon node has done.
#[derive(Debug, Clone, Default)]
pub(crate) struct BeaconNodeRecord {
    /// When the slot of its newest update began, in Unix seconds.
    pub(crate) newest_update_at: Option<u64>,
    /// Why the last poll failed, if it did.
    pub(crate) failure: Option<BeaconError>,
}

/// Follows the beacon chain, so that gossip can be checked and passed on, until the store fails. Peers stand in for a
/// missing beacon node.
pub(crate) async fn follow(context: &Context) -> StoreError {
    let Some(beacon) = context.net.directory().beacon() else { return std::future::pending().await };
    let following = async {
        tokio::join!(relay(context, beacon), beacon.catch_up(&context.net), stock_up(context, beacon));
        std::future::pending().await
    };
    tokio::select! {
        error = store::keep(beacon, &context.database) => error,
        error = following => error,
    }
}

async fn relay(context: &Context, beacon: &Beacon) {
    let Some(api) = &context.config.beacon else { return };
    let (mut outage, mut last) = (Outage::of_beacon_node("head"), None);
    let mut note = |outcome: Result<(), BeaconError>| {
        if outage.is_ongoing() && outcome.is_ok() {
            context.recoveries.send_replace(());
        }
        context.beacon_node.lock().failure = outcome.clone().err();
        outage.note(outcome)
    };
    while note(api.check_chain(&beacon.settings().chain).await).is_none() {
        sleep(CHAIN_CHECK).await;
    }
    loop {
        note(poll(context, beacon, api, &mut last).await.map_err(|cause| api.blame(cause)));
        sleep(context.config.poll_interval).await;
    }
}

async fn poll(
    context: &Context,
    beacon: &Beacon,
    api: &BeaconApi,
    last: &mut Option<Update>,
) -> Result<(), BackendError> {
    let spec = &beacon.settings().chain;
    let head = api.head(spec).await?;
    context.beacon_node.lock().newest_update_at = Some(spec.time_of(head.attested.slot()));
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
        let _ = context.net.announce(&update).await;
    }
    match context.net.announce(&head).await {
        Ok(()) | Err(Rejection::TooFewSigners(_)) => *last = Some(head),
        Err(rejection) => {
            if let Rejection::UnknownCommittee(_) | Rejection::Expired { .. } = rejection {
                start_anew(beacon, api).await?;
            }
            return Err(api::about(api::HEAD, BackendError::malformed(rejection)));
        }
    }
    Ok(())
}

async fn start_anew(beacon: &Beacon, api: &BeaconApi) -> Result<(), BackendError> {
    let bootstrap = api.finalized(&beacon.settings().chain).await?;
    beacon.start(bootstrap.block.checkpoint(), &bootstrap).map_err(BackendError::malformed)
}

/// Gets what new clients will ask for while somebody still has it: from the beacon node, or else from peers.
async fn stock_up(context: &Context, beacon: &Beacon) {
    let (calls, mut pause) = (Semaphore::new(1), SHORTEST_STOCKING_PAUSE);
    loop {
        for request in beacon.missing_records() {
            if fetch(context, beacon, &calls, &request).await.is_err() {
                beacon.take_record_from_peers(&context.net, &request).await;
            }
        }
        sleep(pause).await;
        pause = (2 * pause).min(LONGEST_STOCKING_PAUSE);
    }
}

/// Answers a request for a bootstrap or a committee. What is not at hand takes one of `calls`.
pub(crate) async fn answer(context: &Context, calls: &Semaphore, request: &FreeRequest) -> Result<FreeReply, Refusal> {
    let beacon = context.net.directory().beacon().ok_or(Reason::Unavailable)?;
    let (spec, kept) = (&beacon.settings().chain, beacon.answer(request));
    let may_improve = matches!(&kept, Some(FreeReply::Update(update)) if !update.settles_committee(spec));
    match kept {
        Some(kept) if may_improve => Ok(fetch(context, beacon, calls, request).await.unwrap_or(kept)),
        Some(kept) => Ok(kept),
        None => fetch(context, beacon, calls, request).await,
    }
}

async fn fetch(
    context: &Context,
    beacon: &Beacon,
    calls: &Semaphore,
    request: &FreeRequest,
) -> Result<FreeReply, Refusal> {
    let api = context.config.beacon.as_ref().ok_or_else(|| Reason::Unavailable.because("it has no beacon node"))?;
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
