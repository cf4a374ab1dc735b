//! What PARP's native programs share: stores, key files, settings and exit codes.
//!
//! This crate serves PARP's own crates, and its items change with them. Programs use `parp-client` and `parp-node`.

#![doc(hidden)]

mod database;
mod exit;
mod file_error;
mod files;
#[cfg(feature = "http")]
pub mod http;
mod keys;
mod keystore;
pub mod local_page;
#[cfg(feature = "cli")]
pub mod output;
#[cfg(feature = "cli")]
mod program;
#[cfg(feature = "cli")]
mod settings;

pub use self::database::{Database, Schema, StoreError, Stored, default_data_dir, replace_peers};
pub use self::exit::{Exit, Failure};
pub use self::file_error::FileError;
pub use self::files::{MAX_FILE_BYTES, parse_network, read_network, read_text, write_atomically, write_network};
pub use self::keys::{KeyArgs, random_key, read_key};
#[cfg(feature = "cli")]
pub use self::{
    program::{Signals, run_program, waiting_for},
    settings::parse_args,
};
