//! Follows the head that the beacon chain's sync committees sign.

use std::sync::atomic::{AtomicU64, Ordering};

use alloy_primitives::B256;
use parp_core::header::Header;
use parp_core::internals::beacon::{Follower, Fork, Rejection};
use parp_net::runtime::{now_secs, timeout};
use parp_net::{Beacon, Gap};

use super::{Heads, RETRY, TICK};
use crate::Error;
use crate::store::Change;

/// Fails if what is trusted can no longer lead to the head.
pub(super) fn ensure_able(beacon: &Beacon) -> Result<(), Error> {
    match beacon.settings().ensure_trusted(beacon.trusted_slot(), now_secs()) {
        Err(Rejection::Expired { age_secs }) => Err(Error::CheckpointExpired { age_secs }),
        _ => Ok(()),
    }
}

/// The error for what no peer has, if that is what keeps the client from the head.
pub(super) fn gap(beacon: &Beacon) -> Option<Error> {
    Some(match beacon.gap()? {
        Gap::Bootstrap(cause) => Error::CheckpointUnserved(cause),
        Gap::Committee(period) => Error::OutdatedNetworkFile(format!(
            "no peer has the sync committee's update of period {period}, which lies between its checkpoint and the head"
        )),
    })
}

/// Moves the head and the number of the `finalized` block as updates are verified, and stores where to resume.
pub(super) async fn follow(heads: &Heads, beacon: &Beacon, finalized: &AtomicU64) -> Result<(), Error> {
    let mut changes = beacon.follower();
    let mut stored_slot = None;
    loop {
        ensure_able(beacon)?;
        let follower = changes.borrow_and_update().clone();
        let mut pause = TICK;
        if let Some(follower) = follower {
            // Neither the checkpoint nor a block on the way from it is the head.
            let arrived =
                follower.head().slot() > follower.finalized().slot() && beacon.age_secs() <= heads.max_age_ms / 1000;
            if arrived && !advance(heads, beacon, &follower, finalized).await {
                pause = RETRY;
            }
            if let Some(anchor) = follower.anchor().filter(|anchor| stored_slot != Some(anchor.slot())) {
                stored_slot = Some(anchor.slot());
                heads.store.write(Change::Anchor(anchor.into())).await?;
            }
        }
        let _ = timeout(pause, changes.changed()).await;
    }
}

/// Returns whether peers had the raw headers. The head goes on without that of the finalized block.
async fn advance(heads: &Heads, beacon: &Beacon, follower: &Follower, finalized: &AtomicU64) -> bool {
    let (head, last_final) =
        tokio::join!(header(heads, follower.head().hash), header(heads, follower.finalized().hash));
    let has_both = head.is_some() && last_final.is_some();
    if let Some(last_final) = last_final {
        finalized.store(last_final.number, Ordering::Relaxed);
    }
    if let Some(head) = head {
        let spec = &beacon.settings().chain;
        let slot = follower.head().slot();
        // While payloads are withheld, new slots go on proving one old block.
        let time = if spec.fork_of(slot).is_ok_and(|fork| fork >= Fork::Gloas) { head.timestamp } else { u64::MAX };
        heads.confirm(head, time.min(spec.time_of(slot)).saturating_mul(1000));
    }
    has_both
}

async fn header(heads: &Heads, hash: B256) -> Option<Header> {
    heads.peers.headers(hash, 1).await.ok()?.pop()
}
