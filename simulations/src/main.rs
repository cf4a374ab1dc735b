//! `parp-sim`.

use std::ffi::OsString;
use std::iter::once;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use parp_net::host::{Failure, run_program};
use parp_sim::devnet;
use parp_sim::liar::{Liar, Lie};
use parp_sim::report::Report;
use parp_sim::scenarios::{self, Options, Scenario};

/// PARP's devnet, scenarios and benchmarks
#[derive(Parser)]
#[command(name = "parp-sim", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a chain, staked nodes and a light client on this machine, until Ctrl-C
    Devnet(devnet::Args),
    /// Describe the scenarios
    List,
    /// Play a scenario, and check the promises
    Run(Run),
    /// `parp-node`, as a child of this program
    #[command(hide = true)]
    Node(Child),
    /// `parp-node` behind a liar, as a child of this program
    #[command(hide = true)]
    Liar(Child),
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
}

#[derive(clap::Args)]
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
    match Cli::parse().command {
        Command::Devnet(args) => {
            run_program("error", async { devnet::run(args).await.map_err(|error| format!("{error:#}").into()) })
        }
        Command::List => {
            scenarios::ALL.iter().for_each(|scenario| println!("{:13}{}", scenario.name, scenario.story));
            ExitCode::SUCCESS
        }
        Command::Run(run) => run_program("off", async { conclude(&run.scenario.run(run.options).await, run.json) }),
        Command::Node(child) => parp_node::cli::main(child.adopt("parp-node")),
        Command::Liar(child) => parp_node::cli::main_with(child.adopt("parp-node"), |config, inbox| {
            Liar::new(config, Lie::TEMPTING).intercept(inbox)
        }),
        Command::Client(child) => parp_client::cli::main(child.adopt("parp")),
    }
}
