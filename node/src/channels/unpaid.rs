//! Meters work that is not paid for: what ends in a refusal, and what takes longer than its price covers.

use std::time::{Duration, Instant};

/// A channel may cause 100 account reads' worth a second, and 4,096 at once.
const CHANNEL_TIME_PER_READ: Duration = Duration::from_millis(10);
const CHANNEL_BURST: Duration = CHANNEL_TIME_PER_READ.saturating_mul(4_096);
/// Channels are cheap to open, so all of them together may cause 1,000 a second, and 10,000 at once.
const NODE_TIME_PER_READ: Duration = Duration::from_millis(1);
const NODE_BURST: Duration = NODE_TIME_PER_READ.saturating_mul(10_000);

/// Which calls a channel may make that can take longer than their price covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leeway {
    Full,
    /// Runs for hints give way first, since a client can do without them.
    NoRuns,
    Spent,
}

/// When the unpaid work so far is forgiven.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct UnpaidWork(Option<Instant>);

impl UnpaidWork {
    /// Charges a channel and the node. While the node is past its limit, work counts several times for the channel
    /// that has caused it. So those channels slow down, and no other does.
    pub(super) fn charge(channel: &mut Self, node: &mut Self, reads: u32, now: Instant) {
        let overload = (node.left(now).as_millis() / NODE_BURST.as_millis()).try_into().unwrap_or(u32::MAX);
        channel.extend(CHANNEL_TIME_PER_READ * reads.saturating_mul(overload.saturating_add(1)), now);
        node.extend(NODE_TIME_PER_READ * reads, now);
    }

    pub(super) fn bars_channel(self, now: Instant) -> bool {
        self.left(now) > CHANNEL_BURST
    }

    pub(super) fn leeway(self, now: Instant) -> Leeway {
        match self.left(now) {
            left if left > CHANNEL_BURST => Leeway::Spent,
            left if left > CHANNEL_BURST / 2 => Leeway::NoRuns,
            _ => Leeway::Full,
        }
    }

    fn left(self, now: Instant) -> Duration {
        self.0.map(|until| until.saturating_duration_since(now)).unwrap_or_default()
    }

    fn extend(&mut self, time: Duration, now: Instant) {
        self.0 = Some(now + self.left(now) + time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The reads a second that this many channels get for nothing, over an hour.
    fn rate(channels: usize) -> u64 {
        let start = Instant::now();
        let mut node = UnpaidWork::default();
        let mut reads = 0;
        let mut channels = vec![UnpaidWork::default(); channels];
        for now in (0..3_600).map(|secs| start + Duration::from_secs(secs)) {
            for channel in &mut channels {
                while !channel.bars_channel(now) {
                    UnpaidWork::charge(channel, &mut node, 64, now);
                    reads += 64;
                }
            }
        }
        reads / 3_600
    }

    #[test]
    fn more_channels_bring_little_more_work_for_nothing() {
        assert_eq!(rate(1), 101);
        assert!((1_000..1_100).contains(&rate(200)), "{}", rate(200));
    }
}
