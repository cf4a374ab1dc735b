//! When to redeem, dispute and close: functions of a channel, the cost of gas and the time.

use std::cmp::Reverse;

use parp_core::internals::channel::{Action, Status};

use crate::channels::Channel;

/// The node redeems when gas takes no more than 2% of the sum.
pub(super) const WORTH: u128 = 50;
/// How long a client has to submit a release, in seconds.
const RELEASE_GRACE: u64 = 3600;

pub(super) fn is_owing(channel: &Channel) -> bool {
    channel.is_unsettled() && channel.owed() > 0
}

/// What a channel calls for when a transaction costs `gas_cost`, and a redemption must bring `worth` times that.
pub(super) fn duty(channel: &Channel, gas_cost: u128, worth: u128, now: u64) -> Option<Action> {
    let (parties, voucher) = (channel.parties, channel.voucher()?);
    match (channel.chain.status, channel.released_at()) {
        // `dispute` would pay the same and restart the window. The node has no better voucher to come, so it
        // settles at once: one transaction in all, and the client has its budget back sooner. A debt that is not
        // worth the gas costs the wallet its further channels instead.
        (Status::Closing, _) => (channel.owed() > gas_cost).then_some(Action::CloseByNode(parties, Some(voucher))),
        (Status::Open, None) => {
            (channel.owed() > gas_cost.saturating_mul(worth)).then_some(Action::Redeem(parties, voucher))
        }
        // The best voucher can be above the released amount, so it is used only if the release is not.
        (Status::Open, Some(released_at)) => (now.saturating_sub(released_at) > RELEASE_GRACE
            && channel.owed() > gas_cost)
            .then_some(Action::CloseByNode(parties, Some(voucher))),
        _ => None,
    }
}

/// The call that pays the node and refunds nothing, so that no wallet can make it dearer.
pub(super) fn payment_alone(channel: &Channel) -> Option<Action> {
    match channel.chain.status {
        Status::Open => Some(Action::Redeem(channel.parties, channel.voucher()?)),
        Status::Closing => Some(Action::Dispute(channel.parties, channel.voucher()?)),
        Status::None | Status::Closed => None,
    }
}

/// What to send now, most urgent first: disputes have deadlines, and then the largest debts go first.
pub(super) fn agenda(mut channels: Vec<Channel>, gas_cost: u128, now: u64) -> impl Iterator<Item = (Channel, Action)> {
    channels.sort_by_key(|channel| (channel.chain.status != Status::Closing, Reverse(channel.owed())));
    channels.into_iter().filter_map(move |channel| Some((channel, duty(&channel, gas_cost, WORTH, now)?)))
}

#[cfg(test)]
mod tests {
    use alloy_primitives::{Address, B256};
    use parp_core::Prices;
    use parp_core::channel::{Parties, State};
    use parp_core::internals::channel::Consent;
    use parp_core::internals::ledger::NodeLedger;
    use parp_core::internals::request::Voucher;
    use parp_core::key::Signature;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::channels::Service;

    const PARTIES: Parties =
        Parties { wallet: Address::ZERO, session_key: Address::ZERO, node: Address::ZERO, salt: 0 };
    const BEST: Voucher =
        Voucher { channel: B256::ZERO, amount: 1000, request: B256::ZERO, signature: Signature([0; 64]) };
    const CLOSE: Option<Action> = Some(Action::CloseByNode(PARTIES, Some(BEST)));

    /// A channel that was served 900 of its best voucher's 1000.
    fn channel(status: Status, paid: u128, released_at: Option<u64>) -> Channel {
        let consent = Consent { budget: 5000, prices: Prices::at_level(1), expiry: 0, signature: BEST.signature };
        let service = released_at.map_or(Service::Bound(consent), |at| Service::Released { consent: None, at });
        let mut channel = Channel::new(PARTIES, service, State { status, budget: 5000, paid, deadline: 0 });
        channel.ledger = NodeLedger { served: 900, best: Some(BEST) };
        channel
    }

    fn duty(channel: &Channel, gas_cost: u128, now: u64) -> Option<Action> {
        super::duty(channel, gas_cost, WORTH, now)
    }

    #[test]
    fn the_operators_order_to_redeem_never_makes_a_loss() {
        for released_at in [None, Some(0)] {
            let acts = |cost| super::duty(&channel(Status::Open, 0, released_at), cost, 1, u64::MAX).is_some();
            assert!(acts(899) && !acts(900));
        }
    }

    #[test]
    fn a_stale_close_is_answered_when_that_pays_and_a_fair_one_never() {
        for released_at in [None, Some(0)] {
            assert_eq!(duty(&channel(Status::Closing, 800, released_at), 99, 0), CLOSE);
            assert_eq!(duty(&channel(Status::Closing, 800, released_at), 100, 0), None);
            assert_eq!(duty(&channel(Status::Closing, 900, released_at), 0, 0), None);
        }
    }

    #[test]
    fn an_open_channel_is_redeemed_when_that_is_well_worth_the_gas() {
        assert_eq!(duty(&channel(Status::Open, 0, None), 17, 0), Some(Action::Redeem(PARTIES, BEST)));
        assert_eq!(duty(&channel(Status::Open, 0, None), 18, 0), None);
        assert_eq!(duty(&channel(Status::Open, 1000, None), 0, 0), None);
    }

    #[test]
    fn a_release_is_honoured_until_the_client_has_had_its_time() {
        assert_eq!(duty(&channel(Status::Open, 0, Some(5)), 0, 5 + RELEASE_GRACE), None);
        assert_eq!(duty(&channel(Status::Open, 0, Some(5)), 0, 6 + RELEASE_GRACE), CLOSE);
    }

    #[test]
    fn a_settled_or_undone_channel_calls_for_nothing() {
        assert_eq!(duty(&channel(Status::Closed, 0, None), 0, 0), None);
        assert_eq!(duty(&channel(Status::None, 0, None), 0, 0), None);
    }

    #[test]
    fn disputes_come_before_larger_debts() {
        let channels =
            vec![channel(Status::Open, 100, None), channel(Status::Open, 0, None), channel(Status::Closing, 800, None)];
        assert_eq!(Vec::from_iter(agenda(channels, 1, 0).map(|(channel, _)| channel.owed())), [100, 900, 800]);
    }

    proptest! {
           #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

           #[test]
           fn nothing_is_sent_at_a_loss_and_no_dispute_that_pays_is_missed(
               status in prop::sample::select(vec![Status::None, Status::Open, Status::Closing, Status::Closed]),
               paid in 0..1200u128,
               released_at in prop::option::of(0..8000u64),
               gas_cost in 0..1000u128,
               now in 0..8000u64,
           ) {
               let channel = channel(status, paid, released_at);
               let pays = 900u128.saturating_sub(paid) > gas_cost;
               let acts = duty(&channel, gas_cost, now).is_some();
               prop_assert!(pays || !acts);
    prop_assert!(acts || !pays || status != Status::Closing);
           }
       }
}
