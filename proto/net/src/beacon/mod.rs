//! What a peer has verified of the beacon chain, and what other peers need to do the same.

mod history;

use std::sync::atomic::{AtomicU64, Ordering};

use alloy_primitives::Address;
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::internals::WireError;
use parp_core::internals::beacon::{Anchor, Bootstrap, Checkpoint, Follower, News, Rejection, Settings, Update};
use parp_core::internals::free::{FreeReply, FreeRequest};
use tokio::sync::watch;

use self::history::History;
pub use self::history::Records;
use crate::admission::Admission;
use crate::clock::{Clock, Lateness};
use crate::runtime::{now_ms, now_secs};

/// What this peer has verified of the beacon chain.
#[derive(Debug)]
pub struct Beacon {
    settings: Settings,
    follower: watch::Sender<Option<Follower>>,
    newest: Mutex<Newest>,
    history: watch::Sender<History>,
    gap: Mutex<Option<Gap>>,
    false_heads: AtomicU64,
    lateness: Lateness,
    /// Of updates from the future, which anyone can make up.
    earliness: Lateness,
}

/// The encoded updates that a greeting has.
#[derive(Debug, Default)]
struct Newest {
    head: Option<Bytes>,
    finality: Option<Bytes>,
}

/// What lies between the trusted block and the head, and was refused by every peer that was asked for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Gap {
    /// The checkpoint's bootstrap, and what the last peer said.
    Bootstrap(String),
    /// The update of this past period.
    Committee(u64),
}

impl Beacon {
    /// Starts from the newer of the settings' checkpoint and a stored anchor.
    pub fn new(settings: Settings, stored: Option<Anchor>) -> Self {
        let anchor = stored.filter(|anchor| anchor.slot() >= settings.checkpoint.slot);
        Self {
            follower: watch::Sender::new(anchor.map(|anchor| Follower::resume(settings.clone(), anchor))),
            settings,
            newest: Mutex::default(),
            history: watch::Sender::default(),
            gap: Mutex::default(),
            false_heads: 0.into(),
            lateness: Lateness::default(),
            earliness: Lateness::default(),
        }
    }

    /// The network file's settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What is trusted now and as it changes, once there is a bootstrap.
    pub fn follower(&self) -> watch::Receiver<Option<Follower>> {
        self.follower.subscribe()
    }

    /// The slot of the newest trusted block.
    pub fn trusted_slot(&self) -> u64 {
        self.follower.borrow().as_ref().map_or(self.settings.checkpoint.slot, |follower| follower.head().slot())
    }

    /// How long ago that slot began.
    pub fn age_secs(&self) -> u64 {
        (self.clock().now_ms() / 1000).saturating_sub(self.settings.chain.time_of(self.trusted_slot()))
    }

    /// The same, once an update has led past the block that this peer started from.
    pub fn head_age_secs(&self) -> Option<u64> {
        let has_head = self.newest.lock().head.is_some();
        has_head.then(|| self.age_secs())
    }

    /// What keeps this peer from the head, if that is something that no peer has.
    pub fn gap(&self) -> Option<Gap> {
        let gap = self.gap.lock().clone();
        let wanted = self.follower.borrow().as_ref().map(|follower| follower.wanted_period(now_secs()));
        gap.filter(|gap| match gap {
            Gap::Bootstrap(_) => wanted.is_none(),
            Gap::Committee(period) => wanted == Some(Some(*period)),
        })
    }

    /// How many heads from peers have failed their checks.
    pub fn false_heads(&self) -> u64 {
        self.false_heads.load(Ordering::Relaxed)
    }

    /// Starts anew from a checkpoint that the caller trusts, unless a later block is trusted already.
    pub fn start(&self, checkpoint: Checkpoint, bootstrap: &Bootstrap) -> Result<(), Rejection> {
        let started = Follower::new(Settings { checkpoint, ..self.settings.clone() }, bootstrap)?;
        self.keep_bootstrap(bootstrap);
        self.follower.send_if_modified(|follower| {
            let later = follower.as_ref().is_none_or(|follower| follower.head().slot() < checkpoint.slot);
            later.then(|| *follower = Some(started)).is_some()
        });
        Ok(())
    }

