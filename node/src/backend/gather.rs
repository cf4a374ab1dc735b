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

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use serde_json::json;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    /// What three callers get when the backend takes one batch, and makes this body of it.
    async fn outcomes(body: impl Fn(Vec<Value>) -> String) -> Vec<Outcome> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let backend = Backend::new(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
        let serve = async {
            let (mut stream, mut request) = (listener.accept().await.unwrap().0, Vec::new());
            let calls = loop {
                assert_ne!(stream.read_buf(&mut request).await.unwrap(), 0);
                let sent = String::from_utf8_lossy(&request);
                if let Some(Ok(calls)) = sent.split_once("\r\n\r\n").map(|(_, json)| serde_json::from_str(json)) {
                    break calls;
                }
            };
            let body = body(calls);
            let reply = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            stream.write_all(reply.as_bytes()).await.unwrap();
        };
        tokio::join!(join_all((0..3).map(|caller| backend.gathered_proof(json!([caller])))), serve).0
    }

    #[tokio::test]
    async fn a_refused_call_takes_no_other_of_its_batch_with_it() {
        let reply = |call: Value| match call["params"][0].as_u64() {
            Some(1) => json!({ "jsonrpc": "2.0", "id": call["id"], "error": { "code": -1, "message": "pruned" } }),
            _ => json!({ "jsonrpc": "2.0", "id": call["id"], "result": { "accountProof": [] } }),
        };
        let outcomes = outcomes(|calls| Value::from_iter(calls.into_iter().rev().map(reply)).to_string()).await;
        assert!(matches!(&outcomes[..], [Ok(_), Err(refused), Ok(_)] if refused.says(&["pruned"])), "{outcomes:?}");
    }

    #[tokio::test]
    async fn a_batch_with_no_reply_leaves_no_caller_waiting() {
        let outcomes = outcomes(|_| "<html>".into()).await;
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(BackendError::Unreachable(_)))), "{outcomes:?}");
    }
}
