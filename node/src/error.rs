//! Why a node does not start or cannot go on.

use std::fmt;

use alloy_primitives::{Address, B256, Bytes};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::text::printable;
use parp_core::units::format_wei;
use parp_host::{Exit, StoreError};
use parp_net::StartError;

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
    /// The TLS certificate is missing, needless or unusable. The text says why.
    #[error("cannot serve a TLS certificate: {0}. Check --tls-cert and --tls-key")]
    Certificate(String),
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
            Self::Certificate(_) => Exit::Input,
            Self::Store(error) => error.into(),
            Self::Swarm(error) => error.into(),
            Self::Beacon(BeaconError::UnknownFork) | Self::NoStakers | Self::Send(_) | Self::Task(_) => Exit::Failed,
        }
    }
}

/// Why the backend gave no answer. No variant holds its URL, which may have a password or an API key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BackendError {
    /// The URL is not one of HTTP.
    #[error("is not an http:// or https:// URL")]
    Url,
    /// There was no reply.
    #[error("is unreachable: {0}")]
    Unreachable(String),
    /// It replied with an error.
    #[error("refused: {message}")]
    Refused {
        /// Its own words.
        message: String,
        /// What a contract reverted with.
        data: Option<Bytes>,
    },
    /// It replied with null.
    #[error("does not have what was asked for")]
    Missing,
    /// Its reply is unreadable, or fails a check.
    #[error("gave a bad answer: {0}")]
    Malformed(String),
}

impl BackendError {
    pub(crate) fn malformed(cause: impl fmt::Display) -> Self {
        Self::Malformed(printable(&cause.to_string()))
    }

    /// For a refusal: the name of a PARP contract's error, or else the backend's own words.
    pub(crate) fn rejection(&self) -> Option<&str> {
        let Self::Refused { message, data } = self else { return None };
        Some(data.as_ref().and_then(|data| parp_contracts::explain_revert(data)).unwrap_or(message))
    }

    /// Whether it is a refusal with one of these phrases. Execution clients share no error codes.
    pub(crate) fn says(&self, phrases: &[&str]) -> bool {
        matches!(self, Self::Refused { message, .. } if phrases.iter().any(|phrase| message.to_lowercase().contains(phrase)))
    }
}

impl From<BackendError> for Refusal {
    fn from(error: BackendError) -> Self {
        Reason::Unavailable.because(format_args!("the backend {error}"))
    }
}

/// Why a beacon node is of no use. No variant holds its URL, which may have a password or an API key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BeaconError {
    /// It failed.
    #[error(
        "the beacon node at {origin} {cause}. Check that it is synced, and serves the light client API at the URL in --beacon-url"
    )]
    Failed {
        /// Its scheme, host and port.
        origin: String,
        /// What it did, and on which route.
        cause: BackendError,
    },
    /// It follows another chain than the network's.
    #[error("the beacon node at {0} is on another chain than the network. Give another --beacon-url")]
    WrongChain(String),
    /// Its chain has gone on to a fork that this release does not know.
    #[error("the beacon chain is in a fork that this release cannot follow. Upgrade PARP")]
    UnknownFork,
}

/// Why a transaction had no effect.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The simulation reverted or the backend refused, so no gas was spent.
    #[error("a transaction from {from} was rejected: {cause}")]
    Rejected {
        /// The sender.
        from: Address,
        /// The contract's error, or the backend's words.
        cause: String,
    },
    /// The key cannot pay.
    #[error("{0} has too little ether for a transaction. Send it some")]
    Unfunded(Address),
    /// At the present fees its gas would cost more than it is worth, so it was not sent.
    #[error("a transaction would cost {} in gas, which is more than it is worth", format_wei(*.0))]
    TooDear(u128),
    /// It was mined, and reverted.
    #[error("transaction {0} reverted")]
    Reverted(B256),
    /// Another transaction took its nonce, or one before it was lost. It may still be mined.
    #[error("transaction {0} was not mined")]
    NotMined(B256),
    /// The backend failed.
    #[error("the backend {0}")]
    Backend(#[from] BackendError),
}
