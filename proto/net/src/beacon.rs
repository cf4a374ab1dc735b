//! Follows the beacon chain through the swarm, and keeps what other peers need to do the same.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::WireError;
use parp_core::beacon::{Anchor, Bootstrap, Checkpoint, Follower, News, Rejection, Settings, Update};
use parp_core::free::{FreeReply, FreeRequest};
use rand::seq::SliceRandom;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::directory::Admission;
use crate::host::now_secs;
use crate::{AskError, Net};

/// Each takes 25 kB. On Ethereum, a checkpoint's lifetime has 13 periods.
const COMMITTEES: NonZeroUsize = NonZeroUsize::new(32).unwrap();
const OTHER_BOOTSTRAPS: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// Peers that one question is put to at most, and how long each has before the next is asked too.
const TRIES: usize = 6;
const HEDGE: Duration = Duration::from_millis(400);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_STOCKING_PAUSE: Duration = Duration::from_secs(300);

/// What this peer has verified of the beacon chain.
#[derive(Debug)]
pub struct Beacon {
    settings: Settings,
    follower: watch::Sender<Option<Follower>>,
    shelf: Mutex<Shelf>,
    /// Why the last peer that was asked gave no bootstrap.
    unserved: Mutex<Option<String>>,
    false_heads: AtomicU64,
}

/// What is passed on.
#[derive(Debug)]
struct Shelf {
    head: Option<Bytes>,
    finality: Option<Bytes>,
    committees: LruCache<u64, Update>,
    /// Every new client asks for the network file's, so requests for others must not push it out.
    first_bootstrap: Option<Bootstrap>,
    bootstraps: LruCache<alloy_primitives::B256, Bootstrap>,
}

impl Beacon {
    /// Starts from the newer of the settings' checkpoint and a stored anchor.
    pub fn new(settings: Settings, stored: Option<Anchor>) -> Self {
        let anchor = stored.filter(|anchor| anchor.slot() >= settings.checkpoint.slot);
        let shelf = Shelf {
            head: None,
            finality: None,
            committees: LruCache::new(COMMITTEES),
            first_bootstrap: None,
            bootstraps: LruCache::new(OTHER_BOOTSTRAPS),
        };
        let follower = watch::Sender::new(anchor.map(|anchor| Follower::resume(settings.clone(), anchor)));
        Self { settings, follower, shelf: shelf.into(), unserved: Mutex::default(), false_heads: 0.into() }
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
        now_secs().saturating_sub(self.settings.chain.time_of(self.trusted_slot()))
    }

    /// While peers were asked for the checkpoint's bootstrap and none gave it: what the last one said.
    pub fn unserved(&self) -> Option<String> {
        let started = self.follower.borrow().is_some();
        self.unserved.lock().clone().filter(|_| !started)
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
        self.follower.send_if_modified(|follower| {
            let Some(follower) = follower else { return false };
            outcome = follower.apply(update, now_secs());
            outcome.is_ok_and(|news| self.shelve(update, news))
        });
        outcome
    }

    /// Keeps a bootstrap whose branches are checked.
    pub fn keep_bootstrap(&self, bootstrap: &Bootstrap) {
        let (root, mut shelf) = (bootstrap.block.beacon.root(), self.shelf.lock());
        if root == self.settings.checkpoint.root {
            shelf.first_bootstrap = Some(bootstrap.clone());
        } else {
            shelf.bootstraps.put(root, bootstrap.clone());
        }
    }

    /// Keeps an update that names a committee. It must be verified, or come from this peer's own beacon node.
    pub fn keep_committee(&self, update: &Update) {
        self.shelf.lock().committees.put(self.settings.chain.period_of(update.attested.slot()), update.clone());
    }

    /// The reply to a request for a bootstrap or a committee, if it is at hand.
    pub fn answer(&self, request: &FreeRequest) -> Option<FreeReply> {
        let shelf = &mut *self.shelf.lock();
        let bootstrap = match request {
            FreeRequest::Bootstrap(root) if *root == self.settings.checkpoint.root => shelf.first_bootstrap.as_ref(),
            FreeRequest::Bootstrap(root) => shelf.bootstraps.get(root),
            FreeRequest::Committee(period) => {
                return shelf.committees.get(period).map(|update| FreeReply::Update(update.clone().into()));
            }
            _ => None,
        };
        bootstrap.map(|bootstrap| FreeReply::Bootstrap(bootstrap.clone().into()))
    }

    /// Gets from peers what gossip does not bring: the bootstrap, the committees, and heads that were missed.
    /// It never returns.
    pub async fn catch_up(&self, net: &Net) {
        let (mut pause, mut helpful, mut progressed) = (SHORTEST_PAUSE, None, true);
        loop {
            let stale = 2 * self.age_secs() > self.settings.max_age_secs.get().into();
            let request = self.wanted(stale);
            if let Some(request) = &request
                && let Some(peer) = self.ask(net, request, helpful).await
            {
                (pause, helpful, progressed) = (SHORTEST_PAUSE, Some(peer), true);
                continue;
            }
            // Heads that came before their committee were dropped.
            if self.follower.borrow().is_some() && (std::mem::take(&mut progressed) || stale) {
                let greetings = candidates(net, None).into_iter().take(2).map(|peer| net.greet(peer));
                let _ = timeout(LONGEST_PAUSE, join_all(greetings)).await;
            }
            sleep(pause).await;
            let slot = Duration::from_secs(self.settings.chain.slot_secs.get().into());
            pause = (2 * pause).min(LONGEST_PAUSE.min(slot));
        }
    }

