//! Follows the backend's head. Signing it and proving the registry at it are apart, so that heads go on without proofs.

use std::sync::atomic::Ordering;
use std::time::Duration;

use alloy_primitives::B256;
use parp_core::call::Target;
use parp_core::header::Header;
use parp_core::network::Heads;
use parp_core::quorum::Attestation;
use parp_net::host::{Database, StoreError, now_ms, now_secs};
use parp_net::{SyncError, Trust};
use tokio::time::{Instant, sleep, timeout};

use crate::backend::KnownFields;
use crate::book::store;
use crate::context::Context;
use crate::outage::Outage;
use crate::{BackendError, BeaconError, Config, Error, beacon};

const SYNC_CHECK: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);
/// The duty to sign is stored this far ahead, in seconds, so that it is written rarely.
const DUTY_STEP: u64 = 600;
/// How often the last head is stored at most. A crash sets a backend back by far more.
const SAVE_PAUSE: Duration = Duration::from_secs(5);

/// What a node keeps of the last head that it has stood by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LastHead {
    pub(crate) number: u64,
    pub(crate) hash: B256,
    pub(crate) timestamp: u64,
}

/// Why the backend's head is neither signed nor served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadHead {
    #[error(
        "the backend is behind: it is at block {number}, and has been at {last}. Check that its consensus client runs"
    )]
    Behind { number: u64, last: u64 },
    #[error("the backend's headers are of a fork that this release does not know. Upgrade PARP")]
    UnknownFork,
}

impl LastHead {
    fn of(head: &Header) -> Self {
        Self { number: head.number, hash: head.hash(), timestamp: head.timestamp }
    }

    /// Whether `head` is an old block of this chain, as after a crash, and no reorg onto a shorter one. `ancestor` is
    /// this chain's block at that height, if it is at hand. Without it, a reorg shows by a block that is newer.
    fn is_ahead_of(&self, head: &Header, ancestor: Option<B256>) -> bool {
        head.number < self.number && ancestor.map_or(head.timestamp <= self.timestamp, |hash| hash == head.hash())
    }
}

/// Takes the backend's head as the node's last one, or notes what is wrong with it.
pub(crate) fn judge(context: &Context, KnownFields { header, is_whole }: KnownFields) -> Option<Header> {
    let mut last_head = context.last_head.lock();
    let is_ahead = |last: &LastHead| {
        let count = u32::try_from(last.number.saturating_sub(header.number).saturating_add(1)).unwrap_or(u32::MAX);
        let oldest = context.prover.archive().ancestry(last.hash, count).pop();
        last.is_ahead_of(&header, oldest.filter(|oldest| oldest.number == header.number).map(|oldest| oldest.hash()))
    };
    let behind = last_head.filter(is_ahead).map(|last| BadHead::Behind { number: header.number, last: last.number });
    let fault = if is_whole { behind } else { Some(BadHead::UnknownFork) };
    *context.bad_head.lock() = fault;
    fault.is_none().then_some(header).inspect(|head| *last_head = Some(LastHead::of(head)))
}

/// Whose heads the node passes on. It checks the beacon node, if there is one.
pub(crate) async fn trust(config: &Config, database: &Database, has_channels: bool) -> Result<Trust, Error> {
    match (&config.network.heads, &config.beacon) {
        (Heads::StakeQuorum(quorum), None) => Ok(Trust::Quorum(quorum.checkpoint.committee.clone())),
        (Heads::StakeQuorum(_), Some(_)) => Err(Error::NeedlessBeacon),
        (Heads::Beacon(settings), api) => {
            if let Some(api) = api {
                match api.check_chain(&settings.chain).await {
                    // Channels must be guarded whatever becomes of the beacon node. The relay checks it again.
                    Err(BeaconError::Failed { .. }) if has_channels => {}
                    outcome => outcome?,
                }
            }
            Ok(Trust::Beacon(beacon::restore(settings, database).await?.into()))
        }
    }
}

