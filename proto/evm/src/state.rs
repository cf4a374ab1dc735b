//! What a call reads.

use alloy_primitives::{Address, B256, Bytes, U256};
use parp_core::internals::lookup::Account;

/// The state at one block, as far as it is known. Each method gives `None` for what is not.
pub trait State {
    /// An account, or its absence.
    fn account(&mut self, address: Address) -> Option<Option<Account>>;

    /// The code of an account that has some.
    fn code(&mut self, address: Address) -> Option<Bytes>;

    /// A slot, which is zero when absent.
    fn slot(&mut self, address: Address, key: B256) -> Option<U256>;

    /// The hash of one of the last 256 blocks.
    fn block_hash(&mut self, number: u64) -> Option<B256>;
}

/// One question to a [`State`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Need {
    Account(Address),
    Code(Address),
    Slot(Address, B256),
    BlockHash(u64),
}

/// What a run has asked for in vain.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Missing {
    /// Each once, in the order of the run. The first is sure to be needed, and the others follow from a guess.
    pub needs: Vec<Need>,
    /// How many accounts, codes and slots had been read by the first of them, itself included.
    pub reads_until_first: usize,
}

/// A chain with no accounts.
pub(crate) struct Empty;

impl State for Empty {
    fn account(&mut self, _: Address) -> Option<Option<Account>> {
        Some(None)
    }

    fn code(&mut self, _: Address) -> Option<Bytes> {
        Some(Bytes::new())
    }

    fn slot(&mut self, _: Address, _: B256) -> Option<U256> {
        Some(U256::ZERO)
    }

    fn block_hash(&mut self, _: u64) -> Option<B256> {
        Some(B256::ZERO)
    }
}
