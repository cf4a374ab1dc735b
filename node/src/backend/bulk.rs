//! Replies that can have tens of megabytes. They are parsed on another thread, and straight into what is kept of them.

use std::collections::BTreeMap;

use alloy_consensus::{Eip658Value, Receipt, ReceiptWithBloom};
use alloy_eips::Encodable2718;
use alloy_json_rpc::{ErrorPayload, RpcError};
use alloy_primitives::{Address, B256, Bloom, Bytes as Hex, Log, U8, U64};
use alloy_rlp::Encodable;
use alloy_rpc_types_eth::Transaction;
use bytes::Bytes;
use parp_core::header::Header;
use parp_host::http::root_cause;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Backend, MAX_REPLY_BYTES};
use crate::BackendError;

/// Only one reply at a time may grow beyond this, which is more than a usual block's.
const USUAL_BYTES: usize = 4 << 20;

#[derive(Deserialize)]
struct Reply<T> {
    result: Option<T>,
    error: Option<ErrorPayload>,
}

#[derive(Deserialize)]
struct Body {
    transactions: Vec<Transaction>,
}

#[derive(Deserialize)]
struct Pooled {
    pending: BTreeMap<String, Transaction>,
}

/// Only what the trie holds. alloy's type takes several times the time and memory.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ReceiptFields {
    #[serde(rename = "type")]
    kind: Option<U8>,
    status: Option<U8>,
    root: Option<Hex>,
    cumulative_gas_used: U64,
    logs_bloom: Bloom,
    logs: Vec<LogFields>,
}

#[derive(Deserialize)]
struct LogFields {
    address: Address,
    topics: Vec<B256>,
    data: Hex,
}

impl ReceiptFields {
    fn encode(self) -> Bytes {
        let status = match (self.status, self.root.and_then(|root| B256::try_from(&root[..]).ok())) {
            (None, Some(root)) => Eip658Value::PostState(root),
            (status, _) => Eip658Value::Eip658(status.is_some_and(|status| !status.is_zero())),
        };
        let logs = self.logs.into_iter().map(|log| Log::new_unchecked(log.address, log.topics, log.data)).collect();
        let receipt = Receipt { status, cumulative_gas_used: self.cumulative_gas_used.to(), logs };
        let mut raw = Vec::from_iter(self.kind.map(|kind| kind.to::<u8>()).filter(|kind| *kind != 0));
        ReceiptWithBloom::new(receipt, self.logs_bloom).encode(&mut raw);
        raw.into_boxed_slice().into()
    }
}

fn encode(transaction: Transaction) -> Bytes {
    transaction.into_inner().encoded_2718().into()
}

impl Backend {
    pub(crate) async fn transactions(&self, header: &Header) -> Result<Vec<Bytes>, BackendError> {
        let keep = |body: Body| body.transactions.into_iter().map(encode).collect();
        self.request_bulk("eth_getBlockByHash", json!([header.hash(), true]), keep).await
    }

    pub(crate) async fn receipts(&self, header: &Header) -> Result<Vec<Bytes>, BackendError> {
        let keep = |receipts: Vec<ReceiptFields>| receipts.into_iter().map(ReceiptFields::encode).collect();
        self.request_bulk("eth_getBlockReceipts", json!([header.hash()]), keep).await
    }

    /// What the pool has ready from `sender`, in no order. Where the pool is not shown, the pending block has most of it.
    pub(crate) async fn pooled(&self, sender: Address) -> Result<Vec<Bytes>, BackendError> {
        let keep = |pooled: Pooled| pooled.pending.into_values().map(encode).collect();
        if let Ok(pooled) = self.request_bulk("txpool_contentFrom", json!([sender]), keep).await {
            return Ok(pooled);
        }
        let is_own = move |transaction: &Transaction| transaction.inner.signer() == sender;
        let keep = move |body: Body| body.transactions.into_iter().filter(is_own).map(encode).collect();
        self.request_bulk("eth_getBlockByNumber", json!(["pending", true]), keep).await
    }

    async fn request_bulk<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
        keep: impl FnOnce(T) -> Vec<Bytes> + Send + 'static,
    ) -> Result<Vec<Bytes>, BackendError> {
        let failed = |error| BackendError::Unreachable(root_cause(error));
        let _room = self.room.acquire().await;
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let request = self.http.post(self.url.clone()).header("content-type", "application/json");
        let mut response = request.body(call.to_string()).send().await.map_err(failed)?;
        let mut body = Vec::new();
        let mut turn = None;
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(BackendError::Unreachable("the reply is too large".into()));
            }
            if body.len() + chunk.len() > USUAL_BYTES && turn.is_none() {
                turn = Some(self.giant_reply.clone().lock_owned().await);
                // Growing by steps would copy it each time. Pages that stay untouched take no memory.
                body.reserve_exact(MAX_REPLY_BYTES - body.len());
            }
            body.extend_from_slice(&chunk);
        }
        let status = response.status();
        let parse = move || {
            let _turn = turn;
            let reply = serde_json::from_slice::<Reply<T>>(&body);
            drop(body);
            match reply {
                Ok(Reply { error: Some(error), .. }) => Err(BackendError::of_transport(RpcError::ErrorResp(error))),
                Ok(Reply { result: Some(result), .. }) => Ok(keep(result)),
                Ok(_) if status.is_success() => Err(BackendError::Missing),
                Err(error) if status.is_success() && error.is_data() => Err(BackendError::malformed(error)),
                _ => Err(BackendError::Unreachable(format!("HTTP {status} with no JSON-RPC reply"))),
            }
        };
        tokio::task::spawn_blocking(parse).await.map_err(BackendError::malformed)?
    }
}
