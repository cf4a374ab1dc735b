//! The proven state that one call has: what is in the cache, and what was fetched for it.

use std::collections::HashMap;
use std::sync::Arc;

use alloy_primitives::{Address, B256, Bytes, U256};
use parp_core::header::Header;
use parp_core::internals::call::{Call, Execution};
use parp_core::internals::lookup::Account;
use parp_evm::{Need, State};

use super::budget::{Purchase, Usage};
use crate::reader::{Fact, ReadError, Reader};

pub(super) struct KnownState {
    reader: Arc<Reader>,
    header: Header,
    /// The cache may drop these between two runs.
    fetched: HashMap<Call, Fetched>,
    block_hashes: HashMap<u64, B256>,
}

struct Fetched {
    fact: Fact,
    /// Since the last fetch.
    was_read: bool,
}

impl KnownState {
    pub(super) fn new(reader: Arc<Reader>, header: Header) -> Self {
        Self { reader, header, fetched: HashMap::new(), block_hashes: HashMap::new() }
    }

    pub(super) fn usage(&self) -> Usage {
        let unread = self.fetched.values().filter(|fetched| !fetched.was_read).count();
        Usage { read: self.fetched.len() - unread + self.block_hashes.len(), unread }
    }

    pub(super) async fn fetch(&mut self, Purchase { hints, needs }: Purchase) -> Result<(), ReadError> {
        let hints = hints.into_iter().map(|hint| Execution { known_code: self.reader.known_code(), ..hint });
        let mut calls = Vec::from_iter(hints.map(|hint| Call::Touched(hint.encode())));
        let hints = calls.len();
        for need in needs {
            match need {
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
        self.fetched.values_mut().for_each(|fetched| fetched.was_read = false);
        let new = calls.into_iter().zip(facts).skip(hints);
        self.fetched.extend(new.map(|(call, fact)| (call, Fetched { fact, was_read: false })));
        Ok(())
    }

    fn fact(&mut self, call: Call) -> Option<Fact> {
        let Some(fetched) = self.fetched.get_mut(&call) else { return self.reader.known(&self.header, &call) };
        fetched.was_read = true;
        Some(fetched.fact.clone())
    }
}

impl State for KnownState {
    fn account(&mut self, address: Address) -> Option<Option<Account>> {
        self.fact(Call::Account(address))?.account().ok()
    }

    fn code(&mut self, address: Address) -> Option<Bytes> {
        self.fact(Call::Code(address))?.bytes().ok().map(Bytes)
    }

    fn slot(&mut self, address: Address, key: B256) -> Option<U256> {
        self.fact(Call::Storage(address, key))?.slot().ok()
    }

    fn block_hash(&mut self, number: u64) -> Option<B256> {
        self.block_hashes.get(&number).copied()
    }
}
