//! What a node charges. There are twelve prices for ever, since consents sign them.

use alloy_primitives::{B256, keccak256};
use bytes::Bytes;

use crate::internals::call::Call;
use crate::internals::{WireError, wire};

/// The first twelve kinds of call in order, with what it costs a node in account reads.
const KINDS: [(&str, u64); 12] = [
    ("account", 1),
    ("storage", 1),
    ("code", 2),
    ("transaction", 1),
    ("receipt", 1),
    ("transactions", 10),
    ("receipts", 10),
    ("withdrawals", 1),
    ("ommers", 1),
    ("touched", 10),
    ("locate", 1),
    ("send", 2),
];

/// What a node charges for each kind of call, in wei.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Prices([u64; KINDS.len()]);

/// What the protocol does with [`Prices`], beyond their stable API.
pub trait Pricing {
    /// The price of a request.
    fn of(&self, calls: &[Call]) -> u128;

    /// Whether no kind of call is cheaper here than in `other`.
    fn are_at_least(&self, other: &Self) -> bool;
}

impl Pricing for Prices {
    fn of(&self, calls: &[Call]) -> u128 {
        let price = |call| {
            let (kind, times) = priced_as(call);
            u128::from(self.0[usize::from(kind) - 1]) * u128::from(times)
        };
        calls.iter().map(price).sum()
    }

    fn are_at_least(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(own, other)| *own >= other)
    }
}

/// The kind whose price a call costs, and how many times.
fn priced_as(call: &Call) -> (u8, u32) {
    let storage = Call::Storage(Default::default(), B256::ZERO);
    match call {
        Call::Hint(_) => (Call::Touched(Bytes::new()).kind(), 1),
        Call::Find(find) if find.wants_receipts => (Call::Receipts.kind(), 1),
        Call::Logs(_) => (Call::Receipts.kind(), 1),
        Call::Find(_) => (Call::Transaction(0).kind(), 2),
        Call::Ancestor { hops, .. } => (storage.kind(), hops.saturating_mul(4)),
        Call::Historic { .. } => (storage.kind(), 32),
        Call::Search(search) => (storage.kind(), search.reads()),
        Call::Pending(_) => (Call::Transactions.kind(), 1),
        _ => (call.kind(), 1),
    }
}

impl Prices {
    /// The usual proportions, with an account read at `level` wei.
    pub fn at_level(level: u64) -> Self {
        Self(KINDS.map(|(_, weight)| level.saturating_mul(weight)))
    }

    /// The names of the kinds of call.
    pub fn kinds() -> impl Iterator<Item = &'static str> {
        KINDS.iter().map(|(name, _)| *name)
    }

    /// These prices with one changed. `None` if no kind has that name.
    pub fn with(mut self, kind: &str, wei: u64) -> Option<Self> {
        self.0[Self::kinds().position(|name| name == kind)?] = wei;
        Some(self)
    }

    /// The lowest level whose usual prices are all at least these. Clients compare nodes by it, so that
    /// one cheap kind of call cannot hide a dear one.
    pub fn level(&self) -> u64 {
        self.0.iter().zip(KINDS).map(|(price, (_, weight))| price.div_ceil(weight)).max().unwrap_or_default()
    }

    pub(crate) fn hash(&self) -> B256 {
        keccak256(self.to_wire())
    }

    pub(crate) fn to_wire(self) -> Bytes {
        self.0.iter().flat_map(|price| price.to_be_bytes()).collect()
    }

    pub(crate) fn from_wire(bytes: &[u8]) -> Result<Self, WireError> {
        let (prices, rest) = bytes.as_chunks();
        let prices = <[[u8; 8]; KINDS.len()]>::try_from(prices).ok().filter(|_| rest.is_empty());
        Ok(Self(wire::required(prices, "prices")?.map(u64::from_be_bytes)))
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;

    use super::*;
    use crate::internals::call::Find;

    #[test]
    fn one_dear_kind_raises_the_level() {
        let prices = Prices::at_level(5);
        assert_eq!(prices.level(), 5);
        assert_eq!(prices.of(&[Call::Account(Address::ZERO), Call::Receipts]), 55);
        assert_eq!(prices.with("account", 1).unwrap().level(), 5);
        assert_eq!(prices.with("receipts", 901).unwrap().level(), 91);
        assert_eq!(prices.with("nonsense", 1), None);
    }

    #[test]
    fn a_later_kind_costs_by_the_most_that_it_asks_for() {
        let find = |wants_receipts| Call::Find(Find { wants_receipts, ..Find::default() });
        let calls = [find(false), find(true), Call::Ancestor { number: 0, hops: 3 }, Call::Hint(Bytes::new())];
        assert_eq!(calls.map(|call| Prices::at_level(5).of(&[call])), [10, 50, 60, 50]);
    }
}
