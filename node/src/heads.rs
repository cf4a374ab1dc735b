//! Follows the backend's head. Signing it and proving the registry at it are apart, so that heads go on without proofs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use alloy_primitives::B256;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Target;
use parp_core::internals::network;
use parp_core::internals::quorum::Attestation;
use parp_core::internals::refusal::Reason;
use parp_core::registry::Entry;
use parp_host::{Database, StoreError};
use parp_net::runtime::{now_ms, now_secs};
use parp_net::{Beacon, Net, SyncError};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::backend::KnownFields;
use crate::outage::{Outage, Recoveries};
use crate::prover::Prover;
use crate::store::{self, LastHead};
use crate::{BackendError, Config};

const SYNC_CHECK: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);
/// The duty to sign is stored this far ahead, in seconds, so that it is written rarely.
const DUTY_STEP: u64 = 600;
/// How often the last head is stored at most. A crash sets a backend back by far more.
const SAVE_PAUSE: Duration = Duration::from_secs(5);
/// How long past its next poll the backend may stay silent before the node refuses to serve.
const MAX_SILENCE: Duration = Duration::from_secs(5);
/// How many blocks the backend may be behind the committee.
const MAX_LAG: u64 = 2;
/// How long a backend has to get a block that others have.
const CATCH_UP_TIME: Duration = Duration::from_secs(5);

/// Why the backend's head is not served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadHead {
    #[error("the backend is down, syncing or on another chain")]
    Silent,
    #[error("the backend is {0} blocks behind other nodes")]
    Lagging(u64),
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

pub(crate) struct Heads {
    config: Arc<Config>,
    net: Net,
    prover: Prover,
    database: Database,
    head: watch::Sender<Header>,
    /// When the backend last gave its head and was not syncing.
    heard_at: Mutex<Instant>,
    /// Until when, in Unix seconds, some client may hold a committee that has this node.
    signs_heads_until: AtomicU64,
    /// The last head that the node has stood by, in this run or an earlier one.
    last_head: Mutex<Option<LastHead>>,
    /// What was wrong with the head that the backend last gave.
    bad_head: Mutex<Option<BadHead>>,
    /// The height that half of the committee's stake had reached a few seconds ago.
    due_height: AtomicU64,
}

impl Heads {
    /// Starts from the backend's `first` head.
    pub(crate) async fn load(
        config: Arc<Config>,
        net: Net,
        prover: Prover,
        database: Database,
        first: KnownFields,
    ) -> Result<Self, StoreError> {
        let heads = Self {
            head: watch::Sender::new(first.header.clone()),
            heard_at: Instant::now().into(),
            signs_heads_until: store::signs_heads_until(&database).await?.into(),
            last_head: store::last_head(&database).await?.into(),
            bad_head: None.into(),
            due_height: 0.into(),
            config,
            net,
            prover,
            database,
        };
        heads.judge(first);
        Ok(heads)
    }

