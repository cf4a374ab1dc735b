//! The state that revm reads: the caller's overrides, over proven state that is fetched when it is missed.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_rpc_types_eth::state::StateOverride;
use parp_core::call::{Call, Execution};
use parp_core::chain::Chain;
use parp_core::header::Header;
use revm::Database;
use revm::bytecode::Bytecode;
use revm::database_interface::DBErrorMarker;
use revm::state::AccountInfo;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::eth::RpcError;
use crate::eth::error::at_most;
use crate::reader::{Fact, ReadError, Reader};

/// Round trips of one request, which bound what a contract can make its caller pay.
const MAX_FETCHES: usize = 1024;
/// Calldata that is sent for a hint. More than a mempool takes in a transaction is rarely worth the upload.
const MAX_HINT_INPUT: usize = 128 << 10;

#[doc(hidden)]
impl DBErrorMarker for RpcError {}

/// Reads one block's state from a blocking thread.
pub(super) struct Fetcher {
    reader: Arc<Reader>,
    header: Header,
    runtime: Handle,
    abandoned: oneshot::Receiver<()>,
    /// The call to ask a hint for, until it has been asked for.
    hint: Option<Execution>,
    fetches: usize,
    /// Facts that were read, whether fetched or known.
    pub(super) reads: usize,
    /// How many the whole call is likely to read.
    pub(super) usual_reads: Option<usize>,
}

impl Fetcher {
    pub(super) fn new(reader: Arc<Reader>, header: Header, abandoned: oneshot::Receiver<()>) -> Self {
        Self {
            reader,
            header,
            runtime: Handle::current(),
            abandoned,
            hint: None,
            fetches: 0,
            reads: 0,
            usual_reads: None,
        }
    }

    pub(super) fn header(&self) -> &Header {
        &self.header
    }

    pub(super) fn chain(&self) -> &Chain {
        self.reader.chain()
    }

    /// Has the first miss also ask for all that `execution` touches.
    pub(super) fn expect(&mut self, execution: Execution) {
        self.hint = (execution.input.len() <= MAX_HINT_INPUT).then_some(execution);
    }

    fn fact(&mut self, call: Call) -> Result<Fact, RpcError> {
        self.reads += 1;
        if let Some(fact) = self.reader.known(&self.header, &call) {
            return Ok(fact);
        }
        self.fetches += 1;
        at_most(self.fetches, MAX_FETCHES, "fetches of state in a call")?;
        // A hint costs ten reads, and adds nothing to a call's last one, such as the slot of a token balance.
        let is_last = self.usual_reads == Some(self.reads);
        let hint =
            self.hint.take_if(|_| !is_last).map(|hint| Execution { known_code: self.reader.known_code(), ..hint });
        let calls = Vec::from_iter(hint.map(|hint| Call::Touched(hint.encode())).into_iter().chain([call]));
        let mut facts = wait(&self.runtime, &mut self.abandoned, self.reader.facts(&self.header, &calls))?;
        Ok(facts.pop().ok_or(ReadError::Mismatch)?)
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, RpcError> {
        let header = wait(&self.runtime, &mut self.abandoned, self.reader.ancestor(&self.header, number))?;
        Ok(header.map(|header| header.hash()).unwrap_or_default())
    }
}

fn wait<T>(
    runtime: &Handle,
    abandoned: &mut oneshot::Receiver<()>,
    read: impl Future<Output = Result<T, ReadError>>,
) -> Result<T, RpcError> {
    let gone = || RpcError::Internal("the call was abandoned".into());
    if abandoned.is_terminated() {
        return Err(gone());
    }
    runtime.block_on(async {
        tokio::select! {
            biased;
            _ = abandoned => Err(gone()),
            result = read => Ok(result?),
        }
    })
}

/// The state before the call. Every run of a search starts from it.
pub(super) struct State {
    pub(super) fetcher: Fetcher,
    overrides: StateOverride,
    block_hashes: BTreeMap<u64, B256>,
    /// revm asks for code by hash, and a proof needs an account that has it.
    owners: HashMap<B256, Address>,
    code: HashMap<B256, Bytecode>,
}

impl State {
    pub(super) fn new(
        fetcher: Fetcher,
        overrides: StateOverride,
        block_hashes: BTreeMap<u64, B256>,
    ) -> Result<Self, RpcError> {
        for (address, account) in &overrides {
            if account.state.is_some() && account.state_diff.is_some() {
                return Err(RpcError::params(format_args!("account {address} has both 'state' and 'stateDiff'")));
            }
            if account.move_precompile_to.is_some() {
                return Err(RpcError::params("movePrecompileToAddress is not supported"));
            }
        }
        Ok(Self { fetcher, overrides, block_hashes, owners: HashMap::new(), code: HashMap::new() })
    }
}

impl Database for State {
    type Error = RpcError;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, RpcError> {
        let account = self.fetcher.fact(Call::Account(address))?.account()?;
        let changes = self.overrides.get(&address);
        if account.is_none() && changes.is_none() {
            return Ok(None);
        }
        let account = account.unwrap_or_default();
        self.owners.insert(account.code_hash, address);
        let code = changes.and_then(|changes| changes.code.as_ref());
        Ok(Some(AccountInfo {
            balance: changes.and_then(|changes| changes.balance).unwrap_or(account.balance),
            nonce: changes.and_then(|changes| changes.nonce).unwrap_or(account.nonce),
            code_hash: code.map_or(account.code_hash, keccak256),
            code: code.cloned().map(bytecode),
            ..AccountInfo::default()
        }))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, RpcError> {
        if let Some(code) = self.code.get(&hash) {
            return Ok(code.clone());
        }
        let owner = *self.owners.get(&hash).ok_or(ReadError::Mismatch)?;
        let code = bytecode(self.fetcher.fact(Call::Code(owner))?.bytes()?.into());
        self.code.insert(hash, code.clone());
        Ok(code)
    }

    fn storage(&mut self, address: Address, index: U256) -> Result<U256, RpcError> {
        let key = B256::from(index);
        if let Some(changes) = self.overrides.get(&address) {
            if let Some(whole) = &changes.state {
                return Ok(whole.get(&key).copied().unwrap_or_default().into());
            }
            if let Some(value) = changes.state_diff.as_ref().and_then(|slots| slots.get(&key)) {
                return Ok((*value).into());
            }
        }
        Ok(self.fetcher.fact(Call::Storage(address, key))?.slot()?)
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, RpcError> {
        if let Some(hash) = self.block_hashes.get(&number) {
            return Ok(*hash);
        }
        // With an overridden block number a contract could otherwise reach, and pay for, the whole history.
        if self.fetcher.header.number.saturating_sub(number) > revm::primitives::BLOCK_HASH_HISTORY {
            return Ok(B256::ZERO);
        }
        let hash = self.fetcher.block_hash(number)?;
        self.block_hashes.insert(number, hash);
        Ok(hash)
    }
}

/// Code that only begins like a delegation is ordinary code, which fails at its first byte.
fn bytecode(code: Bytes) -> Bytecode {
    Bytecode::new_raw_checked(code.clone()).unwrap_or_else(|_| Bytecode::new_legacy(code))
}
