//! The flags that several commands share.

use std::path::{Path, PathBuf};

use clap::Args;
use parp_core::key::Key;
use parp_core::network::Network;
use parp_core::units::parse_wei;
use parp_host::{Exit, Failure, KeyArgs};
use parp_net::{Multiaddr, parse_peer};

use crate::config::{DEFAULT_BUDGET, DEFAULT_CHANNELS, MAX_CHANNELS, parse_budget};
use crate::{Config, LogSearch};

pub(super) const DEFAULT_PORT: u16 = 8545;

#[derive(Args)]
pub(super) struct Wallet {
    /// A JSON keystore, or a file with a hex private key [default: parp/wallet.json in the user's data folder]
    #[arg(long, value_name = "FILE")]
    pub(super) key: Option<PathBuf>,
    /// A file whose first line is the keystore's password. Without it, PARP_PASSWORD or a prompt is used
    #[arg(long, value_name = "FILE")]
    pub(super) password_file: Option<PathBuf>,
}

impl Wallet {
    pub(super) fn file(&self) -> KeyArgs {
        let usual = || dirs::data_local_dir().unwrap_or_default().join("parp").join("wallet.json");
        KeyArgs { key: self.key.clone().unwrap_or_else(usual), password_file: self.password_file.clone() }
    }

    pub(super) fn read(&self) -> Result<Key, Failure> {
        let file = self.file();
        if self.key.is_none() && !file.key.exists() {
            let cause = format!("there is no key at {}: make one with `parp init`, or give --key", file.key.display());
            return Err(Exit::Input.because(cause));
        }
        Ok(file.read()?)
    }
}

/// What it takes to run a client, beside the network file.
#[derive(Args)]
pub(super) struct Joining {
    #[command(flatten)]
    pub(super) wallet: Wallet,
    /// Where channels and evidence are kept [default: a folder for this network and key in the user's data folder]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A peer to start from, beside those in the network file. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    peer: Vec<Multiaddr>,
    /// How wide searches for logs are made
    #[arg(long, value_name = "HOW", default_value = "bonded")]
    logs: LogSearch,
    /// The highest price of an account read [default: 50 gwei]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_wei, help_heading = "Money")]
    max_price: Option<u128>,
    /// The most to pay for requests in a UTC day [default: 0.01 ether]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_wei, help_heading = "Money")]
    daily_limit: Option<u128>,
    /// The most gas in a UTC day for what can wait: further channels, and replacing one [default: 0.005 ether]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_wei, help_heading = "Money")]
    daily_gas: Option<u128>,
}

impl Joining {
    pub(super) fn config(&self, network: Network) -> Result<Config, Failure> {
        let default = Config::new(network, self.wallet.read()?);
        Ok(Config {
            data_dir: self.data_dir.as_deref().map_or(default.data_dir, Path::to_owned),
            peers: self.peer.clone(),
            logs: self.logs,
            max_price_wei: self.max_price.unwrap_or(default.max_price_wei),
            daily_limit_wei: self.daily_limit.unwrap_or(default.daily_limit_wei),
            daily_gas_wei: self.daily_gas.unwrap_or(default.daily_gas_wei),
            ..default
        })
    }
}

/// How much is locked in channels.
#[derive(Args)]
pub(super) struct Funding {
    /// How many nodes to keep channels with
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CHANNELS, help_heading = "Money")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_CHANNELS)))]
    pub(super) channels: u8,
    /// What to lock in each channel [default: 0.01 ether]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_budget, help_heading = "Money")]
    budget: Option<u128>,
}

impl Funding {
    pub(super) fn budget_wei(&self) -> u128 {
        self.budget.unwrap_or(DEFAULT_BUDGET)
    }
}
