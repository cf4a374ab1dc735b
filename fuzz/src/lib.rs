//! What the fuzz targets do, their first inputs, and their limit on memory.

mod fixture;
pub mod seeds;
pub mod targets;

use std::alloc::System;
use std::path::PathBuf;
use std::sync::LazyLock;

use bytes::Bytes;
use cap::Cap;

/// libFuzzer's own `-malloc_limit_mb` works only under a sanitizer, which stable Rust does not have.
#[global_allocator]
static MEMORY: Cap<System> = Cap::new(System, usize::MAX);

/// The fixture's own work, and a committee's decoded keys.
const BASE_BYTES: usize = 512 << 10;
/// A trie node of 64 bytes in memory is named by one byte on the wire, and a growing list holds it twice.
const BYTES_PER_BYTE: usize = 128;

/// Builds the fixture, and writes the valid inputs into the corpus folder of the command line, if it has one.
pub fn prepare(seeds: fn() -> Vec<Bytes>) {
    LazyLock::force(&fixture::FIXTURE);
    let Some(corpus) = std::env::args_os().skip(1).map(PathBuf::from).find(|path| path.is_dir()) else { return };
    for (place, seed) in seeds().iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{place}")), seed).expect("the corpus can be written to");
    }
}

/// Runs a target, and aborts if it holds more memory than its input's size allows.
pub fn within_limit(input: &[u8], target: fn(Bytes)) {
    let limit = MEMORY.allocated() + BASE_BYTES + BYTES_PER_BYTE * input.len();
    MEMORY.set_limit(limit).expect("the limit is above what is held");
    target(Bytes::copy_from_slice(input));
    MEMORY.set_limit(usize::MAX).expect("nothing is above that");
}
