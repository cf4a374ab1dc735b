//! The flags that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use alloy_primitives::Address;
use clap::Args;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::parse_address;
use parp_core::key::Key;
use parp_core::network::Network;
use parp_host::{Exit, Failure, KeyArgs, default_data_dir, read_key, read_network};

use crate::{Backend, BeaconApi, Config, Error, startup};

#[derive(Args)]
pub(super) struct ChainArgs {
    /// The network file
    #[arg(long, value_name = "FILE")]
    pub(super) network: PathBuf,
    /// The execution client's JSON-RPC endpoint. Give a URL with a password through the environment or --config
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8545")]
    pub(super) backend: String,
}

impl ChainArgs {
    /// The network, and a backend that has its chain and its contracts.
    pub(super) async fn connect(&self) -> Result<(Network, Backend), Failure> {
        let network = read_network(&self.network)?;
        let backend = Backend::new(&self.backend)?;
        startup::check_backend(&backend, &network.deployment()).await?;
        Ok((network, backend))
    }
}

#[derive(Args)]
pub(super) struct BeaconArgs {
    /// A beacon node's API with its light client server on, for a network whose heads come from the beacon chain
    #[arg(long, value_name = "URL")]
    beacon_url: Option<String>,
}

impl BeaconArgs {
    pub(super) fn api(&self) -> Result<Option<BeaconApi>, Error> {
        Ok(self.beacon_url.as_deref().map(BeaconApi::new).transpose()?)
    }
}

/// A node on this machine.
#[derive(Args)]
pub(super) struct NodeArgs {
    #[command(flatten)]
    chain: ChainArgs,
    #[command(flatten)]
    key: KeyArgs,
    /// Where vouchers are stored [default: a folder for this network and key in the user's data folder]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl NodeArgs {
    /// It needs no password if the keystore states its address.
    pub(super) fn data_dir(&self) -> Result<PathBuf, Failure> {
        match &self.data_dir {
            Some(folder) => Ok(folder.clone()),
            None => Ok(default_data_dir(&read_network(&self.chain.network)?.deployment(), self.key.address()?)),
        }
    }

    pub(super) fn config(&self) -> Result<Config, Failure> {
        let network = read_network(&self.chain.network)?;
        let backend = Backend::new(&self.chain.backend)?;
        let key = self.key.read()?;
        let data_dir = self.data_dir.clone().unwrap_or_else(|| default_data_dir(&network.deployment(), key.address()));
        Ok(Config::new(network, key, backend, data_dir))
    }
}

#[derive(Args)]
pub(super) struct OwnerArgs {
    /// The key that deposits, withdraws and receives the earnings: a file with a hex private key, or a JSON keystore
    #[arg(long, value_name = "FILE")]
    owner_key: PathBuf,
    /// A file whose first line is that keystore's password. Without it, PARP_PASSWORD or a prompt is used
    #[arg(long, value_name = "FILE")]
    owner_password_file: Option<PathBuf>,
}

impl OwnerArgs {
    pub(super) fn read(&self) -> Result<Key, Failure> {
        Ok(read_key(&self.owner_key, self.owner_password_file.as_deref())?)
    }
}

/// A node as its owner names it, who may be on another machine than its key.
#[derive(Args)]
pub(super) struct WhichNode {
    /// The serving key's address
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    pub(super) node: Option<Address>,
    /// The serving key's file, in place of --node
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// A file whose first line is the serving keystore's password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl WhichNode {
    pub(super) fn key(&self) -> Option<KeyArgs> {
        Some(KeyArgs { key: self.key.clone()?, password_file: self.password_file.clone() })
    }

    pub(super) fn address(&self) -> Result<Address, Failure> {
        match (self.node, self.key()) {
            (Some(node), _) => Ok(node),
            (None, Some(key)) => Ok(key.address()?),
            (None, None) => Err(Exit::Input.because("name the node with --node or --key")),
        }
    }
}

pub(super) fn parse_time(text: &str) -> Result<Duration, &'static str> {
    const UNITS_MS: [(&str, u64); 5] = [("ms", 1), ("s", 1_000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    let in_unit = |(unit, ms): (&str, u64)| {
        let number: u32 = text.trim().strip_suffix(unit)?.trim().parse().ok()?;
        (number > 0).then(|| Duration::from_millis(u64::from(number) * ms))
    };
    UNITS_MS.into_iter().find_map(in_unit).ok_or("write a time above zero, such as 500ms, 2s, 10m, 1h or 7d")
}

pub(super) fn parse_secs(text: &str) -> Result<u32, &'static str> {
    let time = parse_time(text)?;
    time.as_secs().try_into().ok().filter(|_| time.subsec_nanos() == 0).ok_or("write whole seconds, below 136 years")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_need_their_units() {
        assert_eq!(parse_time("50ms"), Ok(Duration::from_millis(50)));
        assert_eq!(["2 s", "10m", "1h", "7d"].map(parse_secs), [Ok(2), Ok(600), Ok(3_600), Ok(604_800)]);
        assert!(["50", "0ms", "-1s", "s", "1500ms", "99999d"].into_iter().all(|text| parse_secs(text).is_err()));
    }
}
