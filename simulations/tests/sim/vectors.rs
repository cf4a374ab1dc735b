//! Recorded data that is not a part of the repository.

use std::io::Write;
use std::path::{Path, PathBuf};

/// The folder that `PARP_VECTORS` names, or the usual one. Without either, it says that the test is skipped.
pub(crate) fn folder() -> Option<PathBuf> {
    let named = std::env::var_os("PARP_VECTORS").map(PathBuf::from);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folder = root.join(named.as_deref().unwrap_or(Path::new("../shared/vectors")));
    if named.is_none() && !folder.is_dir() {
        // The harness would swallow `eprintln!` in a test that passes.
        writeln!(std::io::stderr(), "SKIPPED {}: set PARP_VECTORS", std::thread::current().name()?).ok()?;
        return None;
    }
    Some(folder)
}
