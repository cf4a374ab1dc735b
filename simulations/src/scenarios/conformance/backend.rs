//! An execution client that has the specification's blocks, and passes on to the development chain whatever is
//! not about them. It gives only what a PARP node reads: the derived fields are left for the client to compute.

use std::sync::Arc;

use alloy_consensus::transaction::Recovered;
use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_primitives::map::B256Map;
use alloy_primitives::{Address, B256, Bytes, U64};
use alloy_rpc_types_eth::{Block, BlockTransactions, Header, Log, Transaction, TransactionReceipt};
use anyhow::Result;
use parp_node::Backend;
use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use super::replay::{Executed, History};
use crate::rpc_server::{Reply, RpcServer, pass_on, reply};

struct Chains {
    history: Arc<History>,
    /// By block hash. One block has megabytes of logs, which a debug build may not write before a node gives up.
    receipts: B256Map<Box<RawValue>>,
    development: Backend,
}

/// Serves `history`, with the development chain behind it.
pub(super) async fn start(history: Arc<History>, development: Backend) -> Result<RpcServer> {
    let written = |block: &Executed| anyhow::Ok((block.hash, to_raw_value(&receipts(block))?));
    let receipts = history.blocks.iter().map(written).collect::<Result<_>>()?;
    RpcServer::start(0, Arc::new(Chains { history, receipts, development }), serve).await
}

async fn serve(chains: Arc<Chains>, method: &'static str, params: Value) -> Reply {
    if method == "eth_getBlockReceipts"
        && let Some(receipts) = read::<B256>(&params[0]).and_then(|hash| chains.receipts.get(&hash))
    {
        return Ok(receipts.clone());
    }
    match answer(&chains.history, method, &params) {
        Some(result) => reply(Ok(result)),
        None => pass_on(&chains.development, method, params).await,
    }
}

fn read<T: DeserializeOwned>(value: &Value) -> Option<T> {
    T::deserialize(value).ok()
}

/// The result, if the request is about the specification's chain.
fn answer(history: &History, method: &str, params: &Value) -> Option<Value> {
    let block = |id: &Value| {
        let hash: B256 = read(id.get("blockHash").unwrap_or(id))?;
        history.blocks.iter().find(|block| block.hash == hash)
    };
    Some(match method {
        "eth_getBlockByHash" => json!(body(block(&params[0])?)),
        "eth_getUncleByBlockHashAndIndex" => {
            let ommer = block(&params[0])?.block.body.ommers.get(read::<U64>(&params[1])?.saturating_to::<usize>());
            json!(ommer.cloned().map(Header::new))
        }
        "eth_getProof" => block(&params[2])?.state.proof(read(&params[0])?, &read::<Vec<B256>>(&params[1])?),
        "eth_getCode" => {
            let account = block(&params[1])?.state.accounts.get(&read::<Address>(&params[0])?);
            json!(account.map(|account| account.code.clone()).unwrap_or_default())
        }
        // With no hint, the client must find all of a call's state while it runs.
        "eth_getTransactionByHash" => {
            let hash: B256 = read(&params[0])?;
            history.blocks.iter().find_map(|Executed { block, .. }| {
                let index = block.body.transactions().position(|transaction| *transaction.tx_hash() == hash)?;
                Some(json!({ "blockNumber": U64::from(block.number), "transactionIndex": U64::from(index) }))
            })?
        }
        "eth_sendRawTransaction" => {
            let transaction = TxEnvelope::decode_2718_exact(&read::<Bytes>(&params[0])?).ok()?;
            (transaction.chain_id() == Some(history.chain.id)).then(|| json!(transaction.tx_hash()))?
        }
        _ => return None,
    })
}

fn body(Executed { block, .. }: &Executed) -> Block {
    let unplaced = |transaction: &TxEnvelope| Transaction {
        inner: Recovered::new_unchecked(transaction.clone(), Address::ZERO),
        block_hash: None,
        block_number: None,
        block_timestamp: None,
        transaction_index: None,
        effective_gas_price: None,
    };
    Block {
        header: Header::new(block.header.clone()),
        uncles: block.body.ommers.iter().map(|ommer| ommer.hash_slow()).collect(),
        transactions: BlockTransactions::Full(block.body.transactions().map(unplaced).collect()),
        withdrawals: block.body.withdrawals.clone(),
    }
}

fn receipts(block: &Executed) -> Vec<TransactionReceipt> {
    let unplaced = |inner| TransactionReceipt {
        inner,
        transaction_hash: B256::ZERO,
        transaction_index: None,
        block_hash: None,
        block_number: None,
        gas_used: 0,
        effective_gas_price: 0,
        blob_gas_used: None,
        blob_gas_price: None,
        from: Address::ZERO,
        to: None,
        contract_address: None,
    };
    block
        .receipts
        .iter()
        .map(|receipt| unplaced(receipt.clone().map_logs(|inner| Log { inner, ..Log::default() })))
        .collect()
}
