//! What is trusted of the beacon chain, and how an update moves it on.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::committee::Committee;
use super::messages::ensure;
use super::{Block, Bootstrap, Rejection, Settings, Update};
use crate::internals::WireError;
use crate::internals::limits::{CLOCK_SKEW_SECS, MAX_BEACON_BYTES};
use crate::internals::wire::{self, FEW_FIELDS, pb};

/// The next committee, the current one, and the one before it, in whose period the finalized block can be.
const COMMITTEES: usize = 3;

/// The trusted blocks and committees. Cloning is cheap.
#[derive(Debug, Clone)]
pub struct Follower {
    settings: Arc<Settings>,
    finalized: Block,
    head: Block,
    /// By period, with no gaps.
    committees: BTreeMap<u64, Known>,
}

#[derive(Debug, Clone)]
struct Known {
    committee: Arc<Committee>,
    /// Otherwise a signed block named it that was not final, and one that is final may name another.
    settled: bool,
}

/// What an update has moved on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct News {
    pub head: bool,
    pub finality: bool,
    pub committee: bool,
}

impl News {
    /// Whether there is any.
    pub fn any(self) -> bool {
        self != Self::default()
    }
}

/// A finalized block and its committee. Unlike a checkpoint, it needs no peer to have kept a bootstrap for it.
#[derive(Debug, Clone)]
pub struct Anchor {
    block: Block,
    committee: Arc<Committee>,
}

impl Anchor {
    /// The block's slot.
    pub fn slot(&self) -> u64 {
        self.block.slot()
    }

    /// The form for a store.
    pub fn encode(&self) -> Bytes {
        let committee = pb::SyncCommittee { keys: self.committee.encoded.clone(), branch: Bytes::new() };
        wire::encode(&pb::BeaconBootstrap { block: self.block.to_wire(), committee: Some(committee) })
    }

    /// Reads it from a store. It carries no proof, so it must never come from a peer.
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        let message: pb::BeaconBootstrap = wire::decode(bytes, MAX_BEACON_BYTES, FEW_FIELDS)?;
        let committee = message.committee.and_then(|committee| Committee::new(&committee.keys).ok());
        Ok(Self { block: Block::from_wire(message.block)?, committee: wire::required(committee, "committee")?.into() })
    }
}

impl Follower {
    /// Starts from the checkpoint of the settings, given its bootstrap.
    pub fn new(settings: Settings, bootstrap: &Bootstrap) -> Result<Self, Rejection> {
        ensure(bootstrap.block.slot() == settings.checkpoint.slot, Rejection::WrongCheckpoint)?;
        bootstrap.check(&settings.chain, settings.checkpoint.root)?;
        let committee = Committee::new(&bootstrap.committee.keys)?.into();
        Ok(Self::resume(settings, Anchor { block: bootstrap.block.clone(), committee }))
    }

    /// Starts from where an earlier follower of the same chain got to.
    pub fn resume(settings: Settings, Anchor { block, committee }: Anchor) -> Self {
        let committees = [(settings.chain.period_of(block.slot()), Known { committee, settled: true })].into();
        Self { settings: settings.into(), finalized: block.clone(), head: block, committees }
    }

    /// The block of the latest slot that two thirds have signed, or the checkpoint.
    pub fn head(&self) -> &Block {
        &self.head
    }

    /// The newest block that is known to be final.
    pub fn finalized(&self) -> &Block {
        &self.finalized
    }

    /// Where to resume from. There is none while finality is more than a period or two behind.
    pub fn anchor(&self) -> Option<Anchor> {
        let known = self.committees.get(&self.settings.chain.period_of(self.finalized.slot()))?;
        Some(Anchor { block: self.finalized.clone(), committee: known.committee.clone() })
    }

    /// The period whose update is needed at the Unix time `now`. The next committee is wanted from the middle of a
    /// period on, when it is final and there is still time to spare.
    pub fn wanted_period(&self, now: u64) -> Option<u64> {
        let spec = &self.settings.chain;
        let soon = spec.period_of(spec.slot_at(now).saturating_add(spec.slots_per_period() / 2));
        self.committees.keys().next_back().copied().filter(|newest| *newest < soon)
    }

    /// A period whose update named the next committee without finality. If heads stop, a better update may help.
    pub fn doubted_period(&self) -> Option<u64> {
        self.committees.iter().rev().find(|(_, known)| !known.settled).and_then(|(period, _)| period.checked_sub(1))
    }

    /// Takes an update at the Unix time `now`. One that has no news is dropped unchecked, and a rejected one changes
    /// nothing.
    pub fn apply(&mut self, update: &Update, now: u64) -> Result<News, Rejection> {
        self.settings.ensure_trusted(self.head.slot(), now)?;
        let news = self.news(update);
        if !news.any() {
            return Ok(news);
        }
        self.verify(update, now)?;
        if news.committee {
            self.learn_committee(update)?;
        }
        if let Some(finality) = update.finality.as_ref().filter(|_| news.finality) {
            self.finalized = finality.block.clone();
        }
        if news.head {
            self.head = update.attested.clone();
        }
        Ok(news)
    }

    /// Checks an update against the committees that are known, whether or not it has news.
    pub fn verify(&self, update: &Update, now: u64) -> Result<(), Rejection> {
        let spec = &self.settings.chain;
        update.check_proofs(spec)?;
        ensure(spec.time_of(update.signature_slot) <= now.saturating_add(CLOCK_SKEW_SECS), Rejection::FromTheFuture)?;
        let period = spec.period_of(update.signature_slot);
        let known = self.committees.get(&period).ok_or(Rejection::UnknownCommittee(period))?;
        ensure(update.is_signed_by(spec, &known.committee)?, Rejection::Signature)
    }

    fn news(&self, update: &Update) -> News {
        let spec = &self.settings.chain;
        let period = spec.period_of(update.attested.slot());
        let committee = match self.committees.get(&period.saturating_add(1)) {
            Some(known) => !known.settled && update.settles_committee(spec),
            None => update.next_committee.is_some() && self.committees.keys().all(|known| *known <= period),
        };
        News {
            head: update.attested.slot() > self.head.slot(),
            finality: update.finality.as_ref().is_some_and(|finality| finality.block.slot() > self.finalized.slot()),
            committee,
        }
    }

    fn learn_committee(&mut self, update: &Update) -> Result<(), Rejection> {
        let Some(proof) = &update.next_committee else { return Ok(()) };
        let spec = &self.settings.chain;
        // The signature's slot is later, so this cannot overflow.
        let period = spec.period_of(update.attested.slot()) + 1;
        let settled = update.settles_committee(spec);
        match self.committees.get_mut(&period) {
            Some(known) if known.committee.encoded == proof.keys => known.settled = settled,
            _ => {
                let committee = Committee::new(&proof.keys)?.into();
                // What a committee of an abandoned fork went on to name goes with it.
                self.committees.retain(|known, _| *known < period);
                self.committees.insert(period, Known { committee, settled });
            }
        }
        if self.committees.len() > COMMITTEES {
            self.committees.pop_first();
        }
        Ok(())
    }
}
