//! How much state each contract function read the last time, which tells when a hint would be bought in vain.

use std::num::NonZeroUsize;

use alloy_primitives::Address;
use lru::LruCache;
use parking_lot::Mutex;
use parp_evm::MessageCall;

const FUNCTIONS: NonZeroUsize = NonZeroUsize::new(1_024).unwrap();

/// Calls that are likely to take the same path.
#[derive(PartialEq, Eq, Hash)]
struct Function {
    contract: Option<Address>,
    selector: Option<[u8; 4]>,
    input_bytes: usize,
    pays_fees: bool,
}

impl Function {
    fn of(call: &MessageCall) -> Self {
        let execution = call.execution();
        Self {
            contract: execution.to,
            selector: execution.input.first_chunk().copied(),
            input_bytes: execution.input.len(),
            pays_fees: call.pays_fees(),
        }
    }
}

pub(in crate::eth) struct CallProfiles(Mutex<LruCache<Function, usize>>);

impl Default for CallProfiles {
    fn default() -> Self {
        Self(LruCache::sparse(FUNCTIONS).into())
    }
}

impl CallProfiles {
    /// How many accounts, codes and slots the last successful call like this one read.
    pub(super) fn reads(&self, call: &MessageCall) -> Option<usize> {
        self.0.lock().get(&Function::of(call)).copied()
    }

    pub(super) fn note(&self, call: &MessageCall, reads: usize) {
        self.0.lock().put(Function::of(call), reads);
    }
}
