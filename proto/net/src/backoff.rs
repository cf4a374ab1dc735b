//! Pauses that grow while something keeps failing.

use std::time::Duration;

/// Each pause is twice the last, up to the longest.
#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    taken: u32,
}

impl Backoff {
    /// One that starts at `first`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, taken: 0 }
    }

    /// The pause after this many earlier ones.
    pub fn nth(&self, earlier: u32) -> Duration {
        self.first.saturating_mul(2u32.saturating_pow(earlier)).min(self.longest)
    }

    /// Takes the next pause.
    pub fn advance(&mut self) -> Duration {
        let pause = self.nth(self.taken);
        self.taken = self.taken.saturating_add(1);
        pause
    }

    /// Starts again from the first.
    pub fn reset(&mut self) {
        self.taken = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest_and_start_again() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        assert_eq!([(); 5].map(|()| backoff.advance().as_secs()), [1, 2, 4, 5, 5]);
        backoff.reset();
        assert_eq!([backoff.advance(), backoff.nth(u32::MAX)].map(|pause| pause.as_secs()), [1, 5]);
    }
}
