//! What new clients need to get from their checkpoint to the present: bootstraps, and each period's update. Beacon
//! nodes lose these, so peers keep them and take them from each other.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use alloy_primitives::B256;
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::internals::beacon::{Bootstrap, Rejection, Update};
use parp_core::internals::free::{FreeReply, FreeRequest};

use super::Beacon;
use crate::runtime::now_secs;

/// Of each kind. One takes 25 kB, and on Ethereum a checkpoint's lifetime has 13 periods.
const MAX_RECORDS: usize = 64;
const OTHER_BOOTSTRAPS: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// The part of the history that is worth storing. A stranger's requests push nothing out of it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Records {
    /// Of the checkpoints that this peer's network file has had, by slot.
    pub bootstraps: BTreeMap<u64, Bootstrap>,
    /// The updates that name the next committee, by period.
    pub updates: BTreeMap<u64, Update>,
}

#[derive(Debug)]
pub(super) struct History {
    records: Records,
    /// Of the checkpoints that others have asked for.
    other_bootstraps: Mutex<LruCache<B256, Bootstrap>>,
}

impl Default for History {
    fn default() -> Self {
        Self { records: Records::default(), other_bootstraps: LruCache::new(OTHER_BOOTSTRAPS).into() }
    }
}

/// Returns whether `records` has changed. The oldest makes room.
fn insert<T: PartialEq + Clone>(records: &mut BTreeMap<u64, T>, key: u64, record: &T) -> bool {
    let is_new = records.insert(key, record.clone()).is_none_or(|old| old != *record);
    if records.len() > MAX_RECORDS {
        records.pop_first();
    }
    is_new && records.contains_key(&key)
}

impl Beacon {
    /// Takes back what this peer had stored of [`Self::changed_records`], and follows it as far as it leads.
    pub fn restore(&self, records: Records) {
        let checkpoint = self.settings.checkpoint;
        // The records were checked before they were stored. One that leads nowhere is still of use to others.
        if let Some(bootstrap) = records.bootstraps.get(&checkpoint.slot) {
            let _ = self.start(checkpoint, bootstrap);
        }
        for update in records.updates.values() {
            let _ = self.apply(update);
        }
        self.history.send_modify(|history| history.records = records);
    }

    /// Waits until the records differ from `known`.
    pub async fn changed_records(&self, known: &Records) -> Records {
        match self.history.subscribe().wait_for(|history| history.records != *known).await {
            Ok(history) => history.records.clone(),
            Err(_) => known.clone(),
        }
    }

    /// Keeps a bootstrap whose branches are checked.
    pub fn keep_bootstrap(&self, bootstrap: &Bootstrap) {
        let checkpoint = bootstrap.block.checkpoint();
        if checkpoint == self.settings.checkpoint {
            self.history
                .send_if_modified(|history| insert(&mut history.records.bootstraps, checkpoint.slot, bootstrap));
        } else {
            self.history.borrow().other_bootstraps.lock().put(checkpoint.root, bootstrap.clone());
        }
    }

    /// Keeps an update that names a committee. It must be verified, or come from this peer's own beacon node.
    pub fn keep_committee(&self, update: &Update) {
        let spec = &self.settings.chain;
        let period = spec.period_of(update.attested.slot());
        self.history.send_if_modified(|History { records, .. }| {
            let is_settled = records.updates.get(&period).is_some_and(|kept| kept.settles_committee(spec));
            !is_settled && insert(&mut records.updates, period, update)
        });
    }

    /// The reply to a request for a bootstrap or a committee, if it is at hand.
    pub fn answer(&self, request: &FreeRequest) -> Option<FreeReply> {
        let History { records, other_bootstraps } = &*self.history.borrow();
        match request {
            FreeRequest::Bootstrap(root) => {
                let own = records.bootstraps.values().rfind(|kept| kept.block.beacon.root() == *root).cloned();
                Some(FreeReply::Bootstrap(own.or_else(|| other_bootstraps.lock().get(root).cloned())?.into()))
            }
            FreeRequest::Committee(period) => Some(FreeReply::Update(records.updates.get(period)?.clone().into())),
            _ => None,
        }
    }

    /// What a client with a file that has not expired may ask for, and this peer lacks. The oldest comes first.
    pub fn missing_records(&self) -> Vec<FreeRequest> {
        let settings = &self.settings;
        let now = now_secs();
        let present = self.present_period();
        let oldest_slot = settings.chain.slot_at(now.saturating_sub(settings.checkpoint_lifetime_secs.get().into()));
        let oldest = settings.chain.period_of(oldest_slot).max(present.saturating_sub(MAX_RECORDS as u64 - 1));
        let bootstrap =
            (settings.checkpoint.slot >= oldest_slot).then_some(FreeRequest::Bootstrap(settings.checkpoint.root));
        let all = bootstrap.into_iter().chain((oldest..present).map(FreeRequest::Committee));
        all.filter(|request| self.answer(request).is_none()).collect()
    }

    /// What checks and keeps a reply for one of the [`Self::missing_records`], if what is kept already can verify it.
    pub(crate) fn record_checker(
        &self,
        request: &FreeRequest,
    ) -> Option<impl Fn(FreeReply) -> Result<bool, Rejection>> {
        let spec = &self.settings.chain;
        let checkpoint = self.settings.checkpoint;
        let signers = match request {
            FreeRequest::Committee(period) => Some((*period, self.committee_of(*period)?)),
            _ => None,
        };
        Some(move |reply| {
            match (reply, &signers) {
                (FreeReply::Bootstrap(bootstrap), None) => {
                    bootstrap.check(spec, checkpoint.root)?;
                    self.keep_bootstrap(&bootstrap);
                }
                (FreeReply::Update(update), Some((period, keys))) => {
                    // The committee may be one that a reorg replaced, so another's signature blames nobody.
                    if !update.hands_over(spec, *period, keys)? {
                        return Ok(false);
                    }
                    self.keep_committee(&update);
                }
                _ => return Ok(false),
            }
            Ok(true)
        })
    }

    /// The keys of a period's committee, if a record names them.
    fn committee_of(&self, period: u64) -> Option<bytes::Bytes> {
        let History { records, .. } = &*self.history.borrow();
        let in_period = |kept: &&Bootstrap| self.settings.chain.period_of(kept.block.slot()) == period;
        let bootstrapped = records.bootstraps.values().find(in_period).map(|kept| &kept.committee);
        let named = || records.updates.get(&period.checked_sub(1)?)?.next_committee.as_ref();
        Some(bootstrapped.or_else(named)?.keys.clone())
    }
}
