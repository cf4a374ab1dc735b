//! The gas that a block has left. From Amsterdam on, execution and new state each have the whole limit.

use revm::context::result::ResultGas;
use revm::primitives::eip7825::TX_GAS_LIMIT_CAP;

use crate::environment::Scene;

pub(crate) struct GasPool {
    limit: u64,
    is_amsterdam: bool,
    /// Whether a transaction can spend only EIP-7825's cap on execution.
    is_capped: bool,
    execution: u64,
    state: u64,
}

impl GasPool {
    pub(crate) fn new(scene: &Scene) -> Self {
        let is_amsterdam = scene.is_amsterdam();
        let is_capped = is_amsterdam && scene.config.tx_gas_limit_cap == Some(TX_GAS_LIMIT_CAP);
        Self { limit: scene.block.gas_limit, is_amsterdam, is_capped, execution: 0, state: 0 }
    }

    /// The highest gas limit that the next transaction may have.
    pub(crate) fn available(&self) -> u64 {
        let execution = self.limit.saturating_sub(self.execution);
        let state = self.limit.saturating_sub(self.state);
        if self.is_capped && execution >= TX_GAS_LIMIT_CAP { state } else { execution.min(state) }
    }

    pub(crate) fn charge(&mut self, gas: &ResultGas) {
        if self.is_amsterdam {
            self.execution += gas.block_regular_gas_used();
            self.state += gas.block_state_gas_used();
        } else {
            self.execution += gas.tx_gas_used();
        }
    }

    /// The header's figure.
    pub(crate) fn used(&self) -> u64 {
        self.execution.max(self.state)
    }
}
