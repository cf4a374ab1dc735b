//! Whether a simulated call is a valid transaction, checked in geth's order and with its codes.

use alloy_primitives::U256;
use revm::context::result::InvalidTransaction;
use revm::context::{Transaction as _, TxEnv};
use revm::state::AccountInfo;

use crate::error::{Error, Stop, Violation};

pub(super) fn check_nonce(call: &TxEnv, sender: &AccountInfo) -> Result<(), Error> {
    let TxEnv { caller, nonce, .. } = call;
    let state = sender.nonce;
    let (violation, words) = match nonce.cmp(&state) {
        std::cmp::Ordering::Less => (Violation::NonceTooLow, "nonce too low"),
        std::cmp::Ordering::Greater => (Violation::NonceTooHigh, "nonce too high"),
        std::cmp::Ordering::Equal if state == u64::MAX => (Violation::Other, "nonce has max value"),
        std::cmp::Ordering::Equal => return Ok(()),
    };
    Err(violation.because(format_args!("{words}: address {caller}, tx: {nonce} state: {state}")))
}

pub(super) fn check_fees(call: &TxEnv, base_fee: u64) -> Result<(), Error> {
    let TxEnv { caller, gas_price: cap, .. } = *call;
    if let Some(tip) = call.gas_priority_fee.filter(|tip| *tip > cap) {
        return Err(Error::request(format_args!(
            "max priority fee per gas higher than max fee per gas: address {caller}, maxPriorityFeePerGas: {tip}, \
             maxFeePerGas: {cap}"
        )));
    }
    if cap < base_fee.into() {
        return Err(Violation::BaseFee.because(format_args!(
            "max fee per gas less than block base fee: address {caller}, maxFeePerGas: {cap}, baseFee: {base_fee}"
        )));
    }
    Ok(())
}

pub(super) fn check_funds(call: &TxEnv, sender: &AccountInfo) -> Result<(), Error> {
    let fees = U256::from(call.gas_limit) * U256::from(call.gas_price)
        + U256::from(call.total_blob_gas()) * U256::from(call.max_fee_per_blob_gas);
    let want = fees.saturating_add(call.value);
    if sender.balance < want {
        return Err(Violation::Funds.because(format_args!(
            "insufficient funds for gas * price + value: address {} have {} want {want}",
            call.caller, sender.balance
        )));
    }
    Ok(())
}

/// Gives what revm has found its code.
pub(super) fn coded(stop: Stop) -> Stop {
    use InvalidTransaction::*;
    let Stop::Invalid(invalid) = stop else { return stop };
    let violation = match invalid {
        CallGasCostMoreThanGasLimit { .. } => Violation::IntrinsicGas,
        CreateInitCodeSizeLimit => Violation::InitCodeSize,
        _ => Violation::Other,
    };
    violation.because(Error::invalid(invalid)).into()
}
