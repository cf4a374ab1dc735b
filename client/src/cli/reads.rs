//! `parp balance` and `parp rpc`.

use alloy_eips::BlockId;
use alloy_primitives::{Address, U256};
use parp_core::internals::text::{parse_address, parse_hex};
use parp_core::units::format_wei;
use parp_host::Failure;
use parp_host::output::Output;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::session::Reach;

#[derive(clap::Args)]
pub(super) struct Balance {
    /// The account
    #[arg(value_parser = parse_address)]
    address: Address,
    /// A number, a hash, latest, safe or finalized
    #[arg(long, default_value = "latest", value_parser = parse_block)]
    block: BlockId,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reach: Reach,
}

#[derive(clap::Args)]
pub(super) struct Rpc {
    /// The method, such as eth_blockNumber
    method: String,
    /// Its parameters. Each is JSON, or else taken as a string
    #[arg(value_parser = parse_param)]
    params: Vec<Value>,
    /// Keep the quotes around a result that is a string
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reach: Reach,
}

impl Balance {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let wei: U256 = ask(&self.reach, "eth_getBalance", json!([self.address, self.block])).await?;
        let text = u128::try_from(wei).map_or_else(|_| format!("{wei} wei"), format_wei);
        self.output.print(json!({ "address": self.address, "balance": wei.to_string() }), text)
    }
}

impl Rpc {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let result: Value = ask(&self.reach, &self.method, self.params.into()).await?;
        let text = result.as_str().map_or_else(|| format!("{result:#}"), str::to_owned);
        Output { json: self.json }.print(&result, text)
    }
}

async fn ask<T: DeserializeOwned>(reach: &Reach, method: &str, params: Value) -> Result<T, Failure> {
    let session = reach.open().await?;
    let result = session.request(method, params).await;
    session.end(result).await
}

fn parse_block(text: &str) -> Result<BlockId, &'static str> {
    let hash = parse_hex::<32>(text).ok();
    let number = text.parse::<u64>().ok();
    let block = hash.map(BlockId::from).or(number.map(BlockId::from)).or_else(|| text.parse().ok());
    block.ok_or("write a number, a block's hash, latest, safe or finalized")
}

/// What begins as an object or a list was meant as one, so a mistake in it is not sent on as a string.
fn parse_param(text: &str) -> Result<Value, serde_json::Error> {
    serde_json::from_str(text)
        .or_else(|error| if text.trim_start().starts_with(['{', '[']) { Err(error) } else { Ok(text.into()) })
}
