//! Runs one simulated block after another.

use alloy_consensus::constants::ETH_TO_WEI;
use alloy_consensus::proofs::{calculate_receipt_root, calculate_withdrawals_root, ordered_trie_root_with_encoder};
use alloy_consensus::{Header, Receipt, ReceiptEnvelope};
use alloy_eips::eip4895::Withdrawals;
use alloy_primitives::{Address, B256, Bytes, Log, U256};
use alloy_rlp::Encodable;
use alloy_rpc_types_eth::simulate::{SimCallResult, SimulateError};
use alloy_rpc_types_eth::state::AccountOverride;
use alloy_rpc_types_eth::{Block, BlockOverrides, BlockTransactions, TransactionRequest};
use parp_core::internals::chain::Fork;
use revm::context::TxEnv;
use revm::context::result::ExecutionResult;
use serde_json::Value;

use super::logs::Observer;
use super::outline::{Options, Outline};
use super::unsigned::Unsigned;
use super::{header, validity};
use crate::environment::{self, MAX_GAS, Scene};
use crate::error::{Stop, Violation};
use crate::gas_pool::GasPool;
use crate::overlay::Overlay;
use crate::revert::revert_message;
use crate::room::Room;
use crate::system::SystemCalls;

/// A block, with what came of each of its calls.
pub type SimulatedBlock = alloy_rpc_types_eth::simulate::SimulatedBlock<Block<Value>>;

pub(super) struct Builder<'s, 'a> {
    state: &'s mut Overlay<'a>,
    chain_id: u64,
    deposit_contract: Address,
    options: Options,
    parent: Header,
    parent_hash: B256,
    /// All blocks share the gas of one call.
    gas_left: u64,
    system: SystemCalls,
    room: Room,
}

/// A call that has run.
struct Included {
    transaction: Unsigned,
    result: ExecutionResult,
    /// With traced transfers, which no receipt has.
    shown_logs: Vec<(u64, Log)>,
    next_log_index: u64,
    error: Option<SimulateError>,
}

impl<'s, 'a> Builder<'s, 'a> {
    pub(super) fn new(
        state: &'s mut Overlay<'a>,
        base: &parp_core::header::Header,
        chain_id: u64,
        deposit_contract: Address,
        options: Options,
    ) -> Self {
        Self {
            state,
            chain_id,
            deposit_contract,
            options,
            parent: (**base).clone(),
            parent_hash: base.hash(),
            gas_left: MAX_GAS,
            system: SystemCalls::default(),
            room: Room::default(),
        }
    }

    pub(super) fn build(&mut self, outline: &Outline) -> Result<SimulatedBlock, Stop> {
        let fork = outline.rules.fork;
        let mut header = header::open(outline, &self.parent, self.parent_hash, self.options.validates)?;
        let blob_fee = BlockOverrides { blob_base_fee: outline.fields.blob_base_fee, ..BlockOverrides::default() };
        let mut scene = Scene::new(self.chain_id, outline.rules, &header, &blob_fee)?;
        if self.options.validates {
            scene.cap_execution();
        }
        self.state.apply(&outline.overrides);
        self.system.open_block(self.state, &scene, &header)?;

        let mut pool = GasPool::new(&scene);
        let mut calls = Vec::<Included>::new();
        for request in &outline.calls {
            let log_index = calls.last().map_or(0, |last| last.next_log_index);
            match self.include(request, &scene, fork, &mut pool, log_index) {
                Ok(call) => calls.push(call),
                // A missing balance looks like none. The next calls still show what else is needed.
                Err(_) if self.state.has_missed() => {}
                Err(stop) => return Err(stop),
            }
            self.room.check()?;
        }

        let withdrawals = (fork >= Fork::Shanghai).then(|| outline.fields.withdrawals.clone().unwrap_or_default());
        for withdrawal in withdrawals.iter().flatten() {
            self.state.credit(withdrawal.address, withdrawal.amount_wei());
        }
        let logs = calls.iter().flat_map(|call| call.result.logs());
        let deposit_logs = logs.filter(|log| log.address == self.deposit_contract);
        header.requests_hash = self.system.close_block(self.state, &scene, deposit_logs)?;
        if !header.difficulty.is_zero() {
            self.state.credit(header.beneficiary, U256::from(mining_reward(fork)));
        }
        header.gas_used = pool.used();
        seal(&mut header, &calls, withdrawals.as_ref());
        self.parent = header.clone();
        self.parent_hash = header.hash_slow();
        Ok(present(header, calls, withdrawals, self.options.gives_full_transactions))
    }

    fn include(
        &mut self,
        request: &TransactionRequest,
        scene: &Scene,
        fork: Fork,
        pool: &mut GasPool,
        log_index: u64,
    ) -> Result<Included, Stop> {
        let available = pool.available();
        let wanted = request.gas.unwrap_or(available);
        if wanted > available {
            let words = format_args!("block gas limit reached: remaining: {available}, required: {wanted}");
            return Err(Violation::BlockGas.because(words).into());
        }
        let mut call = environment::transaction(request.clone(), self.chain_id, fork)?;
        let sender = self.state.account(call.caller).unwrap_or_default();
        call.nonce = request.nonce.unwrap_or(sender.nonce);
        call.gas_limit = wanted.min(self.gas_left);
        let is_capped = call.gas_limit < wanted;

        let mut scene = scene.clone();
        if self.options.validates {
            validity::check_nonce(&call, &sender)?;
        } else {
            scene.waive_unnamed_fees(&call);
        }
        if !scene.config.disable_base_fee {
            validity::check_fees(&call, scene.block.basefee)?;
        }
        validity::check_funds(&call, &sender)?;

        let transaction = Unsigned::new(request, &call, fork >= Fork::London);
        // From Amsterdam on the protocol logs transfers itself.
        let mut observer = Observer::new(self.options.traces_transfers && !scene.is_amsterdam(), log_index);
        let result = self.run(&scene, call, sender.nonce, &mut observer)?;
        pool.charge(result.gas());
        self.gas_left = self.gas_left.saturating_sub(result.tx_gas_used());

        let error = error(&result, observer.failure, is_capped);
        // A revert's reason is in the result twice.
        self.room.take(result.output().map_or(0, |output| output.len()) * if error.is_some() { 2 } else { 1 });
        observer.logs.iter().for_each(|(_, log)| _ = self.room.take_log(log));
        Ok(Included { transaction, result, shown_logs: observer.logs, next_log_index: observer.next_index, error })
    }

