//! How an account differs from the chain's, after overrides and earlier transactions.

use alloy_primitives::map::B256Map;
use alloy_primitives::{B256, KECCAK256_EMPTY, U256, keccak256};
use alloy_rpc_types_eth::state::AccountOverride;
use parp_core::internals::lookup::Account;
use revm::state::AccountInfo;

/// What is `None` is as on the chain.
#[derive(Debug, Default)]
pub(crate) struct Change {
    balance: Option<U256>,
    nonce: Option<u64>,
    code_hash: Option<B256>,
    slots: B256Map<U256>,
    /// Whether all other slots are zero.
    is_wiped: bool,
    is_deleted: bool,
}

impl Change {
    pub(crate) fn apply(&mut self, wanted: &AccountOverride) {
        self.is_deleted = false;
        self.balance = wanted.balance.or(self.balance);
        self.nonce = wanted.nonce.or(self.nonce);
        self.code_hash = wanted.code.as_ref().map(keccak256).or(self.code_hash);
        if wanted.state.is_some() {
            self.wipe();
        }
        let slots = wanted.state.iter().chain(&wanted.state_diff).flatten();
        self.slots.extend(slots.map(|(key, value)| (*key, U256::from_be_bytes(value.0))));
    }

    /// Keeps what a transaction has made of an account that it touched.
    pub(crate) fn commit(&mut self, account: &revm::state::Account) {
        self.is_deleted = is_deleted(account);
        if self.is_deleted || account.is_created() {
            self.wipe();
        }
        if self.is_deleted {
            self.set(U256::ZERO, 0, KECCAK256_EMPTY);
        } else {
            self.set(account.info.balance, account.info.nonce, account.info.code_hash);
            self.slots
                .extend(account.changed_storage_slots().map(|(key, slot)| (B256::from(*key), slot.present_value)));
        }
    }

    /// Whether the chain's account no longer matters.
    pub(crate) fn is_whole(&self) -> bool {
        self.balance.is_some() && self.nonce.is_some() && self.code_hash.is_some()
    }

    pub(crate) fn account(&self, on_chain: Account) -> Option<AccountInfo> {
        (!self.is_deleted).then(|| AccountInfo {
            balance: self.balance.unwrap_or(on_chain.balance),
            nonce: self.nonce.unwrap_or(on_chain.nonce),
            code_hash: self.code_hash.unwrap_or(on_chain.code_hash),
            code: None,
            ..AccountInfo::default()
        })
    }

    pub(crate) fn slot(&self, key: B256) -> Option<U256> {
        self.slots.get(&key).copied().or(self.is_wiped.then_some(U256::ZERO))
    }

    fn set(&mut self, balance: U256, nonce: u64, code_hash: B256) {
        self.balance = Some(balance);
        self.nonce = Some(nonce);
        self.code_hash = Some(code_hash);
    }

    fn wipe(&mut self) {
        self.slots.clear();
        self.is_wiped = true;
    }
}

/// Whether a transaction has removed the account. Before EIP-161, revm marks an empty one that stays as created.
pub(crate) fn is_deleted(account: &revm::state::Account) -> bool {
    account.is_touched() && (account.is_selfdestructed() || account.is_empty() && !account.is_created())
}
