//! `parp-node history`, and the history root that `deploy` and `checkpoint` write.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use parp_core::internals::history::HistoryRoot;
use parp_core::internals::network::{Network, NetworkDetails};
use parp_host::{Exit, Failure, read_network};
use serde_json::json;

use super::Output;
use super::args::ChainArgs;
use super::output::Lines;
use crate::history::{finalized_blocks, survey};
use crate::{Backend, BackendError, startup};

const REPORT_PAUSE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub(super) struct HistoryArgs {
    /// Whether the file gets a new root over all finalized blocks, by which clients prove old ones. That reads every header once
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    history: When,
}

#[derive(Clone, Copy, ValueEnum)]
enum When {
    /// Unless the file is of format 1, which the first release reads, or the backend lacks old headers
    Auto,
    /// Even if the file then needs format 2
    Always,
    /// Leave the root that it has, if any
    Never,
}

impl HistoryArgs {
    pub(super) fn is_wanted(&self, network: &Network) -> bool {
        match self.history {
            When::Auto => network.oldest_format() > 1,
            When::Always => true,
            When::Never => false,
        }
    }

    /// Gives the network a root that reaches the backend's finalized block. `path` is its file.
    pub(super) async fn renew(&self, network: &mut Network, backend: &Backend, path: &Path) -> Result<(), Failure> {
        let root = async { compute(backend, finalized_blocks(backend, network).await?, Some(&notes_of(path))).await };
        match root.await {
            Ok(root) => network.chain.history = Some(root),
            Err(cause) if cause.is_pruned() || cause.says(&["finalized block not found"]) => {
                let lack = "the backend lacks old headers or a finalized block, so the file gets no new history root";
                let remedy = "`parp-node checkpoint` adds one, with a backend that has them";
                if matches!(self.history, When::Always) {
                    return Err(Exit::Unavailable.because(format!("{lack}. {remedy}")));
                }
                eprintln!("warning: {lack}, and clients prove fewer old blocks. {remedy}");
            }
            Err(cause) => return Err(backend.blame(cause).into()),
        }
        Ok(())
    }
}

fn notes_of(network: &Path) -> PathBuf {
    network.with_added_extension("history")
}

async fn compute(backend: &Backend, blocks: u64, notes: Option<&Path>) -> Result<HistoryRoot, BackendError> {
    let mut reported = Instant::now();
    let progress = |done: u64| {
        if reported.elapsed() >= REPORT_PAUSE {
            reported = Instant::now();
            eprintln!("history: {done} of {blocks} blocks ({}%)", done * 100 / blocks);
        }
    };
    survey(backend, blocks, notes, progress).await
}

#[derive(Args)]
pub(super) struct CheckHistory {
    #[command(flatten)]
    chain: ChainArgs,
    /// A file in which to keep its progress, so that an interrupted run goes on. Use only one that you have made
    #[arg(long, value_name = "FILE")]
    notes: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl CheckHistory {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let network = read_network(&self.chain.network)?;
        let none = || Exit::Input.because("the network file has no history root. `parp-node checkpoint` writes one");
        let written = network.chain.history.ok_or_else(none)?;
        let backend = Backend::new(&self.chain.backend)?;
        startup::check_backend(&backend, &network.deployment()).await?;
        let HistoryRoot { blocks, root } =
            compute(&backend, written.blocks, self.notes.as_deref()).await.map_err(|cause| backend.blame(cause))?;
        if root != written.root {
            let cause = format!("the first {blocks} blocks give the root {root}, and the file has {}", written.root);
            return Err(Exit::Input.because(cause + ". Do not use that file"));
        }
        let text =
            Lines::default().with("History", format_args!("the first {blocks} blocks give the file's root, {root}"));
        self.output.print(json!({ "blocks": blocks, "root": root }), text)
    }
}
