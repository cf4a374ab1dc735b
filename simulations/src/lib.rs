//! PARP's devnet, scenarios and benchmarks. All lying and faulty behaviour lives here.
//!
//! The library is there for `parp-sim` and its tests, and its items change with them.

#![doc(hidden)]

pub mod anvil;
pub mod beacon;
pub mod bench;
pub mod devnet;
pub mod gas;
pub mod geth;
pub mod liar;
pub mod local_chain;
pub mod measure;
mod options;
pub mod page;
pub mod ports;
pub mod report;
mod roles;
pub mod rpc_server;
pub mod scenarios;
pub mod synthetic;
pub mod testbed;
mod wait;
pub mod world;
