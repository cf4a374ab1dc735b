//! A client's own record of how a node has served it.

use std::time::{Duration, Instant};

const FIRST_PENALTY: Duration = Duration::from_secs(1);
const LONGEST_PENALTY: Duration = Duration::from_secs(60);
/// Failed requests in a row that make a reachable node count as out of service.
const HOPELESS_FAILURES: u32 = 8;
/// A latency that counts as much as the price: a node twice as dear wins if it is this much faster.
const LATENCY_SCALE: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Record {
    /// A moving average over light requests.
    latency: Option<Duration>,
    failures: u32,
    /// From the first to the last of them. A node that is not asked again has had no chance to mend.
    failing: Option<(Instant, Instant)>,
    unreachable_since: Option<Instant>,
    avoided_until: Option<Instant>,
}

impl Record {
    pub(crate) fn served(&mut self, latency: Option<Duration>) {
        let latency = latency.map(|new| self.latency.map_or(new, |old| (3 * old + new) / 4)).or(self.latency);
        *self = Self { latency, ..Self::default() };
    }

    pub(crate) fn failed(&mut self, now: Instant) {
        self.was_of_no_use(now);
        self.avoid(now);
    }

    /// A failure that says nothing about which node to ask first.
    pub(crate) fn was_of_no_use(&mut self, now: Instant) {
        self.failing = Some((self.failing.map_or(now, |(first, _)| first), now));
        self.failures = self.failures.saturating_add(1);
    }

    /// Others are tried first for a while, which grows with the failures in a row.
    pub(crate) fn avoid(&mut self, now: Instant) {
        self.avoided_until = Some(now + (FIRST_PENALTY * (1 << self.failures.min(6))).min(LONGEST_PENALTY));
    }

    pub(crate) fn reached(&mut self, reached: bool, now: Instant) {
        self.unreachable_since = (!reached).then(|| self.unreachable_since.unwrap_or(now));
    }

    /// For how long the node has been of no use.
    pub(crate) fn outage(&self, now: Instant) -> Duration {
        let failing = self.failing.filter(|_| self.failures >= HOPELESS_FAILURES);
        [failing, self.unreachable_since.map(|since| (since, now))]
            .into_iter()
            .flatten()
            .map(|(since, until)| until.saturating_duration_since(since))
            .max()
            .unwrap_or_default()
    }

    pub(crate) fn latency(&self) -> Option<Duration> {
        self.latency
    }

    /// Lower is better.
    pub(crate) fn rank(&self, price_level: u64, now: Instant) -> (bool, u128) {
        let avoided = self.avoided_until.is_some_and(|until| now < until) || self.unreachable_since.is_some();
        // Whole steps, so that jitter does not move reads between equal nodes and spoil their caches.
        let slowness = (self.latency.unwrap_or_default() + LATENCY_SCALE).as_millis() / 25;
        (avoided, (u128::from(price_level) + 1) * slowness)
    }

    /// How long to wait for this node before another is asked too.
    pub(crate) fn patience(&self) -> Duration {
        self.latency
            .map_or(Duration::MAX, |latency| 4 * latency)
            .clamp(Duration::from_millis(300), Duration::from_secs(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_latency(millis: u64) -> Record {
        let mut record = Record::default();
        record.served(Some(Duration::from_millis(millis)));
        record
    }

    #[test]
    fn price_decides_until_a_node_is_much_slower() {
        let now = Instant::now();
        assert!(with_latency(100).rank(5, now) < with_latency(10).rank(10, now));
        assert!(with_latency(900).rank(5, now) > with_latency(10).rank(10, now));
    }

    #[test]
    fn a_failure_is_forgiven_and_only_many_over_time_make_an_outage() {
        let (now, mut record) = (Instant::now(), with_latency(10));
        let later = now + 2 * LONGEST_PENALTY;
        record.failed(now);
        assert!(record.rank(1, now) > with_latency(900).rank(100, now));
        assert_eq!((record.rank(1, later).0, record.outage(later)), (false, Duration::ZERO));
        (1..HOPELESS_FAILURES).for_each(|_| record.failed(now));
        assert_eq!(record.outage(later), Duration::ZERO);
        record.failed(later);
        assert_eq!(record.outage(later), 2 * LONGEST_PENALTY);
        record.served(None);
        assert_eq!(record.outage(later), Duration::ZERO);
    }
}
