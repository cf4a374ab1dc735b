//! `parp balance` and `parp rpc`.

use alloy_eips::BlockId;
use alloy_primitives::{Address, U256};
use parp_core::internals::text::{parse_address, parse_hex};
use parp_core::units::format_wei;
use parp_host::output::Output;
use parp_host::{Failure, waiting_for};
use serde_json::{Value, json};

use super::ens::Name;
use super::session::{Reach, Session};

#[derive(clap::Args)]
pub(super) struct Balance {
    /// The account, or its ENS name
    #[arg(value_parser = parse_account)]
    address: Account,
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

#[derive(Clone)]
enum Account {
    Address(Address),
    Named(Name),
}

impl Balance {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let session = self.reach.open().await?;
        let outcome = self.read(&session).await;
        let (address, wei) = session.end(outcome).await?;
        let mut text = u128::try_from(wei).map_or_else(|_| format!("{wei} wei"), format_wei);
        let mut json = json!({ "address": address, "balance": wei.to_string() });
        if let Account::Named(name) = &self.address {
            text += &format!(" at {address}");
            json["name"] = name.to_string().into();
        }
        self.output.print(json, text)
    }

    async fn read(&self, session: &Session) -> Result<(Address, U256), Failure> {
        let address = match &self.address {
            Account::Address(address) => *address,
            Account::Named(name) => waiting_for("the name", name.resolve(session, self.block)).await?,
        };
        Ok((address, session.request("eth_getBalance", json!([address, self.block])).await?))
    }
}

impl Rpc {
    pub(super) async fn run(self) -> Result<(), Failure> {
        let session = self.reach.open().await?;
        let outcome = session.request(&self.method, self.params.into()).await;
        let result: Value = session.end(outcome).await?;
        let text = result.as_str().map_or_else(|| format!("{result:#}"), str::to_owned);
        Output { json: self.json }.print(&result, text)
    }
}

fn parse_account(text: &str) -> Result<Account, Failure> {
    Ok(if text.contains('.') { Account::Named(Name::parse(text)?) } else { Account::Address(parse_address(text)?) })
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
