//! What to do with the wallet's money. Each decision is a function of state and time, and does nothing itself.

pub(crate) mod closing;
pub(crate) mod effect;
pub(super) mod opening;
pub(crate) mod retirement;
pub(crate) mod routing;
#[cfg(test)]
mod tests;
pub(super) mod topping;
