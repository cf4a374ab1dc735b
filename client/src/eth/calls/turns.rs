//! How many calls are under way at once. Further ones wait for their turn.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Most wait for a node.
const MAX_CALLS: usize = 32;
/// Those of them that hold more state than [`LIGHT_BYTES`].
const MAX_HEAVY_CALLS: usize = 2;
const LIGHT_BYTES: usize = 1 << 20;

pub(in crate::eth) struct Turns {
    calls: Arc<Semaphore>,
    heavy_calls: Arc<Semaphore>,
}

/// The permits are `None` only if their semaphore is closed, which none ever is.
pub(super) struct Turn {
    _call: Option<OwnedSemaphorePermit>,
    heavy: Option<OwnedSemaphorePermit>,
}

impl Default for Turns {
    fn default() -> Self {
        Self { calls: Semaphore::new(MAX_CALLS).into(), heavy_calls: Semaphore::new(MAX_HEAVY_CALLS).into() }
    }
}

impl Turns {
    pub(super) async fn take(&self) -> Turn {
        Turn { _call: self.calls.clone().acquire_owned().await.ok(), heavy: None }
    }

    /// Waits until a call may go on with this much state.
    pub(super) async fn fit(&self, turn: &mut Turn, bytes: usize) {
        if bytes > LIGHT_BYTES && turn.heavy.is_none() {
            turn.heavy = self.heavy_calls.clone().acquire_owned().await.ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_third_heavy_call_waits_and_a_light_one_does_not() {
        let turns = Turns::default();
        let goes_on = |turn: &mut Turn, bytes| turns.fit(turn, bytes).now_or_never().is_some();
        let [mut first, mut second, mut third] = [turns.take().await, turns.take().await, turns.take().await];
        assert!(goes_on(&mut first, LIGHT_BYTES + 1) && goes_on(&mut second, LIGHT_BYTES + 1));
        assert!(goes_on(&mut second, 2 * LIGHT_BYTES) && goes_on(&mut third, LIGHT_BYTES));
        assert!(!goes_on(&mut third, LIGHT_BYTES + 1));
        drop(first);
        assert!(goes_on(&mut third, LIGHT_BYTES + 1));
    }
}
