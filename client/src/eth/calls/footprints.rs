//! What each call has read, so that a wallet which repeats it at each new block buys only what may have changed.

use alloy_primitives::{Address, B256, keccak256};
use parking_lot::Mutex;
use parp_core::internals::call::{Call, Execution};
use parp_core::internals::limits::MAX_CALLS;
use parp_net::WeighedLru;

const KEPT_BYTES: usize = 2 << 20;
/// Beyond this many, a hint is the cheaper way to slots that have changed.
const MAX_SLOTS_BOUGHT: usize = 32;

/// An account that a call has read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Visit {
    pub(super) account: Address,
    pub(super) storage_root: B256,
    pub(super) slots: Vec<B256>,
}

struct Footprint {
    block: B256,
    /// Each with whether its storage had changed since the time before, and so is likely to change again.
    visits: Vec<(Visit, bool)>,
}

pub(in crate::eth) struct Footprints(Mutex<WeighedLru<B256, Footprint>>);

impl Default for Footprints {
    fn default() -> Self {
        Self(WeighedLru::new(KEPT_BYTES).into())
    }
}

pub(super) fn name_of(call: &Execution) -> B256 {
    keccak256(call.encode())
}

impl Footprints {
    /// What to buy before the call is run again. An account whose storage root is unchanged brings all its slots back.
    pub(super) fn purchases(&self, call: B256) -> Vec<Call> {
        let mut all = self.0.lock();
        let Some(Footprint { visits, .. }) = all.get(&call) else { return Vec::new() };
        let mut calls = Vec::new();
        let mut slots = 0;
        for (visit, is_busy) in visits {
            if *is_busy && !visit.slots.is_empty() {
                calls.extend(visit.slots.iter().map(|slot| Call::Storage(visit.account, *slot)));
                slots += visit.slots.len();
            } else {
                calls.push(Call::Account(visit.account));
            }
        }
        if slots <= MAX_SLOTS_BOUGHT && calls.len() <= MAX_CALLS { calls } else { Vec::new() }
    }

    pub(super) fn note(&self, call: B256, block: B256, visits: Vec<Visit>) {
        let mut all = self.0.lock();
        let earlier = all.get(&call);
        if visits.len() > MAX_CALLS || earlier.is_some_and(|earlier| earlier.block == block) {
            return;
        }
        let has_changed = |visit: &Visit| {
            let mut before = earlier.iter().flat_map(|earlier| &earlier.visits).map(|(before, _)| before);
            before.any(|before| before.account == visit.account && before.storage_root != visit.storage_root)
        };
        let changed = Vec::from_iter(visits.iter().map(has_changed));
        let bytes: usize = visits.iter().map(|visit| size_of::<(Visit, bool)>() + size_of_val(&visit.slots[..])).sum();
        all.put(call, Footprint { block, visits: visits.into_iter().zip(changed).collect() }, bytes + 256);
    }
}
