//! Why a node does not start or cannot go on.

use alloy_primitives::Address;
use parp_net::StartError;
use parp_net::host::{Exit, StoreError};

use crate::{BackendError, BeaconError, SendError};

/// Why a node, or a step of its operator, has failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The backend failed.
    #[error(
        "the backend at {origin} {cause}. Check that the execution client runs and serves eth_* over HTTP at the URL in --backend"
    )]
    Backend {
        /// Its scheme, host and port.
        origin: String,
        /// What it did.
        cause: BackendError,
    },
    /// The beacon node failed.
    #[error(transparent)]
    Beacon(#[from] BeaconError),
    /// A beacon node was given, and the network has no use for one.
    #[error("this network's heads come from a stake quorum, and not from a beacon chain. Leave out --beacon-url")]
    NeedlessBeacon,
    /// The backend follows another chain than the network's.
    #[error(
        "the backend is on chain {found}, and the network is on chain {expected}. Give another --backend or --network"
    )]
    WrongChain {
        /// The backend's chain id.
        found: u64,
        /// The network file's.
        expected: u64,
    },
    /// The backend shows no code, or other code, where a contract should be.
    #[error(
        "the backend has no PARP contract of this release at {0}. Let it finish syncing, or give another --network"
    )]
    NoContract(Address),
    /// A checkpoint needs a committee.
    #[error("no node is staked. Stake one before writing the network file")]
    NoStakers,
    /// A transaction failed.
    #[error(transparent)]
    Send(#[from] SendError),
    /// The store cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The swarm did not start.
    #[error(transparent)]
    Swarm(#[from] StartError),
    /// A task of the node has panicked.
    #[error("an internal task failed, which is a bug: {0}")]
    Task(#[from] tokio::task::JoinError),
}

impl Error {
    pub(crate) fn exit(&self) -> Exit {
        match self {
            Self::Backend { cause: BackendError::Url, .. } | Self::WrongChain { .. } => Exit::Input,
            Self::Backend { .. } | Self::NoContract(_) | Self::Send(SendError::Backend(_)) => Exit::Unavailable,
            Self::Beacon(BeaconError::Failed { cause: BackendError::Url, .. } | BeaconError::WrongChain(_))
            | Self::NeedlessBeacon => Exit::Input,
            Self::Beacon(BeaconError::Failed { .. }) => Exit::Unavailable,
            Self::Send(SendError::Unfunded(_)) => Exit::Unfunded,
            Self::Store(error) => error.into(),
            Self::Swarm(error) => error.into(),
            Self::Beacon(BeaconError::UnknownFork) | Self::NoStakers | Self::Send(_) | Self::Task(_) => Exit::Failed,
        }
    }
}
