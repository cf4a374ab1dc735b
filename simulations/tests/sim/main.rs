//! The whole system on a real anvil, and on a real geth.

mod beacon;
mod browser;
mod closing;
mod dialects;
mod gas;
mod geth;
mod idle_chain;
mod joining;
mod lasting;
mod layers;
mod manual;
mod operator;
mod program;
mod promises;
mod scenarios;
mod spoilers;
mod user;
mod vectors;
mod version_1;
mod wallet;
mod web_host;
