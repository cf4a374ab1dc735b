//! The swarm over real loopback sockets.

// A failed unwrap in a helper is a failed test too.
#![allow(clippy::unwrap_used)]

mod discovery;
mod gossip;
mod outside;
mod peer;
mod proof_cache;
mod requests;
