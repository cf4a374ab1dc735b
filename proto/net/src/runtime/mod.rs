//! Time and tasks. A browser has its own, so nothing else in the swarm or the client names tokio's.

#[cfg_attr(not(target_family = "wasm"), path = "native.rs")]
#[cfg_attr(target_family = "wasm", path = "browser.rs")]
mod platform;

use futures::FutureExt;
use tokio::sync::oneshot;
pub use web_time::Instant;
use web_time::{SystemTime, UNIX_EPOCH};

pub use self::platform::{Tasks, compute, sleep, timeout, yield_now};

/// Unix time in milliseconds.
pub fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// Unix time in seconds.
pub fn now_secs() -> u64 {
    now_ms() / 1000
}

/// Runs `work` to its end, whether or not anybody waits for its outcome.
pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> oneshot::Receiver<T> {
    let (sender, outcome) = oneshot::channel();
    // An async block would take twice the size of `work`.
    platform::spawn(work.map(|outcome| drop(sender.send(outcome))));
    outcome
}
