//! A chain that can be very long. A few blocks have a state of their own, and the others are made again when asked for.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_consensus::transaction::{Recovered, SignerRecoverable};
use alloy_consensus::{ReceiptEnvelope, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_eips::eip2935::{HISTORY_SERVE_WINDOW, HISTORY_STORAGE_ADDRESS};
use alloy_primitives::map::B256Map;
use alloy_primitives::{Address, B256, Bloom, Bytes, U256, keccak256};
use alloy_rpc_types_eth::Transaction;
use alloy_trie::proof::ProofRetainer;
use alloy_trie::{EMPTY_ROOT_HASH, HashBuilder, Nibbles};
use anyhow::Result;
use parp_core::header::Header;
use parp_core::internals::lookup::Account;
use parp_core::internals::trie::list_root;
use serde_json::value::{RawValue, to_raw_value};

use super::state::State;

/// A block's transactions and receipts. Many blocks may share one.
pub struct Body {
    /// As a backend gives them, but for their place.
    pub(super) transactions: Vec<Transaction>,
    pub(super) receipts_json: Box<RawValue>,
    transactions_root: B256,
    receipts_root: B256,
    bloom: Bloom,
}

impl Body {
    /// Each transaction with its receipt.
    pub fn new(included: Vec<(TxEnvelope, ReceiptEnvelope)>) -> Result<Self> {
        let (transactions, receipts): (Vec<_>, Vec<_>) = included.into_iter().unzip();
        let shown = |transaction: TxEnvelope| {
            let inner = Recovered::new_unchecked(transaction.clone(), transaction.recover_signer()?);
            let (block_hash, block_number, block_timestamp, transaction_index, effective_gas_price) =
                Default::default();
            Ok(Transaction { inner, block_hash, block_number, block_timestamp, transaction_index, effective_gas_price })
        };
        Ok(Self {
            transactions_root: root_of(&transactions),
            receipts_root: root_of(&receipts),
            bloom: receipts.iter().fold(Bloom::ZERO, |bloom, receipt| bloom | *receipt.logs_bloom()),
            receipts_json: to_raw_value(&receipts)?,
            transactions: transactions.into_iter().map(shown).collect::<Result<_>>()?,
        })
    }
}

fn root_of(items: &[impl Encodable2718]) -> B256 {
    list_root(&Vec::from_iter(items.iter().map(|item| item.encoded_2718().into())))
}

/// A block with a state of its own. Those after it have the same, up to the next.
pub(super) struct Stated {
    /// The block of anvil's that it shows.
    pub(super) shown: Header,
    pub(super) state: State,
}

pub(super) struct Chain {
    hashes: Vec<B256>,
    numbers: B256Map<u64>,
    states: BTreeMap<u64, Arc<Stated>>,
    bodies: BTreeMap<u64, Arc<Body>>,
}

impl Chain {
    pub(super) fn new(state: State) -> Result<Self> {
        let genesis = Stated { shown: Header::from_fields(&Default::default())?, state };
        let states = [(0, genesis.into())].into();
        let mut chain = Self { hashes: Vec::new(), numbers: B256Map::default(), states, bodies: BTreeMap::new() };
        chain.add(None);
        Ok(chain)
    }

    pub(super) fn head(&self) -> u64 {
        self.hashes.len() as u64 - 1
    }

    pub(super) fn hash(&self, number: u64) -> Option<B256> {
        self.hashes.get(usize::try_from(number).ok()?).copied()
    }

    pub(super) fn number(&self, hash: B256) -> Option<u64> {
        self.numbers.get(&hash).copied()
    }

    pub(super) fn body(&self, number: u64) -> Option<&Arc<Body>> {
        self.bodies.get(&number)
    }

    /// The block and the index of the first transaction with this hash.
    pub(super) fn locate(&self, hash: B256) -> Option<(u64, usize)> {
        let index = |body: &Body| body.transactions.iter().position(|sent| *sent.inner.tx_hash() == hash);
        self.bodies.iter().find_map(|(number, body)| Some((*number, index(body)?)))
    }

    /// The state at a block, and the number of the block that has set it.
    pub(super) fn state(&self, number: u64) -> (u64, Arc<Stated>) {
        let (since, stated) = self.states.range(..=number).next_back().expect("block 0 has a state");
        (*since, stated.clone())
    }

    pub(super) fn header(&self, number: u64) -> alloy_consensus::Header {
        let (_, stated) = self.state(number);
        let body = self.body(number);
        alloy_consensus::Header {
            parent_hash: number.checked_sub(1).and_then(|parent| self.hash(parent)).unwrap_or_default(),
            number,
            state_root: stated.state.root(),
            transactions_root: body.map_or(EMPTY_ROOT_HASH, |body| body.transactions_root),
            receipts_root: body.map_or(EMPTY_ROOT_HASH, |body| body.receipts_root),
            logs_bloom: body.map_or(Bloom::ZERO, |body| body.bloom),
            ..(*stated.shown).clone()
        }
    }

    /// Adds a block that leaves the state as it is, so its EIP-2935 ring is stale.
    pub(super) fn add(&mut self, body: Option<Arc<Body>>) {
        let number = self.hashes.len() as u64;
        self.bodies.extend(body.map(|body| (number, body)));
        let hash = self.header(number).hash_slow();
        self.hashes.push(hash);
        self.numbers.insert(hash, number);
    }

    /// Gives the next block these accounts, and a true ring.
    pub(super) fn set_state(&mut self, shown: Header, mut accounts: Vec<(Address, Account)>) {
        let number = self.head() + 1;
        let ring = Account { nonce: 1, storage_root: self.ring(number, &[]).0, ..Account::default() };
        accounts.push((HISTORY_STORAGE_ADDRESS, ring));
        let state = self.state(number).1.state.with(accounts);
        self.states.insert(number, Stated { shown, state }.into());
    }

    /// The storage root of the EIP-2935 contract at a block, and the nodes that prove `slots`.
    pub(super) fn ring(&self, number: u64, slots: &[B256]) -> (B256, Vec<Bytes>) {
        let key = |slot: &B256| Nibbles::unpack(keccak256(slot));
        let hashes = self.hashes[..number as usize].iter().enumerate().rev().take(HISTORY_SERVE_WINDOW);
        let leaf = |(number, hash): (usize, &B256)| {
            (key(&U256::from(number % HISTORY_SERVE_WINDOW).into()), alloy_rlp::encode(U256::from_be_bytes(hash.0)))
        };
        let mut builder = HashBuilder::default().with_proof_retainer(ProofRetainer::from_iter(slots.iter().map(key)));
        BTreeMap::from_iter(hashes.map(leaf)).into_iter().for_each(|(key, value)| builder.add_leaf(key, &value));
        (builder.root(), builder.take_proof_nodes().into_inner().into_values().collect())
    }
}
