//! The methods that a node needs, in the protocol's own types.

use alloy_eips::{BlockNumberOrTag, Encodable2718};
use alloy_json_rpc::RpcRecv;
use alloy_primitives::{Address, B256, Bytes as Hex, U64, U128, U256};
use alloy_rpc_types_eth::{self as rpc, AccessList};
use alloy_sol_types::SolCall;
use bytes::Bytes;
use parp_contracts::channels::channelsOfCall;
use parp_core::call::{Execution, Location, Target};
use parp_core::channel::State;
use parp_core::header::Header;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Backend, BackendError};

/// About 1.5 million gas a call, which is well within every backend's cap.
const CHANNELS_AT_ONCE: usize = 500;
/// A backend that knows of this many blocks more than it has is syncing. geth also reports a sync while it indexes.
const SYNC_LAG: u64 = 8;
const LIGHT_SLOTS: usize = 4;
/// No block has more.
const MAX_OMMERS: usize = 2;
/// The contracts' errors that time alone can mend.
const TOO_EARLY: [&str; 2] = ["NotUnbonded", "WindowStillOpen"];

/// What gas costs now, in wei.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fees {
    pub(crate) base: u128,
    pub(crate) tip: u128,
}

impl Fees {
    pub(crate) fn cost(self, gas: u64) -> u128 {
        self.base.saturating_add(self.tip).saturating_mul(gas.into())
    }
}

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

fn reencode(header: rpc::Header) -> Result<Header, BackendError> {
    let encoded = Header::from_fields(&header.inner).ok().filter(|encoded| encoded.hash() == header.hash);
    encoded.ok_or_else(|| {
        BackendError::malformed(
            "a header does not match its hash, so it may be of a fork that is newer than this release",
        )
    })
}

#[doc(hidden)]
impl Backend {
    pub async fn chain_id(&self) -> Result<u64, BackendError> {
        Ok(self.request::<U64>("eth_chainId", json!([])).await?.to())
    }

    pub async fn head(&self) -> Result<Header, BackendError> {
        self.header_at(BlockNumberOrTag::Latest).await
    }

    pub async fn header(&self, hash: B256) -> Result<Header, BackendError> {
        let header = reencode(self.request("eth_getBlockByHash", json!([hash, false])).await?)?;
        if header.hash() == hash { Ok(header) } else { Err(BackendError::malformed("it is another block")) }
    }

    pub async fn balance(&self, account: Address) -> Result<u128, BackendError> {
        Ok(self.request::<U256>("eth_getBalance", json!([account, "latest"])).await?.saturating_to())
    }

    /// Calls a view function at the head.
    pub async fn view<C: SolCall>(&self, contract: Address, call: C) -> Result<C::Return, BackendError> {
        let call = json!({ "to": contract, "data": Hex::from(call.abi_encode()) });
        C::abi_decode_returns(&self.request::<Hex>("eth_call", json!([call, "latest"])).await?)
            .map_err(BackendError::malformed)
    }

    /// The state of each of these channels at the head.
    pub async fn channels(&self, contract: Address, ids: &[B256]) -> Result<Vec<State>, BackendError> {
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
    pub(crate) async fn header_at(&self, number: BlockNumberOrTag) -> Result<Header, BackendError> {
        reencode(self.request("eth_getBlockByNumber", json!([number, false])).await?)
    }

    pub(crate) async fn is_syncing(&self) -> bool {
        let Ok(progress) = self.request::<Value>("eth_syncing", json!([])).await else { return false };
        let block = |name| U64::deserialize(&progress[name]).map_or(0, |number| number.to::<u64>());
        block("highestBlock").saturating_sub(block("currentBlock")) > SYNC_LAG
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

    pub(crate) async fn transactions(&self, header: &Header) -> Result<Vec<Bytes>, BackendError> {
        let block: rpc::Block = self.request("eth_getBlockByHash", json!([header.hash(), true])).await?;
        Ok(block
            .transactions
            .into_transactions()
            .map(|transaction| transaction.into_inner().encoded_2718().into())
            .collect())
    }

    pub(crate) async fn receipts(&self, header: &Header) -> Result<Vec<Bytes>, BackendError> {
        let receipts: Vec<rpc::TransactionReceipt> =
            self.request("eth_getBlockReceipts", json!([header.hash()])).await?;
        Ok(receipts.into_iter().map(|receipt| receipt.into_primitives_receipt().inner.encoded_2718().into()).collect())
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

    pub(crate) async fn access_list(&self, header: &Header, execution: &Execution) -> Result<AccessList, BackendError> {
        #[derive(Debug, Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Created {
            access_list: AccessList,
        }
        let mut call = transaction(execution.from, execution.to, execution.value, &execution.input);
        if execution.gas > 0 {
            call["gas"] = json!(U64::from(execution.gas.min(header.gas_limit)));
        }
        let create = |params| self.request::<Created>("eth_createAccessList", params);
        let created = match create(json!([call, at(header)])).await {
            // geth fills in a gas price, which few senders can pay for all the gas that a call may use.
            Err(error) if error.says(&["insufficient funds"]) => {
                let rich = json!({ execution.from.to_string(): { "balance": U128::MAX } });
                create(json!([call, at(header), rich])).await
            }
            created => created,
        };
        Ok(created?.access_list)
    }

    pub(crate) async fn locate(&self, hash: B256) -> Result<Option<Location>, BackendError> {
        #[derive(Debug, Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Place {
            block_number: Option<U64>,
            transaction_index: Option<U64>,
        }
        match self.request::<Option<Place>>("eth_getTransactionByHash", json!([hash])).await {
            Ok(Some(Place { block_number: Some(number), transaction_index: Some(index) })) => {
                Ok(Some(Location { number: number.to(), index: index.saturating_to() }))
            }
            Err(error) if !error.says(&["indexing"]) => Err(error),
            _ => Ok(None),
        }
    }

    pub(crate) async fn send(&self, transaction: &[u8]) -> Result<(), BackendError> {
        self.request::<B256>("eth_sendRawTransaction", json!([Hex::copy_from_slice(transaction)])).await.map(drop)
    }

    /// The gas that a [`transaction`] needs.
    pub(crate) async fn estimate(&self, transaction: Value) -> Result<u64, BackendError> {
        Ok(self.simulate::<U64>("eth_estimateGas", transaction).await?.to())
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

    pub(crate) async fn fees(&self) -> Result<Fees, BackendError> {
        let (head, tip) = tokio::try_join!(self.head(), self.tip())?;
        Ok(Fees { base: head.base_fee_per_gas.unwrap_or_default().into(), tip })
    }

    pub(crate) async fn nonce(&self, account: Address, block: BlockNumberOrTag) -> Result<u64, BackendError> {
        Ok(self.request::<U64>("eth_getTransactionCount", json!([account, block])).await?.to())
    }
}
