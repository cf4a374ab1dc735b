//! The swarm over real loopback sockets, and what it needs from its host.

// A failed unwrap in a helper is a failed test too.
#![allow(clippy::unwrap_used)]

mod archive;
mod discovery;
mod files;
mod gossip;
mod peer;
mod requests;
mod store;
