//! Traces of a call, and of a transaction by running its block again.

use alloy_consensus::TxEnvelope;
use alloy_consensus::transaction::Recovered;
use alloy_eips::BlockId;
use alloy_primitives::B256;
use alloy_rpc_types_eth::state::StateOverride;
use alloy_rpc_types_eth::{BlockOverrides, TransactionRequest};
use bytes::Bytes;
use parp_evm::{Replay, Tracer};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::budget::CallBudget;
use crate::eth::error::compute;
use crate::eth::places::{Included, Wanted};
use crate::eth::{Eth, RpcError, decode, json};
use crate::reader::ReadError;

/// As on geth, a transaction's trace ignores the overrides.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::eth) struct TraceOptions {
    tracer: Option<String>,
    tracer_config: Option<Box<RawValue>>,
    state_overrides: Option<StateOverride>,
    block_overrides: Option<BlockOverrides>,
    tx_index: Option<IgnoredAny>,
}

impl TraceOptions {
    fn tracer(&self) -> Result<Tracer, RpcError> {
        Tracer::new(self.tracer.as_deref(), self.tracer_config.as_deref()).map_err(RpcError::of_call)
    }
}

impl Eth {
    pub(in crate::eth) async fn trace_call(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        options: Option<TraceOptions>,
    ) -> Result<Box<RawValue>, RpcError> {
        let options = options.unwrap_or_default();
        let tracer = options.tracer()?;
        if options.tx_index.is_some() {
            return Err(RpcError::params("txIndex is not supported: a call is traced at the end of a block"));
        }
        let (header, call) = self.prepare(request, block, options.state_overrides, options.block_overrides).await?;
        let budget = CallBudget::for_call(call.execution(), None);
        self.settle(header, budget, move |state| call.trace(state, tracer).map(|trace| json(&trace))).await?.value
    }

    pub(in crate::eth) async fn trace_transaction(
        &self,
        hash: B256,
        options: Option<TraceOptions>,
    ) -> Result<Box<RawValue>, RpcError> {
        let head = self.reader.latest().await?;
        let Included { header, index, raw } =
            self.find(&head, hash, Wanted::Transaction).await?.ok_or(RpcError::UnknownTransaction)?;
        let tracer = options.unwrap_or_default().tracer()?;
        let parent = self.reader.ancestor(&header, header.number.saturating_sub(1)).await?;
        let parent = parent.ok_or(RpcError::UnknownBlock)?;
        let list = if index == 0 { [raw].into() } else { self.reader.transactions(&header).await? };

        let reader = self.reader.clone();
        // Recovering a block's senders takes tens of milliseconds.
        let preparing = compute(move || {
            let transactions = list.iter().take(index as usize + 1).map(recovered).collect::<Result<_, _>>()?;
            let replay = Replay::new(reader.chain(), header, transactions).map_err(RpcError::of_call)?;
            Ok::<_, RpcError>((CallBudget::new(replay.execution()), replay))
        });
        let (budget, replay) = preparing.await??;
        self.settle(parent, budget, move |state| replay.trace(state, tracer).map(|trace| json(&trace))).await?.value
    }
}

fn recovered(raw: &Bytes) -> Result<Recovered<TxEnvelope>, ReadError> {
    let transaction = decode::envelope(raw)?;
    let sender = decode::sender(&transaction).ok_or(ReadError::Unreadable("a transaction"))?;
    Ok(Recovered::new_unchecked(transaction, sender))
}
