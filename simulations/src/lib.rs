//! PARP's devnet, scenarios and benchmarks. All lying and faulty behaviour lives here.

pub mod anvil;
pub mod beacon;
pub mod bench;
pub mod devnet;
pub mod gas;
pub mod liar;
pub mod measure;
pub mod page;
pub mod report;
mod rpc_server;
pub mod scenarios;
pub mod testbed;
pub mod world;
