//! The primitives that a request is made of, and their prices.

use alloy_primitives::{Address, B256, U256, keccak256};
use bytes::Bytes;

use crate::internals::WireError;
use crate::internals::digest::{hash_words, word};
use crate::internals::limits::{MAX_HINT_PAGES, MAX_KNOWN_CODE, MAX_REQUEST_BYTES, MAX_TARGET_SLOTS, MAX_TARGETS};
use crate::internals::wire::pb::call::Kind as Wire;
use crate::internals::wire::pb::{self};
use crate::internals::wire::{self, FEW_FIELDS};

/// One question about the block that a request pins.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Call {
    /// An account's nonce, balance, storage root and code hash.
    Account(Address),
    /// One storage slot of an account.
    Storage(Address, B256),
    /// An account's code.
    Code(Address),
    /// The transaction at an index.
    Transaction(u32),
    /// The receipt at an index.
    Receipt(u32),
    /// All the block's transactions.
    Transactions,
    /// All the block's receipts.
    Receipts,
    /// All the block's withdrawals.
    Withdrawals,
    /// The block's ommers.
    Ommers,
    /// The state that an encoded [`Execution`] touches. The list is a hint, and what it lists is proven.
    Touched(Bytes),
    /// Where the transaction with this hash is. Unproven.
    Locate(B256),
    /// Sends a signed transaction. Unproven.
    Send(Bytes),
}

impl Call {
    /// The call's number on the wire, in digests and in the contracts.
    pub(crate) fn kind(&self) -> u8 {
        match self {
            Self::Account(_) => 1,
            Self::Storage(..) => 2,
            Self::Code(_) => 3,
            Self::Transaction(_) => 4,
            Self::Receipt(_) => 5,
            Self::Transactions => 6,
            Self::Receipts => 7,
            Self::Withdrawals => 8,
            Self::Ommers => 9,
            Self::Touched(_) => 10,
            Self::Locate(_) => 11,
            Self::Send(_) => 12,
        }
    }

    /// The account and the key by which the contracts know the call.
    pub(crate) fn subject(&self) -> (Address, B256) {
        match self {
            Self::Account(account) | Self::Code(account) => (*account, B256::ZERO),
            Self::Storage(account, slot) => (*account, *slot),
            Self::Transaction(index) | Self::Receipt(index) => (Address::ZERO, word(*index)),
            Self::Transactions | Self::Receipts | Self::Withdrawals | Self::Ommers => Default::default(),
            Self::Locate(hash) => (Address::ZERO, *hash),
            Self::Touched(bytes) | Self::Send(bytes) => (Address::ZERO, keccak256(bytes)),
        }
    }

    pub(crate) fn content(&self) -> B256 {
        let (account, key) = self.subject();
        hash_words(&[word(self.kind()), account.into_word(), key])
    }

    pub(crate) fn to_wire(&self) -> pb::Call {
        let kind = match self {
            Self::Account(account) => Wire::Account(wire::copy(account)),
            Self::Storage(account, key) => {
                Wire::Storage(pb::Slot { account: wire::copy(account), key: wire::copy(key) })
            }
            Self::Code(account) => Wire::Code(wire::copy(account)),
            Self::Transaction(index) => Wire::Transaction(*index),
            Self::Receipt(index) => Wire::Receipt(*index),
            Self::Transactions => Wire::Transactions(pb::Empty {}),
            Self::Receipts => Wire::Receipts(pb::Empty {}),
            Self::Withdrawals => Wire::Withdrawals(pb::Empty {}),
            Self::Ommers => Wire::Ommers(pb::Empty {}),
            Self::Touched(execution) => Wire::Touched(execution.clone()),
            Self::Locate(hash) => Wire::Locate(wire::copy(hash)),
            Self::Send(transaction) => Wire::Send(transaction.clone()),
        };
        pb::Call { kind: Some(kind) }
    }

    pub(crate) fn from_wire(call: pb::Call) -> Result<Self, WireError> {
        Ok(match wire::required(call.kind, "call")? {
            Wire::Account(account) => Self::Account(wire::address(&account)?),
            Wire::Storage(slot) => Self::Storage(wire::address(&slot.account)?, wire::hash(&slot.key)?),
            Wire::Code(account) => Self::Code(wire::address(&account)?),
            Wire::Transaction(index) => Self::Transaction(index),
            Wire::Receipt(index) => Self::Receipt(index),
            Wire::Transactions(_) => Self::Transactions,
            Wire::Receipts(_) => Self::Receipts,
            Wire::Withdrawals(_) => Self::Withdrawals,
            Wire::Ommers(_) => Self::Ommers,
            Wire::Touched(execution) => Self::Touched(execution),
            Wire::Locate(hash) => Self::Locate(wire::hash(&hash)?),
            Wire::Send(transaction) => Self::Send(transaction),
        })
    }
}

