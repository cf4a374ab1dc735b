//! Time and tasks on a browser's event loop.

use std::convert::Infallible;
use std::task::Poll;

use futures::future::{RemoteHandle, poll_fn};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
pub(super) use wasm_bindgen_futures::spawn_local as spawn;
pub use wasmtimer::tokio::{sleep, timeout};

/// Tasks that end when this is dropped.
pub struct Tasks<T>(FuturesUnordered<RemoteHandle<T>>);

impl<T> Default for Tasks<T> {
    fn default() -> Self {
        Self(FuturesUnordered::new())
    }
}

impl<T: 'static> Tasks<T> {
    /// Starts a task.
    pub fn spawn(&mut self, work: impl Future<Output = T> + 'static) {
        let (task, handle) = work.remote_handle();
        spawn(task);
        self.0.push(handle);
    }

    /// The outcome of the next task that ends. `None` if there is no task.
    pub async fn join_next(&mut self) -> Option<Result<T, Infallible>> {
        self.0.next().await.map(Ok)
    }

    /// Ends every task.
    pub async fn shutdown(&mut self) {
        self.0.clear();
    }
}

/// Lets the other tasks that are ready run first.
pub async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|task| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        task.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Runs a long computation in place, since there is one thread.
pub async fn compute<T>(work: impl FnOnce() -> T) -> Option<T> {
    Some(work())
}
