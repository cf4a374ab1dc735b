//! How much state each contract function read the last time, which tells when a hint would be bought in vain.

use std::num::NonZeroUsize;

use alloy_primitives::TxKind;
use lru::LruCache;
use parking_lot::Mutex;
use revm::context::TxEnv;

const FUNCTIONS: NonZeroUsize = NonZeroUsize::new(1_024).unwrap();

/// Calls that are likely to take the same path.
#[derive(PartialEq, Eq, Hash)]
struct Function {
    contract: TxKind,
    selector: Option<[u8; 4]>,
    input_bytes: usize,
    pays_fees: bool,
}

impl Function {
    fn of(call: &TxEnv) -> Self {
        Self {
            contract: call.kind,
            selector: call.data.first_chunk().copied(),
            input_bytes: call.data.len(),
            pays_fees: call.gas_price > 0,
        }
    }
}

pub(in crate::eth) struct Habits(Mutex<LruCache<Function, usize>>);

impl Default for Habits {
    fn default() -> Self {
        Self(LruCache::sparse(FUNCTIONS).into())
    }
}

impl Habits {
    /// How many accounts, codes and slots the last successful call like this one read.
    pub(super) fn reads(&self, call: &TxEnv) -> Option<usize> {
        self.0.lock().get(&Function::of(call)).copied()
    }

    pub(super) fn note(&self, call: &TxEnv, reads: usize) {
        self.0.lock().put(Function::of(call), reads);
    }
}
