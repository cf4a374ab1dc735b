//! What a backend's refusal means. Execution clients share no error codes, so their words decide.

use super::BackendError;

/// The state or the history is gone, or was never kept.
const PRUNED: [&str; 9] = [
    "missing trie node", // geth's hash scheme
    "historical state",  // geth
    "is not available",  // geth as an archive node
    "fully indexed",     // geth, while it indexes its state history
    "prun",              // geth, reth, Erigon and Nethermind
    "proof window",      // reth
    "too old",           // Erigon
    "no state",          // Nethermind
    "state unavailable", // Besu
];
const UNKNOWN_BLOCK: [&str; 5] =
    ["not found", "not be found", "unknown block", "not currently canonical", "not canonical"];
const UNKNOWN_METHOD: [&str; 4] =
    ["method not", "does not exist/is not available", "not implemented", "unsupported method"];
const UNFUNDED: [&str; 4] = ["insufficient funds", "insufficientfunds", "outoffunds", "upfront cost exceeds"];
/// A limit on gas times the fee cap, which is 1 ether in geth and reth unless their operator sets another.
const OVER_FEE_CAP: [&str; 2] = ["exceeds the configured cap", "fee cap exceeded"];

impl BackendError {
    /// For a request about a block whose header the backend has given: whether it lacks the rest.
    pub(crate) fn is_pruned(&self) -> bool {
        *self == Self::Missing || self.says(&PRUNED) && !self.is_unknown_method()
    }

    /// Whether a reorg has taken the block away, or the backend never had it.
    pub(crate) fn is_unknown_block(&self) -> bool {
        self.says(&UNKNOWN_BLOCK) && !self.is_pruned() && !self.is_unknown_method()
    }

    pub(crate) fn is_unknown_method(&self) -> bool {
        self.says(&UNKNOWN_METHOD)
    }

    /// Whether the sender cannot pay. geth's "exceeds allowance" is about gas, and is not this.
    pub(crate) fn is_unfunded(&self) -> bool {
        self.says(&UNFUNDED)
    }

    /// Whether the same transaction may be taken if it offers less.
    pub(crate) fn wants_lower_bid(&self) -> bool {
        self.is_unfunded() || self.says(&OVER_FEE_CAP)
    }

    pub(crate) fn wants_higher_bid(&self) -> bool {
        matches!(self, Self::Refused { message, .. } if parp_core::internals::fees::says_underpriced(message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_clients_words_have_one_meaning() {
        let cases: [(&[&str], _); 5] = [
            (
                &[
                    "missing trie node 0xab (path ) not found",
                    "historical state ab12 is not available",
                    "state 0xab12 is not available",
                    "trienode histories haven't been fully indexed yet",
                    "pruned history unavailable",
                    "distance to target block exceeds maximum proof window",
                    "old data not available due to pruning: commitment start: 9, last tx: 5",
                    "No state available for block 5",
                    "World state unavailable",
                ],
                [true, false, false, false],
            ),
            (
                &["header for hash not found", "hash ab12 is not currently canonical", "0xab block is not canonical"],
                [false, true, false, false],
            ),
            (
                &["the method eth_getProof does not exist/is not available", "Method not found", "Method not enabled"],
                [false, false, true, false],
            ),
            (
                &[
                    "insufficient funds for gas * price + value",
                    "Upfront cost exceeds account balance",
                    "InsufficientFunds",
                ],
                [false, false, false, true],
            ),
            (&["internal error", "gas required exceeds allowance (50000000)"], [false; 4]),
        ];
        for (messages, meaning) in cases {
            for message in messages {
                let error = BackendError::Refused { message: (*message).into(), data: None };
                let read =
                    [error.is_pruned(), error.is_unknown_block(), error.is_unknown_method(), error.is_unfunded()];
                assert_eq!(read, meaning, "{message}");
            }
        }
    }
}
