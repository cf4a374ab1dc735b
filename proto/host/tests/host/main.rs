//! Files and stores on a real disk.

// A failed unwrap in a helper is a failed test too.
#![allow(clippy::unwrap_used)]

mod files;
mod store;
