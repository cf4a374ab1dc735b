//! All of a small chain's state, in memory.

use std::collections::BTreeMap;
use std::convert::Infallible;

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_trie::proof::ProofRetainer;
use alloy_trie::{HashBuilder, Nibbles, TrieAccount};
use revm::Database;
use revm::bytecode::Bytecode;
use revm::state::{AccountInfo, EvmState};
use serde::Deserialize;
use serde_json::{Value, json};

/// An account, as a genesis file writes it.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct Account {
    nonce: U256,
    pub(super) balance: U256,
    pub(super) code: Bytes,
    storage: BTreeMap<U256, U256>,
}

#[derive(Clone, Default)]
pub(super) struct State {
    pub(super) accounts: BTreeMap<Address, Account>,
    /// By number.
    pub(super) block_hashes: Vec<B256>,
}

impl Account {
    fn storage_trie(&self, slot: B256) -> (B256, Vec<Bytes>) {
        let slots = self.storage.iter().filter(|(_, value)| !value.is_zero());
        trie(slots.map(|(key, value)| (keccak256(B256::from(*key)), alloy_rlp::encode(value))), keccak256(slot))
    }

    fn leaf(&self) -> Vec<u8> {
        alloy_rlp::encode(TrieAccount {
            nonce: self.nonce.saturating_to(),
            balance: self.balance,
            storage_root: self.storage_trie(B256::ZERO).0,
            code_hash: keccak256(&self.code),
        })
    }
}

impl State {
    pub(super) fn root(&self) -> B256 {
        self.account_trie(Address::ZERO).0
    }

    /// The nodes of an `eth_getProof` result, which are all that a PARP node reads of it.
    pub(super) fn proof(&self, address: Address, slots: &[B256]) -> Value {
        let account = self.accounts.get(&address).cloned().unwrap_or_default();
        let slots = Vec::from_iter(slots.iter().map(|slot| json!({ "proof": account.storage_trie(*slot).1 })));
        json!({ "accountProof": self.account_trie(address).1, "storageProof": slots })
    }

    pub(super) fn credit(&mut self, address: Address, wei: U256) {
        if !wei.is_zero() {
            self.accounts.entry(address).or_default().balance += wei;
        }
    }

    /// Applies a transaction's changes. Before EIP-161 revm marks the empty accounts that stay as created.
    pub(super) fn commit(&mut self, changes: EvmState) {
        for (address, changed) in changes.into_iter().filter(|(_, changed)| changed.is_touched()) {
            if changed.is_selfdestructed() || changed.is_empty() && !changed.is_created() {
                self.accounts.remove(&address);
                continue;
            }
            let account = self.accounts.entry(address).or_default();
            account.storage.extend(changed.storage.iter().map(|(key, slot)| (*key, slot.present_value)));
            (account.nonce, account.balance) = (U256::from(changed.info.nonce), changed.info.balance);
            if let Some(code) = changed.info.code {
                account.code = code.original_bytes();
            }
        }
    }

    fn account_trie(&self, address: Address) -> (B256, Vec<Bytes>) {
        trie(self.accounts.iter().map(|(address, account)| (keccak256(address), account.leaf())), keccak256(address))
    }
}

/// A trie's root, and the proof of `key` in it.
fn trie(leaves: impl Iterator<Item = (B256, Vec<u8>)>, key: B256) -> (B256, Vec<Bytes>) {
    let mut builder = HashBuilder::default().with_proof_retainer(ProofRetainer::new(vec![Nibbles::unpack(key)]));
    BTreeMap::from_iter(leaves).iter().for_each(|(key, value)| builder.add_leaf(Nibbles::unpack(key), value));
    (builder.root(), builder.take_proof_nodes().into_nodes_sorted().into_iter().map(|(_, node)| node).collect())
}

impl Database for State {
    type Error = Infallible;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Infallible> {
        Ok(self.accounts.get(&address).map(|account| AccountInfo {
            balance: account.balance,
            nonce: account.nonce.saturating_to(),
            code_hash: keccak256(&account.code),
            code: Some(Bytecode::new_raw(account.code.clone())),
            ..AccountInfo::default()
        }))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, Infallible> {
        let code = self.accounts.values().map(|account| &account.code).find(|code| keccak256(code) == hash);
        Ok(Bytecode::new_raw(code.cloned().unwrap_or_default()))
    }

    fn storage(&mut self, address: Address, key: U256) -> Result<U256, Infallible> {
        Ok(self.accounts.get(&address).and_then(|account| account.storage.get(&key)).copied().unwrap_or_default())
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, Infallible> {
        Ok(self.block_hashes.get(number as usize).copied().unwrap_or_default())
    }
}
