//! What a command prints: lines for people, or one JSON object with amounts as strings of wei.

use std::fmt::{Display, Write as _};
use std::io::{self, Write as _};

pub use parp_core::internals::units::span;
use serde::Serialize;

use crate::Failure;

/// The `--json` flag.
#[derive(clap::Args)]
pub struct Output {
    /// Print one JSON object, with amounts as strings of wei
    #[arg(long)]
    pub json: bool,
}

impl Output {
    /// Prints the form that was asked for.
    pub fn print(&self, json: impl Serialize, text: impl Display) -> Result<(), Failure> {
        let text = if self.json { serde_json::to_string_pretty(&json)? } else { text.to_string() };
        match writeln!(io::stdout(), "{}", text.trim_end()) {
            // As under `head`.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}

/// Labelled lines.
#[derive(Default)]
pub struct Lines(String);

impl Lines {
    /// Adds a line.
    pub fn with(mut self, label: &str, value: impl Display) -> Self {
        let _ = writeln!(self.0, "{:13}{value}", format!("{label}:"));
        self
    }

    /// Adds a line for each value.
    pub fn with_each(self, label: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        values.into_iter().fold(self, |lines, value| lines.with(label, value))
    }
}

impl Display for Lines {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
