//! A PARP full node: a sidecar that sells an execution client's answers
