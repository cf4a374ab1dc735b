//! The command line of `parp-node`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use parp_core::call::Prices;
use parp_core::units::parse_wei;
use parp_net::host::{Failure, KeyArgs, Signals, default_data_dir, read_network, run_program};
use parp_net::{Inbox, Multiaddr, parse_peer};

use crate::{Backend, Config, Node};

/// What stands before each of the node's addresses on standard output.
pub const LISTENING: &str = "listening on ";

/// A PARP full node: a sidecar that sells an execution client's answers
#[derive(Parser)]
#[command(name = "parp-node", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve light clients until stopped. Channels stay open for the next run
    Run(RunArgs),
}

#[derive(Args)]
struct RunArgs {
    /// The network file
    #[arg(long, env = "PARP_NETWORK", value_name = "FILE")]
    network: PathBuf,
    #[command(flatten)]
    key: KeyArgs,
    /// The execution client's JSON-RPC endpoint
    #[arg(
        long,
        env = "PARP_BACKEND",
        hide_env_values = true,
        value_name = "URL",
        default_value = "http://127.0.0.1:8545"
    )]
    backend: String,
    /// How often to ask the backend for its head
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = parse_interval)]
    poll_interval: Duration,
    /// Where vouchers are stored [default: a folder for this network and key in the user's data folder]
    #[arg(long, env = "PARP_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    swarm: SwarmArgs,
    #[command(flatten)]
    terms: TermsArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Swarm")]
struct SwarmArgs {
    /// An address to accept connections on. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer, default_values = ["/ip4/0.0.0.0/udp/9595/quic-v1", "/ip4/0.0.0.0/tcp/9595"])]
    listen: Vec<Multiaddr>,
    /// An address to advertise in place of those that the node finds. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    external_address: Vec<Multiaddr>,
    /// A peer to start from, beside those in the network file. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    peer: Vec<Multiaddr>,
}

#[derive(Args)]
#[command(next_help_heading = "Terms")]
struct TermsArgs {
    /// The price of an account read. Other calls cost 1 to 10 times as much
    #[arg(long, value_name = "AMOUNT", default_value = "1gwei", value_parser = parse_price)]
    price: u64,
    /// The price of one kind of call, as in receipts=20gwei. Repeatable
    #[arg(long, value_name = "KIND=AMOUNT", value_parser = parse_price_of)]
    price_of: Vec<(String, u64)>,
    /// The smallest budget of a channel
    #[arg(long, value_name = "AMOUNT", default_value = "0.0001ether", value_parser = parse_wei)]
    min_budget: u128,
    /// Take on budgets up to this multiple of the stake, in all
    #[arg(long, value_name = "N", default_value_t = 10)]
    stake_multiple: u32,
}

/// Runs the program. The first argument is its name.
pub fn main(args: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    main_with(args, |_, inbox| inbox)
}

/// Like [`main`], with something between the swarm and the node.
pub fn main_with(
    args: impl IntoIterator<Item = impl Into<OsString> + Clone>,
    intercept: impl FnOnce(&Config, Inbox) -> Inbox,
) -> ExitCode {
    let Command::Run(args) = parp_net::host::parse_args::<Cli>(args).command;
    run_program("warn,parp_node=info,parp_net=info,libp2p=error", async {
        // Before the signals are caught, so that Ctrl-C ends a prompt for the password.
        let config = args.config()?;
        let mut signals = Signals::catch()?;
        tokio::select! {
            failure = run(config, intercept) => Err(failure.into()),
            () = signals.next() => Ok(()),
        }
    })
}

async fn run(config: Config, intercept: impl FnOnce(&Config, Inbox) -> Inbox) -> crate::Error {
    let mut node = match Node::start_with(config.clone(), |inbox, _| intercept(&config, inbox)).await {
        Ok(node) => node,
        Err(error) => return error,
    };
    let status = node.status();
    tracing::info!(node = %status.address, backend = ?config.backend, head = status.head.number, channels = status.channels.len(), "started");
    for address in node.addresses() {
        // A node serves on when nobody reads its output.
        let _ = writeln!(io::stdout(), "{LISTENING}{address}");
    }
    node.failed().await
}

impl RunArgs {
    fn config(self) -> Result<Config, Failure> {
        let (network, backend, key) = (read_network(&self.network)?, Backend::new(&self.backend)?, self.key.read()?);
        let data_dir = self.data_dir.unwrap_or_else(|| default_data_dir(&network.deployment(), key.address()));
        let with = |prices: Prices, (kind, wei): &(String, u64)| prices.with(kind, *wei).unwrap_or(prices);
        Ok(Config {
            listen: self.swarm.listen,
            external_addresses: self.swarm.external_address,
            peers: self.swarm.peer,
            prices: self.terms.price_of.iter().fold(Prices::at_level(self.terms.price), with),
            min_budget: self.terms.min_budget,
            stake_multiple: self.terms.stake_multiple,
            poll_interval: self.poll_interval,
            ..Config::new(network, key, backend, data_dir)
        })
    }
}

fn parse_price(text: &str) -> Result<u64, Failure> {
    Ok(parse_wei(text)?.try_into().map_err(|_| "a price must be below 18 ether")?)
}

fn parse_price_of(text: &str) -> Result<(String, u64), Failure> {
    match text.split_once('=').map(|(kind, amount)| (kind.trim().to_lowercase(), amount)) {
        Some((kind, amount)) if Prices::kinds().any(|known| known == kind) => Ok((kind, parse_price(amount)?)),
        _ => Err(format!("write KIND=AMOUNT, where KIND is one of {}", Prices::kinds().collect::<Vec<_>>().join(", "))
            .into()),
    }
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let number =
        |unit| text.trim().strip_suffix(unit)?.trim().parse::<u32>().ok().filter(|number| *number > 0).map(u64::from);
    number("ms")
        .map(Duration::from_millis)
        .or(number("s").map(Duration::from_secs))
        .ok_or("write a time above zero, such as 500ms or 2s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        <Cli as clap::CommandFactory>::command().debug_assert();
    }

    #[test]
    fn times_and_prices_need_their_units() {
        assert_eq!(["50ms", "2 s"].map(parse_interval), [Ok(Duration::from_millis(50)), Ok(Duration::from_secs(2))]);
        assert!(["50", "0ms", "-1s", "s"].into_iter().all(|text| parse_interval(text).is_err()));
        assert_eq!(parse_price_of("Receipts=7 wei").unwrap(), ("receipts".into(), 7));
        assert!(
            ["receipts", "logs=1wei", "code=1", "code=20ether"].into_iter().all(|text| parse_price_of(text).is_err())
        );
    }
}
