//! The whole system on a real anvil.

mod gas;
mod joining;
mod promises;
mod scenarios;
mod vectors;
mod wallet;
