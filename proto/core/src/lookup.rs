//! What a header's tries hold for a call. The twin of the contracts' `Lookup.sol`.

use alloy_primitives::{Address, B256, KECCAK256_EMPTY, U256, keccak256};
pub use alloy_trie::TrieAccount as Account;
use bytes::Bytes;

use crate::internals::call::{Call, Target};
use crate::internals::header::Header;
use crate::internals::trie::{self, Node, Nodes, Pool, ProofError};

const ACCOUNT_STORAGE_ROOT: usize = 2;
const ACCOUNT_CODE_HASH: usize = 3;

/// What a proof shows for a call.
#[derive(Debug, Clone, Default)]
pub struct Shown {
    /// The trie's value, which is empty when absent. It is also empty for code, of which a trie has only the hash.
    pub value: Bytes,
    /// The hash of the value, or of the code.
    pub value_hash: B256,
    /// The nodes that the walk took: for a slot, the account's and then the storage trie's.
    pub proof: Vec<Node>,
    pub(crate) account: Option<Bytes>,
    pub(crate) account_nodes: usize,
}

/// Walks the trie and the key that `call` names. `None` for a call that is not about a single key.
pub fn lookup(header: &Header, call: &Call, nodes: &mut impl Nodes) -> Option<Result<Shown, ProofError>> {
    Some(match *call {
        Call::Account(address) | Call::Storage(address, _) | Call::Code(address) => {
            in_state(header.state_root, address, call, nodes)
        }
        Call::Transaction(index) => in_list(header.transactions_root, index, nodes),
        Call::Receipt(index) => in_list(header.receipts_root, index, nodes),
        _ => return None,
    })
}

fn in_state(root: B256, address: Address, call: &Call, nodes: &mut impl Nodes) -> Result<Shown, ProofError> {
    let mut shown = Shown { value_hash: KECCAK256_EMPTY, ..Shown::default() };
    shown.account = trie::walk(root, keccak256(address).as_slice(), nodes, &mut shown.proof)?;
    shown.account_nodes = shown.proof.len();
    let Some(account) = &shown.account else { return Ok(shown) };
    shown.value = match call {
        Call::Code(_) => return Ok(Shown { value_hash: trie::hash_field(account, ACCOUNT_CODE_HASH)?, ..shown }),
        Call::Storage(_, slot) => {
            let root = trie::hash_field(account, ACCOUNT_STORAGE_ROOT)?;
            trie::walk(root, keccak256(slot).as_slice(), nodes, &mut shown.proof)?.unwrap_or_default()
        }
        _ => account.clone(),
    };
    Ok(Shown { value_hash: keccak256(&shown.value), ..shown })
}

pub(crate) fn in_list(root: B256, index: u32, nodes: &mut impl Nodes) -> Result<Shown, ProofError> {
    let mut proof = Vec::new();
    let value = trie::walk(root, &trie::index_key(index), nodes, &mut proof)?.unwrap_or_default();
    Ok(Shown { value_hash: keccak256(&value), value, proof, ..Shown::default() })
}

/// Reads accounts and slots under one state root, and keeps the nodes that it took.
pub struct StateReader<N> {
    root: B256,
    nodes: N,
    used: Vec<Node>,
}

impl<N: Nodes> StateReader<N> {
    /// Reads the state of the block with this header.
    pub fn new(header: &Header, nodes: N) -> Self {
        Self { root: header.state_root, nodes, used: Vec::new() }
    }

    /// An account, which is empty when absent.
    pub fn account(&mut self, address: Address) -> Result<Account, ProofError> {
        let leaf = trie::walk(self.root, keccak256(address).as_slice(), &mut self.nodes, &mut self.used)?;
        Ok(decode_account(leaf.as_ref())?.unwrap_or_default())
    }

    /// A slot of an account that [`Self::account`] gave.
    pub fn slot(&mut self, account: &Account, slot: B256) -> Result<U256, ProofError> {
        let leaf = trie::walk(account.storage_root, keccak256(slot).as_slice(), &mut self.nodes, &mut self.used)?;
        decode_slot(&leaf.unwrap_or_default())
    }

    /// Reads every one of `targets`, for the sake of the nodes.
    pub fn cover(&mut self, targets: &[Target]) -> Result<(), ProofError> {
        for target in targets {
            let account = self.account(target.account)?;
            target.slots.iter().try_for_each(|slot| self.slot(&account, *slot).map(drop))?;
        }
        Ok(())
    }

    /// The nodes that prove all that was read.
    pub fn into_used(self) -> Pool {
        self.used.into_iter().collect()
    }
}

pub(crate) fn decode_account(leaf: Option<&Bytes>) -> Result<Option<Account>, ProofError> {
    leaf.map(alloy_rlp::decode_exact).transpose().map_err(|_| ProofError::Malformed)
}

/// Some clients keep a slot that was set to zero as a leaf, and that reads as zero too.
pub(crate) fn decode_slot(leaf: &[u8]) -> Result<U256, ProofError> {
    if leaf.is_empty() { Ok(U256::ZERO) } else { alloy_rlp::decode_exact(leaf).map_err(|_| ProofError::Malformed) }
}
