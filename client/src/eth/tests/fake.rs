//! A chain in memory, served as honest nodes would serve it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use alloy_consensus::{Receipt, ReceiptEnvelope, TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Bloom, Log, U256, keccak256};
use alloy_trie::proof::ProofRetainer;
use alloy_trie::{HashBuilder, Nibbles};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Execution, Target};
use parp_core::internals::chain::{Chain, Fork};
use parp_core::internals::key::seeded_key;
use parp_core::internals::lookup::{Account, StateReader, lookup};
use parp_core::internals::response::Claim;
use parp_core::internals::trie::{self, Node, Pool};
use parp_core::internals::verdict::{self, Verified};
use parp_core::key::Key;
use serde_json::Value;
use tokio::sync::watch;

use crate::Error;
use crate::eth::{Eth, RpcError};
use crate::heads::Settled;
use crate::reader::{Opinion, Source};

pub(crate) const CHAIN_ID: u64 = 7;
pub(crate) const BASE_FEE: u64 = 1000;

/// What nodes hold of a block beside its header.
#[derive(Clone, Default)]
pub(crate) struct Contents {
    pub(crate) transactions: Vec<Bytes>,
    pub(crate) receipts: Vec<Bytes>,
    pub(crate) withdrawals: Vec<Bytes>,
    pub(crate) ommers: Bytes,
    pub(crate) state: Arc<Pool>,
    pub(crate) code: Vec<Bytes>,
}

/// An account to put in the state.
#[derive(Clone, Default)]
pub(crate) struct Holder {
    pub(crate) nonce: u64,
    pub(crate) balance: u64,
    pub(crate) code: Bytes,
    pub(crate) slots: Vec<(u64, U256)>,
}

#[derive(Default)]
pub(crate) struct Fake {
    headers: Mutex<HashMap<B256, Header>>,
    contents: Mutex<HashMap<B256, Contents>>,
    head: watch::Sender<Option<Header>>,
    state: Mutex<(B256, Contents)>,
    /// Every paid read so far.
    reads: Mutex<Vec<Vec<Call>>>,
    pub(crate) header_requests: Mutex<usize>,
    /// What nodes say that any call touches.
    pub(crate) hint: Mutex<Vec<Target>>,
    /// What the next nodes say to unproven calls. After the last there is nobody to ask.
    pub(crate) opinions: Mutex<VecDeque<Result<Bytes, Error>>>,
    /// What the next nodes say is pending, each a next nonce and signed transactions.
    pub(crate) pools: Mutex<VecDeque<(u64, Vec<Bytes>)>>,
    /// How many nodes are asked before the next opinion, and are too slow to give theirs.
    pub(crate) overtaken: Mutex<usize>,
}

/// A client and the chain behind it.
pub(crate) struct World {
    pub(crate) fake: Arc<Fake>,
    pub(crate) eth: Eth,
}

impl std::ops::Deref for World {
    type Target = Fake;

    fn deref(&self) -> &Fake {
        &self.fake
    }
}

impl World {
    /// A chain with no block yet.
    pub(crate) fn of(chain: Chain) -> Self {
        let fake = Arc::new(Fake::default());
        Self { eth: Eth::new(fake.clone(), chain), fake }
    }

    /// A chain whose first block has these accounts.
    pub(crate) fn new(accounts: &[(Address, Holder)]) -> Self {
        let world = Self::of(Chain::always(CHAIN_ID, Fork::Osaka));
        world.set_state(accounts);
        world.mine(&[]);
        world
    }

    pub(crate) async fn ask(&self, method: &str, params: Value) -> Result<Value, RpcError> {
        let result = self.eth.call(method, Some(&serde_json::value::to_raw_value(&params).unwrap())).await?;
        Ok(serde_json::from_str(result.get()).unwrap())
    }

    pub(crate) async fn get(&self, method: &str, params: Value) -> Value {
        self.ask(method, params).await.unwrap_or_else(|error| panic!("{method}: {error}"))
    }

    /// Asserts that a request fails with this code, and with these words in its message.
    pub(crate) async fn refuses(&self, method: &str, params: Value, code: i32, words: &str) {
        let error = self.ask(method, params).await.unwrap_err();
        assert!(error.code() == code && error.to_string().contains(words), "{method}: {} {error}", error.code());
    }
}

impl Fake {
    pub(crate) fn head(&self) -> Header {
        self.head.borrow().clone().unwrap()
    }

    pub(crate) fn set_head(&self, header: &Header) {
        self.head.send_replace(Some(header.clone()));
    }

