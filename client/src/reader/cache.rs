//! Proven facts by block hash, code hash or storage root. They stay true whatever the chain does next, so a reorg evicts nothing.

use std::collections::VecDeque;
use std::sync::Arc;

use alloy_consensus::EMPTY_ROOT_HASH;
use alloy_primitives::{B256, KECCAK256_EMPTY, U256};
use bytes::Bytes;
use parp_core::internals::call::Call;
use parp_core::internals::limits::{MAX_KNOWN_CODE, MAX_KNOWN_RECEIPTS};
use parp_core::internals::lookup::Account;
use parp_core::internals::verdict::{Answer, Verified};
use parp_net::WeighedLru;

use super::ReadError;

/// An entry's key and value, and about 96 bytes for its links, its place in the table and the allocator.
const ENTRY_BYTES: usize = size_of::<Key>() + size_of::<Fact>() + 96;

/// A verified answer without its proof. It shares no memory with the response that it came in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Fact {
    Account(Option<Account>),
    Slot(U256),
    /// Code, or the list of ommers.
    Bytes(Bytes),
    Item(Option<Bytes>),
    List(Arc<[Bytes]>),
    /// A hint, whose parts are facts of their own, or an unproven answer.
    Nothing,
}

impl Fact {
    pub(crate) fn account(self) -> Result<Option<Account>, ReadError> {
        if let Self::Account(account) = self { Ok(account) } else { Err(ReadError::Mismatch) }
    }

    pub(crate) fn slot(self) -> Result<U256, ReadError> {
        if let Self::Slot(value) = self { Ok(value) } else { Err(ReadError::Mismatch) }
    }

    pub(crate) fn bytes(self) -> Result<Bytes, ReadError> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { Err(ReadError::Mismatch) }
    }

    pub(crate) fn item(self) -> Result<Option<Bytes>, ReadError> {
        if let Self::Item(item) = self { Ok(item) } else { Err(ReadError::Mismatch) }
    }

    pub(crate) fn list(self) -> Result<Arc<[Bytes]>, ReadError> {
        if let Self::List(items) = self { Ok(items) } else { Err(ReadError::Mismatch) }
    }

    fn weight(&self) -> usize {
        let content = match self {
            Self::Bytes(bytes) | Self::Item(Some(bytes)) => bytes.len(),
            Self::List(items) => items.iter().map(|item| item.len() + 2 * size_of::<Bytes>()).sum(),
            _ => 0,
        };
        ENTRY_BYTES + content
    }
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    At(B256, Call),
    /// Code is the same in every block and account that has its hash.
    Code(B256),
    /// A slot is the same in every block and account that has this storage root.
    Slot {
        root: B256,
        key: B256,
    },
}

/// Drops the least recently used facts to stay within a number of bytes. Giant lists get twice that of their own.
pub(super) struct Cache {
    facts: WeighedLru<Key, Fact>,
    /// Facts that would flush all the others.
    giants: WeighedLru<Key, Fact>,
    giant_bytes: usize,
    recent_code: VecDeque<B256>,
    /// Blocks whose receipts were learnt.
    recent_receipts: VecDeque<B256>,
}

