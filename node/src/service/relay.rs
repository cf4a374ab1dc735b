//! Quotes and relays transactions to the PARP contracts, so that a client needs no other way to the chain.

use alloy_consensus::{Transaction, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_primitives::{Address, U64, U256};
use parp_core::digest::Deployment;
use parp_core::free::{Draft, FreeReply};
use parp_core::key::Signature;
use parp_core::refusal::{Reason, Refusal};
use serde_json::{Value, json};

use crate::backend::transaction;
use crate::{Backend, BackendError};

pub(super) async fn quote(backend: &Backend, deployment: &Deployment, draft: Draft) -> Result<FreeReply, Refusal> {
    ensure_parp(deployment, Some(draft.to))?;
    let call = transaction(draft.from, Some(draft.to), U256::from(draft.value), &draft.input);
    let (gas, tip) = tokio::join!(backend.estimate(call), backend.tip());
    Ok(FreeReply::Fees { gas: gas.map_err(rejected)?, tip: tip?.try_into().unwrap_or(u64::MAX) })
}

pub(super) async fn relay(backend: &Backend, deployment: &Deployment, signed: &[u8]) -> Result<FreeReply, Refusal> {
    backend.rehearse(simulation(deployment, signed)?).await.map_err(rejected)?;
    backend.send(signed).await.map_err(rejected)?;
    Ok(FreeReply::Done)
}

/// The call that a signed transaction makes, if it is one to relay.
fn simulation(deployment: &Deployment, signed: &[u8]) -> Result<Value, Refusal> {
    let unreadable = || Reason::Rejected.because("it is not a signed transaction");
    let signed = TxEnvelope::decode_2718_exact(signed).map_err(|_| unreadable())?;
    ensure_parp(deployment, signed.to())?;
    // Blobs and authorizations would ride along for free, and have nothing to do with PARP.
    if signed.is_eip4844() || signed.is_eip7702() {
        return Err(Reason::Rejected.because("blobs and authorizations are not relayed"));
    }
    let from = Signature(signed.signature().as_erc2098()).signer(signed.signature_hash()).ok_or_else(unreadable)?;
    let mut call = transaction(from, signed.to(), signed.value(), signed.input());
    call["gas"] = json!(U64::from(signed.gas_limit()));
    Ok(call)
}

fn ensure_parp(deployment: &Deployment, to: Option<Address>) -> Result<(), Refusal> {
    let ours = to.is_some_and(|to| deployment.has(to));
    if ours { Ok(()) } else { Err(Reason::Rejected.because("only transactions to the PARP contracts are free")) }
}

/// A refusal by the backend is the request's fault, and any other failure the node's.
pub(super) fn rejected(error: BackendError) -> Refusal {
    match error.rejection() {
        Some(cause) => Reason::Rejected.because(cause),
        None => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use alloy_consensus::{TxEip1559, TxEip7702};
    use alloy_eips::Encodable2718;
    use parp_core::key::Key;

    use super::*;

    #[test]
    fn only_plain_transactions_to_the_contracts_are_relayed() {
        let (deployment, key) = (Deployment::new(1, Address::ZERO), Key::from_seed(b"wallet"));
        let signed = |to: Option<Address>| {
            key.sign_transaction(TxEip1559 { to: to.into(), ..Default::default() }).encoded_2718()
        };
        let good = signed(Some(deployment.channels()));
        assert_eq!(simulation(&deployment, &good).unwrap()["from"], json!(key.address()));

        let delegating =
            key.sign_transaction(TxEip7702 { to: deployment.channels(), ..Default::default() }).encoded_2718();
        for bad in [
            signed(None),
            signed(Some(key.address())),
            delegating,
            good[1..].to_vec(),
            [&good[..], &[0]].concat(),
            Vec::new(),
        ] {
            assert_eq!(simulation(&deployment, &bad).unwrap_err().reason, Reason::Rejected);
        }
    }
}