    /// Runs with the sender's own nonce, whichever the call names. After the last one comes zero, as the
    /// specification's cases have it, and revm takes no transaction with the last.
    fn run(
        &mut self,
        scene: &Scene,
        call: TxEnv,
        nonce: u64,
        observer: &mut Observer,
    ) -> Result<ExecutionResult, Stop> {
        let caller = call.caller;
        let call = TxEnv { nonce: nonce.min(u64::MAX - 1), ..call };
        let run = self.state.inspect(scene, call, observer).map_err(validity::coded)?;
        self.state.commit(run.state);
        if nonce == u64::MAX {
            self.state.change(caller, &AccountOverride::default().with_nonce(0));
        }
        Ok(run.result)
    }
}

fn mining_reward(fork: Fork) -> u128 {
    let since = [(Fork::Petersburg, 2), (Fork::Byzantium, 3)].into_iter().find(|(since, _)| fork >= *since);
    since.map_or(5, |(_, ether)| ether) * ETH_TO_WEI
}

fn error(result: &ExecutionResult, failure: Option<String>, is_capped: bool) -> Option<SimulateError> {
    match result {
        ExecutionResult::Success { .. } => None,
        ExecutionResult::Revert { output, .. } => Some(SimulateError {
            code: SimulateError::EXECUTION_REVERTED_CODE,
            message: revert_message(output),
            data: Some(output.clone()),
        }),
        ExecutionResult::Halt { .. } => {
            // Under Amsterdam the gas can run out before any frame.
            let mut message = failure.unwrap_or_else(|| "out of gas".into());
            if is_capped {
                message += " (gas limit was capped by the RPC server's global gas cap)";
            }
            Some(SimulateError { code: SimulateError::VM_EXECUTION_ERROR_CODE, message, data: None })
        }
    }
}

/// Sets the fields that follow from the body.
fn seal(header: &mut Header, calls: &[Included], withdrawals: Option<&Withdrawals>) {
    let mut cumulative_gas_used = 0;
    let receipts = Vec::from_iter(calls.iter().map(|Included { transaction, result, .. }| {
        cumulative_gas_used += result.tx_gas_used();
        let receipt = Receipt { status: result.is_success().into(), cumulative_gas_used, logs: result.logs().to_vec() };
        ReceiptEnvelope::from_typed(transaction.kind(), receipt)
    }));
    header.receipts_root = calculate_receipt_root(&receipts);
    receipts.iter().for_each(|receipt| header.logs_bloom.accrue_bloom(receipt.logs_bloom()));
    header.transactions_root = ordered_trie_root_with_encoder(calls, |call, raw| raw.extend(&call.transaction.raw));
    header.withdrawals_root = withdrawals.map(|withdrawals| calculate_withdrawals_root(withdrawals));
    header.blob_gas_used = header.excess_blob_gas.map(|_| calls.iter().map(|call| call.transaction.blob_gas()).sum());
}

fn present(header: Header, calls: Vec<Included>, withdrawals: Option<Withdrawals>, is_full: bool) -> SimulatedBlock {
    let list = |payload_length| alloy_rlp::Header { list: true, payload_length }.length_with_payload();
    let body = list(calls.iter().map(|call| call.transaction.size()).sum()) + list(0);
    let size = list(header.length() + body + withdrawals.as_ref().map_or(0, Encodable::length));
    let header = alloy_rpc_types_eth::Header::new(header).with_size(Some(U256::from(size)));

    let mut transactions = Vec::new();
    let mut results = Vec::new();
    for (index, Included { transaction, result, shown_logs, error, .. }) in calls.into_iter().enumerate() {
        let placed = |(log_index, inner)| alloy_rpc_types_eth::Log {
            inner,
            block_hash: Some(header.hash),
            block_number: Some(header.number),
            block_timestamp: Some(header.timestamp),
            transaction_hash: Some(transaction.hash),
            transaction_index: Some(index as u64),
            log_index: Some(log_index),
            removed: false,
        };
        results.push(SimCallResult {
            logs: shown_logs.into_iter().map(placed).collect(),
            gas_used: result.tx_gas_used(),
            max_used_gas: Some(result.gas().total_gas_spent().max(result.tx_gas_used())),
            status: result.is_success(),
            return_data: if error.is_none() { result.into_output().unwrap_or_default() } else { Bytes::new() },
            error,
        });
        transactions.push(transaction);
    }
    let transactions = if is_full {
        let placed = transactions.into_iter().enumerate().map(|(index, unsigned)| unsigned.into_json(&header, index));
        BlockTransactions::Full(placed.collect())
    } else {
        BlockTransactions::Hashes(transactions.iter().map(|unsigned| unsigned.hash).collect())
    };
    SimulatedBlock { inner: Block { header, uncles: Vec::new(), transactions, withdrawals }, calls: results }
}
