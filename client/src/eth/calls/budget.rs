//! What to buy for a call that has missed state. It bounds what a contract can make its caller pay and compute.

use alloy_primitives::Address;
use parp_core::internals::call::Execution;
use parp_core::internals::limits::MAX_HINT_PAGES;
use parp_evm::{MAX_PLAN_BYTES, Missing, Need};

use crate::eth::RpcError;
use crate::eth::error::at_most;

/// Accounts, codes, slots and block hashes that one call may buy beyond its hints. 50 million gas reads 24,000 slots,
/// or 19,000 accounts and their codes.
const MAX_FETCHES: usize = 1 << 16;
/// Requests in a row. Without hints, each read that depends on the one before takes its own.
const MAX_ROUNDS: usize = 1_024;
/// What may be bought on a guess and turn out not to be needed. It grows to as much as has turned out to be.
const WRONG_GUESSES: usize = 256;
/// What the buyer has under way for one block anyway. Their proofs are held until the last has come.
const FETCHES_AT_ONCE: usize = 1_024;
/// Of those, codes. Their size is known only once they are here.
const CODES_AT_ONCE: usize = 256;
/// The code that one call holds: a thousand contracts of the largest size.
pub(super) const MAX_CODE_BYTES: usize = 24 << 20;
/// Of all of a call's runs: eighty of the longest, or a thousand of 4 million gas.
const MAX_GAS_SPENT: u64 = 4_000_000_000;
/// In one request, so that its answer fits a response.
const PAGES_AT_ONCE: u32 = 4;
/// What a run must get through for each hint, before further ones are bought. A full hint has more, so a node that
/// sends useless ones earns little.
const READS_PER_PAGE: usize = 48;
/// Calldata and overrides that are sent for a hint. More than a mempool takes is rarely worth the upload.
const MAX_HINT_INPUT: usize = 128 << 10;

pub(super) struct CallBudget {
    /// The call to ask hints for, unless it is too large to send.
    call: Option<Execution>,
    /// How many of its hints were bought.
    pages: u32,
    usual_reads: Option<usize>,
    rounds: usize,
    gas_spent: u64,
}

/// How much of what was fetched so far the last run has read.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) read: usize,
    pub(super) unread: usize,
    /// Of all the code that runs have asked for, fetched or not.
    pub(super) code_bytes: usize,
}

#[derive(Debug)]
pub(super) struct Purchase {
    pub(super) hints: Vec<Execution>,
    pub(super) needs: Vec<Need>,
}

impl CallBudget {
    /// `call` is what to ask hints for.
    pub(super) fn new(call: Option<Execution>) -> Self {
        Self { call, pages: 0, usual_reads: None, rounds: 0, gas_spent: 0 }
    }

    /// `usual_reads` is how much state the last call like this one has read.
    pub(super) fn for_call(call: Execution, usual_reads: Option<usize>) -> Self {
        let is_small = call.input.len() + call.overrides.len() <= MAX_HINT_INPUT;
        Self { usual_reads, ..Self::new(is_small.then_some(call)) }
    }

