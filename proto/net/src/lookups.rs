//! When to walk the DHT for a node whose advert is missing, so that new and dead nodes cost little.

use std::time::Duration;

use alloy_primitives::Address;
use alloy_primitives::map::AddressMap;
use parp_core::internals::registry::Registry;

use crate::backoff::Backoff;
use crate::runtime::Instant;

const SHORTEST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// A node that has just staked will gossip its advert once it runs. Without this wait, its stake would send every
/// peer that lacks a sample on a walk of the DHT at the same moment.
const NEWCOMER_GRACE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Lookups {
    /// When each wait began, and its length.
    waits: AddressMap<(Instant, Duration)>,
    /// How many entries the last registry had.
    registered: Option<usize>,
}

impl Lookups {
    /// The nodes of the first registry are no newcomers: their adverts may have gone round long ago.
    pub(crate) fn note_registry(&mut self, registry: &Registry, now: Instant) {
        let newcomers = registry.entries().iter().skip(self.registered.unwrap_or(usize::MAX));
        self.waits.extend(newcomers.map(|entry| (entry.node, (now, NEWCOMER_GRACE))));
        self.registered = Some(registry.entries().len());
    }

    pub(crate) fn note_lookup(&mut self, node: Address, now: Instant) {
        let wait = self.waits.get(&node).map_or(SHORTEST_WAIT, |(_, wait)| Backoff::new(*wait, LONGEST_WAIT).nth(1));
        self.waits.insert(node, (now, wait));
    }

    pub(crate) fn is_due(&self, node: Address, now: Instant) -> bool {
        self.waits.get(&node).is_none_or(|(since, wait)| now >= *since + *wait)
    }

    pub(crate) fn retain(&mut self, is_missing: impl Fn(Address) -> bool) {
        self.waits.retain(|node, _| is_missing(*node));
    }
}

#[cfg(test)]
mod tests {
    use parp_core::registry::Entry;

    use super::*;

    const NODES: [Address; 2] = [Address::repeat_byte(1), Address::repeat_byte(2)];

    #[test]
    fn only_a_node_that_stakes_later_gets_time_to_advertise() {
        let entries = NODES.map(|node| Entry { node, owner: node, stake: 1, unbonded_at: None, slashed: false });
        let mut lookups = Lookups::default();
        let start = Instant::now();
        for (count, now) in [(1, start), (2, start), (2, start + NEWCOMER_GRACE / 2)] {
            lookups.note_registry(&entries.into_iter().take(count).collect(), now);
            assert!(lookups.is_due(NODES[0], now));
        }
        assert!(!lookups.is_due(NODES[1], start + NEWCOMER_GRACE / 2));
        assert!(lookups.is_due(NODES[1], start + NEWCOMER_GRACE));
    }

    #[test]
    fn a_dead_node_is_looked_for_ever_more_rarely_and_never_given_up() {
        let mut lookups = Lookups::default();
        let now = Instant::now();
        (0..3).for_each(|_| lookups.note_lookup(NODES[0], now));
        assert!(
            !lookups.is_due(NODES[0], now + 3 * SHORTEST_WAIT) && lookups.is_due(NODES[0], now + 4 * SHORTEST_WAIT)
        );
        (0..100).for_each(|_| lookups.note_lookup(NODES[0], now));
        assert!(!lookups.is_due(NODES[0], now + LONGEST_WAIT / 2) && lookups.is_due(NODES[0], now + LONGEST_WAIT));
        lookups.retain(|node| node != NODES[0]);
        assert!(lookups.is_due(NODES[0], now));
    }
}
