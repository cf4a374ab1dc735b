//! PARP's devnet, scenarios and benchmarks. All lying and faulty behaviour lives here.

pub mod anvil;
pub mod devnet;
pub mod liar;
pub mod measure;
pub mod report;
pub mod scenarios;
pub mod testbed;
pub mod world;
