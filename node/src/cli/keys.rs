//! `parp-node key`.

use alloy_primitives::{Address, hex};
use clap::{Args, Subcommand};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::parse_address;
use parp_host::{Failure, KeyArgs, random_key, read_network};
use serde_json::json;

use super::Output;
use super::output::Lines;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create a key in an encrypted keystore
    #[command(after_help = "Example:\n  parp-node key new --key node.json --password-file password")]
    New(KeyCommand),
    /// Show a key's address
    #[command(after_help = "Example:\n  parp-node key show --key node.json")]
    Show(KeyCommand),
    /// Sign the serving key's consent to an owner, who can then stake it from another machine
    #[command(after_help = "Example:\n  parp-node key consent --network network.toml --key node.json --owner 0x...")]
    Consent(Consent),
}

#[derive(Args)]
pub(super) struct KeyCommand {
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub(super) struct Consent {
    /// The network file
    #[arg(long, value_name = "FILE")]
    network: std::path::PathBuf,
    /// The owner key's address
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    owner: Address,
    #[command(flatten)]
    common: KeyCommand,
}

impl Command {
    pub(super) fn execute(self) -> Result<(), Failure> {
        match self {
            Self::New(command) => {
                command.key.create(&random_key())?;
                command.show()
            }
            Self::Show(command) => command.show(),
            Self::Consent(Consent { network, owner, common }) => {
                let deployment = read_network(&network)?.deployment();
                let key = common.key.read()?;
                let node = key.address();
                let consent = hex::encode_prefixed(key.sign(deployment.ownership(owner)).0);
                let text = format!("Give these to parp-node stake:\n  --node {node} --consent {consent}");
                common.output.print(json!({ "node": node, "owner": owner, "consent": consent }), text)
            }
        }
    }
}

impl KeyCommand {
    fn show(&self) -> Result<(), Failure> {
        let address = self.key.address()?;
        let file = self.key.key.to_string_lossy();
        let text = Lines::default().with("Address", address).with("File", &file);
        self.output.print(json!({ "address": address, "file": file }), text)
    }
}
