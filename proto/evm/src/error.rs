//! Why a call has no result, in geth's words.

use alloy_primitives::Bytes;
use parp_core::internals::chain::UnknownRules;
use revm::context::result::InvalidTransaction;

/// Why a call has no result, though no state is missing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request contradicts itself or the chain.
    #[error("{0}")]
    Request(String),
    /// The block is of a fork that this release does not know.
    #[error(transparent)]
    Rules(#[from] UnknownRules),
    /// It reverted with this data.
    #[error("execution reverted")]
    Reverted(Bytes),
    /// It is no valid transaction, or it halted.
    #[error("{0}")]
    Failed(String),
    /// Its access list still changed after this many runs.
    #[error("the access list has not settled in {0} runs")]
    Unsettled(usize),
}

impl Error {
    pub(crate) fn request(words: impl ToString) -> Self {
        Self::Request(words.to_string())
    }

    pub(crate) fn invalid(invalid: InvalidTransaction) -> Self {
        Self::Failed(match invalid {
            InvalidTransaction::LackOfFundForMaxFee { fee, balance } => {
                format!("insufficient funds for gas * price + value: have {balance} want {fee}")
            }
            InvalidTransaction::CallGasCostMoreThanGasLimit { initial_gas: want, gas_limit }
            | InvalidTransaction::GasFloorMoreThanGasLimit { gas_floor: want, gas_limit } => {
                format!("intrinsic gas too low: have {gas_limit}, want {want}")
            }
            InvalidTransaction::GasPriceLessThanBasefee => "max fee per gas less than block base fee".into(),
            InvalidTransaction::PriorityFeeGreaterThanMaxFee => {
                "max priority fee per gas higher than max fee per gas".into()
            }
            other => other.to_string(),
        })
    }
}

/// What ends the work on a call early.
pub(crate) enum Stop {
    /// A run has missed state, so nothing follows from it.
    Missing,
    Invalid(InvalidTransaction),
    Error(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}
