//! How a node has served this client.

use std::time::Duration;

use parp_net::Backoff;
use parp_net::runtime::Instant;

const PENALTIES: Backoff = Backoff::new(Duration::from_secs(1), LONGEST_PENALTY);
const LONGEST_PENALTY: Duration = Duration::from_secs(60);
/// Failed requests in a row that make a reachable node count as out of service.
const HOPELESS_FAILURES: u32 = 8;
/// A latency that counts as much as the price: a node twice as dear wins if it is this much faster.
const LATENCY_SCALE: Duration = Duration::from_millis(200);
/// The most that counts of the time between two observations, since nothing is known of what lay between.
const LONGEST_STEP: Duration = Duration::from_secs(15);
/// How long others are asked first after a node has denied a transaction that is in a block.
const DENIAL_PENALTY: Duration = Duration::from_secs(3_600);

/// When a node has failed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) now: Instant,
    /// When other nodes were last known to work.
    pub(crate) others_up_at: Instant,
}

impl Moment {
    pub(crate) fn now(others_up_at: Instant) -> Self {
        Self { now: Instant::now(), others_up_at }
    }
}

/// How a node compares with others. Lower is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub(crate) is_avoided: bool,
    /// Its price, weighed by its slowness.
    pub(crate) cost: u128,
}

/// The time in which a node is known to have been down while others were not.
#[derive(Debug, Clone, Copy)]
struct Outage {
    counted_until: Instant,
    length: Duration,
}

impl Outage {
    fn extend(outage: &mut Option<Self>, Moment { now, others_up_at }: Moment) {
        let outage = outage.get_or_insert(Self { counted_until: now, length: Duration::ZERO });
        outage.length += others_up_at.saturating_duration_since(outage.counted_until).min(LONGEST_STEP);
        outage.counted_until = outage.counted_until.max(others_up_at);
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Reputation {
    /// A moving average over light requests.
    latency: Option<Duration>,
    /// Paid requests in a row.
    failures: u32,
    failing: Option<Outage>,
    unreachable: Option<Outage>,
    avoided_until: Option<Instant>,
    /// How often it has denied a transaction, and when last.
    denials: Option<(u32, Instant)>,
}

impl Reputation {
    pub(crate) fn served(&mut self, latency: Option<Duration>) {
        self.latency = latency.map(|new| self.latency.map_or(new, |old| (3 * old + new) / 4)).or(self.latency);
        self.forget_failures();
    }

    pub(crate) fn forget_failures(&mut self) {
        *self = Self { latency: self.latency, denials: self.denials, ..Self::default() };
    }

    pub(crate) fn failed(&mut self, moment: Moment) {
        self.was_of_no_use(moment);
        self.avoid(moment.now);
    }

    /// A failure that says nothing about which node to ask first.
    pub(crate) fn was_of_no_use(&mut self, moment: Moment) {
        Outage::extend(&mut self.failing, moment);
        self.failures = self.failures.saturating_add(1);
    }

    /// Whether its last paid request has failed.
    pub(crate) fn is_failing(&self) -> bool {
        self.failures > 0
    }

    /// Notes that it has denied a transaction that another node then proved.
    pub(crate) fn denied(&mut self, now: Instant) {
        self.denials = Some((self.denials() + 1, now));
    }

    pub(crate) fn denials(&self) -> u32 {
        self.denials.map_or(0, |(count, _)| count)
    }

    /// Others are tried first for a while, which grows with the failures in a row.
    pub(crate) fn avoid(&mut self, now: Instant) {
        self.avoided_until = Some(now + PENALTIES.nth(self.failures));
    }

    pub(crate) fn reached(&mut self, reached: bool, moment: Moment) {
        if reached { self.unreachable = None } else { Outage::extend(&mut self.unreachable, moment) }
    }

    /// For how long the node has been of no use.
    pub(crate) fn outage(&self) -> Duration {
        let failing = self.failing.filter(|_| self.failures >= HOPELESS_FAILURES);
        [failing, self.unreachable].into_iter().flatten().map(|outage| outage.length).max().unwrap_or_default()
    }

    pub(crate) fn latency(&self) -> Option<Duration> {
        self.latency
    }

    pub(crate) fn rank(&self, price_level: u64, now: Instant) -> Rank {
        let is_avoided = self.avoided_until.is_some_and(|until| now < until)
            || self.unreachable.is_some()
            || self.denials.is_some_and(|(_, at)| now < at + DENIAL_PENALTY);
        // Whole steps, so that jitter does not move reads between equal nodes and spoil their caches.
        let slowness = (self.latency.unwrap_or_default() + LATENCY_SCALE).as_millis() / 25;
        Rank { is_avoided, cost: (u128::from(price_level) + 1) * slowness }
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

    fn with_latency(millis: u64) -> Reputation {
        let mut reputation = Reputation::default();
        reputation.served(Some(Duration::from_millis(millis)));
        reputation
    }

    #[test]
    fn price_decides_until_a_node_is_much_slower() {
        let now = Instant::now();
        assert!(with_latency(100).rank(5, now) < with_latency(10).rank(10, now));
        assert!(with_latency(900).rank(5, now) > with_latency(10).rank(10, now));
    }

    /// The outage after failures at these seconds, each with the second at which others were last up.
    fn outage(failures: impl IntoIterator<Item = (u64, u64)>) -> u64 {
        let start = Instant::now();
        let mut reputation = Reputation::default();
        let at = |secs| start + Duration::from_secs(secs);
        failures.into_iter().for_each(|(now, up)| reputation.failed(Moment { now: at(now), others_up_at: at(up) }));
        reputation.outage().as_secs()
    }

    #[test]
    fn a_failure_is_forgiven_in_time_or_by_an_answer() {
        let now = Instant::now();
        let mut reputation = with_latency(10);
        reputation.failed(Moment { now, others_up_at: now });
        assert!(reputation.rank(1, now) > with_latency(900).rank(100, now));
        assert!(!reputation.rank(1, now + 2 * LONGEST_PENALTY).is_avoided && reputation.is_failing());
        reputation.served(None);
        assert!(!reputation.rank(1, now).is_avoided && !reputation.is_failing());
    }

    #[test]
    fn an_outage_is_many_failures_over_a_time_in_which_others_work() {
        let every_ten_secs = |count| (0..count).map(|step| (10 * step, 10 * step));
        assert_eq!([outage(every_ten_secs(7)), outage(every_ten_secs(31))], [0, 300]);
        assert_eq!(outage((0..600).map(|secs| (secs, 0))), 0, "all are down");
        assert_eq!(outage((0..4).chain(300..304).map(|secs| (secs, secs - secs % 300))), 15, "two short ones");
    }

    #[test]
    fn a_node_that_denies_a_transaction_stays_last_however_well_it_serves() {
        let now = Instant::now();
        let mut reputation = with_latency(10);
        reputation.denied(now);
        assert_eq!(reputation.denials(), 1);
        reputation.served(None);
        assert!(reputation.rank(1, now) > with_latency(900).rank(100, now));
        assert!(!reputation.rank(1, now + DENIAL_PENALTY).is_avoided);
        reputation.denied(now);
        assert_eq!(reputation.denials(), 2);
    }
}
