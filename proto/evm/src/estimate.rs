//! The search for a gas limit that is enough.

use revm::context::result::{ExecutionResult, HaltReason, InvalidTransaction};
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;
use revm::primitives::hardfork::SpecId;

use crate::environment::MAX_GAS;
use crate::error::{Error, Stop};
use crate::machine::{Machine, TRANSFER_GAS};

/// What a call with value must be able to pass on, and never spends.
const STIPEND: u64 = 2300;
/// The search ends this close to the least limit, as geth's does: the state will have moved on by then anyway.
const TOLERANCE_PER_MILLE: u64 = 15;

pub(crate) fn estimate(machine: &mut Machine) -> Result<u64, Stop> {
    machine.scene.cap_execution();
    let mut enough = ceiling(machine);
    machine.transaction.gas_limit = enough;
    let result = machine.run()?.result;
    if matches!(result, ExecutionResult::Halt { reason: HaltReason::OutOfGas(_), .. }) {
        return Err(Error::Failed(format!("gas required exceeds allowance ({enough})")).into());
    }
    let used = result.tx_gas_used();
    let peak = result.gas().total_gas_spent().max(result.tx_gas_used());
    machine.output(result)?;
    if used <= TRANSFER_GAS && succeeds(machine, used)? {
        return Ok(used);
    }

    // Most calls need what they spent before refunds, and the 64th that each frame keeps back.
    let mut too_little = used.saturating_sub(1);
    let mut guess = (peak + STIPEND) * 64 / 63;
    loop {
        if guess < enough {
            if succeeds(machine, guess)? { enough = guess } else { too_little = guess }
        }
        if (enough - too_little) * 1000 < enough * TOLERANCE_PER_MILLE {
            return Ok(enough);
        }
        // The answer is far more often near the lower end.
        guess = too_little.midpoint(enough).min(too_little * 2);
    }
}

/// The most that a real transaction could have.
fn ceiling(machine: &mut Machine) -> u64 {
    let wanted = machine.stated_gas.filter(|gas| *gas >= TRANSFER_GAS).unwrap_or(machine.scene.block.gas_limit);
    let is_capped = machine.scene.has(SpecId::OSAKA) && !machine.scene.is_amsterdam();
    let cap = if is_capped { TX_GAS_LIMIT_CAP } else { MAX_GAS };
    wanted.min(cap).min(machine.allowance())
}

fn succeeds(machine: &mut Machine, gas: u64) -> Result<bool, Stop> {
    machine.transaction.gas_limit = gas;
    match machine.run() {
        Ok(run) => Ok(run.result.is_success()),
        Err(Stop::Invalid(
            InvalidTransaction::CallGasCostMoreThanGasLimit { .. }
            | InvalidTransaction::GasFloorMoreThanGasLimit { .. },
        )) => Ok(false),
        Err(stop) => Err(stop),
    }
}
