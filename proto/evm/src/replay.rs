//! A block's transactions up to one of them, run again over the state of its parent.

use alloy_consensus::transaction::Recovered;
use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::{Decodable2718, Encodable2718};
use alloy_primitives::Address;
use alloy_rpc_types_eth::BlockOverrides;
use parp_core::header::Header;
use parp_core::internals::call::Execution;
use parp_core::internals::chain::Chain;
use revm::context::TxEnv;
use revm::context_interface::either::Either;

use crate::attempt::Attempt;
use crate::environment::Scene;
use crate::error::{Error, Stop};
use crate::gas_pool::GasPool;
use crate::overlay::Overlay;
use crate::plan::{BlockPlan, Plan, Sent};
use crate::state::State;
use crate::system::SystemCalls;
use crate::trace::{Trace, Tracer};

/// The way to one transaction of a block.
#[derive(Debug)]
pub struct Replay {
    header: Header,
    scene: Scene,
    earlier: Vec<Recovered<TxEnvelope>>,
    last: Recovered<TxEnvelope>,
}

impl Replay {
    /// `transactions` are the block's own, from the first to the one in question.
    pub fn new(chain: &Chain, header: Header, mut transactions: Vec<Recovered<TxEnvelope>>) -> Result<Self, Error> {
        let last = transactions.pop().ok_or_else(|| Error::request("there is no transaction to replay"))?;
        let rules = chain.rules_on(&header, header.number, header.timestamp)?;
        let mut scene = Scene::new(chain.id, rules, &header, &BlockOverrides::default())?;
        scene.cap_execution();
        Ok(Self { header, scene, earlier: transactions, last })
    }

    pub(crate) fn of_plan(chain: &Chain, parent: &Header, plan: BlockPlan) -> Result<Self, Error> {
        let header = Header::decode(&plan.header).map_err(Error::request)?;
        // The block's gas limit is all that bounds the work, so it must be one that the chain could have.
        if !header.follows(parent) || header.gas_limit.saturating_sub(parent.gas_limit) > parent.gas_limit / 1024 {
            return Err(Error::request("the plan's block cannot follow the one whose state is read"));
        }
        let read = |sent: &Sent| {
            TxEnvelope::decode_2718_exact(&sent.raw).map(|raw| Recovered::new_unchecked(raw, sent.sender))
        };
        let transactions: Result<_, _> = plan.transactions.iter().map(read).collect();
        Self::new(chain, header, transactions.map_err(Error::request)?)
    }

    /// The replay as a node is told of it, for hints at the parent block.
    pub fn execution(&self) -> Option<Execution> {
        let sent = |signed: &Recovered<TxEnvelope>| Sent { sender: signed.signer(), raw: signed.encoded_2718().into() };
        let newest_first = self.earlier.iter().chain([&self.last]).rev().map(sent);
        Plan::Replay(BlockPlan::fitting(self.header.raw().clone(), newest_first)).execution()
    }

    /// As `debug_traceTransaction`.
    pub fn trace(&self, known: &mut dyn State, tracer: Tracer) -> Attempt<Trace> {
        self.attempt(known, |state, last, earlier_logs| tracer.trace(state, &self.scene, last, earlier_logs))
    }

    pub(crate) fn run(&self, known: &mut dyn State) -> Attempt<()> {
        self.attempt(known, |state, last, _| state.transact(&self.scene, last).map(drop))
    }

    /// Hands `finish` the state before the last transaction, that transaction, and the number of logs before it.
    fn attempt<T>(
        &self,
        known: &mut dyn State,
        finish: impl FnOnce(&mut Overlay, TxEnv, usize) -> Result<T, Stop>,
    ) -> Attempt<T> {
        Attempt::of(known, self.header.number.saturating_sub(1), |state| {
            SystemCalls::default().open_block(state, &self.scene, &self.header)?;
            let mut pool = GasPool::new(&self.scene);
            let mut logs = 0;
            for transaction in &self.earlier {
                match admit(transaction, &pool).and_then(|transaction| state.transact(&self.scene, transaction)) {
                    Ok(run) => {
                        pool.charge(run.result.gas());
                        logs += run.result.logs().len();
                        state.commit(run.state);
                    }
                    // A missing balance looks like none. The next transactions still show what else is needed.
                    Err(_) if state.has_missed() => {}
                    Err(stop) => return Err(stop),
                }
            }
            finish(state, admit(&self.last, &pool)?, logs)
        })
    }
}

fn admit(transaction: &Recovered<TxEnvelope>, pool: &GasPool) -> Result<TxEnv, Stop> {
    if transaction.gas_limit() > pool.available() {
        return Err(Error::Failed("the transactions do not fit the block's gas limit".into()).into());
    }
    Ok(transaction_env(transaction, transaction.signer()))
}

/// A signed transaction as the EVM takes it.
pub fn transaction_env(transaction: &TxEnvelope, caller: Address) -> TxEnv {
    let authorizations = transaction.authorization_list().unwrap_or_default();
    TxEnv {
        tx_type: transaction.tx_type().into(),
        caller,
        gas_limit: transaction.gas_limit(),
        gas_price: transaction.max_fee_per_gas(),
        gas_priority_fee: transaction.max_priority_fee_per_gas(),
        kind: transaction.kind(),
        value: transaction.value(),
        data: transaction.input().clone(),
        nonce: transaction.nonce(),
        chain_id: transaction.chain_id(),
        access_list: transaction.access_list().cloned().unwrap_or_default(),
        blob_hashes: transaction.blob_versioned_hashes().unwrap_or_default().to_vec(),
        max_fee_per_blob_gas: transaction.max_fee_per_blob_gas().unwrap_or_default(),
        authorization_list: authorizations.iter().cloned().map(Either::Left).collect(),
    }
}
