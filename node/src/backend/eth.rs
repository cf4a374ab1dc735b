//! The methods that a node needs, in the protocol's own types.

use std::time::Duration;

use alloy_eips::BlockId;
use alloy_json_rpc::RpcRecv;
use alloy_primitives::{Address, B256, Bytes as Hex, U64, U128, U256, keccak256};
use alloy_rpc_types_eth::{self as rpc};
use alloy_sol_types::SolCall;
use bytes::Bytes;
use parp_contracts::channels::channelsOfCall;
use parp_core::channel::State;
use parp_core::header::Header;
use parp_core::internals::advert::OldestBlocks;
use parp_core::internals::call::{Location, Target};
use parp_core::internals::fees::{HELD_BACK, Market};
use parp_core::internals::gas::{GasCosts, Probe};
use parp_core::internals::text::says_already_known;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Backend;
use crate::BackendError;

/// About 1.5 million gas a call, which is well within every backend's cap.
const CHANNELS_AT_ONCE: usize = 500;
/// A backend that knows of this many blocks more than it has is syncing. geth also reports a sync while it indexes.
const SYNC_LAG: u64 = 8;
const LIGHT_SLOTS: usize = 4;
/// A transaction that is being mined may be in neither the pool nor a block for a moment.
const POOL_LOOKS: [Duration; 3] = [Duration::ZERO, Duration::from_millis(100), Duration::from_millis(400)];
/// No block has more.
const MAX_OMMERS: usize = 2;
/// The contracts' errors that time alone can mend.
const TOO_EARLY: [&str; 2] = ["NotUnbonded", "WindowStillOpen"];

/// Only the nodes are read, because the fields beside them differ among backends and are sometimes wrong.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Proofs {
    account_proof: Vec<Hex>,
    storage_proof: Option<Vec<SlotProof>>,
}

#[derive(Debug, Deserialize)]
struct SlotProof {
    proof: Vec<Hex>,
}

/// A call object. Some backends read only `data`, and all take it.
pub(crate) fn transaction(from: Address, to: Option<Address>, value: U256, input: &[u8]) -> Value {
    json!({ "from": from, "to": to, "value": value, "data": Hex::copy_from_slice(input) })
}

fn at(header: &Header) -> Value {
    json!({ "blockHash": header.hash() })
}

/// Reads a result of `eth_syncing`.
fn is_syncing(progress: &Value) -> bool {
    let block = |name| U64::deserialize(&progress[name]).map_or(0, |number| number.to::<u64>());
    let (current, highest) = (block("currentBlock"), block("highestBlock"));
    // reth does not know where its sync will end, and gives its stages and the present block twice.
    highest.saturating_sub(current) > SYNC_LAG || progress["stages"].is_array() && highest == current
}

/// Reads a result of `eth_capabilities`.
fn oldest_blocks(capabilities: &Value) -> OldestBlocks {
    let oldest = |name: &str| match &capabilities[name] {
        resource if resource["disabled"] == true => Some(u64::MAX),
        resource => U64::deserialize(&resource["oldestBlock"]).ok().map(|number| number.to()),
    };
    OldestBlocks { body: oldest("blocks"), receipts: oldest("receipts"), indexed: oldest("tx") }
}

impl Backend {
    pub(crate) async fn chain_id(&self) -> Result<u64, BackendError> {
        Ok(self.request::<U64>("eth_chainId", json!([])).await?.to())
    }

    pub(crate) async fn balance(&self, account: Address) -> Result<u128, BackendError> {
        Ok(self.request::<U256>("eth_getBalance", json!([account, "latest"])).await?.saturating_to())
    }

    /// Calls a view function at the head.
    pub(crate) async fn view<C: SolCall>(&self, contract: Address, call: C) -> Result<C::Return, BackendError> {
        let call = json!({ "to": contract, "data": Hex::from(call.abi_encode()) });
        C::abi_decode_returns(&self.request::<Hex>("eth_call", json!([call, "latest"])).await?)
            .map_err(BackendError::malformed)
    }

