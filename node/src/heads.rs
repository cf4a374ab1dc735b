//! Follows the backend's head. Signing it and proving the registry at it are apart, so that heads go on without proofs.

use std::sync::atomic::Ordering;
use std::time::Duration;

use parp_core::call::Target;
use parp_core::network::Heads;
use parp_core::quorum::Attestation;
use parp_net::host::{StoreError, now_ms, now_secs};
use parp_net::{Beacon, SyncError, Trust};
use tokio::time::{Instant, sleep, timeout};

use crate::book::store;
use crate::context::Context;
use crate::outage::Outage;
use crate::{BackendError, BeaconError, Config, Error};

const SYNC_CHECK: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);
/// The duty to sign is stored this far ahead, in seconds, so that it is written rarely.
const DUTY_STEP: u64 = 600;

/// Whose heads the node passes on. It checks the beacon node, if there is one.
pub(crate) async fn trust(config: &Config, has_channels: bool) -> Result<Trust, Error> {
    match (&config.network.heads, &config.beacon) {
        (Heads::StakeQuorum(quorum), None) => Ok(Trust::Quorum(quorum.checkpoint.committee.clone())),
        (Heads::StakeQuorum(_), Some(_)) => Err(Error::NeedlessBeacon),
        (Heads::Beacon(settings), api) => {
            if let Some(api) = api {
                match api.check_chain(&settings.chain).await {
                    // Channels must be guarded whatever becomes of the beacon node. The relay checks it again.
                    Err(BeaconError::Failed { .. } | BeaconError::UnknownFork) if has_channels => {}
                    outcome => outcome?,
                }
            }
            Ok(Trust::Beacon(Beacon::new(settings.clone(), None).into()))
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
        if let Some(head) = outage.note(poll(context, &mut synced_at).await) {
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

async fn poll(context: &Context, synced_at: &mut Option<Instant>) -> Result<parp_core::header::Header, BackendError> {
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
    context.backend().head().await.inspect_err(|_| *synced_at = None)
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
