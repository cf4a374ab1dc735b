//! The tree of calls. `revm-inspectors` records it, within a bound, and it gets geth's wording and numbering here.

use alloy_primitives::Log;
use alloy_rpc_types_trace::geth::{CallConfig, CallFrame};
use revm::Inspector;
use revm::context::{ContextTr, JournalTr, TxEnv};
use revm::inspector::JournalExt;
use revm::interpreter::{CallInputs, CallOutcome, CreateInputs, CreateOutcome, Interpreter, InterpreterResult};
use revm_inspectors::tracing::{TracingInspector, TracingInspectorConfig};

use crate::environment::Scene;
use crate::error::{Error, Stop};
use crate::last_step::{LastStep, Transfer};
use crate::overlay::Overlay;
use crate::revert;
use crate::room::Room;

pub(super) fn trace(
    state: &mut Overlay,
    scene: &Scene,
    transaction: TxEnv,
    config: CallConfig,
    earlier_logs: usize,
) -> Result<CallFrame, Stop> {
    let gas_limit = transaction.gas_limit;
    let mut recorder = Recorder::new(config, earlier_logs);
    let result = state.inspect(scene, transaction, &mut recorder)?.result;
    let Recorder { mut inner, room, failures, .. } = recorder;
    room.check()?;
    if failures.is_empty() {
        return Err(Error::Failed("out of gas before the first call".into()).into());
    }
    inner.set_transaction_gas_limit(gas_limit);
    let mut root = inner.geth_builder().geth_call_traces(config, result.tx_gas_used());
    reword(&mut root, failures);
    Ok(root)
}

/// `failures` has an item for each frame, in the order in which they began.
fn reword(root: &mut CallFrame, failures: Vec<Option<String>>) {
    let mut failures = failures.into_iter();
    let mut ahead = vec![root];
    while let Some(frame) = ahead.pop() {
        frame.error = failures.next().flatten().or(frame.error.take());
        if frame.error.is_some() {
            frame.logs.clear();
            let reason = frame.output.as_ref().and_then(|output| revert::reason(output));
            frame.revert_reason = reason.filter(|reason| !reason.is_empty());
        }
        ahead.extend(frame.calls.iter_mut().rev().filter(|call| call.typ != "SELFDESTRUCT"));
    }
}

/// Passes on to the tracer what is wanted and fits.
struct Recorder {
    inner: TracingInspector,
    config: CallConfig,
    earlier_logs: usize,
    room: Room,
    last_step: LastStep,
    /// For each frame that is running, its place among those recorded.
    open: Vec<Option<usize>>,
    failures: Vec<Option<String>>,
}

impl Recorder {
    fn new(config: CallConfig, earlier_logs: usize) -> Self {
        Self {
            inner: TracingInspector::new(TracingInspectorConfig::from_geth_call_config(&config)),
            config,
            earlier_logs,
            room: Room::default(),
            last_step: LastStep::default(),
            open: Vec::new(),
            failures: Vec::new(),
        }
    }

    /// Whether the frame that begins is recorded.
    fn enter(&mut self, input_bytes: usize) -> bool {
        let is_wanted = self.open.is_empty() || self.config.only_top_call != Some(true);
        let is_recorded = is_wanted && self.room.take_item(input_bytes);
        self.open.push(is_recorded.then_some(self.failures.len()));
        self.failures.extend(is_recorded.then_some(None));
        is_recorded
    }

    /// Whether the end of the frame is recorded.
    fn leave<C: ContextTr<Journal: JournalExt>>(&mut self, end: &InterpreterResult) -> bool {
        let Some(Some(place)) = self.open.pop() else { return false };
        self.failures[place] = self.last_step.failure(end.result);
        if let Some(Transfer { from, to, value }) = self.last_step.bequest(end.result) {
            Inspector::<C>::selfdestruct(&mut self.inner, from, to, value);
        }
        self.room.take(end.output.len())
    }
}

impl<C: ContextTr<Journal: JournalExt>> Inspector<C> for Recorder {
    fn step(&mut self, interpreter: &mut Interpreter, context: &mut C) {
        self.last_step.note(interpreter, context);
    }

    fn log(&mut self, context: &mut C, log: Log) {
        let Some(&Some(place)) = self.open.last() else { return };
        if self.config.with_log == Some(true) && self.room.take_log(&log) {
            // The tracer counts reverted logs too, and knows nothing of the block.
            let index = self.earlier_logs + context.journal().logs().len().saturating_sub(1);
            self.inner.log(context, log);
            if let Some(recorded) = self.inner.traces_mut().nodes_mut()[place].logs.last_mut() {
                recorded.index = index as u64;
            }
        }
    }

    fn call(&mut self, context: &mut C, inputs: &mut CallInputs) -> Option<CallOutcome> {
        self.enter(inputs.input.len()).then(|| self.inner.call(context, inputs))?
    }

    fn call_end(&mut self, context: &mut C, inputs: &CallInputs, outcome: &mut CallOutcome) {
        if self.leave::<C>(&outcome.result) {
            self.inner.call_end(context, inputs, outcome);
        }
    }

    fn create(&mut self, context: &mut C, inputs: &mut CreateInputs) -> Option<CreateOutcome> {
        self.enter(inputs.init_code().len()).then(|| self.inner.create(context, inputs))?
    }

    fn create_end(&mut self, context: &mut C, inputs: &CreateInputs, outcome: &mut CreateOutcome) {
        if self.leave::<C>(&outcome.result) {
            self.inner.create_end(context, inputs, outcome);
        }
    }
}
