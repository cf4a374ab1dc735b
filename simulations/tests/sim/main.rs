//! The whole system on a real anvil.

mod gas;
mod scenarios;
mod vectors;
mod wallet;
