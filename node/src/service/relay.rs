//! Quotes and relays transactions to the PARP contracts, so that a client needs no other way to the chain.

use alloy_consensus::{Transaction, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_primitives::{Address, U64, U256};
use alloy_sol_types::SolCall;
use parp_contracts::channels::openCall;
use parp_contracts::v2::channels::topUpCall;
use parp_core::internals::digest::Deployment;
use parp_core::internals::free::{Draft, FreeReply};
use parp_core::internals::gas::GasCosts;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::key::Signature;
use parp_net::{Net, PeerId};
use serde_json::{Value, json};

use crate::backend::transaction;
use crate::reserve::GasReserve;
use crate::sender::MAX_GAS;
use crate::{Backend, BackendError};

/// Twice what `parp serve` opens at most.
const MAX_OPENINGS: usize = 32;
const OPENING_BYTES: usize = 256;
const GAS_PER_TOKEN: u64 = 10_000;
/// Half of a peer's burst, so that the largest evidence can be reported at all.
const MAX_TOKENS: u32 = 500;

/// Runs a peer's transactions on the backend, for free and within that peer's limits.
pub(super) struct Simulator<'a> {
    pub(super) net: &'a Net,
    pub(super) reserve: &'a GasReserve,
    /// The lane of the queue that the request came by.
    pub(super) backend: &'a Backend,
    pub(super) peer: PeerId,
}

impl Simulator<'_> {
    pub(super) async fn quote(&self, draft: Draft) -> Result<FreeReply, Refusal> {
        let (gas, tip) = tokio::join!(self.estimate(&draft), self.backend.tip());
        Ok(FreeReply::Fees { gas: gas?, tip: tip?.try_into().unwrap_or(u64::MAX) })
    }

    pub(super) async fn relay(&self, signed: &[u8]) -> Result<FreeReply, Refusal> {
        let (draft, gas_limit) = read(self.net.deployment(), signed)?;
        self.backend.rehearse(self.metered(&draft, gas_limit).await?).await.map_err(rejected)?;
        self.backend.send_to_pool(signed).await.map_err(rejected)?;
        Ok(FreeReply::Done)
    }

    pub(super) async fn estimate(&self, draft: &Draft) -> Result<u64, Refusal> {
        self.backend.estimate(self.metered(draft, u64::MAX).await?).await.map_err(rejected)
    }

    /// The call with a cap on its gas, once the peer is charged for that much.
    async fn metered(&self, draft: &Draft, gas_limit: u64) -> Result<Value, Refusal> {
        let deployment = self.net.deployment();
        ensure_parp(deployment, Some(draft.to))?;
        let gas = free_gas(deployment, self.reserve.costs().await?, draft).min(gas_limit);
        if !self.net.charge(self.peer, MAX_TOKENS.min((gas / GAS_PER_TOKEN) as u32)) {
            return Err(Reason::Overloaded.into());
        }
        let mut call = transaction(draft.from, Some(draft.to), U256::from(draft.value), &draft.input);
        call["gas"] = json!(U64::from(gas));
        Ok(call)
    }
}

/// What an honest call of this kind needs. Only those that run no stranger's code without a bound get more for
/// being longer.
fn free_gas(deployment: &Deployment, costs: GasCosts, Draft { to, input, .. }: &Draft) -> u64 {
    if *to == deployment.fraud_proofs() {
        costs.slashing(input.len()).min(MAX_GAS)
    } else if *to == deployment.channels() && input.starts_with(&openCall::SELECTOR) {
        costs.opening((input.len() / OPENING_BYTES).min(MAX_OPENINGS))
    } else if *to == deployment.channels() && input.starts_with(&topUpCall::SELECTOR) {
        costs.topping_up((input.len() / OPENING_BYTES).min(MAX_OPENINGS))
    } else {
        costs.channel_reserve() + costs.hostile_payee()
    }
}

/// The call that a signed transaction makes and its gas limit, if it is one to relay.
fn read(deployment: &Deployment, signed: &[u8]) -> Result<(Draft, u64), Refusal> {
    let unreadable = || Reason::Rejected.because("it is not a signed transaction");
    let signed = TxEnvelope::decode_2718_exact(signed).map_err(|_| unreadable())?;
    let to = ensure_parp(deployment, signed.to())?;
    // Blobs and authorizations would ride along for free, and have nothing to do with PARP.
    if signed.is_eip4844() || signed.is_eip7702() {
        return Err(Reason::Rejected.because("blobs and authorizations are not relayed"));
    }
    let from = Signature(signed.signature().as_erc2098()).signer(signed.signature_hash()).ok_or_else(unreadable)?;
    Ok((Draft { from, to, value: signed.value().saturating_to(), input: signed.input().0.clone() }, signed.gas_limit()))
}

fn ensure_parp(deployment: &Deployment, to: Option<Address>) -> Result<Address, Refusal> {
    to.filter(|to| deployment.has(*to))
        .ok_or_else(|| Reason::Rejected.because("only transactions to the PARP contracts are free"))
}

/// A refusal by the backend is the request's fault, and any other failure the node's.
fn rejected(error: BackendError) -> Refusal {
    match error.rejection() {
        Some(cause) => Reason::Rejected.because(cause),
        None => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use alloy_consensus::{TxEip1559, TxEip7702};
    use alloy_eips::Encodable2718;
    use parp_core::internals::key::seeded_key;

    use super::*;

    #[test]
    fn padding_buys_no_gas_for_a_strangers_code() {
        let deployment = Deployment::new(1, Address::ZERO);
        let costs = GasCosts::measured([53_000, 75_000, 185_000]);
        let gas = |to, selector: [u8; 4], bytes| {
            let input = [&selector[..], &vec![1; bytes]].concat().into();
            free_gas(&deployment, costs, &Draft { from: Address::ZERO, to, value: 0, input })
        };
        let collect = parp_contracts::channels::collectCall::SELECTOR;
        for contract in [deployment.channels(), deployment.deposits()] {
            assert!(
                gas(contract, collect, 100_000) == gas(contract, collect, 32) && gas(contract, collect, 32) < 400_000
            );
        }
        assert_eq!(gas(deployment.channels(), openCall::SELECTOR, 100_000), costs.opening(MAX_OPENINGS));
    }

    #[test]
    fn only_plain_transactions_to_the_contracts_are_relayed() {
        let deployment = Deployment::new(1, Address::ZERO);
        let key = seeded_key(b"wallet");
        let signed = |to: Option<Address>| {
            key.sign_transaction(TxEip1559 { to: to.into(), ..Default::default() }).encoded_2718()
        };
        let good = signed(Some(deployment.channels()));
        assert_eq!(read(&deployment, &good).unwrap().0.from, key.address());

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
            assert_eq!(read(&deployment, &bad).unwrap_err().reason, Reason::Rejected);
        }
    }
}
