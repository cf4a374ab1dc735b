//! What the scenario counts by itself, since a client that crashes forgets its last second.

use alloy_primitives::Address;
use alloy_primitives::map::{AddressMap, B256Map};
use parp_client::Status;
use parp_core::channel::{Parties, State};
use parp_core::units::format_wei;

#[derive(Default)]
pub(super) struct Ledger {
    /// How many paid reads each wallet's endpoint has answered.
    answers: AddressMap<u128>,
    /// The most that each channel's client was seen to have spent on it.
    spent: B256Map<u128>,
}

impl Ledger {
    pub(super) fn note_answer(&mut self, wallet: Address) {
        *self.answers.entry(wallet).or_default() += 1;
    }

    pub(super) fn answers(&self, wallet: Address) -> u128 {
        self.answers.get(&wallet).copied().unwrap_or_default()
    }

    pub(super) fn note_spending(&mut self, status: &Status) {
        for (id, spent) in status.channels.iter().filter_map(|channel| Some((channel.id?, channel.spent))) {
            self.spent.entry(id).and_modify(|most| *most = spent.max(*most)).or_insert(spent);
        }
    }

    /// The wallets that have paid less on chain than their answers cost at `price` each.
    pub(super) fn unpaid(&self, channels: &[(Parties, State)], price: u128) -> Vec<String> {
        let fault = |(wallet, answers): (&Address, &u128)| {
            let own = channels.iter().filter(|(parties, _)| parties.wallet == *wallet);
            let paid: u128 = own.map(|(_, state)| state.paid).sum();
            (paid < answers * price).then(|| format!("{wallet} paid {} for {answers} answers", format_wei(paid)))
        };
        self.answers.iter().filter_map(fault).collect()
    }

    /// The channels that got a successor with the same node before half of their budget was used. The contract
    /// takes no id twice, so this is how a client that has forgotten an opening would show.
    pub(super) fn doubled(&self, channels: &[(Parties, State)]) -> Vec<String> {
        let fault = |(parties, state): &(Parties, State)| {
            let follows = |other: &Parties| {
                (other.wallet, other.node) == (parties.wallet, parties.node) && other.salt > parties.salt
            };
            let used = self.spent.get(&parties.id()).copied().unwrap_or_default().max(state.paid);
            (2 * used < state.budget && channels.iter().any(|(other, _)| follows(other))).then(|| {
                format!("channel {} with {} was replaced after {}", parties.salt, parties.node, format_wei(used))
            })
        };
        channels.iter().filter_map(fault).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn channel(salt: u64, paid: u128) -> (Parties, State) {
        let parties = Parties { wallet: Address::ZERO, session_key: Address::ZERO, node: Address::ZERO, salt };
        (parties, State { budget: 100, paid, ..State::default() })
    }

    #[test]
    fn an_answer_that_was_not_paid_for_is_found() {
        let mut ledger = Ledger::default();
        (0..3).for_each(|_| ledger.note_answer(Address::ZERO));
        assert!(ledger.unpaid(&[channel(0, 20), channel(1, 10)], 10).is_empty());
        assert_eq!(ledger.unpaid(&[channel(0, 20), channel(1, 9)], 10).len(), 1);
    }

    #[test]
    fn a_channel_that_was_opened_again_unused_is_found() {
        assert!(Ledger::default().doubled(&[channel(0, 80), channel(1, 0)]).is_empty());
        assert_eq!(Ledger::default().doubled(&[channel(0, 0), channel(1, 80)]).len(), 1);
    }
}
