//! Keeps a failing backend or beacon node from filling the log.

/// Changes when the backend or the beacon node is back after a failure.
pub(crate) type Recoveries = tokio::sync::watch::Sender<()>;

/// Logs the start and the end of a failure that repeats, and not each repetition.
pub(crate) struct Outage {
    source: &'static str,
    of: &'static str,
    ongoing: bool,
}

impl Outage {
    pub(crate) fn of(of: &'static str) -> Self {
        Self { source: "the backend", of, ongoing: false }
    }

    pub(crate) fn of_beacon_node(of: &'static str) -> Self {
        Self { source: "the beacon node", ..Self::of(of) }
    }

    pub(crate) fn of_history() -> Self {
        Self { source: "keeping the history", ..Self::of("old blocks") }
    }

    pub(crate) fn of_index() -> Self {
        Self { source: "building the index of logs", ..Self::of("receipts") }
    }

    pub(crate) fn is_ongoing(&self) -> bool {
        self.ongoing
    }

    pub(crate) fn note<T>(&mut self, outcome: Result<T, impl std::fmt::Display>) -> Option<T> {
        match (&outcome, self.ongoing) {
            (Err(error), false) => {
                tracing::warn!(reading = self.of, %error, "{} fails, and is tried again", self.source)
            }
            (Ok(_), true) => tracing::info!(reading = self.of, "{} works again", self.source),
            _ => {}
        }
        self.ongoing = outcome.is_err();
        outcome.ok()
    }
}
