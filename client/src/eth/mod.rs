//! Ethereum's JSON-RPC methods, each built from proven data. Nothing here knows of HTTP or of payment.

mod blocks;
mod bonded;
mod calls;
mod config;
mod decode;
mod error;
mod fees;
mod filters;
mod follower;
mod logs;
mod params;
mod places;
mod raw;
mod sent;
mod state;
mod subscription;
#[cfg(test)]
pub(crate) mod tests;
mod transactions;

use std::sync::Arc;

use alloy_eips::{BlockId, BlockNumberOrTag};
use alloy_primitives::{Address, U64};
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::chain::Chain;
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::Semaphore;

pub use self::error::RpcError;
use self::params::Params;
pub use self::subscription::Subscription;
use crate::heads::Settled;
use crate::reader::{ReadError, Reader, Source};

/// Requests under way at once, over all connections: four full batches.
const MAX_REQUESTS: usize = 4096;

/// Answers JSON-RPC methods. Clones share their cache, filters and limits.
#[derive(Clone)]
pub struct Eth {
    reader: Arc<Reader>,
    requests: Arc<Semaphore>,
    turns: Arc<calls::Turns>,
    subscriptions: Arc<Semaphore>,
    profiles: Arc<calls::CallProfiles>,
    footprints: Arc<calls::Footprints>,
    filters: Arc<Mutex<filters::Filters>>,
    sent: Arc<Mutex<sent::Sent>>,
    places: Arc<Mutex<places::Places>>,
    tips: Arc<Mutex<fees::Tips>>,
}

impl Eth {
    /// Answers for `chain` from `source`.
    pub fn new(source: Arc<dyn Source>, chain: Chain) -> Self {
        Self {
            reader: Arc::new(Reader::new(source, chain)),
            requests: Arc::new(Semaphore::new(MAX_REQUESTS)),
            turns: Arc::default(),
            subscriptions: Arc::new(Semaphore::new(subscription::MAX_SUBSCRIPTIONS)),
            profiles: Arc::default(),
            footprints: Arc::default(),
            filters: Arc::default(),
            sent: Arc::default(),
            places: Arc::default(),
            tips: Arc::default(),
        }
    }

    /// Answers one request with the JSON of its result.
    pub async fn call(&self, method: &str, params: Option<&RawValue>) -> Result<Box<RawValue>, RpcError> {
        let _permit = self.requests.try_acquire().map_err(|_| RpcError::limit(MAX_REQUESTS, "requests at once"))?;
        let params = Params::new(params);
        // Boxed, or every request would take as much memory as the largest method's future.
        macro_rules! answer {
            (text of $method:ident($($argument:ident),+)) => {{
                let ($($argument,)+) = params?.read()?;
                Box::pin(self.$method($($argument),+)).await
            }};
            ($method:ident($($argument:ident),+)) => {{
                let ($($argument,)+) = params?.read()?;
                json(&Box::pin(self.$method($($argument),+)).await?)
            }};
        }
        match method {
            "eth_chainId" => json(&U64::from(self.reader.chain().id)),
            "net_version" => json(&self.reader.chain().id.to_string()),
            "net_listening" => json(&true),
            "web3_clientVersion" => json(&concat!("parp/v", env!("CARGO_PKG_VERSION"))),
            "eth_accounts" => json(&[Address::ZERO; 0]),
            "parp_status" => json(&self.reader.source().status()),
            "eth_blockNumber" => json(&U64::from(self.reader.latest().await?.number)),
            "eth_config" => json(&Box::pin(self.fork_configs()).await?),
            "eth_syncing" => json(&self.reader.latest().await.map(|_| false)?),

            "eth_getBalance" => answer!(balance(address, block)),
            "eth_getTransactionCount" => answer!(nonce(address, block)),
            "eth_getCode" => answer!(code(address, block)),
            "eth_getStorageAt" => answer!(storage(address, key, block)),
            "eth_getStorageValues" => answer!(storage_values(slots, block)),
            "eth_getProof" => answer!(proof(address, keys, block)),

            "eth_call" => answer!(execute(request, block, state, environment)),
            "eth_estimateGas" => answer!(estimate_gas(request, block, state, environment)),
            "eth_createAccessList" => answer!(access_list(request, block, state)),
            "eth_simulateV1" => answer!(simulate(blocks, block)),
            "debug_traceCall" => answer!(trace_call(request, block, options)),
            "debug_traceTransaction" => answer!(trace_transaction(hash, options)),

            "eth_getBlockByNumber" | "eth_getBlockByHash" => answer!(block(block, full)),
            "eth_getBlockTransactionCountByNumber" | "eth_getBlockTransactionCountByHash" => {
                answer!(transaction_count(block))
            }
            "eth_getUncleCountByBlockNumber" | "eth_getUncleCountByBlockHash" => answer!(ommer_count(block)),
            "eth_getUncleByBlockNumberAndIndex" | "eth_getUncleByBlockHashAndIndex" => answer!(ommer(block, index)),
            "eth_getBlockReceipts" => answer!(text of block_receipts(block)),

            "eth_getTransactionByBlockNumberAndIndex" | "eth_getTransactionByBlockHashAndIndex" => {
                answer!(transaction_at(block, index))
            }
            "eth_getTransactionByHash" => answer!(transaction(hash)),
            "eth_getTransactionReceipt" => answer!(receipt(hash)),
            "eth_sendRawTransaction" => answer!(send(raw)),

            "debug_getRawHeader" => answer!(raw_header(block)),
            "debug_getRawBlock" => answer!(raw_block(block)),
            "debug_getRawReceipts" => answer!(raw_receipts(block)),
            "debug_getRawTransaction" => answer!(raw_transaction(hash)),

            "eth_getLogs" => answer!(text of logs(filter)),
            "eth_newFilter" => answer!(new_log_filter(filter)),
            "eth_newBlockFilter" => json(&Box::pin(self.new_block_filter()).await?),
            "eth_getFilterChanges" => answer!(filter_changes(id)),
            "eth_getFilterLogs" => answer!(text of filter_logs(id)),
            "eth_uninstallFilter" => answer!(uninstall_filter(id)),

            "eth_gasPrice" => json(&Box::pin(self.gas_price()).await?),
            "eth_maxPriorityFeePerGas" => json(&Box::pin(self.priority_fee()).await?),
            "eth_baseFee" => json(&self.base_fee().await?),
            "eth_blobBaseFee" => json(&self.blob_base_fee().await?),
            "eth_feeHistory" => answer!(fee_history(count, newest, percentiles)),

            _ => Err(RpcError::UnknownMethod(parp_core::internals::text::printable(method))),
        }
    }

