//! The nodes that get no channel for a while.

use std::time::Duration;

use alloy_primitives::Address;
use alloy_primitives::map::AddressMap;
use parp_net::Backoff;
use parp_net::runtime::Instant;

/// After a channel has ended through its node's fault. Each further one takes two steps, so that a node cannot drain
/// the wallet by making it open and close for ever.
const PAUSES: Backoff = Backoff::new(Duration::from_secs(15), Duration::from_secs(15 << 14));

#[derive(Debug, Default)]
pub(super) struct Exclusions {
    /// Those that have sent an invalid response, and until when in Unix seconds.
    distrusted: AddressMap<u64>,
    /// How many channels ended through each node's fault, and when the last did.
    faults: AddressMap<(u32, Instant)>,
}

impl Exclusions {
    pub(super) fn distrust(&mut self, node: Address, until: u64) {
        self.distrusted.insert(node, until);
    }

    pub(super) fn is_distrusted(&self, node: Address, now_secs: u64) -> bool {
        self.distrusted.get(&node).is_some_and(|until| now_secs < *until)
    }

    pub(super) fn note_fault(&mut self, node: Address, now: Instant) {
        let count = self.faults.get(&node).map_or(0, |(count, _)| *count);
        self.faults.insert(node, (count + 1, now));
    }

    /// How many channels ended through the node's fault, or `None` while it gets no new one for that.
    pub(super) fn forgiven_faults(&self, node: Address, now: Instant) -> Option<u32> {
        let Some(&(count, last)) = self.faults.get(&node) else { return Some(0) };
        (now > last + PAUSES.nth(2 * (count - 1))).then_some(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fault_excludes_a_node_four_times_as_long() {
        let mut exclusions = Exclusions::default();
        let start = Instant::now();
        for (count, secs) in [(1, 15), (2, 60), (3, 240)] {
            exclusions.note_fault(Address::ZERO, start);
            let after = |secs| exclusions.forgiven_faults(Address::ZERO, start + Duration::from_secs(secs));
            assert_eq!([after(secs), after(secs + 1)], [None, Some(count)]);
        }
    }
}
