//! What a program's exit code says.

use std::process::ExitCode;

use parp_net::StartError;

use crate::{FileError, StoreError};

/// Why a program ends without success. It exits with 1, unless it is made by [`Exit::because`], or is a
/// [`FileError`], a [`StoreError`] or a [`StartError`].
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The kinds of failure that a script or a service manager can tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// Any other.
    Failed = 1,
    /// A flag, or a file that one names, is wrong. Trying again will not help.
    Input = 2,
    /// The backend or the swarm cannot be reached, or is not ready. Trying again may help.
    Unavailable = 3,
    /// Another process has the port or the data folder.
    Busy = 4,
    /// A key has too little ether.
    Unfunded = 5,
    /// The store is damaged, too new, or cannot be written.
    Store = 6,
}

#[derive(Debug, thiserror::Error)]
#[error("{cause:#}")]
struct Coded {
    exit: Exit,
    cause: Failure,
}

impl Exit {
    /// The codes, for a program's `--help`.
    pub const HELP: &str = "Exit codes:\n  0 done, 1 failed, 2 wrong flag or file, 3 backend or swarm unavailable,\n  \
                            4 port or data folder in use, 5 too little ether, 6 store unusable";

    /// A failure that ends the program with this code.
    pub fn because(self, cause: impl Into<Failure>) -> Failure {
        Box::new(Coded { exit: self, cause: cause.into() })
    }

    /// The code that `failure` ends a program with.
    pub fn of(failure: &(dyn std::error::Error + 'static)) -> Self {
        let coded = failure.downcast_ref::<Coded>().map(|coded| coded.exit);
        coded
            .or(failure.is::<FileError>().then_some(Self::Input))
            .or(failure.downcast_ref::<StoreError>().map(Self::from))
            .or(failure.downcast_ref::<StartError>().map(Self::from))
            .unwrap_or(Self::Failed)
    }
}

impl From<&StoreError> for Exit {
    fn from(error: &StoreError) -> Self {
        match error {
            StoreError::Locked(_) => Self::Busy,
            StoreError::Foreign { .. } => Self::Input,
            _ => Self::Store,
        }
    }
}

impl From<&StartError> for Exit {
    fn from(error: &StartError) -> Self {
        if matches!(error, StartError::Listen { .. }) { Self::Busy } else { Self::Failed }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