    /// The canonical block that `block` names, if there is one.
    async fn header(&self, block: BlockId) -> Result<Option<Header>, RpcError> {
        let head = self.reader.latest().await?;
        Ok(match block {
            BlockId::Hash(hash) => self.reader.canonical(&head, hash.block_hash).await?,
            BlockId::Number(tag) => self.reader.ancestor(&head, self.number(&head, tag)?).await?,
        })
    }

    /// The block whose state a method reads, which must exist.
    async fn state_header(&self, block: Option<BlockId>) -> Result<Header, RpcError> {
        self.header(block.unwrap_or_default()).await?.ok_or(RpcError::UnknownBlock)
    }

    /// A pending block has no proof, so `pending` is the head.
    fn number(&self, head: &Header, tag: BlockNumberOrTag) -> Result<u64, RpcError> {
        let settled = |tag| self.reader.source().settled(head, tag).ok_or(RpcError::NoFinalizedBlock);
        Ok(match tag {
            BlockNumberOrTag::Latest | BlockNumberOrTag::Pending => head.number,
            BlockNumberOrTag::Safe => settled(Settled::Safe)?,
            BlockNumberOrTag::Finalized => settled(Settled::Finalized)?,
            BlockNumberOrTag::Earliest => 0,
            BlockNumberOrTag::Number(number) => number,
        })
    }
}

pub(crate) fn json(value: &impl Serialize) -> Result<Box<RawValue>, RpcError> {
    serde_json::value::to_raw_value(value).map_err(|error| RpcError::Internal(error.to_string()))
}

/// The JSON of a list that can have tens of megabytes. Room for about this many `bytes` spares it the copies of growing.
fn json_list<T: Serialize>(
    items: impl Iterator<Item = Result<T, ReadError>>,
    bytes: usize,
) -> Result<Box<RawValue>, RpcError> {
    let internal = |error: &dyn std::error::Error| RpcError::Internal(error.to_string());
    let mut text = Vec::with_capacity(bytes + 2);
    text.push(b'[');
    for item in items {
        text.extend((text.len() > 1).then_some(b','));
        serde_json::to_writer(&mut text, &item?).map_err(|error| internal(&error))?;
    }
    text.push(b']');
    RawValue::from_string(String::from_utf8(text).map_err(|error| internal(&error))?).map_err(|error| internal(&error))
}

/// An id for a filter or a subscription, which another user of the endpoint cannot guess.
pub(crate) fn random_id() -> String {
    // With the top bit set it reads the same as a quantity and as bytes.
    format!("{:#x}", rand::random::<u128>() | 1 << 127)
}
