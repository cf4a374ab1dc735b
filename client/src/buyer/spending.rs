//! The limit on what is paid for requests in a day.

use parking_lot::Mutex;
use parp_net::host::now_secs;

use crate::Error;

const SECONDS_A_DAY: u64 = 86_400;

pub(crate) struct Spending {
    limit: u128,
    /// The UTC day, and the wei paid or under way in it.
    today: Mutex<(u64, u128)>,
}

impl Spending {
    pub(crate) fn new(limit: u128, day: u64, spent: u128) -> Self {
        Self { limit, today: Mutex::new((day, spent)) }
    }

    pub(crate) fn today(&self) -> (u64, u128) {
        *self.at(now_secs())
    }

    pub(super) fn reserve(&self, wei: u128, now_secs: u64) -> Result<(), Error> {
        let mut today = self.at(now_secs);
        today.1 = Some(today.1 + wei)
            .filter(|spent| *spent <= self.limit)
            .ok_or(Error::SpendingLimit { limit: self.limit })?;
        Ok(())
    }

    pub(super) fn release(&self, wei: u128) {
        let mut today = self.today.lock();
        today.1 = today.1.saturating_sub(wei);
    }

    /// Counts what turns out to have been paid before a crash, over the limit or not.
    pub(super) fn add(&self, wei: u128) {
        self.today.lock().1 += wei;
    }

    fn at(&self, now_secs: u64) -> parking_lot::MutexGuard<'_, (u64, u128)> {
        let (mut today, day) = (self.today.lock(), now_secs / SECONDS_A_DAY);
        if day != today.0 {
            *today = (day, 0);
        }
        today
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_counts_what_was_stored_and_starts_anew_each_day() {
        let spending = Spending::new(10, 1, 4);
        assert!(spending.reserve(7, SECONDS_A_DAY).is_err());
        assert!(spending.reserve(6, SECONDS_A_DAY).is_ok());
        spending.release(1);
        assert!(spending.reserve(2, 2 * SECONDS_A_DAY - 1).is_err());
        assert!(spending.reserve(10, 2 * SECONDS_A_DAY).is_ok());
    }
}
