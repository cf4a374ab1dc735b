//! PARP's devnet, scenarios and benchmarks. All lying and faulty behaviour lives here.

pub mod anvil;
pub mod beacon;
pub mod devnet;
pub mod liar;
pub mod measure;
pub mod page;
pub mod report;
pub mod scenarios;
pub mod testbed;
pub mod world;
