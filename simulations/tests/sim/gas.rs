//! Each action's gas is within its target.

use alloy_primitives::{Address, Bytes};
use anyhow::{Context, Result};
use parp_core::header::Header;
use parp_core::internals::trie::Node;
use parp_sim::gas::{self, Cost, Logs};
use parp_sim::geth::Era;
use parp_sim::local_chain::LocalChain;
use serde::Deserialize;

/// Prints every figure before it fails for one.
fn meet(costs: &[Cost]) {
    costs.iter().for_each(|Cost { action, gas, target, .. }| println!("{action:<52}{gas:>8} gas, target {target}"));
    assert!(!costs.is_empty() && costs.iter().all(|cost| cost.gas <= cost.target));
}

#[tokio::test]
async fn depositing() -> Result<()> {
    gas::depositing(LocalChain::anvil().await?).await.map(|costs| meet(&costs))
}

#[tokio::test]
async fn opening() -> Result<()> {
    gas::opening(LocalChain::anvil().await?).await.map(|costs| meet(&costs))
}

#[tokio::test]
async fn topping_up() -> Result<()> {
    gas::topping_up(LocalChain::anvil().await?).await.map(|costs| meet(&costs))
}

#[tokio::test]
async fn closing() -> Result<()> {
    gas::closing(LocalChain::anvil().await?).await.map(|costs| meet(&costs))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Recorded {
    header_rlp: Bytes,
    address: Address,
    proof_bytes: usize,
    account_proof: Vec<Bytes>,
}

fn largest_mainnet_proof() -> Result<Option<Recorded>> {
    let Some(folder) = crate::vectors::folder() else { return Ok(None) };
    let all: Vec<Recorded> = serde_json::from_slice(&std::fs::read(folder.join("mainnet-proofs.json"))?)?;
    all.into_iter().max_by_key(|recorded| recorded.proof_bytes).context("there are no proofs").map(Some)
}

/// None without the recorded proofs.
async fn fraud_costs(chain: LocalChain) -> Result<Option<Vec<Cost>>> {
    let Some(Recorded { header_rlp, address, proof_bytes, account_proof }) = largest_mainnet_proof()? else {
        return Ok(None);
    };
    println!("The account proof has {} nodes and {proof_bytes} bytes", account_proof.len());
    let proof = account_proof.into_iter().map(Node::new).collect();
    gas::proving_fraud(chain, Header::decode(&header_rlp)?, address, proof).await.map(Some)
}

#[tokio::test]
async fn proving_fraud() -> Result<()> {
    fraud_costs(LocalChain::anvil().await?).await.map(|costs| costs.iter().for_each(|costs| meet(costs)))
}

#[tokio::test]
async fn proving_a_hidden_log() -> Result<()> {
    meet(&gas::proving_hidden_log(LocalChain::anvil().await?, Logs::Transfers).await?);
    gas::proving_hidden_log(LocalChain::anvil().await?, Logs::Hashes).await.map(|costs| meet(&costs))
}

/// The targets are for Osaka's prices, so these figures are held to the manual.
#[tokio::test(flavor = "multi_thread")]
async fn the_manual_has_amsterdams_figures() -> Result<()> {
    if crate::geth::program().is_none() {
        return Ok(());
    }
    let chain = async || crate::geth::start(Era::Amsterdam).await?.context("there is no geth");
    let mut costs = gas::depositing(chain().await?).await?;
    costs.extend(gas::opening(chain().await?).await?);
    costs.extend(gas::topping_up(chain().await?).await?);
    costs.extend(gas::closing(chain().await?).await?);
    for logs in [Logs::Transfers, Logs::Hashes] {
        costs.extend(gas::proving_hidden_log(chain().await?, logs).await?);
    }
    costs.extend(fraud_costs(chain().await?).await?.into_iter().flatten());
    costs.iter().for_each(|Cost { action, gas, .. }| println!("{action:<52}{gas:>8} gas under Amsterdam"));

    let manual = include_str!("../../../docs/contracts.md");
    for Cost { action, gas, .. } in costs {
        let row = manual.lines().find(|line| line.starts_with(&format!("| {action} |"))).context(action)?;
        let stated: u64 = row.split('|').nth(4).context(action)?.trim().replace(',', "").parse()?;
        // Zero bytes in a signature cost less.
        assert!(stated.abs_diff(gas) <= 200, "{action}: {gas}, and the manual says {stated}");
    }
    Ok(())
}
