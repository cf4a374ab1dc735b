//! `parp init`.

use std::path::PathBuf;

use parp_core::units::{GWEI, format_wei};
use parp_evm::newest_gas_costs;
use parp_host::output::{Lines, Output};
use parp_host::{Failure, random_key, read_key};
use serde_json::json;

use super::args::{Funding, Wallet};

/// The fee is not known before the swarm is joined. Where this is too little, `parp serve` says what is missing.
const ASSUMED_FEE: u128 = 20 * GWEI;

#[derive(clap::Args)]
pub(super) struct Init {
    /// Take the key from this hex file or keystore, in place of making one. The new keystore has the same password
    #[arg(long, value_name = "FILE")]
    import: Option<PathBuf>,
    #[command(flatten)]
    wallet: Wallet,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    funding: Funding,
}

impl Init {
    pub(super) fn run(self) -> Result<(), Failure> {
        let file = self.wallet.file();
        let key = match &self.import {
            Some(path) => read_key(path, file.password_file.as_deref())?,
            None => random_key(),
        };
        file.create(&key)?;

        let channels = self.funding.channels;
        let budget = self.funding.budget_wei();
        let fund = u128::from(channels) * (budget + u128::from(newest_gas_costs().channel_reserve()) * ASSUMED_FEE);
        let flag = self.wallet.key.map(|path| format!(" --key {}", path.display())).unwrap_or_default();
        let (budget, fee) = (format_wei(budget), format_wei(ASSUMED_FEE));
        let text = Lines::default()
            .with("Keystore", file.key.display())
            .with("Address", key.address())
            .with(
                "Send it",
                format_args!("{}, for {channels} × {budget} in channels and their gas at {fee}", format_wei(fund)),
            )
            .with("Back up", "the keystore and its password. They alone bring the money back")
            .with("Then run", format_args!("parp serve --network FILE{flag}"));
        let json =
            json!({ "keystore": file.key.to_string_lossy(), "address": key.address(), "fund": fund.to_string() });
        self.output.print(json, text)
    }
}
