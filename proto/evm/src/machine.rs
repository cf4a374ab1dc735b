//! One call over one state, ready to be run any number of times.

use alloy_primitives::{Bytes, U256};
use revm::context::TxEnv;
use revm::context::result::{ExecutionResult, HaltReason, InvalidTransaction, ResultAndState};
use revm::primitives::eip2780;

use crate::environment::{Environment, MAX_GAS, Scene};
use crate::error::{Error, Stop};
use crate::overlay::Overlay;
use crate::trace::{Trace, Tracer};

pub(crate) const TRANSFER_GAS: u64 = 21_000;

pub(crate) struct Machine<'s, 'a> {
    pub(crate) state: &'s mut Overlay<'a>,
    pub(crate) scene: Scene,
    pub(crate) transaction: TxEnv,
    pub(crate) stated_gas: Option<u64>,
}

impl<'s, 'a> Machine<'s, 'a> {
    pub(crate) fn new(state: &'s mut Overlay<'a>, environment: Environment) -> Self {
        let Environment { scene, mut transaction, stated_gas } = environment;
        // Whether a deployment pays for a new account depends on the address that this nonce gives.
        if transaction.kind.is_create() {
            transaction.nonce = state.account(transaction.caller).unwrap_or_default().nonce;
        }
        Self { state, scene, transaction, stated_gas }
    }

    /// The output of the call.
    pub(crate) fn call(&mut self) -> Result<Bytes, Stop> {
        self.afford(self.transaction.gas_limit);
        let result = self.run()?.result;
        Ok(self.output(result)?)
    }

    /// Sets the gas limit to `gas`. If the request named none, it is at most what the sender can pay for.
    pub(crate) fn afford(&mut self, gas: u64) {
        self.transaction.gas_limit = if self.stated_gas.is_some() { gas } else { gas.min(self.allowance()) };
    }

    /// The gas that the sender can pay for. It is unlimited for a sender who can pay for no transaction at all,
    /// so that the run fails for want of funds and not of gas.
    pub(crate) fn allowance(&mut self) -> u64 {
        let TxEnv { caller, value, gas_price, max_fee_per_blob_gas, ref blob_hashes, .. } = self.transaction;
        if gas_price == 0 {
            return u64::MAX;
        }
        let blob_gas = blob_hashes.len() as u64 * alloy_eips::eip4844::DATA_GAS_PER_BLOB;
        let balance = self.state.account(caller).unwrap_or_default().balance;
        let left =
            balance.saturating_sub(value).saturating_sub(U256::from(max_fee_per_blob_gas) * U256::from(blob_gas));
        let gas = (left / U256::from(gas_price)).saturating_to();
        let cheapest = if self.scene.is_amsterdam() { eip2780::TX_BASE_COST } else { TRANSFER_GAS };
        if gas < cheapest { u64::MAX } else { gas }
    }

    /// Runs the transaction, and changes no state.
    pub(crate) fn run(&mut self) -> Result<ResultAndState, Stop> {
        let outcome = self.state.transact(&self.scene, self.transaction.clone());
        if self.state.has_missed() { Err(Stop::Missing) } else { outcome }
    }

    pub(crate) fn trace(&mut self, tracer: Tracer) -> Result<Trace, Stop> {
        self.afford(self.transaction.gas_limit);
        let TxEnv { caller, value, .. } = self.transaction;
        let trace = tracer.trace(self.state, &self.scene, self.transaction.clone(), 0)?;
        // Where fees are waived, revm would show this as a call that failed. It is no transaction at all.
        let balance = self.state.account(caller).unwrap_or_default().balance;
        if balance < value {
            return Err(Stop::Invalid(InvalidTransaction::LackOfFundForMaxFee {
                fee: value.into(),
                balance: balance.into(),
            }));
        }
        Ok(trace)
    }

    /// The output of a run that succeeded, and the error of one that did not.
    pub(crate) fn output(&self, result: ExecutionResult) -> Result<Bytes, Error> {
        let words = match result {
            ExecutionResult::Success { output, .. } => return Ok(output.into_data()),
            ExecutionResult::Revert { output, .. } => return Err(Error::Reverted(output)),
            ExecutionResult::Halt { reason, .. } => match reason {
                HaltReason::OutOfGas(_) if self.transaction.gas_limit == MAX_GAS => {
                    format!("out of gas: a call may use at most {MAX_GAS} gas")
                }
                HaltReason::OutOfGas(_) => "out of gas".into(),
                HaltReason::OutOfFunds => "insufficient funds for transfer".into(),
                HaltReason::OpcodeNotFound | HaltReason::InvalidFEOpcode | HaltReason::NotActivated => {
                    "invalid opcode".into()
                }
                reason => reason.to_string(),
            },
        };
        Err(Error::Failed(words))
    }
}
