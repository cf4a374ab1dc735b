//! The real programs as child processes, in a folder of their own.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use parp_core::key::Key;
use parp_sim::world::{PATIENCE, until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};
use tokio::process::{Child, ChildStdin, Command};

/// A user's working folder, which is also the home.
pub(crate) struct Folder(TempDir);

/// A program that was started. It is killed when this is dropped.
pub(crate) struct Program {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    _tether: Option<ChildStdin>,
}

#[derive(Debug)]
pub(crate) struct Ended {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Folder {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(tempfile::tempdir()?))
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.path(name), contents)?)
    }

    pub(crate) fn write_key(&self, name: &str, key: &Key) -> Result<()> {
        self.write(name, key.expose().to_string())
    }

    /// Starts a command line of `parp`, `parp-node` or `parp-sim`, which may begin with `NAME=value` as in a shell.
    ///
    /// Cargo builds only `parp-sim` for these tests, and that has the other two inside it.
    pub(crate) fn start(&self, line: &str) -> Result<Program> {
        let mut command = without_settings(env!("CARGO_BIN_EXE_parp-sim"));
        let mut words = line.split_whitespace().peekable();
        while let Some((name, value)) = words.peek().and_then(|word| word.split_once('=')) {
            command.env(name, value);
            words.next();
        }
        match words.next() {
            Some("parp") => command.arg("client"),
            Some("parp-node") => command.arg("node"),
            _ => &mut command,
        };
        self.spawn(command.args(words))
    }

    /// Starts a script in a real shell, in which `parp` and `parp-node` are commands.
    pub(crate) fn start_script(&self, script: &str) -> Result<Program> {
        let programs = r#"parp() { "$SIM" client "$@"; }; parp-node() { "$SIM" node "$@"; }"#;
        let mut shell = without_settings("bash");
        self.spawn(shell.env("SIM", env!("CARGO_BIN_EXE_parp-sim")).arg("-ec").arg(format!("{programs}\n{script}")))
    }

    fn spawn(&self, command: &mut Command) -> Result<Program> {
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        command.current_dir(&self.0).env("XDG_DATA_HOME", self.path("share")).kill_on_drop(true);
        let mut child = command.stdin(Stdio::piped()).stdout(stdout.reopen()?).stderr(stderr.reopen()?).spawn()?;
        Ok(Program { _tether: child.stdin.take(), child, stdout, stderr })
    }

    pub(crate) async fn run(&self, line: &str) -> Result<Ended> {
        self.start(line)?.end().await.with_context(|| line.to_owned())
    }

    /// The output of a command that succeeds.
    pub(crate) async fn text(&self, line: &str) -> Result<String> {
        let ended = self.run(line).await?;
        ensure!(ended.code == Some(0), "{line}: {ended:?}");
        Ok(ended.stdout)
    }

    pub(crate) async fn json(&self, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.text(&format!("{line} --json")).await?)?)
    }

    /// Checks that a command ends with this code and one error, which has all of `words`.
    pub(crate) async fn fails(&self, line: &str, code: i32, words: &[&str]) -> Result<()> {
        let ended = self.run(line).await?;
        let errors: Vec<&str> = ended.stderr.lines().filter(|line| line.starts_with("error: ")).collect();
        let is_clear = matches!(errors[..], [error] if words.iter().all(|words| error.contains(words)));
        ensure!(ended.code == Some(code) && is_clear, "{line}: expected {code} and {words:?}, got {ended:?}");
        Ok(())
    }
}

impl Program {
    /// Waits for a whole line that has `words`, on either stream, and returns what follows them.
    pub(crate) async fn says(&mut self, words: &str) -> Result<String> {
        let look = || {
            let ended = !matches!(self.child.try_wait(), Ok(None));
            let output = read(self.stdout.path()) + &read(self.stderr.path());
            let rest = output.split_once(words).and_then(|(_, rest)| Some(rest.split_once('\n')?.0.to_owned()));
            std::future::ready(if rest.is_none() && ended { Err(anyhow::anyhow!("it has ended")) } else { Ok(rest) })
        };
        let said = until(&format!("a program says {words:?}"), look).await;
        said.with_context(|| read(self.stderr.path()))
    }

    /// Sends SIGTERM, and waits for the end.
    pub(crate) async fn terminate(self) -> Result<Ended> {
        let pid = self.child.id().and_then(|id| Pid::from_raw(id.cast_signed())).context("it has ended already")?;
        kill_process(pid, Signal::TERM)?;
        self.end().await
    }

    pub(crate) async fn end(mut self) -> Result<Ended> {
        let status = tokio::time::timeout(PATIENCE, self.child.wait()).await;
        let (stdout, stderr) = (read(self.stdout.path()), read(self.stderr.path()));
        Ok(Ended { code: status.with_context(|| format!("it does not end: {stderr}"))??.code(), stdout, stderr })
    }
}

fn without_settings(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PARP_")) {
        command.env_remove(name);
    }
    command
}

fn read(path: &Path) -> String {
    File::open(path).and_then(std::io::read_to_string).unwrap_or_default()
}

/// An amount in a program's JSON.
pub(crate) fn wei(value: &Value) -> Result<u128> {
    Ok(value.as_str().with_context(|| format!("{value} is no amount"))?.parse()?)
}
