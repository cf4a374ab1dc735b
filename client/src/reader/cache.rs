//! Proven facts by block hash. They stay true whatever the chain does next, so a reorg evicts nothing.

use std::collections::VecDeque;
use std::sync::Arc;

use alloy_consensus::EMPTY_ROOT_HASH;
use alloy_primitives::{B256, KECCAK256_EMPTY, U256};
use bytes::Bytes;
use lru::LruCache;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_KNOWN_CODE;
use parp_core::internals::lookup::Account;
use parp_core::internals::verdict::{Answer, Verified};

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
}

/// Drops the least recently used facts to stay within a number of bytes. Giant lists get twice that of their own.
pub(super) struct Cache {
    facts: LruCache<Key, Fact>,
    bytes: usize,
    max_bytes: usize,
    recent_code: VecDeque<B256>,
    /// Facts that would flush all the others, newest first.
    giants: VecDeque<(Key, Fact)>,
}

impl Cache {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            facts: LruCache::unbounded(),
            bytes: 0,
            max_bytes,
            recent_code: VecDeque::new(),
            giants: VecDeque::new(),
        }
    }

    /// The answer to `call`, if it is here or follows from what is.
    pub(super) fn get(&mut self, block: B256, call: &Call) -> Option<Fact> {
        if let Some(fact) = self.stored(block, call.clone()) {
            return Some(fact);
        }
        let mut account = |address| self.stored(block, Call::Account(address))?.account().ok();
        match *call {
            Call::Storage(address, _) => {
                let empty = account(address)?.is_none_or(|account| account.storage_root == EMPTY_ROOT_HASH);
                empty.then_some(Fact::Slot(U256::ZERO))
            }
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
            Answer::Storage { value, .. } => Fact::Slot(*value),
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
                    self.note_code(hash);
                }
                return fact;
            }
            Answer::Touched(parts) => {
                parts.iter().for_each(|part| drop(self.learn(part)));
                return Fact::Nothing;
            }
            Answer::Located(_) | Answer::Sent(_) => return Fact::Nothing,
        };
        self.put(Key::At(block, call.clone()), fact.clone());
        fact
    }

    pub(super) fn recent_code(&self) -> Vec<B256> {
        self.recent_code.iter().copied().filter(|hash| self.facts.contains(&Key::Code(*hash))).collect()
    }

    fn stored(&mut self, block: B256, call: Call) -> Option<Fact> {
        let key = Key::At(block, call);
        let giant = || self.giants.iter().find(|(other, _)| *other == key).map(|(_, fact)| fact);
        self.facts.get(&key).or_else(giant).cloned()
    }

    fn item_of(&mut self, block: B256, list: Call, index: u32) -> Option<Fact> {
        Some(Fact::Item(self.stored(block, list)?.list().ok()?.get(index as usize).cloned()))
    }

    fn code(&mut self, hash: B256) -> Option<Fact> {
        if hash == KECCAK256_EMPTY {
            return Some(Fact::Bytes(Bytes::new()));
        }
        let code = self.facts.get(&Key::Code(hash))?.clone();
        self.note_code(hash);
        Some(code)
    }

    fn note_code(&mut self, hash: B256) {
        self.recent_code.retain(|other| *other != hash);
        self.recent_code.push_front(hash);
        self.recent_code.truncate(MAX_KNOWN_CODE);
    }

    fn put(&mut self, key: Key, fact: Fact) {
        if fact.weight() > self.max_bytes / 4 {
            self.giants.push_front((key, fact));
            while self.giants.iter().map(|(_, fact)| fact.weight()).sum::<usize>() > 2 * self.max_bytes {
                self.giants.pop_back();
            }
            return;
        }
        self.bytes += fact.weight();
        self.bytes -= self.facts.put(key, fact).map_or(0, |old| old.weight());
        while self.bytes > self.max_bytes
            && let Some((_, oldest)) = self.facts.pop_lru()
        {
            self.bytes -= oldest.weight();
        }
    }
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
            (blocks.map(|block| cache.get(block, &Call::Receipts).is_some()), cache.bytes),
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
        assert_eq!((kept, cache.bytes), (vec![0, 97, 98, 99], 4 * ENTRY_BYTES));
    }
}
