//! What both kinds of peer need from the machine that they run on: a clock, files, a store and a terminal.

mod database;
mod exit;
mod files;
pub mod http;
mod keys;
mod keystore;
pub mod output;
mod program;
mod settings;

use std::time::{SystemTime, UNIX_EPOCH};

pub use self::database::{Database, Schema, StoreError, Stored, default_data_dir};
pub use self::exit::{Exit, Failure};
pub use self::files::{FileError, read_network, read_text, write_atomically, write_network};
pub use self::keys::{KeyArgs, random_key, read_key};
pub use self::program::{Signals, run_program, waiting_for};
pub use self::settings::parse_args;

/// The content security policy of a status page: its own files, its own port, and nothing else.
pub const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                               base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Unix time in milliseconds.
pub fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// Unix time in seconds.
pub fn now_secs() -> u64 {
    now_ms() / 1000
}
