//! What other devices have done with the wallet's key. It shows in transactions that this run has not sent.

use std::time::Duration;

use alloy_primitives::Address;
use parp_core::channel::Status;
use parp_net::runtime::Instant;

pub(super) struct Siblings {
    /// How long another device may take from one close to the next.
    quiet: Duration,
    /// How many such transactions there were at the last count.
    transactions: Option<u64>,
    is_count_due: bool,
    /// The nodes whose channels have ended since then, though this run had not given them up.
    ended: Vec<(Address, Status)>,
    closed_elsewhere_at: Option<Instant>,
    /// The count when the last search for unknown channels began.
    searched_at: Option<u64>,
    /// The registry's entry from which that search goes on, if it is under way.
    unsearched: Option<usize>,
}

impl Siblings {
    pub(super) fn new(quiet: Duration) -> Self {
        let (transactions, ended, closed_elsewhere_at, searched_at, unsearched) = Default::default();
        Self { quiet, transactions, is_count_due: true, ended, closed_elsewhere_at, searched_at, unsearched }
    }

    /// A channel has changed on the chain.
    pub(super) fn note_change(&mut self) {
        self.is_count_due = true;
    }

    /// Someone else has closed a channel with this node, or has begun to.
    pub(super) fn note_end(&mut self, node: Address, status: Status) {
        self.ended.push((node, status));
        self.note_change();
    }

    pub(super) fn has_ended_channels(&self) -> bool {
        !self.ended.is_empty()
    }

    /// Takes the count of a block at which those channels were still open. Earlier transactions cannot have closed them.
    pub(super) fn count_before_end(&mut self, transactions: u64) {
        self.transactions = self.transactions.and(Some(transactions));
    }

    pub(super) fn is_count_due(&self) -> bool {
        self.is_count_due
    }

    /// Takes a new count, and returns the nodes that have closed their channels themselves.
    pub(super) fn count(&mut self, transactions: u64, now: Instant) -> Vec<Address> {
        self.is_count_due = false;
        let ended = std::mem::take(&mut self.ended);
        // What was closed before this run began is no order to it, and nobody's known fault.
        let Some(before) = self.transactions.replace(transactions) else { return Vec::new() };
        // Only the wallet can start a dispute window.
        let (by_wallet, by_node): (Vec<_>, Vec<_>) =
            ended.into_iter().partition(|(_, status)| transactions > before || *status == Status::Closing);
        if !by_wallet.is_empty() {
            self.closed_elsewhere_at = Some(now);
        }
        by_node.into_iter().map(|(node, _)| node).collect()
    }

    /// Whether another device seems to be closing all channels, or has done so. One that only replaces a channel
    /// leaves others open.
    pub(super) fn are_closing(&mut self, has_channels: bool, now: Instant) -> bool {
        self.closed_elsewhere_at.take_if(|at| has_channels && now > *at + self.quiet);
        self.closed_elsewhere_at.is_some()
    }

    /// Whether every channel that they may have opened is known. If not, a search is under way afterwards.
    pub(super) fn ensure_searched(&mut self) -> bool {
        if self.searched_at != self.transactions {
            self.unsearched.get_or_insert(0);
        }
        self.unsearched.is_none()
    }

    pub(super) fn forget_search(&mut self) {
        self.searched_at = None;
    }

    pub(super) fn begin_search(&mut self) {
        self.unsearched = Some(0);
    }

    pub(super) fn unsearched(&self) -> Option<usize> {
        self.unsearched
    }

    /// A step of the search has got to this entry, or to the end.
    pub(super) fn note_searched(&mut self, next: Option<usize>) {
        if std::mem::replace(&mut self.unsearched, next) == Some(0) {
            self.searched_at = self.transactions;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUIET: Duration = Duration::from_secs(72);
    const NODE: Address = Address::ZERO;

    fn after_close(first: Option<u64>, second: u64, status: Status, now: Instant) -> (Siblings, usize) {
        let mut siblings = Siblings::new(QUIET);
        first.inspect(|first| _ = siblings.count(*first, now));
        siblings.note_end(NODE, status);
        let blamed = siblings.count(second, now).len();
        (siblings, blamed)
    }

    #[test]
    fn a_close_is_the_nodes_unless_the_wallet_has_sent_something() {
        let now = Instant::now();
        let table = [
            (Some(3), 3, Status::Closed, (false, 1)),
            (Some(3), 4, Status::Closed, (true, 0)),
            (Some(3), 3, Status::Closing, (true, 0)),
            (None, 4, Status::Closing, (false, 0)),
            (None, 4, Status::Closed, (false, 0)),
        ];
        for (first, second, status, expected) in table {
            let (mut siblings, blamed) = after_close(first, second, status, now);
            assert_eq!((siblings.are_closing(true, now), blamed), expected, "{first:?} {second} {status:?}");
        }
    }

    #[test]
    fn closing_elsewhere_ends_only_if_a_channel_outlasts_it() {
        let now = Instant::now();
        let (mut siblings, _) = after_close(Some(0), 1, Status::Closed, now);
        assert!(siblings.are_closing(true, now + QUIET) && siblings.are_closing(false, now + 9 * QUIET));
        assert!(!siblings.are_closing(true, now + 9 * QUIET) && !siblings.are_closing(false, now + 9 * QUIET));
    }

    #[test]
    fn a_search_holds_only_for_the_count_at_which_it_began() {
        let mut siblings = Siblings::new(QUIET);
        siblings.count(1, Instant::now());
        assert!(!siblings.ensure_searched());
        siblings.note_searched(Some(128));
        siblings.count(2, Instant::now());
        siblings.note_searched(None);
        assert!(!siblings.ensure_searched() && siblings.unsearched() == Some(0));
        siblings.note_searched(None);
        assert!(siblings.ensure_searched());
    }
}
