//! The outcome of checking a message that peers pass on.

/// What became of a well-formed advert or attestation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    New,
    /// It is known, outdated, or over its signer's rate.
    Stale,
    /// Its signer has no stake that we know of, which may be because our registry is behind.
    Unstaked,
}
