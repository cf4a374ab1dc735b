//! The protocol's logic from outside: against real chain data, and against the compiled contracts.

// A failed unwrap in a helper is a failed test too.
#![allow(clippy::unwrap_used)]

mod beacon;
mod bindings;
mod decoders;
mod differential;
mod evm;
mod fees;
mod fixture;
mod ledger;
mod lineage;
mod network;
mod proofs;
mod quorum;
mod refresh;
mod schedule;
mod tries;
mod vectors;
mod verdicts;
mod wire;