impl Cache {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            facts: WeighedLru::new(max_bytes),
            giants: WeighedLru::new(2 * max_bytes),
            giant_bytes: max_bytes / 4,
            recent_code: VecDeque::new(),
            recent_receipts: VecDeque::new(),
        }
    }

    /// The answer to `call`, if it is here or follows from what is.
    pub(super) fn get(&mut self, block: B256, call: &Call) -> Option<Fact> {
        if let Some(fact) = self.stored(block, call.clone()) {
            return Some(fact);
        }
        let mut account = |address| self.stored(block, Call::Account(address))?.account().ok();
        match *call {
            Call::Storage(address, key) => match account(address)?.unwrap_or_default().storage_root {
                EMPTY_ROOT_HASH => Some(Fact::Slot(U256::ZERO)),
                root => self.facts.get(&Key::Slot { root, key }).cloned(),
            },
            Call::Code(address) => {
                let hash = account(address)?.unwrap_or_default().code_hash;
                self.code(hash)
            }
            Call::Transaction(index) => self.item_of(block, Call::Transactions, index),
            Call::Receipt(index) => self.item_of(block, Call::Receipts, index),
            _ => None,
        }
    }

    /// Keeps all that an answer proves, and gives the fact that was asked for.
    pub(super) fn learn(&mut self, verified: &Verified) -> Fact {
        let (block, call) = (verified.block_hash(), verified.call());
        if let (
            Call::Storage(address, _) | Call::Code(address),
            Answer::Storage { account, .. } | Answer::Code { account, .. },
        ) = (call, verified.answer())
        {
            self.put(Key::At(block, Call::Account(*address)), Fact::Account(*account));
        }
        let detach = |bytes: &Bytes| Bytes::copy_from_slice(bytes);
        let fact = match verified.answer() {
            Answer::Account { account, .. } => Fact::Account(*account),
            Answer::Storage { account, value, .. } => {
                if let (Some(account), Call::Storage(_, key)) = (account, call) {
                    self.put(Key::Slot { root: account.storage_root, key: *key }, Fact::Slot(*value));
                }
                return Fact::Slot(*value);
            }
            Answer::Item(item) => Fact::Item(item.as_ref().map(detach)),
            // All who waited for one list share one copy.
            Answer::List(_) if let Some(known) = self.stored(block, call.clone()) => return known,
            Answer::List(items) => Fact::List(items.iter().map(detach).collect()),
            Answer::Ommers(list) => Fact::Bytes(detach(list)),
            Answer::Code { account, code } => {
                let hash = account.unwrap_or_default().code_hash;
                let fact = Fact::Bytes(detach(code));
                if !code.is_empty() {
                    self.put(Key::Code(hash), fact.clone());
                    put_first(&mut self.recent_code, hash, MAX_KNOWN_CODE);
                }
                return fact;
            }
            Answer::Touched(parts) if matches!(call, Call::Logs(_)) => {
                let facts = Vec::from_iter(parts.iter().map(|part| self.learn(part)));
                return facts.into_iter().next().unwrap_or(Fact::Nothing);
            }
            Answer::Touched(parts) | Answer::Found { parts, .. } => {
                parts.iter().for_each(|part| drop(self.learn(part)));
                return Fact::Nothing;
            }
            Answer::Located(_)
            | Answer::Sent(_)
            | Answer::Ancestors { .. }
            | Answer::Historic(_)
            | Answer::Listed
            | Answer::Pending { .. } => return Fact::Nothing,
        };
        if *call == Call::Receipts {
            put_first(&mut self.recent_receipts, block, MAX_KNOWN_RECEIPTS);
        }
        self.put(Key::At(block, call.clone()), fact.clone());
        fact
    }

    pub(super) fn recent_code(&self) -> Vec<B256> {
        self.recent_code.iter().copied().filter(|hash| self.facts.contains(&Key::Code(*hash))).collect()
    }

    pub(super) fn recent_receipts(&self) -> Vec<B256> {
        let is_kept = |key| self.facts.contains(&key) || self.giants.contains(&key);
        self.recent_receipts.iter().copied().filter(|block| is_kept(Key::At(*block, Call::Receipts))).collect()
    }

    fn stored(&mut self, block: B256, call: Call) -> Option<Fact> {
        let key = Key::At(block, call);
        self.facts.get(&key).or_else(|| self.giants.get(&key)).cloned()
    }

    fn item_of(&mut self, block: B256, list: Call, index: u32) -> Option<Fact> {
        Some(Fact::Item(self.stored(block, list)?.list().ok()?.get(index as usize).cloned()))
    }

    fn code(&mut self, hash: B256) -> Option<Fact> {
        if hash == KECCAK256_EMPTY {
            return Some(Fact::Bytes(Bytes::new()));
        }
        let code = self.facts.get(&Key::Code(hash))?.clone();
        put_first(&mut self.recent_code, hash, MAX_KNOWN_CODE);
        Some(code)
    }

    fn put(&mut self, key: Key, fact: Fact) {
        let weight = fact.weight();
        let shelf = if weight > self.giant_bytes { &mut self.giants } else { &mut self.facts };
        shelf.put(key, fact, weight);
    }
}

fn put_first(recent: &mut VecDeque<B256>, hash: B256, most: usize) {
    recent.retain(|other| *other != hash);
    recent.push_front(hash);
    recent.truncate(most);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_giant_lists_are_kept_apart() {
        let mut cache = Cache::new(1 << 20);
        let blocks = [1, 2, 3].map(B256::repeat_byte);
        for block in blocks {
            cache.put(Key::At(block, Call::Receipts), Fact::List([vec![0; 900_000].into()].into()));
        }
        assert_eq!(
            (blocks.map(|block| cache.get(block, &Call::Receipts).is_some()), cache.facts.bytes()),
            ([false, true, true], 0)
        );
    }

    #[test]
    fn the_least_recently_used_make_room() {
        let mut cache = Cache::new(4 * ENTRY_BYTES);
        for index in 0..100 {
            cache.put(Key::At(B256::ZERO, Call::Receipt(index)), Fact::Item(None));
            assert!(cache.get(B256::ZERO, &Call::Receipt(0)).is_some());
        }
        cache.put(Key::At(B256::ZERO, Call::Ommers), Fact::Bytes(vec![0; ENTRY_BYTES].into()));

        let kept: Vec<_> = (0..100).filter(|index| cache.get(B256::ZERO, &Call::Receipt(*index)).is_some()).collect();
        assert_eq!((kept, cache.facts.bytes()), (vec![0, 97, 98, 99], 4 * ENTRY_BYTES));
    }
}
