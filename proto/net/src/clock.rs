//! How this machine's clock differs from those that heads are signed by.

use alloy_primitives::Address;
use alloy_primitives::map::AddressMap;
use parking_lot::Mutex;
use parp_core::internals::limits::CLOCK_SKEW_SECS;

use crate::runtime::now_ms;

/// Up to this, lateness is put down to the way that a head has come.
const USUAL_DELAY_MS: i64 = 15_000;
const SKEW_MS: i64 = 1000 * CLOCK_SKEW_SECS as i64;

/// How late each signer's newest head was on arrival, in milliseconds.
#[derive(Debug, Default)]
pub(crate) struct Lateness(Mutex<AddressMap<i64>>);

impl Lateness {
    /// Only for a head that follows an earlier one or is from the future. A first one may just be old.
    pub(crate) fn note(&self, signer: Address, signed_ms: u64) {
        let lateness = now_ms().cast_signed().saturating_sub(signed_ms.try_into().unwrap_or(i64::MAX));
        self.0.lock().insert(signer, lateness);
    }

    /// By the median, which a few signers cannot move.
    pub(crate) fn clock(&self) -> Clock {
        let mut all = Vec::from_iter(self.0.lock().values().copied());
        all.sort_unstable();
        Clock::of(all.get(all.len() / 2).copied().unwrap_or_default())
    }
}

/// What the arrival of heads says of this machine's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    /// It is near enough, once this is taken off.
    Usable {
        /// Zero unless heads would otherwise look stale too soon.
        lead_ms: u64,
    },
    /// It is wrong, or if it seems ahead, the nodes may all be behind.
    Wrong {
        /// Negative if it is behind.
        lead_secs: i64,
    },
}

impl Clock {
    fn of(lateness_ms: i64) -> Self {
        if !(-SKEW_MS..=SKEW_MS + USUAL_DELAY_MS).contains(&lateness_ms) {
            return Self::Wrong { lead_secs: lateness_ms / 1000 };
        }
        Self::Usable { lead_ms: if lateness_ms > USUAL_DELAY_MS { lateness_ms.min(SKEW_MS).unsigned_abs() } else { 0 } }
    }

    /// The time by which the age of a head is judged.
    pub fn now_ms(self) -> u64 {
        now_ms().saturating_sub(if let Self::Usable { lead_ms } = self { lead_ms } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minute_either_way_is_borne_and_more_is_named() {
        let usable = |lead_ms| Clock::Usable { lead_ms };
        assert_eq!([-60_000, 9_000, 40_000, 72_000].map(Clock::of), [0, 0, 40_000, 60_000].map(usable));
        assert_eq!([-61_000, 76_000].map(Clock::of), [-61, 76].map(|lead_secs| Clock::Wrong { lead_secs }));
    }

    #[test]
    fn one_signer_among_three_changes_nothing() {
        for odd in [0, u64::MAX] {
            let lateness = Lateness::default();
            for (signer, signed_ms) in [(1, now_ms()), (2, odd), (3, now_ms())] {
                lateness.note(Address::repeat_byte(signer), signed_ms);
            }
            assert_eq!(lateness.clock(), Clock::Usable { lead_ms: 0 });
        }
    }
}
