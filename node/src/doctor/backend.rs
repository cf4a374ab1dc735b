//! The execution client, and the serving key's gas on it.

use alloy_primitives::{B256, U64};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::refusal::Reason;
use parp_core::internals::units::{format_wei, span};
use parp_host::Exit;
use parp_net::runtime::now_secs;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Finding, Subject};
use crate::proof_window::{self, ALL_BLOCKS};
use crate::prover::Prover;
use crate::software::{Need, Software};
use crate::status::health::{Trouble, is_narrow};
use crate::{Backend, BackendError, Config, Error, startup};

/// Ten slots without a block. A development chain may simply be idle.
const OLD_HEAD_SECS: u64 = 120;
/// How far clients reach on nodes that have no archive state.
const REACH: u64 = 24_575;
/// Blocks that are searched for one with a transaction.
const SEARCH: u64 = 16;

pub(super) async fn examine(config: &Config) -> Vec<Finding> {
    let backend = &config.backend;
    let deployment = config.network.deployment();
    let (software, checked) = tokio::join!(Software::of_backend(backend), startup::check_backend(backend, &deployment));
    let head = match checked {
        Ok(_) => backend.head().await.map_err(|cause| backend.blame(cause)),
        Err(error) => Err(error),
    };
    let head = match head {
        Ok(head) => head,
        Err(error) => return vec![unusable(&error, &software)],
    };
    let (state, proofs, history, gas) = tokio::join!(
        state(backend, &software, &head),
        proofs(config, &software, &head),
        history(backend, &software, &head),
        gas(config),
    );
    let failed = |subject: Subject, cause| subject.fault(Exit::Unavailable, backend.blame(cause));
    vec![
        state,
        proofs.unwrap_or_else(|cause| failed(Subject::Proofs, cause)),
        history.unwrap_or_else(|cause| failed(Subject::History, cause)),
        gas.unwrap_or_else(|cause| failed(Subject::Gas, cause)),
    ]
}

fn unusable(error: &Error, software: &Software) -> Finding {
    let advice = match error {
        Error::Backend { cause: BackendError::Unreachable(words), .. } if words.contains("HTTP 403") => {
            format!(". It may refuse that host name: list the name with {}", software.remedy(Need::HostName))
        }
        Error::Backend { cause: BackendError::Unreachable(_) | BackendError::Refused { .. }, .. } => {
            format!(". That takes {}", software.remedy(Need::Http))
        }
        _ => String::new(),
    };
    Subject::Backend.fault(error.exit(), format_args!("{error}{advice}"))
}

async fn state(backend: &Backend, software: &Software, head: &Header) -> Finding {
    let place = format!("{software} at {backend:?}");
    let age = now_secs().saturating_sub(head.timestamp);
    if backend.is_syncing().await {
        Subject::Backend
            .fault(Exit::Unavailable, format_args!("{place} is syncing, at block {}. Wait for it", head.number))
    } else if age > OLD_HEAD_SECS {
        let advice = "Unless the chain is idle, check that its consensus client runs";
        Subject::Backend.warning(format_args!("{place} has had no block for {}. {advice}", span(age)))
    } else {
        Subject::Backend.ok(format_args!("{place} has the contracts, and is at block {}", head.number))
    }
}

async fn proofs(config: &Config, software: &Software, head: &Header) -> Result<Finding, BackendError> {
    let window = proof_window::measure(&config.backend, config.network.deployment().deposits(), None).await?;
    let narrow = Trouble::NarrowWindow(window, software.remedy(Need::ProofWindow));
    Ok(match window {
        ALL_BLOCKS => Subject::Proofs.ok("the backend proves every block"),
        _ if window < config.network.least_proof_window() => Subject::Proofs.fault(Exit::Unavailable, narrow),
        _ if is_narrow(window, head.number) => Subject::Proofs.warning(narrow),
        _ => Subject::Proofs.ok(format_args!("the backend proves {window} blocks back")),
    })
}

/// Tries a transaction near the head, and one as far back as clients reach.
async fn history(backend: &Backend, software: &Software, head: &Header) -> Result<Finding, BackendError> {
    for newest in [Some(head.number), head.number.checked_sub(REACH)].into_iter().flatten() {
        let Some(need) = lack_below(backend, newest).await? else { continue };
        let what = if need == Need::Receipts { "has no receipts" } else { "does not find transactions by their hash" };
        let text = format!("the backend {what} around block {newest}. Run {}", software.remedy(need));
        let is_recent = newest == head.number;
        return Ok(if is_recent {
            Subject::History.fault(Exit::Unavailable, text)
        } else {
            Subject::History.warning(text)
        });
    }
    let capabilities: Value = backend.request("eth_capabilities", json!([])).await.unwrap_or_default();
    Ok(Subject::History.ok(match U64::deserialize(&capabilities["tx"]["oldestBlock"]) {
        Ok(oldest) => format!("the backend has receipts, and finds transactions by their hash from block {oldest} on"),
        Err(_) => "the backend has receipts, and finds transactions by their hash".into(),
    }))
}

/// What the backend lacks of the first transaction at or shortly before block `newest`.
async fn lack_below(backend: &Backend, newest: u64) -> Result<Option<Need>, BackendError> {
    #[derive(Debug, Deserialize)]
    struct Body {
        transactions: Vec<B256>,
    }
    for number in (newest.saturating_sub(SEARCH)..=newest).rev() {
        let body = match backend.request::<Body>("eth_getBlockByNumber", json!([U64::from(number), false])).await {
            Err(error) if error.is_pruned() => return Ok(Some(Need::Receipts)),
            body => body?,
        };
        let Some(&hash) = body.transactions.first() else { continue };
        let header = backend.header_at(number.into()).await?;
        let receipts = Prover::new(backend.clone()).claims(&header, &[Call::Receipts]).await;
        if receipts.is_err_and(|refusal| refusal.reason == Reason::Pruned) {
            return Ok(Some(Need::Receipts));
        }
        return Ok(backend.locate(hash).await?.is_none().then_some(Need::TransactionIndex));
    }
    Ok(None)
}

async fn gas(config: &Config) -> Result<Finding, BackendError> {
    let backend = &config.backend;
    let node = config.key.address();
    let (balance, fees, costs) = tokio::try_join!(backend.balance(node), backend.market(), backend.gas_costs())?;
    let advised = fees.cost(costs.node_reserve());
    let low = Trouble::LowGas { node, balance, advised };
    Ok(if balance < fees.cost(costs.channel_reserve()) {
        Subject::Gas.fault(Exit::Unfunded, low)
    } else if balance < advised {
        Subject::Gas.warning(low)
    } else {
        Subject::Gas.ok(format_args!("the serving key has {}", format_wei(balance)))
    })
}
