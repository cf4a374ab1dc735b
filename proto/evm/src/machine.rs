//! One call over one state, ready to be run any number of times.

use alloy_primitives::{Bytes, U256};
use revm::context::result::{EVMError, ExecutionResult, HaltReason, ResultAndState};
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::primitives::eip2780;
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;

use crate::environment::{Environment, MAX_GAS};
use crate::error::{Error, Stop};
use crate::overlay::Overlay;

pub(crate) const TRANSFER_GAS: u64 = 21_000;

pub(crate) struct Machine<'a> {
    pub(crate) state: Overlay<'a>,
    pub(crate) config: CfgEnv,
    pub(crate) block: BlockEnv,
    pub(crate) transaction: TxEnv,
    pub(crate) stated_gas: Option<u64>,
    /// Of all runs so far.
    pub(crate) gas_spent: u64,
}

impl<'a> Machine<'a> {
    pub(crate) fn new(mut state: Overlay<'a>, environment: Environment) -> Self {
        let Environment { config, block, mut transaction, stated_gas } = environment;
        // Whether a deployment pays for a new account depends on the address that this nonce gives.
        if transaction.kind.is_create() {
            transaction.nonce = state.account(transaction.caller).unwrap_or_default().nonce;
        }
        Self { state, config, block, transaction, stated_gas, gas_spent: 0 }
    }

    /// From Amsterdam on, a transaction's limit may pass EIP-7825's cap, and what is above it pays for new state only.
    /// A call is free of that, and what stands for a real transaction is not.
    pub(crate) fn cap_execution(&mut self) {
        if self.is_amsterdam() {
            self.config.tx_gas_limit_cap = Some(TX_GAS_LIMIT_CAP);
        }
    }

    pub(crate) fn is_amsterdam(&self) -> bool {
        self.config.spec.is_enabled_in(SpecId::AMSTERDAM)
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
        let cheapest = if self.is_amsterdam() { eip2780::TX_BASE_COST } else { TRANSFER_GAS };
        if gas < cheapest { u64::MAX } else { gas }
    }

    /// Runs the transaction, and changes no state.
    pub(crate) fn run(&mut self) -> Result<ResultAndState, Stop> {
        let outcome = self.state.transact(self.config.clone(), self.block.clone(), self.transaction.clone());
        self.gas_spent += outcome.as_ref().map_or(0, |run| run.result.gas().total_gas_spent());
        match outcome {
            _ if self.state.has_missed() => Err(Stop::Missing),
            Ok(run) => Ok(run),
            Err(EVMError::Transaction(invalid)) => Err(Stop::Invalid(invalid)),
            Err(other) => Err(Error::Failed(other.to_string()).into()),
        }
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
