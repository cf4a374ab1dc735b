//! Sends the proofs that different requests need at the same moment as one batch. A lone one waits for no other.

use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::batch::BATCH;
use super::eth::Proofs;
use super::{Backend, BackendError};

const METHOD: &str = "eth_getProof";
/// A proof takes milliseconds. After this long, each call of a batch is sent again alone.
const BATCH_PATIENCE: Duration = Duration::from_secs(1);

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
        let room = self.room.acquire().await;
        let (params, senders): (Vec<_>, Vec<_>) = {
            let mut waiting = self.gathering.0.lock();
            let count = waiting.len().min(BATCH);
            waiting.drain(..count).filter(|(_, sender)| !sender.is_closed()).unzip()
        };
        let is_alone = params.len() == 1;
        let batch = timeout(if is_alone { Duration::MAX } else { BATCH_PATIENCE }, self.send_each(METHOD, &params));
        let mut outcomes = batch.await.ok().and_then(Result::ok).unwrap_or_default().into_iter();
        drop(room);

        // A batch is answered as a whole, so a call that is slow, or breaks the reply, holds up all the others.
        let mut unanswered = Vec::new();
        for (params, sender) in params.into_iter().zip(senders) {
            match outcomes.next() {
                Some(outcome) if is_alone || !is_about_the_batch(&outcome) => drop(sender.send(outcome)),
                _ => unanswered.push(self.send_alone(params, sender)),
            }
        }
        join_all(unanswered).await;
    }

    async fn send_alone(&self, params: Value, mut sender: oneshot::Sender<Outcome>) {
        tokio::select! {
            outcome = self.request(METHOD, params) => drop(sender.send(outcome)),
            () = sender.closed() => {}
        }
    }
}

/// Whether a call was left out of the reply, or refused for what the whole batch takes.
fn is_about_the_batch(outcome: &Outcome) -> bool {
    outcome.as_ref().is_err_and(|error| {
        matches!(error, BackendError::Unreachable(_)) || error.says(&["batch", "timed out", "too large"])
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    /// What three callers get from a backend that makes this body of each request, or hangs for none.
    async fn outcomes(body: fn(Value) -> Option<String>, callers: &[u8]) -> Vec<Outcome> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let backend = Backend::new(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
        let converse = move |mut stream: TcpStream| async move {
            let mut request = Vec::new();
            while stream.read_buf(&mut request).await.is_ok_and(|read| read > 0) {
                let sent = String::from_utf8_lossy(&request);
                let calls = sent.split_once("\r\n\r\n").and_then(|(_, json)| serde_json::from_str(json).ok());
                if let Some(body) = calls.and_then(body) {
                    let reply = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
                    stream.write_all(reply.as_bytes()).await.unwrap();
                    request.clear();
                }
            }
        };
        tokio::spawn(async move {
            loop {
                tokio::spawn(converse(listener.accept().await.unwrap().0));
            }
        });
        let call = |caller| {
            let backend = backend.clone();
            tokio::spawn(async move { backend.gathered_proof(json!([caller])).await })
        };
        let mut outcomes = Vec::new();
        for (caller, outcome) in (0..3).map(|caller| (caller, call(caller))).collect::<Vec<_>>() {
            if callers.contains(&caller) {
                outcomes.push(outcome.await.unwrap());
            }
        }
        outcomes
    }

    /// The second caller's block is pruned.
    fn reply(call: &Value) -> Value {
        match call["params"][0].as_u64() {
            Some(1) => json!({ "jsonrpc": "2.0", "id": call["id"], "error": { "code": -1, "message": "pruned" } }),
            _ => json!({ "jsonrpc": "2.0", "id": call["id"], "result": { "accountProof": [] } }),
        }
    }

    #[tokio::test]
    async fn a_refused_call_takes_no_other_of_its_batch_with_it() {
        let each = |calls: Value| Some(Value::from_iter(calls.as_array().unwrap().iter().rev().map(reply)).to_string());
        let whole = |call: Value| Some(if call.is_array() { "<html>".into() } else { reply(&call).to_string() });
        for body in [each, whole] {
            let outcomes = outcomes(body, &[0, 1, 2]).await;
            assert!(matches!(&outcomes[..], [Ok(_), Err(refused), Ok(_)] if refused.is_pruned()), "{outcomes:?}");
        }
    }

    #[tokio::test]
    async fn a_call_that_hangs_takes_no_other_of_its_batch_with_it() {
        let body = |call: Value| (!call.is_array() && call["params"][0] != 1).then(|| reply(&call).to_string());
        assert!(matches!(outcomes(body, &[0, 2]).await[..], [Ok(_), Ok(_)]));
    }

    #[tokio::test]
    async fn a_batch_with_no_reply_leaves_no_caller_waiting() {
        let outcomes = outcomes(|_| Some("<html>".into()), &[0, 1, 2]).await;
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(BackendError::Unreachable(_)))), "{outcomes:?}");
    }
}