    pub(super) fn next_purchase(
        &mut self,
        missing: Missing,
        gas_spent: u64,
        usage: Usage,
    ) -> Result<Purchase, RpcError> {
        let fetched = usage.read + usage.unread;
        self.rounds += 1;
        at_most(fetched + 1, MAX_FETCHES, "fetches of state in a call")?;
        at_most(self.rounds, MAX_ROUNDS, "requests in a row for a call")?;
        at_most(usage.code_bytes, MAX_CODE_BYTES, "bytes of code in a call")?;
        self.gas_spent += gas_spent;
        if self.gas_spent > MAX_GAS_SPENT {
            return Err(RpcError::Limit { max: MAX_GAS_SPENT, what: "gas in all runs of a call" });
        }
        let Missing { mut needs, reads_until_first } = missing;
        // Skip the hint when this is probably the call's last read: it costs ten reads and would save none.
        let is_last = self.usual_reads == Some(reads_until_first);
        let hinted_reads = reads_until_first.saturating_sub(usage.read);
        let is_worth_it = !is_last
            && !matches!(needs[..], [Need::BlockHash(_), ..])
            && hinted_reads >= self.pages as usize * READS_PER_PAGE;
        // Each hint repeats the plan.
        let fitting = self.call.as_ref().and_then(|call| MAX_PLAN_BYTES.checked_div(call.plan.len()));
        let at_once = PAGES_AT_ONCE.min(self.pages + 1).min(fitting.map_or(u32::MAX, |pages| pages as u32));
        let pages = self.pages..(self.pages + at_once).min(MAX_HINT_PAGES);
        let call = self.call.as_ref().filter(|_| is_worth_it);
        let hints = Vec::from_iter(pages.filter_map(|page| Some(Execution { page, ..call?.clone() })));
        self.pages += hints.len() as u32;
        // A hint brings what the guesses would.
        let guesses = if !hints.is_empty() { 0 } else { WRONG_GUESSES.max(usage.read).saturating_sub(usage.unread) };
        // That is where a run goes that has taken a missing address as zero.
        let first = needs.first().cloned();
        needs.retain(|need| *need != Need::Account(Address::ZERO) || Some(need) == first.as_ref());
        needs.truncate((1 + guesses).min(FETCHES_AT_ONCE).min(MAX_FETCHES - fetched));
        let mut codes = 0..CODES_AT_ONCE;
        needs.retain(|need| !matches!(need, Need::Code(_)) || codes.next().is_some());
        Ok(Purchase { hints, needs })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn purchase(budget: &mut CallBudget, gas: u64, read: usize, unread: usize) -> Option<(bool, usize)> {
        let missing = Missing { needs: vec![Need::Account(Address::ZERO); 5_000], reads_until_first: 1 };
        let purchase = budget.next_purchase(missing, gas, Usage { read, unread, code_bytes: 0 }).ok()?;
        Some((!purchase.hints.is_empty(), purchase.needs.len()))
    }

    #[test]
    fn further_hints_are_bought_only_while_the_earlier_ones_were_of_use() {
        let mut budget = CallBudget::for_call(Execution::default(), None);
        let mut pages = |reads_until_first, fetched| {
            let missing = Missing { needs: vec![Need::Account(Address::ZERO)], reads_until_first };
            let purchase = budget.next_purchase(missing, 0, Usage { read: fetched, ..Usage::default() }).unwrap();
            Vec::from_iter(purchase.hints.iter().map(|hint| hint.page))
        };
        assert_eq!(pages(1, 0), [0]);
        assert!(pages(47, 1).is_empty() && pages(300, 290).is_empty());
        assert_eq!([pages(513, 1), pages(1_537, 2)], [vec![1, 2], vec![3, 4, 5, 6]]);
        assert_eq!(std::iter::repeat_with(|| pages(1 << 20, 2)).take(100).flatten().last(), Some(MAX_HINT_PAGES - 1));
    }

    #[test]
    fn guesses_end_once_too_many_were_wrong_and_all_ends_at_a_limit() {
        let budget = &mut CallBudget::for_call(Execution::default(), None);
        assert_eq!(purchase(budget, 0, 0, 0), Some((true, 1)));
        assert_eq!(purchase(budget, 0, 1, 0), Some((false, 257)));
        assert_eq!(purchase(budget, 0, 2, 250), Some((false, 7)));
        assert_eq!(purchase(budget, 0, 3, 256), Some((false, 1)));
        assert_eq!(purchase(budget, 0, 1_000, 300), Some((false, 701)));
        assert_eq!(purchase(budget, 0, 20_000, 0), Some((false, FETCHES_AT_ONCE)));
        let near_the_limit = [4, 0].map(|left| purchase(budget, 0, MAX_FETCHES - 100 - left, 100));
        assert_eq!(near_the_limit, [Some((false, 4)), None]);
        assert_eq!([purchase(budget, MAX_GAS_SPENT, 0, 256), purchase(budget, 1, 0, 256)], [Some((false, 1)), None]);

        let budget = &mut CallBudget::new(None);
        assert_eq!(std::iter::from_fn(|| purchase(budget, 0, 0, 0)).take(2 * MAX_ROUNDS).count(), MAX_ROUNDS);
    }

    #[test]
    fn the_hints_of_a_large_plan_fit_a_request() {
        for (plan_bytes, most) in [(1_000, 4), (400_000, 2), (MAX_PLAN_BYTES, 1)] {
            let mut budget =
                CallBudget::new(Some(Execution { plan: vec![0; plan_bytes].into(), ..Execution::default() }));
            let hints = (0..4).map(|_| {
                let missing = Missing { needs: vec![Need::Account(Address::ZERO)], reads_until_first: 1 << 20 };
                budget.next_purchase(missing, 0, Usage::default()).unwrap().hints.len()
            });
            assert_eq!(hints.max(), Some(most));
        }
    }
}
