//! Waiting on a condition.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::time::{Instant, sleep};

/// How long a condition is waited for. It is generous, since it bounds only a run that has gone wrong.
pub const PATIENCE: Duration = Duration::from_secs(90);

const GLANCE: Duration = Duration::from_millis(25);

/// Waits until `probe` gives a value, for [`PATIENCE`] at most.
pub async fn until<T, F: Future<Output = Result<Option<T>>>>(what: &str, mut probe: impl FnMut() -> F) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe().await.with_context(|| format!("while waiting until {what}"))? {
            return Ok(value);
        }
        if Instant::now() > deadline {
            bail!("waited {} s in vain until {what}", PATIENCE.as_secs());
        }
        sleep(GLANCE).await;
    }
}

/// Waits until `condition` holds, for [`PATIENCE`] at most.
pub async fn until_true(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    until(what, || std::future::ready(Ok(condition().then_some(())))).await
}
