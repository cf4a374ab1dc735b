//! Headless Chromium, for the status pages.

use std::io::Write;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use parp_sim::world::PATIENCE;
use tokio::process::Command;

const NAMES: [&str; 3] = ["chromium", "chromium-browser", "google-chrome"];
/// They also keep it from reaching anything but loopback.
const FLAGS: [&str; 13] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--hide-scrollbars",
    "--window-size=1100,900",
    // The page's clock stands still while it fetches.
    "--virtual-time-budget=3000",
    "--dump-dom",
];

pub(crate) struct Browser(PathBuf);

impl Browser {
    /// The browser on PATH. Without one it says that the test is skipped.
    pub(crate) fn find() -> Option<Self> {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let mut paths = std::env::split_paths(&folders).flat_map(|folder| NAMES.map(|name| folder.join(name)));
        let found = paths.find(|path| path.is_file());
        if found.is_none() {
            // Past the test harness, which hides `eprintln!`.
            let _ = writeln!(std::io::stderr(), "SKIPPED: a test of a page, since there is no chromium on PATH");
        }
        found.map(Self)
    }

    /// The page's HTML after its scripts have run. If `PARP_SCREENSHOTS` names a folder, `name`.png is saved there.
    pub(crate) async fn render(&self, url: &str, name: &str) -> Result<String> {
        let profile = tempfile::tempdir()?;
        let mut command = Command::new(&self.0);
        command.args(FLAGS).arg(format!("--user-data-dir={}", profile.path().display()));
        if rustix::process::geteuid().is_root() {
            // Chromium does not start as root with its sandbox.
            command.arg("--no-sandbox");
        }
        if let Ok(folder) = std::env::var("PARP_SCREENSHOTS") {
            command.arg(format!("--screenshot={folder}/{name}.png"));
        }
        let output = command.arg(url).stdin(Stdio::null()).kill_on_drop(true).output();
        let output = tokio::time::timeout(PATIENCE, output).await.context("the browser hangs")??;
        ensure!(output.status.success(), "the browser failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }
}
