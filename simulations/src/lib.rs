//! PARP's devnet, scenarios and benchmarks