    /// Gets from peers what a new client will ask for, and this peer lacks because it started from a later block.
    /// A beacon node has nothing from before its own first sync.
    pub async fn stock_up(&self, net: &Net) {
        let (novice, mut pause) = (Self::new(self.settings.clone(), None), SHORTEST_PAUSE);
        while let Some(request) = novice.wanted(false) {
            if self.answer(&request).is_some_and(|kept| novice.take(kept) == Ok(true)) {
                continue;
            }
            match novice.ask(net, &request, None).await.and_then(|_| novice.answer(&request)) {
                Some(FreeReply::Bootstrap(bootstrap)) => self.keep_bootstrap(&bootstrap),
                Some(FreeReply::Update(update)) => self.keep_committee(&update),
                _ => {
                    sleep(pause).await;
                    pause = (2 * pause).min(LONGEST_STOCKING_PAUSE);
                }
            }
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
        let shelf = self.shelf.lock();
        shelf.first_bootstrap.is_some() || shelf.head.is_some() || self.unserved.lock().is_some()
    }

    /// The updates for a greeting.
    pub(crate) fn newest(&self) -> Vec<Bytes> {
        let shelf = self.shelf.lock();
        let mut newest: Vec<Bytes> = shelf.finality.iter().chain(&shelf.head).cloned().collect();
        newest.dedup();
        newest
    }

    /// The network file's slot may be mistyped, and a committee that is not final may be the wrong one. A ban would then
    /// cut off the very peers that can put it right. They still answer to their rate limits.
    fn may_be_our_fault(&self, rejection: Rejection) -> bool {
        match rejection {
            Rejection::Signature => self.follower.borrow().as_ref().and_then(Follower::doubted_period).is_some(),
            other => other == Rejection::WrongCheckpoint,
        }
    }

    fn shelve(&self, update: &Update, news: News) -> bool {
        if news.committee {
            self.keep_committee(update);
        }
        let (light, mut shelf) = (Update { next_committee: None, ..update.clone() }, self.shelf.lock());
        if news.finality {
            shelf.finality = Some(light.encode());
        }
        if news.head {
            shelf.head = Some(light.encode());
        }
        news.any()
    }

    fn wanted(&self, stale: bool) -> Option<FreeRequest> {
        self.settings.ensure_trusted(self.trusted_slot(), now_secs()).ok()?;
        let Some(follower) = &*self.follower.borrow() else {
            return Some(FreeRequest::Bootstrap(self.settings.checkpoint.root));
        };
        // A wrong committee also rejects the update that would name the next one, so both are tried.
        let doubted = follower.doubted_period().filter(|_| stale);
        let wanted = follower.wanted_period(now_secs());
        if rand::random() { wanted.or(doubted) } else { doubted.or(wanted) }.map(FreeRequest::Committee)
    }

    /// The first peer whose reply brings progress.
    async fn ask(&self, net: &Net, request: &FreeRequest, helpful: Option<PeerId>) -> Option<PeerId> {
        let ask = |peer| async move { (peer, net.ask(peer, request).await) };
        let mut waiting = candidates(net, helpful).into_iter();
        let mut asking = FuturesUnordered::new();
        let mut cause = None;
        loop {
            asking.extend(waiting.next().map(ask));
            match timeout(HEDGE, asking.next()).await {
                Ok(None) => break,
                Ok(Some((peer, Ok(reply)))) => match self.take(reply) {
                    Ok(true) => return Some(peer),
                    Ok(false) => {}
                    Err(rejection) => {
                        cause = Some(rejection.to_string());
                        if rejection.blames_sender() && !self.may_be_our_fault(rejection) {
                            net.ban(peer).await;
                        }
                    }
                },
                Ok(Some((_, Err(error @ (AskError::Refused(_) | AskError::Malformed(_)))))) => {
                    cause = Some(error.to_string());
                }
                _ => {}
            }
        }
        if cause.is_some() {
            *self.unserved.lock() = cause;
        }
        None
    }

    fn take(&self, reply: FreeReply) -> Result<bool, Rejection> {
        match reply {
            FreeReply::Bootstrap(bootstrap) => self.start(self.settings.checkpoint, &bootstrap).map(|()| true),
            FreeReply::Update(update) => self.apply(&update).map(|news| news.committee),
            _ => Ok(false),
        }
    }
}

/// Connected peers in no order, but for the one that helped last, and staked nodes before the rest.
fn candidates(net: &Net, helpful: Option<PeerId>) -> Vec<PeerId> {
    let mut peers: Vec<_> = net.presence().borrow().connected.clone().into_iter().collect();
    peers.shuffle(&mut rand::rng());
    peers.sort_by_cached_key(|&(peer, node)| {
        (Some(peer) != helpful, !node.is_some_and(|node| net.directory().is_staked(node)))
    });
    peers.into_iter().map(|(peer, _)| peer).take(TRIES).collect()
}
