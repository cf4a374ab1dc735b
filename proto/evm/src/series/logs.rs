//! The logs that a simulated call shows, which may include its transfers of ether, and why it has failed.

use alloy_primitives::{Address, Log, address};
use alloy_sol_types::SolEvent;
use revm::Inspector;
use revm::context::{ContextTr, JournalTr};
use revm::inspector::JournalExt;
use revm::interpreter::{
    CallInputs, CallOutcome, CallScheme, CreateInputs, CreateOutcome, InstructionResult, Interpreter,
};

use crate::last_step::{LastStep, Transfer};

/// Ether as a token, by ERC-7528.
const ETHER: Address = address!("EeeeeEeeeEeEeeEeEeEeeEEEeeeeEeeeeeeeEEeE");

mod erc20 {
    alloy_sol_types::sol! {
        event Transfer(address indexed from, address indexed to, uint256 value);
    }
}

#[derive(Default)]
pub(super) struct Observer {
    traces_transfers: bool,
    last_step: LastStep,
    /// For each frame that is running, how many logs came before it.
    open: Vec<usize>,
    /// Each with its number in the block.
    pub(super) logs: Vec<(u64, Log)>,
    /// A log that is reverted has used up its number, as the specification's cases have it.
    pub(super) next_index: u64,
    /// Of the outermost frame.
    pub(super) failure: Option<String>,
}

impl Observer {
    pub(super) fn new(traces_transfers: bool, next_index: u64) -> Self {
        Self { traces_transfers, next_index, ..Self::default() }
    }

    fn keep(&mut self, log: Log) {
        self.logs.push((self.next_index, log));
        self.next_index += 1;
    }

    fn transfer(&mut self, Transfer { from, to, value }: Transfer) {
        if self.traces_transfers && !value.is_zero() {
            self.keep(Log { address: ETHER, data: erc20::Transfer { from, to, value }.encode_log_data() });
        }
    }

    fn leave(&mut self, end: InstructionResult) {
        if let Some(bequest) = self.last_step.bequest(end) {
            self.transfer(bequest);
        }
        if let Some(before) = self.open.pop().filter(|_| !end.is_ok()) {
            self.logs.truncate(before);
        }
        if self.open.is_empty() {
            self.failure = self.last_step.failure(end);
        }
    }
}

impl<C: ContextTr<Journal: JournalExt>> Inspector<C> for Observer {
    fn step(&mut self, interpreter: &mut Interpreter, context: &mut C) {
        self.last_step.note(interpreter, context);
    }

    fn log(&mut self, _: &mut C, log: Log) {
        self.keep(log);
    }

    fn call(&mut self, _: &mut C, inputs: &mut CallInputs) -> Option<CallOutcome> {
        self.open.push(self.logs.len());
        if inputs.scheme == CallScheme::Call {
            self.transfer(Transfer { from: inputs.caller, to: inputs.target_address, value: inputs.call_value() });
        }
        None
    }

    fn call_end(&mut self, _: &mut C, _: &CallInputs, outcome: &mut CallOutcome) {
        self.leave(outcome.result.result);
    }

    fn create(&mut self, context: &mut C, inputs: &mut CreateInputs) -> Option<CreateOutcome> {
        self.open.push(self.logs.len());
        let from = inputs.caller();
        let nonce = context.journal().evm_state().get(&from)?.info.nonce;
        self.transfer(Transfer { from, to: inputs.created_address(nonce), value: inputs.value() });
        None
    }

    fn create_end(&mut self, _: &mut C, _: &CreateInputs, outcome: &mut CreateOutcome) {
        self.leave(outcome.result.result);
    }
}
