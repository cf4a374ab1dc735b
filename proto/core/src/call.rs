//! The primitives that a request is made of.

use alloy_primitives::{Address, B256, U256, keccak256};
use bytes::Bytes;

use crate::internals::WireError;
use crate::internals::digest::{hash_words, word};
use crate::internals::history::HistoryRoot;
use crate::internals::limits::{
    MAX_HINT_PAGES, MAX_HOPS, MAX_KNOWN_CODE, MAX_KNOWN_RECEIPTS, MAX_LOGS_TERMS, MAX_REQUEST_BYTES, MAX_TARGET_SLOTS,
    MAX_TARGETS,
};
use crate::internals::search::{LogFilter, Search};
use crate::internals::wire::pb::call::Kind as Wire;
use crate::internals::wire::pb::{self};
use crate::internals::wire::{self, FEW_FIELDS};

/// The last kind of call that every node answers.
pub const LAST_BASIC_KIND: u8 = 12;
/// The last kind of call that this release knows.
pub const LAST_KIND: u8 = 19;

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
    /// Like [`Self::Touched`], with a subclaim for each value, so that a false one slashes.
    Hint(Bytes),
    /// Like [`Self::Locate`], with the block's header and subclaims of what is there.
    Find(Find),
    /// The header of an older block, or of one on the way there.
    Ancestor {
        /// The block.
        number: u64,
        /// The most reads of the EIP-2935 contract that the answer may take.
        hops: u32,
    },
    /// The header of a block that a root covers.
    Historic {
        /// The block.
        number: u64,
        /// The root that the client trusts.
        root: HistoryRoot,
    },
    /// What an account has sent that the pinned block does not hold. Only the signatures vouch for it.
    Pending(Address),
    /// Which blocks may have a matching log. That no other has one is bonded, and not proven.
    Search(Search),
    /// Like [`Self::Receipts`], as a subclaim, with further ones of transactions that have a matching log.
    Logs(LogFilter),
}

/// A search for a transaction.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Find {
    /// The transaction's hash.
    pub hash: B256,
    /// Whether all its block's receipts are wanted too. A node leaves them out if they are very large.
    pub wants_receipts: bool,
    /// Hashes of blocks whose receipts the node need not send.
    pub known_receipts: Vec<B256>,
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
            Self::Hint(_) => 13,
            Self::Find(_) => 14,
            Self::Ancestor { .. } => 15,
            Self::Historic { .. } => 16,
            Self::Pending(_) => 17,
            Self::Search(_) => 18,
            Self::Logs(_) => 19,
        }
    }

    /// The best form of this question for a node that answers the kinds up to `last_kind`, if there is one.
    pub fn for_node(self, last_kind: u8) -> Option<Self> {
        let newest = if let Self::Touched(execution) = self { Self::Hint(execution) } else { self };
        match newest {
            call if call.kind() <= last_kind => Some(call),
            Self::Hint(execution) => Some(Self::Touched(execution)),
            Self::Find(find) => Some(Self::Locate(find.hash)),
            Self::Logs(_) => Some(Self::Receipts),
            _ => None,
        }
    }

    /// Whether [`Self::for_node`] has a form of it.
    pub fn suits_node(&self, last_kind: u8) -> bool {
        self.kind() <= last_kind || matches!(self, Self::Hint(_) | Self::Find(_) | Self::Logs(_))
    }

    /// Whether a header and a proof can refute a false answer. Only such a call may be a subclaim's.
    pub(crate) fn is_refutable(&self) -> bool {
        self.kind() <= Self::Receipts.kind()
    }

    /// The account and the key by which the contracts know the call.
    pub(crate) fn subject(&self) -> (Address, B256) {
        match self {
            Self::Account(account) | Self::Code(account) | Self::Pending(account) => (*account, B256::ZERO),
            Self::Storage(account, slot) => (*account, *slot),
            Self::Transaction(index) | Self::Receipt(index) => (Address::ZERO, word(*index)),
            Self::Transactions | Self::Receipts | Self::Withdrawals | Self::Ommers => Default::default(),
            Self::Locate(hash) => (Address::ZERO, *hash),
            Self::Touched(bytes) | Self::Hint(bytes) | Self::Send(bytes) => (Address::ZERO, keccak256(bytes)),
            Self::Find(Find { hash, wants_receipts, known_receipts }) => {
                (Address::ZERO, hash_words(&[*hash, word(u8::from(*wants_receipts)), hash_words(known_receipts)]))
            }
            Self::Search(search) => (Address::ZERO, search.key()),
            Self::Logs(filter) => (Address::ZERO, filter.in_one_block().key()),
            Self::Ancestor { number, hops } => (Address::ZERO, hash_words(&[word(*number), word(*hops)])),
            Self::Historic { number, root } => {
                (Address::ZERO, hash_words(&[word(*number), word(root.blocks), root.root]))
            }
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
            Self::Hint(execution) => Wire::Hint(execution.clone()),
            Self::Find(find) => Wire::Find(pb::Find {
                hash: wire::copy(find.hash),
                wants_receipts: find.wants_receipts,
                known_receipts: wire::joined(&find.known_receipts),
            }),
            Self::Ancestor { number, hops } => Wire::Ancestor(pb::Ancestor { number: *number, hops: *hops }),
            Self::Historic { number, root } => {
                Wire::Historic(pb::Historic { number: *number, blocks: root.blocks, root: wire::copy(root.root) })
            }
            Self::Search(search) => Wire::Search(search.to_wire()),
            Self::Logs(filter) => Wire::Logs(filter.in_one_block().to_wire()),
            Self::Pending(account) => Wire::Pending(wire::copy(account)),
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
            Wire::Hint(execution) => Self::Hint(execution),
            Wire::Find(pb::Find { hash, wants_receipts, known_receipts }) => {
                wire::at_most(known_receipts.len(), 32 * MAX_KNOWN_RECEIPTS, "known blocks")?;
                let known_receipts = wire::hashes(&known_receipts)?;
                Self::Find(Find { hash: wire::hash(&hash)?, wants_receipts, known_receipts })
            }
            Wire::Ancestor(pb::Ancestor { number, hops }) => {
                Self::Ancestor { number, hops: wire::required((1..=MAX_HOPS).contains(&hops).then_some(hops), "hops")? }
            }
            Wire::Historic(pb::Historic { number, blocks, root }) => {
                Self::Historic { number, root: HistoryRoot { blocks, root: wire::hash(&root)? } }
            }
            Wire::Search(search) => Self::Search(Search::from_wire(&search)?),
            Wire::Logs(search) => {
                let Search { blocks, filter } = Search::from_wire(&search)?;
                let is_small = blocks == 1 && filter.size() <= MAX_LOGS_TERMS;
                Self::Logs(wire::required(is_small.then_some(filter), "filter")?)
            }
            Wire::Pending(account) => Self::Pending(wire::address(&account)?),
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
    /// The content of a [`Call::Touched`] or a [`Call::Hint`].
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
    /// The value of a claim for [`Call::Locate`] or [`Call::Find`]. An empty value says that the node knows no place.
    pub fn encode(self) -> Bytes {
        [&self.number.to_be_bytes()[..], &self.index.to_be_bytes()].concat().into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (number, index) = bytes.split_first_chunk()?;
        Some(Self { number: u64::from_be_bytes(*number), index: u32::from_be_bytes(index.try_into().ok()?) })
    }
}
