//! The state that revm reads: changes over what is known, and zeros in place of what is not.

use std::collections::{BTreeMap, HashSet};
use std::convert::Infallible;

use alloy_primitives::map::{AddressMap, B256Map};
use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256, keccak256};
use alloy_rpc_types_eth::state::AccountOverride;
use revm::bytecode::Bytecode;
use revm::context::result::{EVMError, ResultAndState};
use revm::context::{BlockEnv, CfgEnv, Evm, TxEnv};
use revm::handler::instructions::EthInstructions;
use revm::handler::{EthFrame, MainnetContext};
use revm::interpreter::interpreter::EthInterpreter;
use revm::primitives::BLOCK_HASH_HISTORY;
use revm::state::{AccountInfo, EvmState};
use revm::{Context, Database, ExecuteEvm, InspectEvm, Inspector, MainBuilder, MainContext, SystemCallEvm};

use crate::changes::Change;
use crate::environment::Scene;
use crate::error::{Error, Stop};
use crate::overrides::Overrides;
use crate::precompiles::{Moves, Precompiles};
use crate::state::{Missing, Need, State};

type RunContext<'run, 'a> = MainnetContext<&'run mut Overlay<'a>>;
type Engine<C> = Evm<C, (), EthInstructions<EthInterpreter, C>, Precompiles, EthFrame>;

/// No run changes it, until its state is committed.
pub(crate) struct Overlay<'a> {
    known: &'a mut dyn State,
    /// The number of the block whose state is known.
    head: u64,
    changes: AddressMap<Change>,
    block_hashes: BTreeMap<u64, B256>,
    moves: Moves,
    /// revm asks for code by hash, and a proof needs an account that has it.
    owners: B256Map<Address>,
    code: B256Map<Bytecode>,
    asked: HashSet<Need>,
    /// Different accounts, codes and slots.
    pub(crate) reads: usize,
    pub(crate) missing: Option<Missing>,
    /// Of all runs so far.
    pub(crate) gas_spent: u64,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(known: &'a mut dyn State, head: u64) -> Self {
        Self {
            known,
            head,
            changes: AddressMap::default(),
            block_hashes: BTreeMap::new(),
            moves: Moves::default(),
            owners: B256Map::default(),
            code: B256Map::from_iter([(KECCAK256_EMPTY, Bytecode::default())]),
            asked: HashSet::new(),
            reads: 0,
            missing: None,
            gas_spent: 0,
        }
    }

    pub(crate) fn transact(&mut self, scene: &Scene, transaction: TxEnv) -> Result<ResultAndState, Stop> {
        let outcome = self.engine(scene).transact(transaction);
        self.count(outcome)
    }

    pub(crate) fn inspect<'run>(
        &'run mut self,
        scene: &Scene,
        transaction: TxEnv,
        inspector: impl Inspector<RunContext<'run, 'a>>,
    ) -> Result<ResultAndState, Stop> {
        let mut engine = self.engine(scene).with_inspector(inspector);
        let outcome = engine.inspect_tx(transaction);
        engine.ctx.journaled_state.database.count(outcome)
    }

    pub(crate) fn system_call(&mut self, scene: &Scene, to: Address, input: Bytes) -> Result<ResultAndState, Stop> {
        let outcome = self.engine(scene).system_call(to, input);
        self.count(outcome)
    }

    /// The one place that builds revm, since each database type compiles its whole interpreter again.
    fn engine(&mut self, Scene { config, block }: &Scene) -> Engine<RunContext<'_, 'a>> {
        let precompiles = Precompiles::new(config.spec, self.moves.clone());
        let context: Context<BlockEnv, TxEnv, CfgEnv, _> = Context::mainnet().with_db(self);
        context.with_cfg(config.clone()).with_block(block.clone()).build_mainnet().with_precompiles(precompiles)
    }

    fn count(&mut self, outcome: Result<ResultAndState, EVMError<Infallible>>) -> Result<ResultAndState, Stop> {
        let run = outcome.map_err(|error| match error {
            EVMError::Transaction(invalid) => Stop::Invalid(invalid),
            other => Error::Failed(other.to_string()).into(),
        })?;
        self.gas_spent += run.result.gas().total_gas_spent();
        Ok(run)
    }

    /// Precompiles go back to their places first, and all else adds to earlier changes.
    pub(crate) fn apply(&mut self, overrides: &Overrides) {
        overrides.accounts.iter().for_each(|(address, wanted)| self.change(*address, wanted));
        self.block_hashes.extend(&overrides.block_hashes);
        self.moves = overrides.moves.clone();
    }

    pub(crate) fn change(&mut self, address: Address, wanted: &AccountOverride) {
        self.changes.entry(address).or_default().apply(wanted);
        self.code.extend(wanted.code.clone().map(|code| (keccak256(&code), bytecode(code))));
    }

    pub(crate) fn credit(&mut self, address: Address, wei: U256) {
        if !wei.is_zero() {
            let balance = self.account(address).unwrap_or_default().balance.saturating_add(wei);
            self.change(address, &AccountOverride::default().with_balance(balance));
        }
    }

    pub(crate) fn commit(&mut self, state: EvmState) {
        for (address, account) in state.into_iter().filter(|(_, account)| account.is_touched()) {
            self.changes.entry(address).or_default().commit(&account);
            if let Some(code) = account.info.code {
                self.code.entry(account.info.code_hash).or_insert(code);
            }
        }
    }

    /// An override of the same hash wins.
    pub(crate) fn note_block_hash(&mut self, number: u64, hash: B256) {
        self.block_hashes.entry(number).or_insert(hash);
    }

    pub(crate) fn has_missed(&self) -> bool {
        self.missing.is_some()
    }

    /// An account without its code, or its absence.
    pub(crate) fn account(&mut self, address: Address) -> Option<AccountInfo> {
        let is_replaced = self.changes.get(&address).is_some_and(Change::is_whole);
        let on_chain =
            if is_replaced { None } else { self.read(Need::Account(address), |known| known.account(address)) };
        self.owners.extend(on_chain.map(|account| (account.code_hash, address)));
        match self.changes.get(&address) {
            Some(change) => change.account(on_chain.unwrap_or_default()),
            None => Change::default().account(on_chain?),
        }
    }

    /// `hash` is that of an account which was read.
    pub(crate) fn code(&mut self, hash: B256) -> Bytecode {
        if let Some(code) = self.code.get(&hash) {
            return code.clone();
        }
        let owner = *self.owners.get(&hash).expect("code that no change has brought is that of a known account");
        let code = bytecode(self.read(Need::Code(owner), |known| known.code(owner)));
        self.code.insert(hash, code.clone());
        code
    }

    fn read<T: Default>(&mut self, need: Need, ask: impl FnOnce(&mut dyn State) -> Option<T>) -> T {
        let is_new = self.asked.insert(need);
        self.reads += usize::from(is_new && !matches!(need, Need::BlockHash(_)));
        let value = ask(self.known);
        // A value that was there before may be gone, so a first miss always counts.
        if value.is_none() && (is_new || !self.has_missed()) {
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
        Ok(self.code(hash))
    }

    fn storage(&mut self, address: Address, index: U256) -> Result<U256, Infallible> {
        let key = B256::from(index);
        let changed = self.changes.get(&address).and_then(|change| change.slot(key));
        Ok(changed.unwrap_or_else(|| self.read(Need::Slot(address, key), |known| known.slot(address, key))))
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, Infallible> {
        Ok(match self.block_hashes.get(&number) {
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
