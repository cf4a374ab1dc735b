//! How many calls each kind of work may have under way. Each call holds a connection.

pub(crate) const PAID: usize = 30;
/// Free requests of peers that are staked or have paid.
pub(crate) const FAVOURED: usize = 12;
pub(crate) const STRANGERS: usize = 6;
/// Heads, the registry and the watchtower.
pub(crate) const OWN: usize = 6;
pub(crate) const TRANSACTIONS: usize = 6;
/// Reading old blocks in the background.
pub(crate) const HISTORY: usize = 2;
pub(crate) const INDEX: usize = 2;

/// Besu closes its 81st connection without a word. The rest is left to the operator's commands and other programs.
const MAX_CONNECTIONS: usize = 64;
const _: () = assert!(PAID + FAVOURED + STRANGERS + OWN + TRANSACTIONS + HISTORY + INDEX <= MAX_CONNECTIONS);
