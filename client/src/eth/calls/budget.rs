//! What to buy for a call that has missed state. It bounds what a contract can make its caller pay and compute.

use alloy_primitives::Address;
use parp_core::internals::call::Execution;
use parp_evm::{Missing, Need};

use crate::eth::RpcError;
use crate::eth::error::at_most;

/// Accounts, codes, slots and block hashes that one call may need beyond its hint.
const MAX_FETCHES: usize = 1_024;
/// What may be bought on a guess and turn out not to be needed.
const MAX_WRONG_GUESSES: usize = 256;
/// Of all of a call's runs: eighty of the longest, or a thousand of 4 million gas.
const MAX_GAS_SPENT: u64 = 4_000_000_000;
/// Calldata that is sent for a hint. More than a mempool takes in a transaction is rarely worth the upload.
const MAX_HINT_INPUT: usize = 128 << 10;

pub(super) struct CallBudget {
    /// The call to ask a hint for, until it has been asked for.
    hint: Option<Execution>,
    usual_reads: Option<usize>,
    gas_spent: u64,
}

/// How much of what was fetched so far the last run has read.
#[derive(Debug, Clone, Copy)]
pub(super) struct Usage {
    pub(super) read: usize,
    pub(super) unread: usize,
}

#[derive(Debug)]
pub(super) struct Purchase {
    pub(super) hint: Option<Execution>,
    pub(super) needs: Vec<Need>,
}

impl CallBudget {
    /// `usual_reads` is how much state the last call like this one has read.
    pub(super) fn new(call: Execution, usual_reads: Option<usize>) -> Self {
        Self { hint: (call.input.len() <= MAX_HINT_INPUT).then_some(call), usual_reads, gas_spent: 0 }
    }

    pub(super) fn next_purchase(
        &mut self,
        missing: Missing,
        gas_spent: u64,
        usage: Usage,
    ) -> Result<Purchase, RpcError> {
        at_most(usage.read + 1, MAX_FETCHES, "fetches of state in a call")?;
        self.gas_spent += gas_spent;
        if self.gas_spent > MAX_GAS_SPENT {
            return Err(RpcError::Limit { max: MAX_GAS_SPENT, what: "gas in all runs of a call" });
        }
        let Missing { mut needs, reads_until_first } = missing;
        // Skip the hint when this is probably the call's last read: it costs ten reads and would save none.
        let is_last = self.usual_reads == Some(reads_until_first);
        let hint = self.hint.take_if(|_| !is_last && !matches!(needs[..], [Need::BlockHash(_), ..]));
        // A hint brings what the guesses would.
        let guesses = if hint.is_some() { 0 } else { MAX_WRONG_GUESSES.saturating_sub(usage.unread) };
        // That is where a run goes that has taken a missing address as zero.
        let first = needs.first().cloned();
        needs.retain(|need| *need != Need::Account(Address::ZERO) || Some(need) == first.as_ref());
        needs.truncate((1 + guesses).min(MAX_FETCHES - usage.read));
        Ok(Purchase { hint, needs })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn purchase(budget: &mut CallBudget, gas: u64, read: usize, unread: usize) -> Option<(bool, usize)> {
        let missing = Missing { needs: vec![Need::Account(Address::ZERO); 5_000], reads_until_first: 1 };
        let purchase = budget.next_purchase(missing, gas, Usage { read, unread }).ok()?;
        Some((purchase.hint.is_some(), purchase.needs.len()))
    }

    #[test]
    fn guesses_end_once_too_many_were_wrong_and_all_ends_at_a_limit() {
        let budget = &mut CallBudget::new(Execution::default(), None);
        assert_eq!(purchase(budget, 0, 0, 0), Some((true, 1)));
        assert_eq!(purchase(budget, 0, 1, 0), Some((false, 257)));
        assert_eq!(purchase(budget, 0, 2, 250), Some((false, 7)));
        assert_eq!(purchase(budget, 0, 3, 256), Some((false, 1)));
        assert_eq!([purchase(budget, 0, 1_020, 0), purchase(budget, 0, 1_024, 0)], [Some((false, 4)), None]);
        assert_eq!([purchase(budget, MAX_GAS_SPENT, 0, 256), purchase(budget, 1, 0, 256)], [Some((false, 1)), None]);
    }
}
