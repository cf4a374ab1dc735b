//! Watches the chain throughout a run, so that a slash counts even if a reorg undoes it.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, B256};
use parking_lot::Mutex;
use parp_contracts::deposits::Slashed;
use parp_node::Backend;
use parp_node::internals::BackendReads;

use super::Observations;
use super::chain::events_since;
use crate::report::{EventKind, Recorder};

const POLL: Duration = Duration::from_millis(100);
/// Deeper than any scenario's reorg.
const OVERLAP: u64 = 16;

pub(super) async fn watch(
    chain: Backend,
    deposits: Address,
    observations: Arc<Mutex<Observations>>,
    recorder: Recorder,
) {
    let mut number = 0u64;
    let mut hash = B256::ZERO;
    loop {
        tokio::time::sleep(POLL).await;
        let Some(head) = chain.head().await.ok().filter(|head| head.hash() != hash) else { continue };
        let Ok(slashes) = events_since::<Slashed>(&chain, deposits, number.saturating_sub(OVERLAP)).await else {
            continue;
        };
        for node in slashes.iter().map(|log| log.inner.node).filter(|node| observations.lock().note_slash(*node)) {
            recorder.event_of(EventKind::Slash, format_args!("{node} is slashed"));
        }
        (number, hash) = (head.number, head.hash());
    }
}
