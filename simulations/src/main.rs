//! `parp-sim`.

use std::ffi::OsString;
use std::iter::once;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use alloy_primitives::Address;
use clap::{Parser, Subcommand};
use parp_host::{Failure, run_program, write_atomically};
use parp_sim::liar::{Liar, Lie};
use parp_sim::page::Page;
use parp_sim::report::Report;
use parp_sim::scenarios::{self, Options, Scenario};
use parp_sim::{bench, devnet};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXAMPLES: &str = "\
Examples:
  parp-sim devnet
  parp-sim list
  parp-sim run lies --json
  parp-sim bench";

/// PARP's devnet, scenarios and benchmarks
#[derive(Parser)]
#[command(name = "parp-sim", version, after_help = format!("{EXAMPLES}\n\n{}", parp_host::Exit::HELP))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a chain, staked nodes and a light client on this machine, until Ctrl-C
    #[command(after_help = "Example:\n  parp-sim devnet --nodes 5 --liars 1 --port 8600")]
    Devnet(devnet::Args),
    /// Describe the scenarios
    List,
    /// Play a scenario, and check the promises
    #[command(after_help = "Example:\n  parp-sim run crash --seed 7 --kills 40 --json")]
    Run(Run),
    /// Measure what a paid, verified read costs. Use a release build on a quiet machine
    #[command(after_help = "Example:\n  parp-sim bench --only throughput --json")]
    Bench {
        #[command(flatten)]
        args: bench::Args,
        /// Print the report as one JSON object
        #[arg(long)]
        json: bool,
    },
    /// The benchmarks' backend, as a child of this program
    #[command(hide = true)]
    BenchBackend {
        contracts: Vec<Address>,
        #[arg(long, env = "PARP_BACKEND")]
        backend: String,
    },
    /// `parp-node`, as a child of this program
    #[command(hide = true)]
    Node(Child),
    /// `parp-node` behind a liar, as a child of this program
    #[command(hide = true)]
    Liar(Child),
    /// The same, with a liar that only hides logs
    #[command(hide = true)]
    LogHider(Child),
    /// `parp`, as a child of this program
    #[command(hide = true)]
    Client(Child),
}

#[derive(clap::Args)]
struct Run {
    /// One of those that `parp-sim list` describes
    #[arg(value_parser = Scenario::named)]
    scenario: &'static Scenario,
    #[command(flatten)]
    options: Options,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
    /// Also write the report as one HTML page with plots, whether or not the checks hold
    #[arg(long, value_name = "FILE.html", value_parser = writable)]
    report: Option<PathBuf>,
}

impl Run {
    async fn play(self) -> Result<(), Failure> {
        let report = self.scenario.run(self.options).await;
        let written = self.report.map(|path| write_atomically(&path, Page(&report).to_string().as_bytes()));
        let concluded = conclude(&report, self.json);
        written.transpose()?;
        concluded
    }
}

/// A slip in the path must not wait for the end of a long run to show.
fn writable(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    if path.is_dir() || path.file_name().is_none() || text.ends_with(std::path::is_separator) {
        return Err("name a file, not a folder".into());
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(folder).map_err(|error| format!("its folder cannot be written to: {}", error.kind()))?;
    Ok(path)
}

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
struct Child {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

impl Child {
    /// Ties this process's life to its parent's, and returns the command line of `program`.
    fn adopt(self, program: &str) -> impl Iterator<Item = OsString> {
        devnet::exit_with_parent();
        once(program.into()).chain(self.args)
    }
}

fn conclude(report: &Report, json: bool) -> Result<(), Failure> {
    println!("{}", if json { serde_json::to_string_pretty(report)? } else { report.to_string() });
    match report.checks.iter().find(|check| !check.ok) {
        None if report.ok => Ok(()),
        None => Err("nothing was checked".into()),
        Some(check) => Err(format!("\"{}\" does not hold: {}", check.name, check.detail).into()),
    }
}

fn main() -> ExitCode {
    match parp_host::parse_args::<Cli>(std::env::args_os()).command {
        Command::Devnet(args) => run_program("error", devnet::run(args)),
        Command::List => {
            scenarios::ALL.iter().for_each(|scenario| println!("{:13}{}", scenario.name, scenario.story));
            ExitCode::SUCCESS
        }
        Command::Run(run) => run_program("off", run.play()),
        Command::Bench { args, json } => run_program("off", async { conclude(&bench::run(args).await, json) }),
        Command::BenchBackend { contracts, backend } => {
            devnet::exit_with_parent();
            run_program("off", async {
                parp_sim::synthetic::serve_for_benchmarks(&backend, contracts)
                    .await
                    .map_err(|error| format!("{error:#}").into())
            })
        }
        Command::Node(child) => parp_node::internals::main(child.adopt("parp-node")),
        Command::Liar(child) => parp_node::internals::main_with(child.adopt("parp-node"), |config, inbox| {
            Liar::new(config, Lie::TEMPTING).intercept(inbox)
        }),
        Command::LogHider(child) => parp_node::internals::main_with(child.adopt("parp-node"), |config, inbox| {
            Liar::new(config, [Lie::UnmarkedBlock]).intercept(inbox)
        }),
        Command::Client(child) => parp_client::internals::main(child.adopt("parp")),
    }
}