    /// Adds a block as the head.
    pub(crate) fn add(&self, header: &Header, contents: Contents) {
        self.headers.lock().insert(header.hash(), header.clone());
        self.contents.lock().insert(header.hash(), contents);
        self.set_head(header);
    }

    /// Gives the head's contents another header.
    pub(crate) fn replace_head(&self, header: &Header) {
        let contents = self.contents.lock()[&self.head().hash()].clone();
        self.add(header, contents);
    }

    /// Leaves only a block's header.
    pub(crate) fn prune(&self, header: &Header) {
        self.contents.lock().remove(&header.hash());
    }

    /// The paid reads since the last look.
    pub(crate) fn take_reads(&self) -> Vec<Vec<Call>> {
        std::mem::take(&mut self.reads.lock())
    }

    /// Sets the state of the blocks that are mined from now on.
    pub(crate) fn set_state(&self, accounts: &[(Address, Holder)]) {
        let mut pool = Pool::default();
        let mut leaves = BTreeMap::new();
        for (address, holder) in accounts {
            let slots = holder.slots.iter().map(|(key, value)| (keccak256(word(*key)), alloy_rlp::encode(value)));
            let account = Account {
                nonce: holder.nonce,
                balance: U256::from(holder.balance),
                storage_root: build_trie(slots.collect(), &mut pool),
                code_hash: keccak256(&holder.code),
            };
            leaves.insert(keccak256(address), alloy_rlp::encode(account));
        }
        let root = build_trie(leaves, &mut pool);
        let code = accounts.iter().map(|(_, holder)| holder.code.clone()).collect();
        *self.state.lock() = (root, Contents { state: pool.into(), code, ..Contents::default() });
    }

    /// Mines a block on the head. Each transaction uses 30,000 gas and emits the logs beside it.
    pub(crate) fn mine(&self, included: &[(Bytes, Vec<Log>)]) -> Header {
        let parent = self.head.borrow().clone();
        let (state_root, mut contents) = self.state.lock().clone();
        let mut logs_bloom = Bloom::ZERO;
        let mut gas_used = 0;
        for (transaction, logs) in included {
            gas_used += 30_000;
            let receipt = Receipt { status: true.into(), cumulative_gas_used: gas_used, logs: logs.clone() };
            let receipt = receipt.with_bloom();
            logs_bloom |= receipt.logs_bloom;
            contents.transactions.push(transaction.clone());
            contents.receipts.push(ReceiptEnvelope::Eip1559(receipt).encoded_2718().into());
        }
        let fields = alloy_consensus::Header {
            parent_hash: parent.as_ref().map(Header::hash).unwrap_or_default(),
            number: parent.map_or(0, |parent| parent.number + 1),
            // No two blocks are the same, also on different branches.
            timestamp: self.headers.lock().len() as u64,
            state_root,
            transactions_root: trie::list_root(&contents.transactions),
            receipts_root: trie::list_root(&contents.receipts),
            logs_bloom,
            gas_used,
            gas_limit: 30_000_000,
            base_fee_per_gas: Some(BASE_FEE),
            withdrawals_root: Some(trie::list_root(&[])),
            blob_gas_used: Some(0),
            excess_blob_gas: Some(0),
            ..Default::default()
        };
        let header = Header::from_fields(&fields).unwrap();
        self.add(&header, contents);
        header
    }

    pub(crate) fn mine_empty(&self, count: usize) -> Vec<Header> {
        (0..count).map(|_| self.mine(&[])).collect()
    }

    fn claim(&self, header: &Header, block: &Contents, call: &Call) -> Claim {
        let proven = |call: &Call, pool: &Pool| {
            let shown = lookup(header, call, &mut &*pool).unwrap().unwrap_or_else(|_| panic!("no proof of {call:?}"));
            let code = block.code.iter().find(|code| keccak256(code) == shown.value_hash);
            Claim { value: code.cloned().unwrap_or(shown.value), proof: shown.proof, ..Claim::default() }
        };
        match call {
            Call::Transaction(index) => proven(call, &trie::list_nodes(&block.transactions, [*index])),
            Call::Receipt(index) => proven(call, &trie::list_nodes(&block.receipts, [*index])),
            Call::Transactions => Claim::of_list(block.transactions.clone()),
            Call::Receipts => Claim::of_list(block.receipts.clone()),
            Call::Withdrawals => Claim::of_list(block.withdrawals.clone()),
            Call::Ommers => Claim::of_value(block.ommers.clone()),
            Call::Touched(execution) => {
                let targets = self.hint.lock();
                let known = Execution::decode(execution.clone()).unwrap().known_code;
                let mut state = StateReader::new(header, &*block.state);
                state.cover(&targets).unwrap();
                let code = targets.iter().map(|target| proven(&Call::Code(target.account), &block.state).value);
                Claim {
                    value: Target::encode_list(&targets),
                    proof: state.into_used().nodes().cloned().collect(),
                    items: code.filter(|code| !known.contains(&keccak256(code))).collect(),
                    ..Claim::default()
                }
            }
            _ => proven(call, &block.state),
        }
    }
}

