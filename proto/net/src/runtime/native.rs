//! Time and tasks on tokio.

pub(super) use tokio::spawn;
pub use tokio::task::{JoinSet as Tasks, yield_now};
pub use tokio::time::{sleep, timeout};

/// Runs a long computation on a thread of its own. `None` if it panics, or the program ends first.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}
