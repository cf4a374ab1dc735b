//! The whole system on a real anvil.

mod beacon;
mod gas;
mod joining;
mod promises;
mod scenarios;
mod vectors;
mod wallet;
