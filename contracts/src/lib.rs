//! Bindings and compiled artifacts of PARP's contracts
