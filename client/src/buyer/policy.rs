//! When a read is tried again, and which nodes it may go to.

use std::time::Duration;

use parp_core::internals::advert::Service;
use parp_core::internals::call::Call;
use parp_core::internals::refusal::Reason;

use super::error::PurchaseError;
use super::is_light;

/// How long a read waits for a channel. Wallets give up after 10 s, and should get the reason first.
pub(super) const CHANNEL_WAIT: Duration = Duration::from_secs(8);
/// The pauses before all nodes are asked again, when they only lag or are busy.
const RETRY_PAUSES_MS: [u64; 4] = [50, 150, 400, 900];
/// An obstacle comes with no change of the channels, so a read that waits for one looks again this often.
const OBSTACLE_CHECK: Duration = Duration::from_millis(250);
/// Nodes that refuse light reads this close to the head are of no use, whatever their excuse.
pub(super) const RECENT_BLOCKS: u64 = 4;

/// Whether there is a channel to ask through.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Supply {
    Bonded,
    Coming,
    /// It takes the user to get one.
    Blocked,
}

/// How long to wait after every node has been asked in vain for the `retries`th time, or `None` to give up.
pub(super) fn pause(supply: Supply, failures: &[PurchaseError], retries: usize, waited: Duration) -> Option<Duration> {
    let left = CHANNEL_WAIT.checked_sub(waited).filter(|left| !left.is_zero())?;
    match supply {
        Supply::Blocked => None,
        Supply::Coming => Some(left.min(OBSTACLE_CHECK)),
        Supply::Bonded if failures.is_empty() => Some(Duration::ZERO),
        Supply::Bonded if failures.iter().any(PurchaseError::may_pass) => {
            RETRY_PAUSES_MS.get(retries).copied().map(Duration::from_millis)
        }
        Supply::Bonded => None,
    }
}

/// Whether every node has refused what any node that serves can answer, this many blocks from the head.
pub(super) fn is_inexcusable(calls: &[Call], distance: u64, failures: &[PurchaseError]) -> bool {
    // Some backends prove their head alone.
    let reach = if failures.iter().any(|failure| failure.is_refusal(Reason::Pruned)) { 0 } else { RECENT_BLOCKS };
    calls.iter().all(is_light)
        && distance <= reach
        && failures.iter().all(|failure| matches!(failure, PurchaseError::Ask(_)))
}

/// The calls as such a node takes them, if it takes them all.
pub(super) fn calls_for(service: &Service, calls: &[Call]) -> Option<Vec<Call>> {
    calls.iter().map(|call| call.clone().for_node(service.last_call_kind)).collect()
}

/// Whether such a node may have what the calls need of block `number`. Backends understate that, so a node that
/// says no is still asked last.
pub(super) fn may_have(service: &Service, number: u64, calls: &[Call]) -> bool {
    let oldest = |call: &Call| match call {
        Call::Transaction(_) | Call::Transactions | Call::Withdrawals | Call::Ommers => service.oldest.body,
        Call::Receipt(_) | Call::Receipts | Call::Logs(_) => service.oldest.receipts,
        _ => None,
    };
    calls.iter().filter_map(oldest).all(|oldest| oldest <= number)
}

pub(super) fn needs_state(call: &Call) -> bool {
    matches!(call, Call::Account(_) | Call::Storage(..) | Call::Code(_) | Call::Touched(_))
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use parp_net::AskError;

    use super::*;

    fn refused(reason: Reason) -> PurchaseError {
        AskError::Refused(reason.into()).into()
    }

    #[test]
    fn a_read_is_tried_again_only_while_that_may_help_and_the_wallet_still_waits() {
        let table = [
            (Supply::Bonded, vec![refused(Reason::Pruned), refused(Reason::Overloaded)], 0, 0, Some(50)),
            (Supply::Bonded, vec![PurchaseError::Lie], 3, 0, Some(900)),
            (Supply::Bonded, vec![PurchaseError::Lie], 4, 0, None),
            (Supply::Bonded, vec![PurchaseError::Lie], 0, 8_000, None),
            (Supply::Bonded, vec![refused(Reason::Pruned), refused(Reason::TooLarge)], 0, 0, None),
            (Supply::Bonded, vec![], 9, 0, Some(0)),
            (Supply::Coming, vec![], 9, 7_900, Some(100)),
            (Supply::Blocked, vec![], 0, 0, None),
        ];
        for (row, (supply, failures, retries, waited, expected)) in table.into_iter().enumerate() {
            let pause = pause(supply, &failures, retries, Duration::from_millis(waited));
            assert_eq!(pause, expected.map(Duration::from_millis), "row {row}");
        }
    }

    #[test]
    fn only_a_light_read_near_the_head_has_no_excuse() {
        let light = [Call::Account(Address::ZERO)];
        assert!(
            is_inexcusable(&light, 4, &[refused(Reason::UnknownBlock)])
                && is_inexcusable(&light, 0, &[refused(Reason::Pruned)])
        );
        assert!(
            !is_inexcusable(&light, 5, &[refused(Reason::UnknownBlock)])
                && !is_inexcusable(&light, 1, &[refused(Reason::Pruned)])
        );
        assert!(!is_inexcusable(&[Call::Receipts], 0, &[refused(Reason::TooLarge)]));
    }
}
