//! Keeps a failing backend from filling the log.

/// Logs the start and the end of a failure that repeats, and not each repetition.
pub(crate) struct Outage {
    of: &'static str,
    ongoing: bool,
}

impl Outage {
    pub(crate) fn of(of: &'static str) -> Self {
        Self { of, ongoing: false }
    }

    pub(crate) fn note<T>(&mut self, outcome: Result<T, impl std::fmt::Display>) -> Option<T> {
        match (&outcome, self.ongoing) {
            (Err(error), false) => tracing::warn!(reading = self.of, %error, "the backend fails, and is tried again"),
            (Ok(_), true) => tracing::info!(reading = self.of, "the backend works again"),
            _ => {}
        }
        self.ongoing = outcome.is_err();
        outcome.ok()
    }
}
