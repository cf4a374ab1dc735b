//! Why a file that a user has named cannot be used.

use std::io;
use std::path::{Path, PathBuf};

use parp_core::internals::text::{self, TextError};

pub(crate) const PASSWORD_VARIABLE: &str = "PARP_PASSWORD";

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyFault {
    #[error("this is neither a JSON keystore nor a hex private key: {0}")]
    NotAKey(text::HexError),
    #[error("the number is not a secp256k1 private key")]
    OutOfRange,
    #[error("this is not a version 3 JSON keystore: {0}")]
    NotAKeystore(String),
    #[error(
        "the keystore needs its password: set {PASSWORD_VARIABLE}, give a password file (see --help), or run in a terminal"
    )]
    NoPassword,
    #[error("wrong password")]
    WrongPassword,
    #[error("it exists already, and a key is never overwritten. Give another --key")]
    Exists,
    #[error("a new keystore needs a password that is not empty")]
    EmptyPassword,
    #[error("the two passwords differ")]
    PasswordsDiffer,
}

/// A file that cannot be used, and why.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("it is over 1 MiB, so it is not the right file")]
    TooLarge,
    #[error(transparent)]
    Key(#[from] KeyFault),
}

pub(crate) fn about(path: &Path) -> impl Fn(Cause) -> FileError {
    |cause| FileError { path: path.to_owned(), cause }
}
