//! PARP's wire format, proofs, verdicts and channel accounting, free of I/O