impl Source for Fake {
    fn latest(&self) -> BoxFuture<'_, Result<Header, Error>> {
        ready(self.head.borrow().clone().ok_or(Error::NoHead)).boxed()
    }

    fn heads(&self) -> watch::Receiver<Option<Header>> {
        self.head.subscribe()
    }

    fn settled(&self, latest: &Header, tag: Settled) -> Option<u64> {
        Some(latest.number.saturating_sub(if tag == Settled::Safe { 2 } else { 4 }))
    }

    /// Gives fewer than a full page, as a peer may.
    fn headers(&self, hash: B256, count: u32) -> BoxFuture<'_, Result<Vec<Header>, Error>> {
        *self.header_requests.lock() += 1;
        let headers = self.headers.lock();
        let line = std::iter::successors(headers.get(&hash), |child| headers.get(&child.parent_hash));
        ready(Ok(line.take(count.min(100) as usize).cloned().collect())).boxed()
    }

    fn read<'a>(&'a self, header: &'a Header, calls: Vec<Call>) -> BoxFuture<'a, Result<Vec<Verified>, Error>> {
        let block = self.contents.lock().get(&header.hash()).cloned().ok_or(Error::Pruned { number: header.number });
        let answer = |block: &Contents, call| verdict::check(header, call, &self.claim(header, block, call)).unwrap();
        let answers = block.map(|block| calls.iter().map(|call| answer(&block, call)).collect());
        self.reads.lock().push(calls);
        ready(answers).boxed()
    }

    fn consult<'a>(
        &'a self,
        header: &'a Header,
        call: Call,
        asked: &'a mut Vec<Address>,
    ) -> BoxFuture<'a, Result<Option<Opinion>, Error>> {
        let pool = |(next, sent): (u64, _)| Claim { value: next.to_be_bytes().to_vec().into(), ..Claim::of_list(sent) };
        let opinion = match call {
            Call::Ancestor { .. } | Call::Historic { .. } => Ok(None),
            Call::Pending(_) => Ok(self.pools.lock().pop_front().map(pool)),
            _ => self.opinions.lock().pop_front().transpose().map(|value| value.map(Claim::of_value)),
        };
        let nodes = usize::from(!matches!(opinion, Ok(None))) + std::mem::take(&mut *self.overtaken.lock());
        asked.extend(vec![Address::ZERO; nodes]);
        let verify = |claim| Opinion { node: Address::ZERO, reply: verdict::check(header, &call, &claim).unwrap() };
        ready(opinion.map(|value| value.map(verify))).boxed()
    }

    fn status(&self) -> Value {
        Value::Null
    }
}

fn build_trie(leaves: BTreeMap<B256, Vec<u8>>, pool: &mut Pool) -> B256 {
    let keys = leaves.keys().map(Nibbles::unpack).collect();
    let mut builder = HashBuilder::default().with_proof_retainer(ProofRetainer::new(keys));
    leaves.iter().for_each(|(key, value)| builder.add_leaf(Nibbles::unpack(key), value));
    let root = builder.root();
    pool.extend(builder.take_proof_nodes().values().map(|node| Node::new(node.clone())));
    root
}

pub(crate) fn word(number: u64) -> B256 {
    U256::from(number).into()
}

pub(crate) fn hex(number: u64) -> String {
    format!("{number:#x}")
}

pub(crate) fn sender() -> Key {
    seeded_key(b"sender")
}

/// A signed deployment by [`sender`].
pub(crate) fn transaction(nonce: u64, tip: u128) -> Bytes {
    let fields = TxEip1559 {
        chain_id: CHAIN_ID,
        nonce,
        gas_limit: 100_000,
        max_fee_per_gas: 1_000_000,
        max_priority_fee_per_gas: tip,
        ..Default::default()
    };
    TxEnvelope::from(sender().sign_transaction(fields)).encoded_2718().into()
}

/// A log of the account whose address ends in `emitter`.
pub(crate) fn log(emitter: u8, topic: u64) -> Log {
    Log::new_unchecked(Address::with_last_byte(emitter), vec![word(topic)], Default::default())
}
