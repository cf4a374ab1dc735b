//! Token buckets.

use crate::runtime::Instant;

/// Tokens a second, and how many can be saved up.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) per_second: u32,
    pub(crate) burst: u32,
}

#[derive(Debug)]
pub(crate) struct Bucket {
    rate: Rate,
    tokens: f64,
    counted_at: Instant,
}

impl Bucket {
    pub(crate) fn full(rate: Rate, now: Instant) -> Self {
        Self { rate, tokens: rate.burst.into(), counted_at: now }
    }

    /// Takes `cost` tokens if there are that many.
    pub(crate) fn take(&mut self, cost: u32, now: Instant) -> bool {
        let gained = now.saturating_duration_since(self.counted_at).as_secs_f64() * f64::from(self.rate.per_second);
        self.tokens = (self.tokens + gained).min(self.rate.burst.into());
        self.counted_at = now;
        let enough = self.tokens >= cost.into();
        if enough {
            self.tokens -= f64::from(cost);
        }
        enough
    }

    /// Returns tokens that were taken for something that proved useful.
    pub(crate) fn give_back(&mut self, cost: u32) {
        self.tokens += f64::from(cost);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_bucket_refills_at_its_rate_up_to_its_burst() {
        let start = Instant::now();
        let mut bucket = Bucket::full(Rate { per_second: 2, burst: 5 }, start);
        assert!(bucket.take(5, start) && !bucket.take(1, start));
        let later = start + Duration::from_secs(1);
        assert!(!bucket.take(3, later) && bucket.take(2, later));
        assert!(!bucket.take(6, start + Duration::from_secs(3600)));
    }
}
