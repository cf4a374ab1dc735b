//! The contracts that version 2 changes. Each has all that it had in version 1, with the same selectors and storage.

bindings!(
    /// The channel module, which also takes top-ups.
    channels, Channels, "artifacts/v2/Channels.abi.json"
);
bindings!(
    /// The fraud module, which also convicts a false value by the accuser's true proof.
    fraud_proofs, FraudProofs, "artifacts/v2/FraudProofs.abi.json"
);