    /// The state of each of these channels at the head.
    pub(crate) async fn channels(&self, contract: Address, ids: &[B256]) -> Result<Vec<State>, BackendError> {
        let mut states = Vec::with_capacity(ids.len());
        for chunk in ids.chunks(CHANNELS_AT_ONCE) {
            let found = self.view(contract, channelsOfCall { ids: chunk.to_vec() }).await?;
            if found.len() != chunk.len() {
                return Err(BackendError::malformed("not one state for each channel"));
            }
            states.extend(found.into_iter().map(State::from));
        }
        Ok(states)
    }
}

impl Backend {
    pub(crate) async fn is_syncing(&self) -> bool {
        self.request("eth_syncing", json!([])).await.is_ok_and(|progress| is_syncing(&progress))
    }

    /// How far back it says that it reaches. Only some backends say.
    pub(crate) async fn oldest_blocks(&self) -> OldestBlocks {
        self.request("eth_capabilities", json!([])).await.map(|told| oldest_blocks(&told)).unwrap_or_default()
    }

    /// The code of an account at the head.
    pub(crate) async fn present_code(&self, account: Address) -> Result<Hex, BackendError> {
        self.request("eth_getCode", json!([account, "latest"])).await
    }

    /// The RLP of trie nodes that should prove `targets`. Nothing is checked here.
    pub(crate) async fn proofs(&self, header: &Header, targets: Vec<Target>) -> Result<Vec<Bytes>, BackendError> {
        let params = |target: &Target| json!([target.account, target.slots, at(header)]);
        let nodes = |proofs: Proofs| {
            proofs
                .account_proof
                .into_iter()
                .chain(proofs.storage_proof.into_iter().flatten().flat_map(|slot| slot.proof))
        };
        let proofs = match &targets[..] {
            // A backend works through a batch in order, so a heavy call must not be in another's.
            [only] if only.slots.len() <= LIGHT_SLOTS => vec![self.gathered_proof(params(only)).await?],
            _ => self.request_each("eth_getProof", &Vec::from_iter(targets.iter().map(params))).await?,
        };
        Ok(proofs.into_iter().flat_map(nodes).map(Bytes::from).collect())
    }

    /// The code of each account, in order.
    pub(crate) async fn code(&self, header: &Header, accounts: &[Address]) -> Result<Vec<Bytes>, BackendError> {
        let params: Vec<Value> = accounts.iter().map(|account| json!([account, at(header)])).collect();
        Ok(self.request_each::<Hex>("eth_getCode", &params).await?.into_iter().map(Bytes::from).collect())
    }

    pub(crate) async fn withdrawals(&self, header: &Header) -> Result<Vec<Bytes>, BackendError> {
        let block: rpc::Block = self.request("eth_getBlockByHash", json!([header.hash(), false])).await?;
        Ok(block.withdrawals.into_iter().flatten().map(|withdrawal| alloy_rlp::encode(withdrawal).into()).collect())
    }

    /// The RLP list of the ommers.
    pub(crate) async fn ommers(&self, header: &Header) -> Result<Bytes, BackendError> {
        let block: rpc::Block = self.request("eth_getBlockByHash", json!([header.hash(), false])).await?;
        let params: Vec<Value> =
            (0..block.uncles.len().min(MAX_OMMERS)).map(|index| json!([header.hash(), U64::from(index)])).collect();
        let ommers: Vec<rpc::Header> = self.request_each("eth_getUncleByBlockHashAndIndex", &params).await?;
        Ok(alloy_rlp::encode(ommers.into_iter().map(|ommer| ommer.inner).collect::<Vec<_>>()).into())
    }

    /// The value of each slot, in order and on the backend's word.
    pub(crate) async fn slots(&self, header: &Header, keys: &[(Address, B256)]) -> Result<Vec<U256>, BackendError> {
        let params = Vec::from_iter(keys.iter().map(|(account, key)| json!([account, key, at(header)])));
        self.request_each("eth_getStorageAt", &params).await
    }

