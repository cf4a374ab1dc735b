//! The command line of `parp`.

mod args;
mod backend;
mod close;
mod direct;
mod ens;
mod init;
mod network;
mod network_source;
mod reads;
mod reports;
mod serve;
mod session;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use parp_core::internals::units::format_roughly;
use parp_host::{Exit, Failure, parse_args, run_program};

use crate::{EndpointError, Error};

const EXAMPLES: &str = "\
Examples:
  parp init
  parp serve --network network.toml
  parp balance 0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266
  parp close

The commands that read or close go through the `parp serve` on --port. If none runs, they need --network, and
join the swarm themselves with the channels that are open.";

/// A light client that buys verified Ethereum answers from an open swarm of staked nodes
#[derive(Parser)]
#[command(name = "parp", version, after_help = format!("{EXAMPLES}\n\n{}", Exit::HELP))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create or import the key that pays for answers, and say what to send to it
    #[command(after_help = "Examples:\n  parp init\n  parp init --import old.key --key wallet.json")]
    Init(init::Init),
    /// Serve a wallet on a loopback JSON-RPC endpoint, until stopped. Channels stay open for the next run
    #[command(
        after_help = "Example:\n  parp serve --network network.toml --budget 0.005ether --daily-limit 0.001ether"
    )]
    Serve(serve::Serve),
    /// Show an account's proven balance
    #[command(after_help = "Examples:
  parp balance vitalik.eth
  parp balance 0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266 --block finalized")]
    Balance(reads::Balance),
    /// Call a JSON-RPC method, and print its verified result
    #[command(after_help = "Examples:
  parp rpc eth_getBlockByNumber latest false
  parp rpc eth_getLogs '{\"fromBlock\": \"0x1\"}'")]
    Rpc(reads::Rpc),
    /// List the nodes that were found, with their proven stake and their price
    #[command(after_help = "Example:\n  parp nodes --json")]
    Nodes(reports::Report),
    /// List the channels, and what was spent
    #[command(after_help = "Example:\n  parp channels")]
    Channels(reports::Report),
    /// Close every channel, and wait until the rest of the budgets is back in the wallet
    #[command(after_help = "Examples:
  parp close
  parp close --network network.toml --key wallet.json
  parp close --network network.toml --backend http://127.0.0.1:8545")]
    Close(close::Close),
    /// Show the verdicts, the lies that are being reported, and the nodes that were slashed
    #[command(after_help = "Example:\n  parp evidence")]
    Evidence(reports::Report),
    /// Look at a network file
    #[command(subcommand)]
    Network(network::Command),
}

/// Runs `parp` with these arguments, the program's name first.
pub fn main(args: impl IntoIterator<Item = impl Into<OsString>>) -> ExitCode {
    let Cli { command } = parse_args(args);
    let log = if matches!(command, Command::Serve(_)) { "error,parp=info" } else { "error,parp=warn" };
    run_program(log, async { run(command).await.map_err(with_exit_code) })
}

async fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Init(init) => init.run(),
        Command::Serve(serve) => serve.run().await,
        Command::Balance(balance) => balance.run().await,
        Command::Rpc(rpc) => rpc.run().await,
        Command::Nodes(report) => report.nodes().await,
        Command::Channels(report) => report.channels().await,
        Command::Close(close) => close.run().await,
        Command::Evidence(report) => report.evidence().await,
        Command::Network(command) => command.run(),
    }
}

fn gas_estimate(cost: u128, base_fee: u128) -> String {
    format!("about {}, at a base fee of {}", format_roughly(cost), format_roughly(base_fee))
}

fn with_exit_code(failure: Failure) -> Failure {
    let exit = match (failure.downcast_ref(), failure.downcast_ref()) {
        (Some(Error::Store(error)), _) => Exit::from(&**error),
        (Some(Error::Swarm(error)), _) => Exit::from(&**error),
        (
            Some(Error::NoSeeds | Error::Peer(_) | Error::CheckpointExpired { .. } | Error::OutdatedNetworkFile(_)),
            _,
        ) => Exit::Input,
        (Some(Error::Unfunded { .. } | Error::NoGas { .. }), _) => Exit::Unfunded,
        (Some(_), _) => Exit::Unavailable,
        (_, Some(EndpointError::PortInUse(_))) => Exit::Busy,
        (_, Some(_)) => Exit::Input,
        (None, None) => return failure,
    };
    exit.because(failure)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_and_they_all_parse() {
        let root = Cli::command();
        let mut commands = vec![&root];
        while let Some(command) = commands.pop() {
            commands.extend(command.get_subcommands());
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples = Vec::from_iter(help.lines().filter(|line| line.starts_with("  parp ")));
            assert!(!examples.is_empty() || command.has_subcommands(), "{}", command.get_name());
            for example in examples {
                assert!(Cli::try_parse_from(example.split_whitespace()).is_ok(), "{example}");
            }
        }
    }
}
