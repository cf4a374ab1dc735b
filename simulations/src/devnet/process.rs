//! Children of the devnet and of scenarios: this program started again as a node or a client.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parp_core::key::Key;
use parp_host::write_atomically;
use parp_net::Multiaddr;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use crate::roles::Role;
use crate::testbed::Testbed;

/// How long a child has to end by itself. It loses nothing by being killed.
const GRACE: Duration = Duration::from_secs(3);

/// For a child: exits when standard input ends, which happens however the parent dies.
pub fn exit_with_parent() {
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(1);
    });
}

/// A child in this process's group, which ends when this is dropped.
pub(crate) struct Process {
    pub(super) name: String,
    pub(crate) pid: u32,
    pub(super) log: PathBuf,
    child: Child,
    output: Option<Lines<BufReader<ChildStdout>>>,
    /// Those that it has printed so far.
    addresses: Vec<String>,
    _tether: Option<ChildStdin>,
}

impl Process {
    /// Starts a hidden subcommand. With `chain`, it is a node, whose output is kept for [`Self::line`].
    pub(crate) fn start(name: &str, log: PathBuf, args: &[OsString], chain: Option<&str>) -> Result<Self> {
        let file = File::create(&log).with_context(|| format!("cannot write {}", log.display()))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(args).kill_on_drop(true).stdin(Stdio::piped()).stderr(file.try_clone()?);
        // A child would take the user's settings for its own.
        let is_setting = |name: &OsString| name.as_encoded_bytes().starts_with(b"PARP_") && name != "PARP_LOG";
        for setting in std::env::vars_os().map(|(name, _)| name).filter(is_setting) {
            command.env_remove(setting);
        }
        match chain {
            // A command line is there for every user to read, and the URL may have a password.
            Some(url) => command.env("PARP_BACKEND", url).stdout(Stdio::piped()),
            None => command.stdout(file),
        };
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let output = child.stdout.take().map(|output| BufReader::new(output).lines());
        Ok(Self {
            name: name.into(),
            pid: child.id().unwrap_or_default(),
            log,
            output,
            addresses: Vec::new(),
            _tether: child.stdin.take(),
            child,
        })
    }

    /// Starts `command`, a node's or a client's, with its key, store and log in `folder`.
    pub(crate) fn peer(
        testbed: &Testbed,
        name: &str,
        key: &Key,
        folder: &Path,
        command: &str,
        chain: Option<&str>,
    ) -> Result<Self> {
        let [network, key_file, data_dir, log] =
            ["toml", "key", "data", "log"].map(|kind| folder.join(name).with_extension(kind));
        testbed.write_network(&network)?;
        Self::start(name, log, &Self::peer_args(command, key, network, key_file, data_dir)?, chain)
    }

    /// Writes `key_file`, and returns `command` with the flags that name a node's or a client's files.
    pub(crate) fn peer_args(
        command: &str,
        key: &Key,
        network: PathBuf,
        key_file: PathBuf,
        data_dir: PathBuf,
    ) -> Result<Vec<OsString>> {
        write_atomically(&key_file, key.expose().to_string().as_bytes())?;
        let mut args: Vec<OsString> = command.split_whitespace().map(Into::into).collect();
        for (flag, path) in [("--network", network), ("--key", key_file), ("--data-dir", data_dir)] {
            args.extend([flag.into(), path.into()]);
        }
        Ok(args)
    }

    /// Starts staker number `index` on its own loopback address, and returns where it listens.
    pub(crate) async fn node(
        testbed: &Testbed,
        index: usize,
        folder: &Path,
        chain: &str,
        flags: &str,
    ) -> Result<(Self, Multiaddr)> {
        let page = if flags.contains("--status-port") { "" } else { "--status-port 0" };
        let command = format!("node run {page} --listen {} {flags}", Role::Node.listen(index)[0]);
        let mut node =
            Self::peer(testbed, &format!("node-{index}"), &testbed.stakers[index].key, folder, &command, Some(chain))?;
        let address = node.address().await?;
        Ok((node, address))
    }

    /// A node's QUIC address, once it has said where it listens.
    pub(super) async fn address(&mut self) -> Result<Multiaddr> {
        self.address_with("/quic-v1").await
    }

    /// The same, for the first address with this part.
    pub(super) async fn address_with(&mut self, part: &str) -> Result<Multiaddr> {
        loop {
            if let Some(address) = self.addresses.iter().find(|address| address.contains(part)) {
                return Ok(address.parse()?);
            }
            let line = self.line().await?;
            self.addresses.extend(line.strip_prefix(parp_node::internals::LISTENING).map(Into::into));
        }
    }

    /// The next line of a node's output.
    pub(crate) async fn line(&mut self) -> Result<String> {
        let line = self.output.as_mut().context("its output goes to its log")?.next_line().await?;
        line.ok_or_else(|| self.obituary())
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// That it has ended, with its error if it gave one.
    pub(crate) fn obituary(&self) -> anyhow::Error {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let error = log.lines().rev().find_map(|line| line.strip_prefix("error: "));
        anyhow!(
            "{} has ended{} (log: {})",
            self.name,
            error.map(|error| format!(": {error}")).unwrap_or_default(),
            self.log.display()
        )
    }

    /// Sends SIGKILL, and waits until it has gone.
    pub(crate) async fn kill(mut self) -> Result<()> {
        Ok(self.child.kill().await?)
    }

    /// Ends it, even if it hangs or is suspended, and waits until it has gone.
    pub(super) async fn stop(&mut self) {
        // A child that was waited for has no id, so no other process can be hit.
        let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id.cast_signed())) else { return };
        let asked = kill_process(pid, Signal::TERM).and_then(|()| kill_process(pid, Signal::CONT));
        if asked.is_err() || timeout(GRACE, self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
    }
}
