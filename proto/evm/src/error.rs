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
    /// Its trace or its simulated blocks take more than this many bytes.
    #[error("the result takes more than {0} bytes")]
    TooLarge(usize),
    /// A series of blocks breaks a rule that has an error code of its own.
    #[error("{1}")]
    Violated(Violation, String),
}

/// The errors of `eth_simulateV1`. Each one's number is its code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Violation {
    NonceTooLow = -38010,
    NonceTooHigh = -38011,
    BaseFee = -38012,
    IntrinsicGas = -38013,
    Funds = -38014,
    BlockGas = -38015,
    BlockNumber = -38020,
    BlockTimestamp = -38021,
    InitCodeSize = -38025,
    Limit = -38026,
    /// A transaction is invalid in a way that the specification has no code for.
    Other = -32603,
}

impl Violation {
    pub(crate) fn because(self, words: impl ToString) -> Error {
        Error::Violated(self, words.to_string())
    }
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
            InvalidTransaction::CreateInitCodeSizeLimit => "max initcode size exceeded".into(),
            other => other.to_string(),
        })
    }
}

/// What ends the work on a call early.
#[derive(Debug)]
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
