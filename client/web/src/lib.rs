//! The light client as WebAssembly: what the npm package's worker calls. Structured values cross as JSON text.

#![cfg(target_family = "wasm")]
// JavaScript reaches these items through wasm-bindgen, and not by their paths.
#![allow(unreachable_pub)]

mod console;
mod error;
mod host;
mod keys;
mod refunds;
mod running;
mod settings;
