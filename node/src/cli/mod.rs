//! The command line of `parp-node`.

mod args;
mod doctor;
mod earnings;
mod history;
mod keys;
mod network;
mod owner;
mod run;
mod stake;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use parp_host::output::{self, Output};
use parp_host::{Exit, Failure, parse_args, run_program};
use parp_net::Inbox;

pub use self::run::{LISTENING, STATUS_PAGE};
use crate::{Config, Error};

const EXAMPLES: &str = "\
Examples:
  parp-node key new --key node.json
  parp-node stake --network network.toml --key node.json --owner-key owner.json --amount 1ether
  parp-node run --network network.toml --key node.json --backend http://127.0.0.1:8545
  parp-node status --config node.toml";

/// A PARP full node: a sidecar that sells an execution client's answers
#[derive(Parser)]
#[command(name = "parp-node", version, after_help = format!("{EXAMPLES}\n\n{}", Exit::HELP))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create a serving key, or show what follows from one
    #[command(subcommand)]
    Key(keys::Command),
    /// Deposit the stake of a node, or add to it
    #[command(after_help = "Examples:
  parp-node stake --network network.toml --key node.json --owner-key owner.json --amount 1ether --gas 0.05ether
  parp-node stake --network network.toml --node 0x... --consent 0x... --owner-key owner.json --amount 1ether")]
    Stake(stake::Stake),
    /// Serve light clients until stopped. Channels stay open for the next run
    #[command(after_help = "Example:
  parp-node run --network network.toml --key node.json --price 2gwei --price-of receipts=50gwei")]
    Run(run::Run),
    /// Try the backend, the beacon node, the clock, the ports and the key's gas with the flags of `run`, and say what mends each fault
    #[command(after_help = "Example:\n  parp-node doctor --network network.toml --key node.json")]
    Doctor(doctor::Doctor),
    /// Show the stake, the earnings, the channels and what needs attention, whether the node runs or not
    #[command(after_help = "Example:\n  parp-node status --network network.toml --key node.json --json")]
    Status(earnings::Status),
    /// Pay the vouchers out to the owner now, whether the node runs or not
    #[command(after_help = "Example:\n  parp-node redeem --network network.toml --key node.json --close")]
    Redeem(earnings::Redeem),
    /// Start the unbonding delay. Clients stop using the node, and its key can never stake again
    #[command(after_help = "Example:\n  parp-node leave --network network.toml --node 0x... --owner-key owner.json")]
    Leave(stake::Leave),
    /// Take out what the contracts hold for the owner: an unbonded stake, rewards, and payouts that it refused
    #[command(after_help = "Example:\n  parp-node withdraw --network network.toml --node 0x... --owner-key owner.json")]
    Withdraw(stake::Withdraw),
    /// Found a network: deploy the contracts, stake its first node, and write its network file
    #[command(after_help = "Example:
  parp-node deploy --network network.toml --name ours --key node.json --owner-key owner.json \\
    --min-stake 1ether --peer /ip4/192.0.2.1/udp/9595/quic-v1")]
    Deploy(network::Deploy),
    /// Put a fresh checkpoint into a network file, so that new clients can join with it
    #[command(after_help = "Example:\n  parp-node checkpoint --network network.toml")]
    Checkpoint(network::Checkpoint),
    /// Compute a network file's history root again from your own backend, and say whether it is the same
    #[command(after_help = "Example:\n  parp-node history --network network.toml")]
    History(history::CheckHistory),
}

/// Runs the program. The first argument is its name.
pub fn main(args: impl IntoIterator<Item = impl Into<OsString>>) -> ExitCode {
    main_with(args, |_, inbox| inbox)
}

/// Like [`main`], with something between the swarm and the node.
pub fn main_with(
    args: impl IntoIterator<Item = impl Into<OsString>>,
    intercept: impl FnOnce(&Config, Inbox) -> Inbox,
) -> ExitCode {
    let Cli { command } = parse_args(args);
    let log =
        if matches!(command, Command::Run(_)) { "warn,parp_node=info,parp_net=info,libp2p=error" } else { "error" };
    run_program(log, async {
        let outcome = match command {
            Command::Key(command) => command.execute(),
            Command::Stake(command) => command.execute().await,
            Command::Run(command) => command.execute(intercept).await,
            Command::Doctor(command) => command.execute().await,
            Command::Status(command) => command.execute().await,
            Command::Redeem(command) => command.execute().await,
            Command::Leave(command) => command.execute().await,
            Command::Withdraw(command) => command.execute().await,
            Command::Deploy(command) => command.execute().await,
            Command::Checkpoint(command) => command.execute().await,
            Command::History(command) => command.execute().await,
        };
        outcome.map_err(with_exit_code)
    })
}

fn with_exit_code(failure: Failure) -> Failure {
    match failure.downcast_ref().map(Error::exit) {
        Some(exit) => exit.because(failure),
        None => failure,
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn the_manual_has_every_command_and_every_flag_of_run() {
        // A package has no docs folder.
        let Ok(manual) = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/operator.md")) else {
            return eprintln!("skipped: there is no docs/operator.md");
        };
        let program = Cli::command();
        let commands = program.get_subcommands().map(|command| format!("parp-node {}", command.get_name()));
        let flags = program.find_subcommand("run").unwrap().get_arguments();
        let flags = flags.map(|flag| format!("`--{}", flag.get_long().unwrap()));
        let missing: Vec<String> = commands.chain(flags).filter(|words| !manual.contains(words)).collect();
        assert!(missing.is_empty(), "{missing:?}");
    }
}
