//! Sends the proofs that different requests need at the same moment as one batch. A lone one waits for no other.

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::oneshot;

use super::eth::Proofs;
use super::{BATCH, Backend, BackendError};

type Outcome = Result<Proofs, BackendError>;

/// The parameters of the `eth_getProof` calls that are yet to be sent. Each belongs to a request under way.
#[derive(Default)]
pub(super) struct Gathering(Mutex<Vec<(Value, oneshot::Sender<Outcome>)>>);

impl Backend {
    pub(super) async fn gathered_proof(&self, params: Value) -> Outcome {
        let (sender, outcome) = oneshot::channel();
        let waiting = {
            let mut waiting = self.gathering.0.lock();
            waiting.push((params, sender));
            waiting.len()
        };
        if waiting % BATCH == 1 {
            // A task of its own, since the others still need the batch if this caller gives up.
            tokio::spawn(self.clone().send_gathered());
        }
        outcome.await.unwrap_or_else(|_| Err(BackendError::Unreachable("the node is stopping".into())))
    }

    async fn send_gathered(self) {
        // Requests that are ready to run get to add theirs.
        tokio::task::yield_now().await;
        let _room = self.room.acquire().await;
        let (params, senders): (Vec<_>, Vec<_>) = {
            let mut waiting = self.gathering.0.lock();
            let count = waiting.len().min(BATCH);
            waiting.drain(..count).filter(|(_, sender)| !sender.is_closed()).unzip()
        };
        let outcomes = self.send_each("eth_getProof", &params).await;
        let outcomes = outcomes.unwrap_or_else(|error| params.iter().map(|_| Err(error.clone())).collect());
        for (sender, outcome) in senders.into_iter().zip(outcomes) {
            let _ = sender.send(outcome);
        }
    }
}
