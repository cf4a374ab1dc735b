//! The transaction that stands for a simulated call in its block. As on geth, its signature is all zeros.

use alloy_consensus::transaction::Recovered;
use alloy_consensus::{
    Signed, Transaction as _, TxEip1559, TxEip2930, TxEip4844, TxEip7702, TxEnvelope, TxLegacy, TxType,
    TypedTransaction,
};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Signature, U256, keccak256};
use alloy_rlp::Encodable;
use alloy_rpc_types_eth::{Header, Transaction, TransactionRequest};
use revm::context::TxEnv;
use serde_json::{Value, json};

const NO_SIGNATURE: Signature = Signature::new(U256::ZERO, U256::ZERO, false);

pub(super) struct Unsigned {
    transaction: Recovered<TxEnvelope>,
    /// As the block's trie holds it.
    pub(super) raw: Vec<u8>,
    pub(super) hash: B256,
}

impl Unsigned {
    /// `call` is what runs for `request`.
    pub(super) fn new(request: &TransactionRequest, call: &TxEnv, has_base_fee: bool) -> Self {
        let typed = typed(request, call, has_base_fee);
        let raw = match &typed {
            TypedTransaction::Legacy(legacy) => encode_legacy(legacy),
            _ => TxEnvelope::new_unhashed(typed.clone(), NO_SIGNATURE).encoded_2718(),
        };
        let hash = keccak256(&raw);
        let envelope = Signed::new_unchecked(typed, NO_SIGNATURE, hash).into();
        Self { transaction: Recovered::new_unchecked(envelope, call.caller), raw, hash }
    }

    pub(super) fn kind(&self) -> TxType {
        self.transaction.tx_type()
    }

    pub(super) fn blob_gas(&self) -> u64 {
        self.transaction.blob_gas_used().unwrap_or_default()
    }

    /// What it takes of a block's RLP, where a typed transaction is wrapped as a string.
    pub(super) fn size(&self) -> usize {
        if self.kind() == TxType::Legacy { self.raw.len() } else { self.raw[..].length() }
    }

    pub(super) fn into_json(self, header: &Header, index: usize) -> Value {
        let mut object = json!(Transaction {
            block_hash: Some(header.hash),
            block_number: Some(header.number),
            block_timestamp: Some(header.timestamp),
            transaction_index: Some(index as u64),
            effective_gas_price: Some(self.transaction.effective_gas_price(header.base_fee_per_gas)),
            inner: self.transaction,
        });
        object["v"] = json!("0x0");
        object
    }
}

fn typed(request: &TransactionRequest, call: &TxEnv, has_base_fee: bool) -> TypedTransaction {
    let TxEnv { nonce, gas_limit, gas_price, kind, value, max_fee_per_blob_gas, .. } = *call;
    let chain_id = call.chain_id.unwrap_or_default();
    let input = call.data.clone();
    let access_list = call.access_list.clone();
    if request.gas_price.is_some() || !has_base_fee {
        return match request.access_list {
            Some(_) => TxEip2930 { chain_id, nonce, gas_price, gas_limit, to: kind, value, access_list, input }.into(),
            None => TxLegacy { chain_id: None, nonce, gas_price, gas_limit, to: kind, value, input }.into(),
        };
    }
    let max_fee_per_gas = gas_price;
    let max_priority_fee_per_gas = call.gas_priority_fee.unwrap_or_default();
    // The fields that the three later types share.
    macro_rules! dynamic {
        ($kind:ident { $($own:tt)* }) => {
            TypedTransaction::from($kind {
                chain_id, nonce, gas_limit, max_fee_per_gas, max_priority_fee_per_gas, value, access_list, input,
                $($own)*
            })
        };
    }
    let to = kind.into_to().unwrap_or(Address::ZERO);
    if let Some(authorization_list) = request.authorization_list.clone().filter(|list| !list.is_empty()) {
        dynamic!(TxEip7702 { to, authorization_list })
    } else if !call.blob_hashes.is_empty() {
        dynamic!(TxEip4844 { to, max_fee_per_blob_gas, blob_versioned_hashes: call.blob_hashes.clone() })
    } else {
        dynamic!(TxEip1559 { to: kind })
    }
}

/// alloy has no way to write a `v` of zero.
fn encode_legacy(TxLegacy { nonce, gas_price, gas_limit, to, value, input, .. }: &TxLegacy) -> Vec<u8> {
    let fields: [&dyn Encodable; 9] = [nonce, gas_price, gas_limit, to, value, input, &0u8, &0u8, &0u8];
    let mut raw = Vec::new();
    alloy_rlp::encode_list::<_, dyn Encodable>(&fields, &mut raw);
    raw
}
