//! Judges a transfer by how it is going, and not by how long it takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use libp2p::PeerId;
use parking_lot::Mutex;

use crate::runtime::{Instant, timeout};

/// The slowest transfer that is waited for.
pub(crate) const BYTES_PER_SECOND: usize = 16_000;

/// The time that this many bytes may take.
pub(crate) fn time_for(bytes: usize) -> Duration {
    Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND as f64)
}

/// Counts the bytes of replies to one question. Clones share the count.
#[derive(Debug, Clone)]
pub struct Progress {
    received: Arc<AtomicUsize>,
    expected: usize,
}

impl Progress {
    /// Bytes beyond `expected` are no progress, so that a peer cannot hold a small question up with a large reply.
    pub fn expecting(expected: usize) -> Self {
        Self { received: Arc::default(), expected }
    }

    pub(crate) fn add(&self, bytes: usize) {
        self.received.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Waits for `work`, and gives up after a stretch of `patience` in which replies came too slowly or not at all.
    pub async fn wait<T>(&self, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
        let count = || self.received.load(Ordering::Relaxed).min(self.expected);
        let mut work = std::pin::pin!(work);
        let mut has_begun = count() > 0;
        loop {
            let before = count();
            if let Ok(outcome) = timeout(patience, &mut work).await {
                return Some(outcome);
            }
            let gained = count() - before;
            // The first bytes may have come at the very end.
            if gained == 0 || std::mem::replace(&mut has_begun, true) && time_for(gained) < patience {
                return None;
            }
        }
    }
}

/// When each connected peer last sent a byte of a reply or a feed. Clones share that.
#[derive(Clone, Default)]
pub(crate) struct Heard(Arc<Mutex<HashMap<PeerId, Instant>>>);

impl Heard {
    pub(crate) fn connected(&self, peer: PeerId) {
        self.0.lock().entry(peer).or_insert_with(Instant::now);
    }

    pub(crate) fn forget(&self, peer: PeerId) {
        self.0.lock().remove(&peer);
    }

    pub(crate) fn note(&self, peer: PeerId) {
        self.0.lock().entry(peer).and_modify(|at| *at = Instant::now());
    }

    pub(crate) fn within(&self, peer: PeerId, span: Duration) -> bool {
        self.0.lock().get(&peer).is_some_and(|at| at.elapsed() < span)
    }

    pub(crate) fn anyone_within(&self, span: Duration) -> bool {
        self.0.lock().values().any(|at| at.elapsed() < span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a reply that comes at this rate for a minute is waited for.
    async fn is_awaited(bytes_per_second: usize, expected: usize) -> bool {
        let progress = Progress::expecting(expected);
        let reply = async {
            for _ in 0..600 {
                tokio::time::sleep(Duration::from_millis(100)).await;
                progress.add(bytes_per_second / 10);
            }
        };
        progress.wait(Duration::from_secs(2), reply).await.is_some()
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_is_awaited_while_it_keeps_its_pace_and_its_size() {
        assert!(is_awaited(20_000, usize::MAX).await);
        assert!(!is_awaited(10_000, usize::MAX).await && !is_awaited(0, usize::MAX).await);
        assert!(!is_awaited(20_000, 100_000).await);
    }
}