    pub(crate) fn head(&self) -> Header {
        self.head.borrow().clone()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Header> {
        self.head.subscribe()
    }

    /// The later of the clock and the head's time, since a development chain can be far ahead or stand still.
    pub(crate) fn chain_time(&self) -> u64 {
        now_secs().max(self.head.borrow().timestamp)
    }

    /// This node in the proven registry.
    pub(crate) fn own_entry(&self) -> Option<Entry> {
        self.net.directory().registry()?.get(self.config.key.address()).copied()
    }

    pub(crate) fn check(&self) -> Result<(), BadHead> {
        self.bad_head.lock().map_or(Ok(()), Err)?;
        if self.heard_at.lock().elapsed() > self.config.poll_interval + MAX_SILENCE {
            return Err(BadHead::Silent);
        }
        let lag = self.due_height.load(Ordering::Relaxed).saturating_sub(self.head.borrow().number);
        if lag > MAX_LAG { Err(BadHead::Lagging(lag)) } else { Ok(()) }
    }

    /// Takes the backend's head as the node's last one, or notes what is wrong with it.
    fn judge(&self, KnownFields { header, is_whole }: KnownFields) -> Option<Header> {
        let mut last_head = self.last_head.lock();
        let is_ahead = |last: &LastHead| {
            let count = u32::try_from(last.number.saturating_sub(header.number).saturating_add(1)).unwrap_or(u32::MAX);
            let oldest = self.prover.cache().ancestry(last.hash, count).pop();
            last.is_ahead_of(
                &header,
                oldest.filter(|oldest| oldest.number == header.number).map(|oldest| oldest.hash()),
            )
        };
        let behind =
            last_head.filter(is_ahead).map(|last| BadHead::Behind { number: header.number, last: last.number });
        let fault = if is_whole { behind } else { Some(BadHead::UnknownFork) };
        *self.bad_head.lock() = fault;
        fault.is_none().then_some(header).inspect(|head| *last_head = Some(LastHead::of(head)))
    }

    /// Polls the head, and attests to it if the network has a stake quorum.
    pub(crate) async fn follow(&self, recoveries: &Recoveries) {
        let quorum =
            if let network::Heads::StakeQuorum(quorum) = &self.config.network.heads { Some(quorum) } else { None };
        let key = &self.config.key;
        let has_duty = || {
            quorum.is_some_and(|quorum| {
                quorum.checkpoint.committee.has(key.address())
                    || now_secs() < self.signs_heads_until.load(Ordering::Relaxed)
            })
        };
        let repeat = quorum.map_or(Duration::MAX, |quorum| Duration::from_secs(quorum.max_age_secs.get().into()) / 4);
        let mut last: Option<(Attestation, Instant)> = None;
        let mut synced_at: Option<Instant> = None;
        let mut outage = Outage::of("head");
        loop {
            let was_down = outage.is_ongoing();
            let polled = outage.note(self.poll(&mut synced_at).await);
            if was_down && polled.is_some() {
                recoveries.send_replace(());
            }
            if let Some(head) = polled.and_then(|fields| self.judge(fields)) {
                *self.heard_at.lock() = Instant::now();
                self.prover.cache().keep_header(&head);
                let due = last
                    .as_ref()
                    .is_none_or(|(last, at)| last.header().hash() != head.hash() || at.elapsed() >= repeat);
                if due && has_duty() {
                    let time_ms = now_ms().max(last.as_ref().map_or(0, |(last, _)| last.time_ms() + 1));
                    let attestation = Attestation::sign(self.net.deployment(), key, head.clone(), time_ms);
                    self.net.attest(&attestation).await;
                    last = Some((attestation, Instant::now()));
                }
                self.head.send_if_modified(|known| std::mem::replace(known, head).hash() != known.hash());
            }
            sleep(self.config.poll_interval.min(repeat)).await;
        }
    }

    async fn poll(&self, synced_at: &mut Option<Instant>) -> Result<KnownFields, BackendError> {
        if synced_at.is_none_or(|time| time.elapsed() >= SYNC_CHECK) {
            if self.prover.backend().is_syncing().await {
                return Err(BackendError::Refused { message: "it is syncing".into(), data: None });
            }
            // Another execution client may have taken its port, and its heads must not be signed.
            let chain = self.prover.backend().chain_id().await?;
            if chain != self.net.deployment().chain_id() {
                return Err(BackendError::malformed(format_args!("it is now on chain {chain}")));
            }
            *synced_at = Some(Instant::now());
        }
        // A backend that comes back may have to catch up.
        self.prover.backend().head_in_any_fork().await.inspect_err(|_| *synced_at = None)
    }

    /// Stores the last head, until the store fails. A power cut restarts the node together with its backend.
    pub(crate) async fn remember_last_head(&self) -> StoreError {
        let mut heads = self.head.subscribe();
        loop {
            heads.mark_unchanged();
            let last = *self.last_head.lock();
            if let Some(last) = last
                && let Err(error) = store::save_last_head(&self.database, last).await
            {
                return error;
            }
            let _ = tokio::join!(sleep(SAVE_PAUSE), heads.changed());
        }
    }

    /// Proves the registry at each head, until the store fails.
    pub(crate) async fn follow_registry(&self) -> StoreError {
        let mut heads = self.head.subscribe();
        let mut outage = Outage::of("registry");
        loop {
            heads.mark_unchanged();
            let proven = outage.note(self.prove_registry().await).is_some();
            if let Err(error) = self.note_duty().await {
                return error;
            }
            let _ = timeout(if proven { Duration::from_secs(DUTY_STEP / 2) } else { RETRY }, heads.changed()).await;
        }
    }

    pub(crate) async fn prove_registry(&self) -> Result<(), SyncError<BackendError>> {
        let head = self.head();
        let cache = self.prover.cache();
        let fetch = |targets| self.prover.backend().proofs(&head, targets);
        self.net.directory().set_registry(cache.registry(&head, self.net.deployment().deposits(), fetch).await?);
        // Every client is about to ask for this one.
        cache
            .prove(&head, &[Target { account: self.net.deployment().channels(), slots: Vec::new() }], fetch)
            .await
            .map(drop)
    }

    /// A client can hold a committee for as long as its checkpoint lasts, so a member signs on after it has lost its seat.
    async fn note_duty(&self) -> Result<(), StoreError> {
        let committee = self.net.directory().registry().and_then(|registry| registry.committee());
        let needed = now_secs() + u64::from(self.config.network.contracts.unbonding_delay_secs);
        if committee.is_some_and(|committee| committee.has(self.config.key.address()))
            && self.signs_heads_until.load(Ordering::Relaxed) < needed
        {
            store::sign_heads_until(&self.database, needed + DUTY_STEP).await?;
            self.signs_heads_until.store(needed + DUTY_STEP, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Notes the height that the backend should have reached, since one that has stalled reports no sync.
    pub(crate) async fn follow_committee(&self) {
        if let Some(beacon) = self.net.directory().beacon() {
            return self.follow_beacon(beacon).await;
        }
        loop {
            let directory = self.net.directory();
            let committee = directory.registry().and_then(|registry| registry.committee());
            let members = committee.iter().flat_map(|committee| committee.members());
            let height = |node| directory.attestations().borrow().get(&node).map_or(0, |newest| newest.header().number);
            let reached = reached_by_half(members.map(|member| (height(member.node), member.stake)).collect());
            sleep(CATCH_UP_TIME).await;
            self.due_height.store(reached, Ordering::Relaxed);
        }
    }

    /// A beacon head has no height, so a backend that lacks it is taken to be a block short for each slot.
    async fn follow_beacon(&self, beacon: &Beacon) {
        loop {
            let signed = beacon.follower().borrow().as_ref().map(|follower| follower.head().clone());
            sleep(CATCH_UP_TIME).await;
            let Some(block) = signed else { continue };
            let lags =
                self.prover.header(block.hash).await.is_err_and(|refusal| refusal.reason == Reason::UnknownBlock);
            let head = self.head();
            let slots = block.slot().saturating_sub(beacon.settings().chain.slot_at(head.timestamp));
            self.due_height.store(if lags { head.number.saturating_add(slots) } else { 0 }, Ordering::Relaxed);
        }
    }
}

/// Half of the committee's stake can stop all heads anyway, so believing it gives nobody new power.
fn reached_by_half(heights_and_stakes: Vec<(u64, u128)>) -> u64 {
    let stake_from = |bar| heights_and_stakes.iter().filter(|(height, _)| *height >= bar).map(|(_, stake)| stake).sum();
    let total: u128 = stake_from(0);
    heights_and_stakes.iter().map(|(height, _)| *height).filter(|bar| 2 * stake_from(*bar) >= total).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minority_cannot_make_a_backend_look_behind() {
        assert_eq!(reached_by_half(vec![(10, 3), (11, 3), (u64::MAX, 5)]), 11);
        assert_eq!(reached_by_half(vec![(10, 1), (50, 1)]), 50);
        assert_eq!(reached_by_half(Vec::new()), 0);
    }

    #[test]
    fn an_old_block_is_told_from_a_reorg_onto_a_shorter_chain() {
        let block = |number, timestamp| {
            Header::from_fields(&alloy_consensus::Header { number, timestamp, ..Default::default() }).unwrap()
        };
        let last = LastHead::of(&block(144, 1_000));
        let old = block(114, 640);
        assert!(last.is_ahead_of(&old, None) && last.is_ahead_of(&old, Some(old.hash())));
        assert!(!last.is_ahead_of(&old, Some(B256::ZERO)));
        assert!(!last.is_ahead_of(&block(143, 1_012), None));
        assert!(!last.is_ahead_of(&block(144, 988), None));
    }
}
