//! The `parp` program.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use parp_core::channel::MAX_BUDGET;
use parp_core::units::{format_wei, parse_wei};
use parp_net::host::{Failure, KeyArgs, Signals, read_network, run_program};
use parp_net::{Multiaddr, parse_peer};

use crate::{Client, Config, EndpointConfig, Error};

/// How long a problem must last to be worth a warning. Joining passes through several.
const GRACE: Duration = Duration::from_secs(3);
const GLANCE: Duration = Duration::from_millis(250);

/// A light client that buys verified Ethereum answers from an open swarm of staked nodes
#[derive(Parser)]
#[command(name = "parp", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a wallet on a loopback JSON-RPC endpoint
    #[command(after_help = "Example:\n  parp serve --network network.toml --key wallet.json --budget '0.005 ether'")]
    Serve(Serve),
}

#[derive(Args)]
struct Serve {
    #[command(flatten)]
    client: ClientArgs,
    /// The endpoint's port on 127.0.0.1
    #[arg(long, env = "PARP_PORT", default_value_t = 8545)]
    port: u16,
    /// A web page that may use the endpoint, such as https://app.example. Wallet extensions and localhost always may
    #[arg(long, env = "PARP_ALLOW_ORIGIN", value_name = "ORIGIN", value_delimiter = ',')]
    allow_origin: Vec<String>,
}

#[derive(Args)]
struct ClientArgs {
    /// The network file
    #[arg(long, env = "PARP_NETWORK", value_name = "FILE")]
    network: PathBuf,
    #[command(flatten)]
    key: KeyArgs,
    /// Where to keep channels and evidence [default: in the platform's data folder]
    #[arg(long, env = "PARP_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A peer to start from. May be repeated
    #[arg(long, env = "PARP_PEER", value_name = "MULTIADDR", value_delimiter = ',', value_parser = parse_peer)]
    peer: Vec<Multiaddr>,
    /// Let other clients follow the head through this one. May be repeated
    #[arg(long, env = "PARP_LISTEN", value_name = "MULTIADDR", value_delimiter = ',', value_parser = parse_peer)]
    listen: Vec<Multiaddr>,
    /// How many nodes to keep channels with [default: 3]
    #[arg(long, env = "PARP_CHANNELS", value_name = "N", value_parser = clap::value_parser!(u8).range(1..=16))]
    channels: Option<u8>,
    /// What to lock in each channel [default: 0.01 ether]
    #[arg(long, env = "PARP_BUDGET", value_name = "AMOUNT", value_parser = parse_budget)]
    budget: Option<u128>,
    /// The highest price of an account read [default: 50 gwei]
    #[arg(long, env = "PARP_MAX_PRICE", value_name = "AMOUNT", value_parser = parse_wei)]
    max_price: Option<u128>,
    /// The most to pay for requests in a UTC day [default: 0.01 ether]
    #[arg(long, env = "PARP_DAILY_LIMIT", value_name = "AMOUNT", value_parser = parse_wei)]
    daily_limit: Option<u128>,
}

fn parse_budget(text: &str) -> Result<u128, Failure> {
    let wei = parse_wei(text)?;
    if (1..=MAX_BUDGET).contains(&wei) {
        Ok(wei)
    } else {
        Err(format!("a budget is above 0 and at most {}", format_wei(MAX_BUDGET)).into())
    }
}

impl ClientArgs {
    fn config(self) -> Result<Config, Failure> {
        let default = Config::new(read_network(&self.network)?, self.key.read()?);
        Ok(Config {
            data_dir: self.data_dir.unwrap_or(default.data_dir),
            peers: self.peer,
            listen: self.listen,
            channels: self.channels.map_or(default.channels, usize::from),
            budget_wei: self.budget.unwrap_or(default.budget_wei),
            max_price_wei: self.max_price.unwrap_or(default.max_price_wei),
            daily_limit_wei: self.daily_limit.unwrap_or(default.daily_limit_wei),
            ..default
        })
    }
}

/// Runs `parp` with these arguments, the program's name first.
pub fn main(args: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let Command::Serve(args) = Cli::parse_from(args).command;
    run_program("error,parp=info", serve(args))
}

async fn serve(args: Serve) -> Result<(), Failure> {
    let config = args.client.config()?;
    let chain_id = config.network.chain.id;
    let mut signals = Signals::catch()?;
    let client = Client::start(config).await?;
    let endpoint = client.serve(EndpointConfig { port: args.port, allowed_origins: args.allow_origin }).await?;
    let url = format!("http://{}", endpoint.address());
    tracing::info!(url, wallet = %client.status().wallet, "joining the swarm");
    tokio::select! {
        () = narrate(&client, &url, chain_id) => {}
        error = client.failure() => return Err(error.into()),
        () = signals.next() => {}
    }
    drop(endpoint);
    Ok(client.stop().await?)
}

/// Says once what keeps the client from serving, and when it serves.
async fn narrate(client: &Client, url: &str, chain_id: u64) {
    let kind = |readiness: &Result<(), Error>| readiness.as_ref().err().map(std::mem::discriminant);
    let (mut seen, mut since, mut told) = (kind(&client.readiness()), tokio::time::Instant::now(), None);
    loop {
        let readiness = client.readiness();
        if kind(&readiness) != seen {
            (seen, since) = (kind(&readiness), tokio::time::Instant::now());
        }
        if told != Some(seen) && (readiness.is_ok() || since.elapsed() >= GRACE) {
            match readiness {
                Ok(()) => tracing::info!(url, chain_id, "ready: give a wallet this URL and chain id"),
                Err(Error::NoChannel) => tracing::info!("opening channels, which takes a block"),
                Err(error) => tracing::warn!("{error}"),
            }
            told = Some(seen);
        }
        tokio::time::sleep(GLANCE).await;
    }
}
