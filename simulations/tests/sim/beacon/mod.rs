//! Mainnet's recorded beacon chain. `PARP_VECTORS` names the folder that has it.

// A failed unwrap in a helper is a failed test too.
#![allow(clippy::unwrap_used)]

mod chains;
mod page;
mod recorded;
mod spoiled;
mod usdc;
