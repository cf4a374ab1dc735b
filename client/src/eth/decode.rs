//! From a block's proven bytes to JSON-RPC objects. Every derived field is computed here.

use alloy_consensus::constants::EIP4844_TX_TYPE_ID;
use alloy_consensus::transaction::Recovered;
use alloy_consensus::{ReceiptEnvelope, Transaction as _, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_primitives::{Address, B256, keccak256};
use alloy_rlp::{EMPTY_LIST_CODE, PayloadView};
use alloy_rpc_types_eth::{Log, Transaction, TransactionReceipt};
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::chain::Chain;
use parp_core::internals::receipt::Receipt;
use secp256k1::ecdsa::{RecoverableSignature, RecoveryId};
use secp256k1::{Message, SECP256K1};

use crate::reader::ReadError;

const BAD_TRANSACTION: ReadError = ReadError::Unreadable("a transaction");
const BAD_RECEIPT: ReadError = ReadError::Unreadable("a receipt");

pub(super) fn envelope(raw: &[u8]) -> Result<TxEnvelope, ReadError> {
    TxEnvelope::decode_2718_exact(raw).map_err(|_| BAD_TRANSACTION)
}

/// Whether it has no type, and so stands in a block as a list and not as a string.
pub(super) fn is_legacy(raw: &[u8]) -> bool {
    raw.first().is_some_and(|first| *first >= EMPTY_LIST_CODE)
}

/// A transaction's hash. anvil keeps a transaction's blobs in its block, where they are no part of the hash.
pub(super) fn hash(raw: &[u8]) -> B256 {
    if let [EIP4844_TX_TYPE_ID, list @ ..] = raw
        && let Ok(PayloadView::List(items)) = alloy_rlp::Header::decode_raw(&mut &*list)
        && let Some(fields @ [EMPTY_LIST_CODE..=u8::MAX, ..]) = items.first()
    {
        return keccak256([&[EIP4844_TX_TYPE_ID], *fields].concat());
    }
    keccak256(raw)
}

/// Who signed. This is libsecp256k1, five times as fast as alloy's own, and it takes Frontier's high `s` too.
pub(super) fn sender(transaction: &TxEnvelope) -> Option<Address> {
    let signature = transaction.signature();
    let id = if signature.v() { RecoveryId::One } else { RecoveryId::Zero };
    let signature = RecoverableSignature::from_compact(&signature.as_bytes()[..64], id).ok()?;
    let key = SECP256K1.recover_ecdsa(Message::from_digest(transaction.signature_hash().0), &signature).ok()?;
    Some(Address::from_raw_public_key(&key.serialize_uncompressed()[1..]))
}

pub(super) fn transaction(header: &Header, index: usize, raw: &[u8]) -> Result<Transaction, ReadError> {
    let transaction = envelope(raw)?;
    let from = sender(&transaction).ok_or(BAD_TRANSACTION)?;
    Ok(Transaction {
        block_hash: Some(header.hash()),
        block_number: Some(header.number),
        block_timestamp: Some(header.timestamp),
        transaction_index: Some(index as u64),
        effective_gas_price: Some(transaction.effective_gas_price(header.base_fee_per_gas)),
        inner: Recovered::new_unchecked(transaction, from),
    })
}

/// A receipt, with what follows from those before it in the block.
pub(super) struct Outcome {
    pub(super) index: usize,
    pub(super) gas_used: u64,
    first_log: u64,
    receipt: ReceiptEnvelope,
}

/// Reads a block's receipts, or the first few of them.
pub(super) fn outcomes(receipts: &[Bytes]) -> impl Iterator<Item = Result<Outcome, ReadError>> {
    let (mut gas, mut logs) = (0, 0);
    receipts.iter().enumerate().map(move |(index, raw)| {
        let outcome = Outcome::read(raw, index, gas, logs)?;
        gas += outcome.gas_used;
        logs += outcome.receipt.logs().len() as u64;
        Ok(outcome)
    })
}

/// Like one of [`outcomes`]. The logs of the receipts before it are only counted.
pub(super) fn outcome(receipts: &[Bytes], index: usize) -> Result<Outcome, ReadError> {
    let (earlier, [raw, ..]) = receipts.split_at_checked(index).ok_or(BAD_RECEIPT)? else { return Err(BAD_RECEIPT) };
    let (mut gas, mut first_log) = (0, 0);
    for receipt in earlier {
        let receipt = Receipt::parse(receipt).map_err(|_| BAD_RECEIPT)?;
        gas = receipt.cumulative_gas().map_err(|_| BAD_RECEIPT)?;
        first_log += receipt.logs().count() as u64;
    }
    Outcome::read(raw, index, gas, first_log)
}

impl Outcome {
    /// `gas` and `first_log` count what came before it in the block.
    fn read(raw: &[u8], index: usize, gas: u64, first_log: u64) -> Result<Self, ReadError> {
        let receipt = ReceiptEnvelope::decode_2718_exact(raw).map_err(|_| BAD_RECEIPT)?;
        let gas_used = receipt.cumulative_gas_used().checked_sub(gas).ok_or(BAD_RECEIPT)?;
        Ok(Self { index, gas_used, first_log, receipt })
    }

    pub(super) fn has_log(&self, wanted: impl Fn(&alloy_primitives::Log) -> bool) -> bool {
        self.receipt.logs().iter().any(wanted)
    }

    /// The logs that are `wanted`, without the transaction's hash, which a receipt does not hold.
    pub(super) fn logs(&self, header: &Header, wanted: impl Fn(&alloy_primitives::Log) -> bool) -> Vec<Log> {
        let logs = self.receipt.logs().iter().zip(self.first_log..).filter(|(log, _)| wanted(log));
        logs.map(|(log, position)| placed(log.clone(), header, self.index, position, None)).collect()
    }

    /// The whole receipt, given its transaction.
    pub(super) fn receipt(self, chain: &Chain, header: &Header, raw: &[u8]) -> Result<TransactionReceipt, ReadError> {
        let transaction = envelope(raw)?;
        let hash = hash(raw);
        let from = sender(&transaction).ok_or(BAD_TRANSACTION)?;
        let blob_gas_used = transaction.blob_gas_used();
        let mut position = self.first_log;
        let inner = self.receipt.map_logs(|log| {
            position += 1;
            placed(log, header, self.index, position - 1, Some(hash))
        });
        Ok(TransactionReceipt {
            inner,
            transaction_hash: hash,
            transaction_index: Some(self.index as u64),
            block_hash: Some(header.hash()),
            block_number: Some(header.number),
            gas_used: self.gas_used,
            effective_gas_price: transaction.effective_gas_price(header.base_fee_per_gas),
            blob_gas_used,
            blob_gas_price: blob_gas_used.and_then(|_| blob_fee(chain, header)),
            from,
            to: transaction.to(),
            contract_address: transaction.is_create().then(|| from.create(transaction.nonce())),
        })
    }
}

/// The price of blob gas in a block, from Cancun on.
pub(super) fn blob_fee(chain: &Chain, header: &Header) -> Option<u128> {
    header.blob_fee(chain.rules(header.number, header.timestamp).blobs?)
}

fn placed(log: alloy_primitives::Log, header: &Header, index: usize, position: u64, hash: Option<B256>) -> Log {
    Log {
        inner: log,
        block_hash: Some(header.hash()),
        block_number: Some(header.number),
        block_timestamp: Some(header.timestamp),
        transaction_hash: hash,
        transaction_index: Some(index as u64),
        log_index: Some(position),
        removed: false,
    }
}

pub(super) fn header(header: &Header) -> alloy_rpc_types_eth::Header {
    alloy_rpc_types_eth::Header { hash: header.hash(), inner: (**header).clone(), total_difficulty: None, size: None }
}

/// The headers in an RLP list of ommers.
pub(super) fn ommers(mut list: &[u8]) -> Result<Vec<Header>, ReadError> {
    let unreadable = ReadError::Unreadable("an ommer");
    let Ok(PayloadView::List(items)) = alloy_rlp::Header::decode_raw(&mut list) else {
        return Err(unreadable);
    };
    items.into_iter().map(Header::decode).collect::<Result<_, _>>().map_err(|_| unreadable)
}