    pub(crate) async fn locate(&self, hash: B256) -> Result<Option<Location>, BackendError> {
        #[derive(Debug, Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Place {
            block_number: Option<U64>,
            transaction_index: Option<U64>,
        }
        // geth refuses while it builds its index. That is passed on, since it does not mean unknown.
        let place: Option<Place> = self.request("eth_getTransactionByHash", json!([hash])).await?;
        let location = |place: Place| {
            Some(Location { number: place.block_number?.to(), index: place.transaction_index?.saturating_to() })
        };
        Ok(place.and_then(location))
    }

    pub(crate) async fn send(&self, transaction: &[u8]) -> Result<(), BackendError> {
        self.request::<B256>("eth_sendRawTransaction", json!([Hex::copy_from_slice(transaction)])).await.map(drop)
    }

    /// Sends a transaction without blobs, and makes sure that the pool has it. When geth's pool is full, it
    /// answers with success and keeps the transaction outside.
    pub(crate) async fn send_to_pool(&self, transaction: &[u8]) -> Result<(), BackendError> {
        match self.send(transaction).await {
            Err(BackendError::Refused { message, .. }) if says_already_known(&message) => return Ok(()),
            outcome => outcome?,
        }
        let params = json!([keccak256(transaction)]);
        for pause in POOL_LOOKS {
            tokio::time::sleep(pause).await;
            if self.request::<Option<Value>>("eth_getTransactionByHash", params.clone()).await != Ok(None) {
                return Ok(());
            }
        }
        Err(BackendError::Refused { message: HELD_BACK.into(), data: None })
    }

    /// The gas that a [`transaction`] needs.
    pub(crate) async fn estimate(&self, transaction: Value) -> Result<u64, BackendError> {
        Ok(self.simulate::<U64>("eth_estimateGas", transaction).await?.to())
    }

    /// What the chain charges now.
    pub(crate) async fn gas_costs(&self) -> Result<GasCosts, BackendError> {
        let estimate = |Probe { to, input }| self.estimate(transaction(Address::ZERO, to, U256::ZERO, &input));
        let [first, second, third] = GasCosts::probes().map(estimate);
        Ok(GasCosts::measured(tokio::try_join!(first, second, third)?.into()))
    }

    /// Fails if a [`transaction`] would revert.
    pub(crate) async fn rehearse(&self, transaction: Value) -> Result<(), BackendError> {
        self.simulate::<Value>("eth_call", transaction).await.map(drop)
    }

    /// At the head, since the pending block has some backends run their whole pool, and anyone can change that pool.
    async fn simulate<T: RpcRecv>(&self, method: &'static str, transaction: Value) -> Result<T, BackendError> {
        match self.request(method, json!([transaction, "latest"])).await {
            // On a chain that mines on demand, only the pending block has the present time.
            Err(error) if error.rejection().is_some_and(|name| TOO_EARLY.contains(&name)) => {
                self.request(method, json!([transaction, "pending"])).await
            }
            outcome => outcome,
        }
    }

    pub(crate) async fn tip(&self) -> Result<u128, BackendError> {
        Ok(self.request::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to())
    }

    pub(crate) async fn market(&self) -> Result<Market, BackendError> {
        let (head, tip) = tokio::try_join!(self.head_in_any_fork(), self.tip())?;
        Ok(Market::at(&head.header, tip))
    }

    pub(crate) async fn nonce(&self, account: Address, block: impl Into<BlockId>) -> Result<u64, BackendError> {
        Ok(self.request::<U64>("eth_getTransactionCount", json!([account, block.into()])).await?.to())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_backend_keeps_is_told_from_what_it_lacks_and_from_what_it_does_not_say() {
        let told = json!({ "blocks": { "disabled": false, "oldestBlock": "0x10" }, "tx": { "disabled": true } });
        assert_eq!(oldest_blocks(&told), OldestBlocks { body: Some(16), receipts: None, indexed: Some(u64::MAX) });
        assert_eq!(oldest_blocks(&json!("anything")), OldestBlocks::default());
    }

    #[test]
    fn a_sync_is_told_from_an_index_that_is_being_built() {
        assert!(!is_syncing(&json!(false)));
        assert!(is_syncing(&json!({ "currentBlock": "0x1", "highestBlock": "0x100" })));
        assert!(!is_syncing(&json!({ "currentBlock": "0x9", "highestBlock": "0x9", "txIndexRemainingBlocks": "0x1" })));
        assert!(is_syncing(&json!({ "currentBlock": "0x9", "highestBlock": "0x9", "stages": [] })));
    }
}
