//! The state that revm reads: the caller's overrides over what is known, and zeros in place of what is not.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_rpc_types_eth::state::StateOverride;
use revm::bytecode::Bytecode;
use revm::context::result::{EVMError, ResultAndState};
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::primitives::BLOCK_HASH_HISTORY;
use revm::state::AccountInfo;
use revm::{Context, Database, ExecuteEvm, MainBuilder, MainContext};

use crate::error::Error;
use crate::state::{Missing, Need, State};

/// What the caller wants to be other than on the chain.
#[derive(Debug, Default)]
pub(crate) struct Overrides {
    accounts: StateOverride,
    block_hashes: BTreeMap<u64, B256>,
}

impl Overrides {
    pub(crate) fn new(accounts: StateOverride, block_hashes: BTreeMap<u64, B256>) -> Result<Self, Error> {
        for (address, account) in &accounts {
            if account.state.is_some() && account.state_diff.is_some() {
                return Err(Error::request(format_args!("account {address} has both 'state' and 'stateDiff'")));
            }
            if account.move_precompile_to.is_some() {
                return Err(Error::request("movePrecompileToAddress is not supported"));
            }
        }
        Ok(Self { accounts, block_hashes })
    }

    /// Those of accounts. Empty if there are none.
    pub(crate) fn to_json(&self) -> bytes::Bytes {
        let json = (!self.accounts.is_empty()).then(|| serde_json::to_vec(&self.accounts).ok());
        json.flatten().unwrap_or_default().into()
    }
}

/// The state before the call. Every run of a search starts from it.
pub(crate) struct Overlay<'a> {
    known: &'a mut dyn State,
    overrides: &'a Overrides,
    /// The number of the block whose state is known.
    head: u64,
    /// revm asks for code by hash, and a proof needs an account that has it.
    owners: HashMap<B256, Address>,
    code: HashMap<B256, Bytecode>,
    /// Accounts, codes and slots.
    pub(crate) reads: usize,
    pub(crate) missing: Option<Missing>,
    missed: HashSet<Need>,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(known: &'a mut dyn State, overrides: &'a Overrides, head: u64) -> Self {
        Self {
            known,
            overrides,
            head,
            owners: HashMap::new(),
            code: HashMap::new(),
            reads: 0,
            missing: None,
            missed: HashSet::new(),
        }
    }

    /// The one place that builds revm, since each database type compiles its whole interpreter again.
    pub(crate) fn transact(
        &mut self,
        config: CfgEnv,
        block: BlockEnv,
        transaction: TxEnv,
    ) -> Result<ResultAndState, EVMError<Infallible>> {
        Context::mainnet().with_db(self).with_cfg(config).with_block(block).build_mainnet().transact(transaction)
    }

    pub(crate) fn has_missed(&self) -> bool {
        self.missing.is_some()
    }

    pub(crate) fn account(&mut self, address: Address) -> Option<AccountInfo> {
        let account = self.read(Need::Account(address), |known| known.account(address));
        let changes = self.overrides.accounts.get(&address);
        if account.is_none() && changes.is_none() {
            return None;
        }
        let account = account.unwrap_or_default();
        self.owners.insert(account.code_hash, address);
        let code = changes.and_then(|changes| changes.code.as_ref());
        Some(AccountInfo {
            balance: changes.and_then(|changes| changes.balance).unwrap_or(account.balance),
            nonce: changes.and_then(|changes| changes.nonce).unwrap_or(account.nonce),
            code_hash: code.map_or(account.code_hash, keccak256),
            code: code.cloned().map(bytecode),
            ..AccountInfo::default()
        })
    }

    fn read<T: Default>(&mut self, need: Need, ask: impl FnOnce(&mut dyn State) -> Option<T>) -> T {
        self.reads += usize::from(!matches!(need, Need::BlockHash(_)));
        let value = ask(self.known);
        if value.is_none() && self.missed.insert(need) {
            self.missing.get_or_insert(Missing { needs: Vec::new(), reads_until_first: self.reads }).needs.push(need);
        }
        value.unwrap_or_default()
    }
}

impl Database for Overlay<'_> {
    type Error = Infallible;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Infallible> {
        Ok(self.account(address))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, Infallible> {
        if let Some(code) = self.code.get(&hash) {
            return Ok(code.clone());
        }
        let owner = *self.owners.get(&hash).expect("revm has the hash from an account that it has read");
        let code = bytecode(self.read(Need::Code(owner), |known| known.code(owner)));
        self.code.insert(hash, code.clone());
        Ok(code)
    }

    fn storage(&mut self, address: Address, index: U256) -> Result<U256, Infallible> {
        let key = B256::from(index);
        if let Some(changes) = self.overrides.accounts.get(&address) {
            if let Some(whole) = &changes.state {
                return Ok(whole.get(&key).copied().unwrap_or_default().into());
            }
            if let Some(value) = changes.state_diff.as_ref().and_then(|slots| slots.get(&key)) {
                return Ok((*value).into());
            }
        }
        Ok(self.read(Need::Slot(address, key), |known| known.slot(address, key)))
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, Infallible> {
        Ok(match self.overrides.block_hashes.get(&number) {
            Some(hash) => *hash,
            // With an overridden block number a contract could otherwise reach, and pay for, the whole history.
            None if self.head.checked_sub(number).is_none_or(|age| age > BLOCK_HASH_HISTORY) => B256::ZERO,
            None => self.read(Need::BlockHash(number), |known| known.block_hash(number)),
        })
    }
}

/// Code that only begins like a delegation is ordinary code, which fails at its first byte.
fn bytecode(code: Bytes) -> Bytecode {
    Bytecode::new_raw_checked(code.clone()).unwrap_or_else(|_| Bytecode::new_legacy(code))
}
