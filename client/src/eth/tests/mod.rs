//! The methods, over a stand-in for the swarm whose every answer passes the real proof check.

mod calls;
mod chain;
pub(crate) mod fake;
mod fees;
mod logs;
mod mainnet;
mod simulation;
mod traces;
mod transactions;
