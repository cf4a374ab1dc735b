//! The whole system on a real anvil.

mod beacon;
mod browser;
mod gas;
mod idle_chain;
mod joining;
mod operator;
mod program;
mod promises;
mod scenarios;
mod user;
mod vectors;
mod wallet;
