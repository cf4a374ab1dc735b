//! One method many times in a round trip. Proofs come this way, so a reply is parsed in a single pass.

use alloy_json_rpc::{ErrorPayload, RpcError, RpcRecv};
use alloy_transport::TransportErrorKind;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Backend, exchange, no_reply};
use crate::BackendError;

/// Erigon takes batches of 100 by default, and the others more.
pub(super) const BATCH: usize = 32;

#[derive(Serialize)]
struct Call<'a> {
    jsonrpc: &'static str,
    id: usize,
    method: &'static str,
    params: &'a Value,
}

#[derive(Deserialize)]
struct Reply<T> {
    /// Null for an error about the whole batch.
    id: Option<usize>,
    result: Option<T>,
    error: Option<ErrorPayload>,
}

impl<T: RpcRecv> Reply<T> {
    fn outcome(self) -> Result<T, BackendError> {
        match (self.error, self.result) {
            (Some(error), _) => Err(BackendError::of_transport(RpcError::ErrorResp(error))),
            (None, Some(result)) => Ok(result),
            (None, None) => T::deserialize(Value::Null).map_err(|_| BackendError::Missing),
        }
    }
}

impl Backend {
    /// Calls one method many times, in as few round trips as every backend takes.
    pub(super) async fn request_each<T: RpcRecv>(
        &self,
        method: &'static str,
        params: &[Value],
    ) -> Result<Vec<T>, BackendError> {
        let batches = try_join_all(params.chunks(BATCH).map(|chunk| async move {
            let _room = self.room.acquire().await;
            self.send_each(method, chunk).await
        }));
        batches.await?.into_iter().flatten().collect()
    }

    /// One round trip, with an outcome for each call.
    pub(super) async fn send_each<T: RpcRecv>(
        &self,
        method: &'static str,
        params: &[Value],
    ) -> Result<Vec<Result<T, BackendError>>, BackendError> {
        match params {
            [] => return Ok(Vec::new()),
            [params] => {
                return Ok(vec![self.client.request(method, params.clone()).await.map_err(BackendError::of_transport)]);
            }
            _ => {}
        }
        let calls = Vec::from_iter((0..).zip(params).map(|(id, params)| Call { jsonrpc: "2.0", id, method, params }));
        let sent = exchange(self.http.post(self.url.clone()), &calls).await;
        let (status, body) = sent.map_err(BackendError::of_transport)?;
        match serde_json::from_slice(&body) {
            Ok(replies) => Ok(in_order(replies, params.len())),
            Err(error) if error.is_data() && body.trim_ascii_start().starts_with(b"[") => {
                Err(BackendError::malformed(error))
            }
            Err(_) => Err(BackendError::of_transport(no_reply(status))),
        }
    }
}

/// Replies may come in any order, and some not at all.
fn in_order<T: RpcRecv>(replies: Vec<Reply<T>>, count: usize) -> Vec<Result<T, BackendError>> {
    let mut outcomes = Vec::from_iter((0..count).map(|_| None));
    for reply in replies {
        if let Some(outcome) = reply.id.and_then(|id| outcomes.get_mut(id)) {
            *outcome = Some(reply.outcome());
        }
    }
    let left_out = || Err(BackendError::of_transport(TransportErrorKind::custom_str("a call of a batch got no reply")));
    outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(left_out)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_call_gets_its_own_reply_or_none() {
        let replies = r#"[
            {"id": 3, "result": 7}, {"id": 1, "result": null}, {"id": 0, "error": {"code": 1, "message": "pruned"}},
            {"id": 4, "result": 8}, {"id": null, "error": {"code": 1, "message": "batch too large"}}
        ]"#;
        let outcomes = in_order::<u8>(serde_json::from_str(replies).unwrap(), 4);
        use BackendError::{Missing, Refused, Unreachable};
        assert!(matches!(outcomes[..], [Err(Refused { .. }), Err(Missing), Err(Unreachable(_)), Ok(7)]));
    }
}
