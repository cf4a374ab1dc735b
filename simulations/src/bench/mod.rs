//! `parp-sim bench`: what a paid, verified read costs, against targets and beside the paper's figures.

mod crowd;
mod logs;
mod program;
mod rig;
mod steps;
mod throughput;

use std::fmt::Display;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use parp_core::internals::trie::Node;
use serde_json::Value;

use self::rig::Rig;
use crate::gas;
use crate::local_chain::LocalChain;
use crate::report::{Recorder, Report};

/// Which benchmarks to run.
#[derive(Debug, Clone, clap::Args)]
pub struct Args {
    /// Run only this part. Repeatable
    #[arg(long, value_name = "PART")]
    only: Vec<Part>,
    /// A fiftieth of the size, to see that it works. Its figures mean little
    #[arg(long)]
    brief: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// The paper's four steps, and the sizes of messages and proofs
    Steps,
    /// Each action on chain
    Gas,
    /// A search for logs in 100,000 blocks, whose index takes some minutes to build
    Logs,
    /// CPU for a read, and reads a second
    Throughput,
    /// The client's memory and restart
    Client,
    /// 1 to 2,000 clients on one node
    Crowd,
}

/// Where the figures go.
struct Sheet {
    recorder: Recorder,
    divisor: u32,
}

/// Runs the benchmarks. The report is `ok` if every target holds.
pub async fn run(args: Args) -> Report {
    let sheet = Sheet { recorder: Recorder::new("bench", 0), divisor: if args.brief { 50 } else { 1 } };
    if cfg!(debug_assertions) {
        sheet.progress("this is a debug build, and will miss its targets: build with --release");
    }
    if let Err(error) = measure(&sheet, |part| args.only.is_empty() || args.only.contains(&part)).await {
        sheet.recorder.check("every benchmark runs to its end", false, format_args!("{error:#}"));
    }
    sheet.recorder.report()
}

async fn measure(sheet: &Sheet, wanted: impl Fn(Part) -> bool) -> Result<()> {
    if wanted(Part::Steps) {
        steps::measure(sheet)?;
    }
    if wanted(Part::Gas) {
        let (header, account, proof) = steps::deep_proof()?;
        let fraud =
            gas::proving_fraud(LocalChain::anvil().await?, header, account, proof.into_iter().map(Node::new).collect());
        let (first, second, third) = tokio::try_join!(LocalChain::anvil(), LocalChain::anvil(), LocalChain::anvil())?;
        let costs = tokio::try_join!(gas::depositing(first), gas::opening(second), gas::closing(third), fraud)?;
        for cost in <[_; 4]>::from(costs).concat() {
            sheet.at_most(format!("gas: {}", cost.action), cost.gas as f64, cost.target as f64, cost.paper);
        }
    }
    if wanted(Part::Logs) {
        logs::measure(sheet).await?;
    }
    if ![Part::Throughput, Part::Client, Part::Crowd].into_iter().any(&wanted) {
        return Ok(());
    }
    let crowd = if wanted(Part::Crowd) { sheet.count(2_000) } else { 0 };
    let rig = Rig::start(crowd + 3).await?;
    sheet.progress("the backend and the node are running");
    if wanted(Part::Throughput) {
        throughput::measure(&rig, sheet, [crowd, crowd + 1]).await?;
    }
    if wanted(Part::Client) {
        program::measure(&rig, sheet, crowd + 2, sheet.count(100_000)).await?;
    }
    if wanted(Part::Crowd) {
        crowd::measure(&rig, sheet, 0..crowd).await?;
    }
    Ok(())
}

impl Sheet {
    fn count(&self, full: u32) -> usize {
        (full / self.divisor) as usize
    }

    fn span(&self, full: Duration) -> Duration {
        full / self.divisor
    }

    fn progress(&self, what: impl Display) {
        self.recorder.event(what);
    }

    fn figure(&self, name: impl Into<String>, value: impl Into<Value>) {
        self.recorder.figure(name, value);
    }

    fn at_most(&self, measure: impl Into<String>, measured: f64, target: f64, paper: &str) {
        self.target(measure.into(), measured, measured <= target, format!("at most {target}"), paper);
    }

    fn at_least(&self, measure: impl Into<String>, measured: f64, target: f64, paper: &str) {
        self.target(measure.into(), measured, measured >= target, format!("at least {target}"), paper);
    }

    fn target(&self, measure: String, measured: f64, holds: bool, target: String, paper: &str) {
        self.progress(format_args!("{measure}: {measured}"));
        let paper = if paper.is_empty() { String::new() } else { format!("; the paper has {paper}") };
        self.recorder.check(measure, holds, format_args!("{measured}, for a target of {target}{paper}"));
    }
}
