//! The whole system on a real anvil.

mod beacon;
mod browser;
mod gas;
mod joining;
mod operator;
mod program;
mod promises;
mod scenarios;
mod user;
mod vectors;
mod wallet;
