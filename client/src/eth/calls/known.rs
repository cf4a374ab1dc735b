//! The proven state that one call has: what is in the cache, and what was fetched for it.

use std::collections::HashMap;
use std::sync::Arc;

use alloy_primitives::map::B256Map;
use alloy_primitives::{Address, B256, Bytes, U256};
use parp_core::header::Header;
use parp_core::internals::call::{Call, Execution};
use parp_core::internals::lookup::Account;
use parp_evm::{Need, State};

use super::budget::{MAX_CODE_BYTES, Purchase, Usage};
use super::footprints::Visit;
use crate::reader::{Fact, ReadError, Reader};

/// About what an account or a slot takes, here and in a run.
pub(super) const ENTRY_BYTES: usize = 512;

/// It keeps all that a run has read. The cache may drop that before the next run, and a hint is not bought twice.
pub(super) struct KnownState {
    reader: Arc<Reader>,
    header: Header,
    accounts: HashMap<Address, Option<Account>>,
    slots: HashMap<(Address, B256), U256>,
    code: B256Map<Bytes>,
    code_bytes: usize,
    block_hashes: HashMap<u64, B256>,
    /// What was bought beyond hints, and whether it was read since the last purchase.
    fetched: HashMap<Need, bool>,
}

impl KnownState {
    pub(super) fn new(reader: Arc<Reader>, header: Header) -> Self {
        Self {
            reader,
            header,
            accounts: HashMap::new(),
            slots: HashMap::new(),
            code: B256Map::default(),
            code_bytes: 0,
            block_hashes: HashMap::new(),
            fetched: HashMap::new(),
        }
    }

    pub(super) fn usage(&self) -> Usage {
        let read = self.fetched.values().filter(|was_read| **was_read).count();
        Usage { read, unread: self.fetched.len() - read, code_bytes: self.code_bytes }
    }

    /// About the memory that the call takes.
    pub(super) fn bytes(&self) -> usize {
        (self.accounts.len() + self.slots.len()) * ENTRY_BYTES + self.code_bytes
    }

    /// The accounts that it holds, with their slots.
    pub(super) fn visits(&self) -> Vec<Visit> {
        let mut slots = HashMap::<Address, Vec<B256>>::new();
        self.slots.keys().for_each(|(account, key)| slots.entry(*account).or_default().push(*key));
        let visit = |(account, fields): (&Address, &Option<Account>)| Visit {
            account: *account,
            storage_root: fields.unwrap_or_default().storage_root,
            slots: slots.remove(account).unwrap_or_default(),
        };
        self.accounts.iter().map(visit).collect()
    }

    pub(super) async fn fetch(&mut self, Purchase { hints, needs }: Purchase) -> Result<(), ReadError> {
        let hints = hints.into_iter().map(|hint| Execution { known_code: self.reader.known_code(), ..hint });
        let mut calls = Vec::from_iter(hints.map(|hint| Call::Touched(hint.encode())));
        let hints = calls.len();
        for need in &needs {
            match *need {
                Need::Account(address) => calls.push(Call::Account(address)),
                Need::Code(address) => calls.push(Call::Code(address)),
                Need::Slot(address, key) => calls.push(Call::Storage(address, key)),
                Need::BlockHash(number) => {
                    let header = self.reader.ancestor(&self.header, number).await?;
                    self.block_hashes.insert(number, header.map(|header| header.hash()).unwrap_or_default());
                }
            }
        }
        let facts = self.reader.facts(&self.header, &calls).await?;
        calls.iter().zip(facts).skip(hints).for_each(|(call, fact)| self.keep(call, fact));
        self.fetched.values_mut().for_each(|was_read| *was_read = false);
        self.fetched.extend(needs.into_iter().map(|need| (need, false)));
        Ok(())
    }

    fn keep(&mut self, call: &Call, fact: Fact) {
        match (call, fact) {
            (Call::Account(address), Fact::Account(account)) => _ = self.accounts.insert(*address, account),
            (Call::Storage(address, key), Fact::Slot(value)) => _ = self.slots.insert((*address, *key), value),
            (Call::Code(address), Fact::Bytes(code)) => {
                let Some(hash) = self.code_hash(*address).filter(|hash| !self.code.contains_key(hash)) else { return };
                self.code_bytes += code.len();
                // Code beyond the limit stays missing, and the budget then ends the call.
                if self.code_bytes <= MAX_CODE_BYTES {
                    self.code.insert(hash, code.into());
                }
            }
            _ => {}
        }
    }

    fn code_hash(&self, address: Address) -> Option<B256> {
        Some(self.accounts.get(&address)?.as_ref()?.code_hash)
    }

    fn read<T>(&mut self, need: Need, call: Call, kept: impl Fn(&Self) -> Option<T>) -> Option<T> {
        self.note_read(need);
        kept(self).or_else(|| {
            self.keep(&call, self.reader.known(&self.header, &call)?);
            kept(self)
        })
    }

    fn note_read(&mut self, need: Need) {
        self.fetched.entry(need).and_modify(|was_read| *was_read = true);
    }
}

impl State for KnownState {
    fn account(&mut self, address: Address) -> Option<Option<Account>> {
        self.read(Need::Account(address), Call::Account(address), |known| known.accounts.get(&address).copied())
    }

    fn code(&mut self, address: Address) -> Option<Bytes> {
        self.read(Need::Code(address), Call::Code(address), |known| known.code.get(&known.code_hash(address)?).cloned())
    }

    fn slot(&mut self, address: Address, key: B256) -> Option<U256> {
        self.read(Need::Slot(address, key), Call::Storage(address, key), |known| {
            known.slots.get(&(address, key)).copied()
        })
    }

    fn block_hash(&mut self, number: u64) -> Option<B256> {
        self.note_read(Need::BlockHash(number));
        self.block_hashes.get(&number).copied()
    }
}