    /// Verifies an update, and keeps it for others if it has news.
    pub fn apply(&self, update: &Update) -> Result<News, Rejection> {
        let mut outcome = Err(Rejection::UnknownCommittee(self.settings.chain.period_of(update.signature_slot)));
        let had_head = self.newest.lock().head.is_some();
        self.follower.send_if_modified(|follower| {
            let Some(follower) = follower else { return false };
            outcome = follower.apply(update, now_secs());
            outcome.is_ok_and(|news| self.keep_news(update, news))
        });
        let signed_ms = self.settings.chain.time_of(update.signature_slot).saturating_mul(1000);
        match outcome {
            Ok(news) if news.head && update.next_committee.is_none() => {
                self.earliness.note(Address::ZERO, now_ms());
                if had_head {
                    self.lateness.note(Address::ZERO, signed_ms);
                }
            }
            Err(Rejection::FromTheFuture) => self.earliness.note(Address::ZERO, signed_ms),
            _ => {}
        }
        outcome
    }

    pub(crate) fn clock(&self) -> Clock {
        match (self.lateness.clock(), self.earliness.clock()) {
            (Clock::Usable { lead_ms: 0 }, wrong @ Clock::Wrong { .. }) => wrong,
            (verified, _) => verified,
        }
    }

    /// Checks an update from gossip or a greeting. One that no honest peer would pass on counts as malformed.
    pub(crate) fn admit(&self, bytes: Bytes) -> Result<Admission, WireError> {
        let update = Update::decode(bytes)?;
        if update.next_committee.is_some() {
            return Err(WireError::Field("head"));
        }
        match self.apply(&update) {
            Ok(news) if news.any() => Ok(Admission::New),
            Err(rejection) if rejection.blames_sender() => {
                tracing::debug!(%rejection, "a peer offered a false head");
                self.false_heads.fetch_add(1, Ordering::Relaxed);
                if self.may_be_our_fault(rejection) { Ok(Admission::Stale) } else { Err(WireError::Field("head")) }
            }
            _ => Ok(Admission::Stale),
        }
    }

    /// Whether a peer has given or refused a bootstrap, or has given an update.
    pub(crate) fn has_had_a_reply(&self) -> bool {
        let has_bootstrap = self.answer(&FreeRequest::Bootstrap(self.settings.checkpoint.root)).is_some();
        let has_head = self.newest.lock().head.is_some();
        has_bootstrap || has_head || self.gap.lock().is_some()
    }

    /// The updates for a greeting.
    pub(crate) fn newest(&self) -> Vec<Bytes> {
        let kept = self.newest.lock();
        let mut newest: Vec<Bytes> = kept.finality.iter().chain(&kept.head).cloned().collect();
        newest.dedup();
        newest
    }

    /// The network file's slot may be mistyped, and a committee that is not final may be the wrong one. A ban would then
    /// cut off the very peers that can put it right. They still answer to their rate limits.
    pub(crate) fn may_be_our_fault(&self, rejection: Rejection) -> bool {
        match rejection {
            Rejection::Signature => self.follower.borrow().as_ref().and_then(Follower::doubted_period).is_some(),
            other => other == Rejection::WrongCheckpoint,
        }
    }

    fn keep_news(&self, update: &Update, news: News) -> bool {
        if news.committee {
            self.keep_committee(update);
        }
        let light = Update { next_committee: None, ..update.clone() };
        let mut newest = self.newest.lock();
        if news.finality {
            newest.finality = Some(light.encode());
        }
        if news.head {
            newest.head = Some(light.encode());
        }
        news.any()
    }

    pub(crate) fn wanted(&self, stale: bool) -> Option<FreeRequest> {
        self.settings.ensure_trusted(self.trusted_slot(), now_secs()).ok()?;
        let Some(follower) = &*self.follower.borrow() else {
            return Some(FreeRequest::Bootstrap(self.settings.checkpoint.root));
        };
        // A wrong committee also rejects the update that would name the next one, so both are tried.
        let doubted = follower.doubted_period().filter(|_| stale);
        let wanted = follower.wanted_period(now_secs());
        if rand::random() { wanted.or(doubted) } else { doubted.or(wanted) }.map(FreeRequest::Committee)
    }

    pub(crate) fn note_refusal(&self, request: &FreeRequest, cause: String) {
        *self.gap.lock() = match *request {
            // The present period's update is not needed yet, and may not be final.
            FreeRequest::Committee(period) => (period < self.present_period()).then_some(Gap::Committee(period)),
            _ => Some(Gap::Bootstrap(cause)),
        };
    }

    fn present_period(&self) -> u64 {
        self.settings.chain.period_of(self.settings.chain.slot_at(now_secs()))
    }

    /// Takes a reply to what was [`Self::wanted`], and says whether that has brought it further.
    pub(crate) fn take(&self, reply: FreeReply) -> Result<bool, Rejection> {
        match reply {
            FreeReply::Bootstrap(bootstrap) => self.start(self.settings.checkpoint, &bootstrap).map(|()| true),
            FreeReply::Update(update) => self.apply(&update).map(|news| news.committee),
            _ => Ok(false),
        }
    }
}