/// A message call whose state the client wants ahead of running it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Execution {
    /// The sender.
    pub from: Address,
    /// The recipient, and none for a deployment.
    pub to: Option<Address>,
    /// Wei sent along.
    pub value: U256,
    /// Calldata or init code.
    pub input: Bytes,
    /// The gas limit.
    pub gas: u64,
    /// Hashes of code that the node need not send.
    pub known_code: Vec<B256>,
    /// State overrides, as the JSON that `eth_call` takes. Empty for none.
    pub overrides: Bytes,
    /// Which hint is wanted, from 0, when all that the call touches is cut into hints in the order of the run.
    pub page: u32,
    /// Several calls to run in place of this one, in the form that `parp-evm` gives them. Empty for none.
    pub plan: Bytes,
}

impl Execution {
    /// The content of a [`Call::Touched`].
    pub fn encode(&self) -> Bytes {
        wire::encode(&pb::Execution {
            from: wire::copy(self.from),
            to: self.to.map(wire::copy).unwrap_or_default(),
            value: self.value.to_be_bytes_trimmed_vec().into(),
            input: self.input.clone(),
            gas: self.gas,
            known_code: wire::joined(&self.known_code),
            overrides: self.overrides.clone(),
            page: self.page,
            plan: self.plan.clone(),
        })
    }

    /// Reads the content of a [`Call::Touched`].
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        let message: pb::Execution = wire::decode(bytes, MAX_REQUEST_BYTES, FEW_FIELDS)?;
        wire::at_most(message.known_code.len(), 32 * MAX_KNOWN_CODE, "code hashes")?;
        wire::at_most(message.page as usize, MAX_HINT_PAGES as usize - 1, "pages")?;
        Ok(Self {
            from: wire::address(&message.from)?,
            to: (!message.to.is_empty()).then(|| wire::address(&message.to)).transpose()?,
            value: wire::number(&message.value)?,
            input: message.input,
            gas: message.gas,
            known_code: wire::hashes(&message.known_code)?,
            overrides: message.overrides,
            page: message.page,
            plan: message.plan,
        })
    }
}

/// An account and some of its storage slots.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    /// The account.
    pub account: Address,
    /// Storage keys.
    pub slots: Vec<B256>,
}

impl Target {
    /// The value of a claim for [`Call::Touched`].
    pub fn encode_list(targets: &[Self]) -> Bytes {
        let target =
            |target: &Self| pb::Target { account: wire::copy(target.account), slots: wire::joined(&target.slots) };
        wire::encode(&pb::Targets { targets: targets.iter().map(target).collect() })
    }

    pub(crate) fn decode_list(bytes: Bytes) -> Result<Vec<Self>, WireError> {
        let message: pb::Targets = wire::decode(bytes, MAX_REQUEST_BYTES, MAX_TARGETS)?;
        wire::at_most(message.targets.iter().map(|target| target.slots.len()).sum(), 32 * MAX_TARGET_SLOTS, "slots")?;
        let target = |target: &pb::Target| {
            Ok(Self { account: wire::address(&target.account)?, slots: wire::hashes(&target.slots)? })
        };
        message.targets.iter().map(target).collect()
    }
}

/// Where a node says that a transaction is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Location {
    /// The block's number.
    pub number: u64,
    /// The transaction's index in it.
    pub index: u32,
}

impl Location {
    /// The value of a claim for [`Call::Locate`]. An empty value says that the node knows no place.
    pub fn encode(self) -> Bytes {
        [&self.number.to_be_bytes()[..], &self.index.to_be_bytes()].concat().into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (number, index) = bytes.split_first_chunk()?;
        Some(Self { number: u64::from_be_bytes(*number), index: u32::from_be_bytes(index.try_into().ok()?) })
    }
}

/// Each kind of call in order, with what it costs a node in account reads.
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
        calls.iter().map(|call| u128::from(self.0[usize::from(call.kind()) - 1])).sum()
    }

    fn are_at_least(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(own, other)| *own >= other)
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
    use super::*;

    #[test]
    fn one_dear_kind_raises_the_level() {
        let prices = Prices::at_level(5);
        assert_eq!(prices.level(), 5);
        assert_eq!(prices.of(&[Call::Account(Address::ZERO), Call::Receipts]), 55);
        assert_eq!(prices.with("account", 1).unwrap().level(), 5);
        assert_eq!(prices.with("receipts", 901).unwrap().level(), 91);
        assert_eq!(prices.with("nonsense", 1), None);
    }
}
