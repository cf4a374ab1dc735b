//! The whole system on a real anvil.

mod beacon;
mod browser;
mod closing;
mod gas;
mod idle_chain;
mod joining;
mod operator;
mod program;
mod promises;
mod scenarios;
mod spoilers;
mod user;
mod vectors;
mod wallet;
