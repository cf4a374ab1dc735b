//! Each action's gas is within its target.

use alloy_primitives::{Address, Bytes};
use anyhow::{Context, Result};
use parp_core::header::Header;
use parp_core::trie::Node;
use parp_sim::gas::{self, Cost};
use serde::Deserialize;

/// Prints every figure before it fails for one.
fn meet(costs: &[Cost]) {
    costs.iter().for_each(|Cost { action, gas, target, .. }| println!("{action:<52}{gas:>8} gas, target {target}"));
    assert!(!costs.is_empty() && costs.iter().all(|cost| cost.gas <= cost.target));
}

#[tokio::test]
async fn depositing() -> Result<()> {
    gas::depositing().await.map(|costs| meet(&costs))
}

#[tokio::test]
async fn opening() -> Result<()> {
    gas::opening().await.map(|costs| meet(&costs))
}

#[tokio::test]
async fn closing() -> Result<()> {
    gas::closing().await.map(|costs| meet(&costs))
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

#[tokio::test]
async fn proving_fraud() -> Result<()> {
    let Some(Recorded { header_rlp, address, proof_bytes, account_proof }) = largest_mainnet_proof()? else {
        return Ok(());
    };
    println!("The account proof has {} nodes and {proof_bytes} bytes", account_proof.len());
    let proof = account_proof.into_iter().map(Node::new).collect();
    gas::proving_fraud(Header::decode(&header_rlp)?, address, proof).await.map(|costs| meet(&costs))
}
