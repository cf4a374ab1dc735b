//! Errors as wallets expect them: the codes and the wording that their libraries match on.

use alloy_primitives::Bytes;

use crate::Error;
use crate::reader::ReadError;

/// Why a method gave no result.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum RpcError {
    /// The client has no such method.
    #[error("the method {0} does not exist/is not available")]
    UnknownMethod(String),
    /// The parameters are malformed, or contradict each other.
    #[error("{0}")]
    InvalidParams(String),
    /// No canonical block has that number or hash.
    #[error("header not found")]
    UnknownBlock,
    /// No peer has served the header that the beacon chain has finalized.
    #[error("finalized block not found: no peer has served its header yet")]
    NoFinalizedBlock,
    /// No filter has that id, or it has expired.
    #[error("filter not found")]
    UnknownFilter,
    /// A filter or subscription can no longer keep its promise to miss and repeat nothing.
    #[error("filter not found: it was dropped after a reorg or a gap that it could not follow")]
    LostTrack,
    /// The call reverted with this data.
    #[error("{}", parp_evm::revert_message(.0))]
    Reverted(Bytes),
    /// The call is no valid transaction, or it halted.
    #[error("{0}")]
    Execution(String),
    /// The blocks of `eth_simulateV1` break a rule.
    #[error("{message}")]
    Simulation {
        /// The specification's code for that rule.
        code: i32,
        /// How it is broken.
        message: String,
    },
    /// No node knows of a block with that transaction.
    #[error("transaction not found")]
    UnknownTransaction,
    /// A backend's own words for why it did not take a transaction.
    #[error("{0}")]
    NotAccepted(String),
    /// A call that has no proof found no node to go to.
    #[error("no node with an open channel could be asked")]
    NobodyToAsk,
    /// The request is beyond one of the client's limits.
    #[error("limit exceeded: at most {max} {what}")]
    Limit {
        /// The limit.
        max: u64,
        /// What it counts.
        what: &'static str,
    },
    /// A search for logs is too wide. Indexers act on this wording.
    #[error("{cause}. Try with this block range [{from:#x}, {to:#x}]")]
    Range {
        /// The limit that it passes.
        cause: String,
        /// The first block of a search that is within that limit.
        from: u64,
        /// Its last block.
        to: u64,
    },
    /// The data could not be had with a proof.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// A fault in the client itself.
    #[error("internal error: {0}")]
    Internal(String),
}

impl RpcError {
    pub(super) fn params(message: impl ToString) -> Self {
        Self::InvalidParams(message.to_string())
    }

    pub(super) fn limit(max: usize, what: &'static str) -> Self {
        Self::Limit { max: max as u64, what }
    }

    pub(super) fn of_call(error: parp_evm::Error) -> Self {
        match error {
            parp_evm::Error::Request(words) => Self::InvalidParams(words),
            parp_evm::Error::Reverted(data) => Self::Reverted(data),
            parp_evm::Error::Unsettled(runs) => Self::limit(runs, "runs to settle an access list"),
            parp_evm::Error::TooLarge(bytes) => Self::limit(bytes, "bytes in a trace or a simulation"),
            parp_evm::Error::Violated(violation, message) => Self::Simulation { code: violation as i32, message },
            parp_evm::Error::Rules(_) | parp_evm::Error::Failed(_) => Self::Execution(error.to_string()),
        }
    }

    /// The JSON-RPC error code.
    pub fn code(&self) -> i32 {
        match self {
            Self::Reverted(_) => 3,
            Self::Simulation { code, .. } => *code,
            Self::UnknownMethod(_) => -32601,
            Self::InvalidParams(_) => -32602,
            Self::Internal(_) => -32603,
            Self::Limit { .. } | Self::Range { .. } => -32005,
            _ => -32000,
        }
    }

    /// The error's `data` member.
    pub fn data(&self) -> Option<&Bytes> {
        if let Self::Reverted(data) = self { Some(data) } else { None }
    }
}

impl From<Error> for RpcError {
    fn from(error: Error) -> Self {
        Self::Read(error.into())
    }
}

/// Runs a long computation without holding up other requests.
pub(super) async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, RpcError> {
    parp_net::runtime::compute(work).await.ok_or_else(|| RpcError::Internal("a computation has panicked".into()))
}

/// Refuses a `count` of `what` beyond `max`.
pub(super) fn at_most(count: usize, max: usize, what: &'static str) -> Result<(), RpcError> {
    if count <= max { Ok(()) } else { Err(RpcError::limit(max, what)) }
}
