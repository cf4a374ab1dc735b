//! Runs calls over state that may be missing, with no thread and no I/O.
//!
//! revm cannot pause at a missing value. So a run takes it as zero, goes on, and returns all that it has missed. Only a
//! run that has missed nothing has an outcome. The caller fetches what is missing, and tries again.
//!
//! This crate serves PARP's own crates, and its items change with them.

#![doc(hidden)]

mod access_list;
mod environment;
mod error;
mod estimate;
mod machine;
mod overlay;
mod rules;
mod simulation;
mod state;

pub use self::error::Error;
pub use self::rules::{gas_costs, newest_gas_costs, spec};
pub use self::simulation::{Attempt, Simulation};
pub use self::state::{Missing, Need, State};