/// Polls the head, and attests to it if the network has a stake quorum.
pub(crate) async fn follow(context: &Context) {
    let quorum = if let Heads::StakeQuorum(quorum) = &context.config.network.heads { Some(quorum) } else { None };
    let key = &context.config.key;
    let has_duty = || {
        quorum.is_some_and(|quorum| {
            quorum.checkpoint.committee.has(key.address())
                || now_secs() < context.signs_heads_until.load(Ordering::Relaxed)
        })
    };
    let repeat = quorum.map_or(Duration::MAX, |quorum| Duration::from_secs(quorum.max_age_secs.get().into()) / 4);
    let mut last: Option<(Attestation, Instant)> = None;
    let mut synced_at: Option<Instant> = None;
    let mut outage = Outage::of("head");
    loop {
        let was_down = outage.is_ongoing();
        let polled = outage.note(poll(context, &mut synced_at).await);
        if was_down && polled.is_some() {
            context.recoveries.send_replace(());
        }
        if let Some(head) = polled.and_then(|fields| judge(context, fields)) {
            *context.heard_at.lock() = Some(Instant::now());
            context.prover.archive().keep_header(&head);
            let due =
                last.as_ref().is_none_or(|(last, at)| last.header().hash() != head.hash() || at.elapsed() >= repeat);
            if due && has_duty() {
                let time_ms = now_ms().max(last.as_ref().map_or(0, |(last, _)| last.time_ms() + 1));
                let attestation = Attestation::sign(context.deployment(), key, head.clone(), time_ms);
                context.net.attest(&attestation).await;
                last = Some((attestation, Instant::now()));
            }
            context.head.send_if_modified(|known| std::mem::replace(known, head).hash() != known.hash());
        }
        sleep(context.config.poll_interval.min(repeat)).await;
    }
}

async fn poll(context: &Context, synced_at: &mut Option<Instant>) -> Result<KnownFields, BackendError> {
    if synced_at.is_none_or(|time| time.elapsed() >= SYNC_CHECK) {
        if context.backend().is_syncing().await {
            return Err(BackendError::Refused { message: "it is syncing".into(), data: None });
        }
        // Another execution client may have taken its port, and its heads must not be signed.
        let chain = context.backend().chain_id().await?;
        if chain != context.deployment().chain_id() {
            return Err(BackendError::malformed(format_args!("it is now on chain {chain}")));
        }
        *synced_at = Some(Instant::now());
    }
    // A backend that comes back may have to catch up.
    context.backend().head_in_any_fork().await.inspect_err(|_| *synced_at = None)
}

/// Stores the last head, until the store fails. A power cut restarts the node together with its backend.
pub(crate) async fn remember_last_head(context: &Context) -> StoreError {
    let mut heads = context.head.subscribe();
    loop {
        heads.mark_unchanged();
        let last = *context.last_head.lock();
        if let Some(last) = last
            && let Err(error) = store::save_last_head(&context.database, last).await
        {
            return error;
        }
        let _ = tokio::join!(sleep(SAVE_PAUSE), heads.changed());
    }
}

/// Proves the registry at each head, until the store fails.
pub(crate) async fn follow_registry(context: &Context) -> StoreError {
    let mut heads = context.head.subscribe();
    let mut outage = Outage::of("registry");
    loop {
        heads.mark_unchanged();
        let proven = outage.note(prove_registry(context).await).is_some();
        if let Err(error) = note_duty(context).await {
            return error;
        }
        let _ = timeout(if proven { Duration::from_secs(DUTY_STEP / 2) } else { RETRY }, heads.changed()).await;
    }
}

pub(crate) async fn prove_registry(context: &Context) -> Result<(), SyncError<BackendError>> {
    let (head, archive) = (context.head(), context.prover.archive());
    let fetch = |targets| context.backend().proofs(&head, targets);
    context.net.directory().set_registry(archive.registry(&head, context.deployment().deposits(), fetch).await?);
    // Every client is about to ask for this one.
    archive
        .prove(&head, &[Target { account: context.deployment().channels(), slots: Vec::new() }], fetch)
        .await
        .map(drop)
}

/// A client can hold a committee for as long as its checkpoint lasts, so a member signs on after it has lost its seat.
async fn note_duty(context: &Context) -> Result<(), StoreError> {
    let committee = context.net.directory().registry().and_then(|registry| registry.committee());
    let needed = now_secs() + u64::from(context.config.network.contracts.unbonding_delay_secs);
    if committee.is_some_and(|committee| committee.has(context.config.key.address()))
        && context.signs_heads_until.load(Ordering::Relaxed) < needed
    {
        store::sign_heads_until(&context.database, needed + DUTY_STEP).await?;
        context.signs_heads_until.store(needed + DUTY_STEP, Ordering::Relaxed);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_block_is_told_from_a_reorg_onto_a_shorter_chain() {
        let block = |number, timestamp| {
            Header::from_fields(&alloy_consensus::Header { number, timestamp, ..Default::default() }).unwrap()
        };
        let (last, old) = (LastHead::of(&block(144, 1_000)), block(114, 640));
        assert!(last.is_ahead_of(&old, None) && last.is_ahead_of(&old, Some(old.hash())));
        assert!(!last.is_ahead_of(&old, Some(B256::ZERO)));
        assert!(!last.is_ahead_of(&block(143, 1_012), None));
        assert!(!last.is_ahead_of(&block(144, 988), None));
    }
}
