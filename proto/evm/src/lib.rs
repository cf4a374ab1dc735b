//! Runs calls over state that may be missing, with no thread and no I/O.
//!
//! revm cannot pause at a missing value. So a run takes it as zero, goes on, and returns all that it has missed. Only a
//! run that has missed nothing has an outcome. The caller fetches what is missing, and tries again.
//!
//! This crate serves PARP's own crates, and its items change with them.

#![doc(hidden)]

mod access_list;
mod attempt;
mod call;
mod changes;
mod costs;
mod environment;
mod error;
mod estimate;
mod fork_config;
mod gas_pool;
mod last_step;
mod lineage;
mod machine;
mod overlay;
mod overrides;
mod plan;
mod precompiles;
mod replay;
mod revert;
mod room;
mod rules;
mod series;
mod simulation;
mod state;
mod system;
#[cfg(test)]
mod tests;
mod trace;

pub use self::attempt::Attempt;
pub use self::call::MessageCall;
pub use self::costs::{gas_costs, newest_gas_costs};
pub use self::error::{Error, Violation};
pub use self::fork_config::ForkConfigs;
pub use self::lineage::Lineage;
pub use self::plan::MAX_PLAN_BYTES;
pub use self::replay::{Replay, transaction_env};
pub use self::revert::revert_message;
pub use self::rules::spec;
pub use self::series::{Series, SimulatedBlock};
pub use self::simulation::Simulation;
pub use self::state::{Missing, Need, State};
pub use self::trace::{Trace, Tracer};
