//! Brings all of the money back to the user's wallet.

use alloy_primitives::{Address, Bytes, LogData, U64};
use alloy_sol_types::SolEvent;
use parp_client::internals::PageClient;
use parp_contracts::v2::channels::OpenedBy;
use parp_core::channel::Parties;
use serde_json::value::to_raw_value;
use serde_json::{Value, json};

use crate::error::PageError;
use crate::host::Lender;

const TRANSFER_GAS: u64 = 21_000;
/// An account's code may run, or the account may have to be made anew. The wallet's word is taken up to here.
const MAX_TRANSFER_GAS: u64 = 400_000;
/// Where the wallet cannot search for logs, the swarm does: as far back as nodes index by default, in two steps.
const SEARCHED_BLOCKS: u64 = 100_000;
const SEARCHES: u64 = 2;

/// Closes a derived key's channels, and sends all that it has to the account that it came from.
pub(crate) async fn empty_key(client: &PageClient, wallet: &Lender, account: Address) -> Result<(), PageError> {
    client.close_channels().await?;
    let draft = json!([{ "from": client.0.status().wallet, "to": account, "value": "0x1" }]);
    let gas = wallet.ask::<U64>("eth_estimateGas", draft).await.map_or(TRANSFER_GAS, |gas| gas.to());
    let Some(raw) = client.withdrawal(account, gas.clamp(TRANSFER_GAS, MAX_TRANSFER_GAS)).await? else { return Ok(()) };
    // Nodes pass on only channel transactions for free, and there is no channel left to pay with.
    let sent = wallet.ask::<Value>("eth_sendRawTransaction", json!([Bytes::from(raw)])).await;
    sent.map(drop).map_err(|words| {
        PageError::failed(format_args!(
            "the channels are closed, but the wallet has not passed on the refund ({words})"
        ))
    })
}

/// Closes every channel that `account` has opened, with this store or any other.
pub(crate) async fn close_all_of(
    client: &PageClient,
    wallet: &Lender,
    account: Address,
    contract: Address,
) -> Result<(), PageError> {
    let filter = |from: u64, to: Value| {
        let topics = [OpenedBy::SIGNATURE_HASH, account.into_word()];
        json!([{ "address": contract, "topics": topics, "fromBlock": U64::from(from), "toBlock": to }])
    };
    // These are hints: each channel's state is proven before anything is sent.
    let mut logs = wallet.ask::<Vec<LogData>>("eth_getLogs", filter(0, "latest".into())).await;
    if let Err(words) = &logs {
        tracing::warn!(words, "the wallet cannot search for logs, so only recent channels of other stores are found");
        if let Some(found) = search_swarm(client, filter).await {
            logs = Ok(found);
        }
    }
    client.close_channels().await?;
    let logs = logs.map_err(|words| {
        PageError::failed(format_args!(
            "this store's channels are closed, but neither the swarm nor the wallet ({words}) could search for others"
        ))
    })?;
    let opened = logs.iter().filter_map(|log| OpenedBy::decode_log_data(log).ok());
    let parties =
        |one: OpenedBy| Parties { wallet: account, session_key: one.sessionKey, node: one.node, salt: one.salt };
    Ok(client.close_strays(&Vec::from_iter(opened.map(parties))).await?)
}

async fn search_swarm(client: &PageClient, filter: impl Fn(u64, Value) -> Value) -> Option<Vec<LogData>> {
    let head = client.0.status().head?.number;
    let mut found = Vec::new();
    for last in (0..SEARCHES).filter_map(|step| head.checked_sub(step * SEARCHED_BLOCKS)) {
        let params = to_raw_value(&filter(last.saturating_sub(SEARCHED_BLOCKS - 1), json!(U64::from(last)))).ok()?;
        match client.0.request("eth_getLogs", Some(&params)).await {
            Ok(logs) => found.extend(serde_json::from_str::<Vec<LogData>>(logs.get()).ok()?),
            Err(_) if last == head => return None,
            Err(_) => break,
        }
    }
    Some(found)
}
