//! Free requests: all that a client needs before it can pay, and after.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use bytes::Bytes;
use parp_core::internals::call::Target;
use parp_core::internals::digest::Deployment;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::limits::MAX_RING_RECORDS;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_net::{Net, PeerId};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::relay::Simulator;
use super::terms::Terms;
use super::witness::Witness;
use crate::beacon_relay::BeaconRelay;
use crate::prover::Prover;
use crate::reserve::GasReserve;

/// Requests to the beacon node that each queue of peers can have under way.
const BEACON_CALLS: usize = 4;
/// How long a reply waits for further headers.
const PATIENCE: Duration = Duration::from_secs(3);

type Outcome = Result<FreeReply, Refusal>;

pub(crate) struct Free {
    net: Net,
    prover: Prover,
    terms: Terms,
    reserve: Arc<GasReserve>,
    witness: Arc<Witness>,
    beacon: Arc<BeaconRelay>,
    beacon_calls: Semaphore,
}

impl Free {
    pub(crate) fn new(
        net: Net,
        prover: Prover,
        terms: Terms,
        reserve: Arc<GasReserve>,
        witness: Arc<Witness>,
        beacon: Arc<BeaconRelay>,
    ) -> Self {
        Self { net, prover, terms, reserve, witness, beacon, beacon_calls: Semaphore::new(BEACON_CALLS) }
    }

    pub(super) async fn answer(self: Arc<Self>, peer: PeerId, request: FreeRequest) -> Option<Bytes> {
        let simulator = Simulator { net: &self.net, reserve: &self.reserve, backend: self.prover.backend(), peer };
        let outcome = match request {
            FreeRequest::Hello => Ok(self.net.directory().greeting()),
            FreeRequest::Headers(hash, count) => self.headers(hash, count).await,
            FreeRequest::Proofs(hash, targets) => self.proofs(peer, hash, &targets).await,
            FreeRequest::Bootstrap(_) | FreeRequest::Committee(_) => {
                self.beacon.answer(&self.beacon_calls, &request).await
            }
            FreeRequest::Handshake(parties, budget) => self.terms.handshake(parties, budget),
            FreeRequest::Bind(parties, consent) => self.terms.bind(parties, *consent).await,
            FreeRequest::Adopt(parties, signature) => self.terms.adopt(parties, signature),
            FreeRequest::Close(parties, signature) => self.terms.close(parties, signature).await,
            FreeRequest::Quote(draft) => simulator.quote(draft).await,
            FreeRequest::Relay(transaction) => simulator.relay(&transaction).await,
            FreeRequest::Report(report) => self.witness.report(&simulator, &report).await.map(|()| FreeReply::Done),
            FreeRequest::GroupRoots(first) => {
                self.prover.history().map(|history| FreeReply::GroupRoots(history.group_roots(first)))
            }
            FreeRequest::RingRecords(first) => self.ring_records(first).await,
            _ => Err(Reason::Unavailable.into()),
        };
        Some(match outcome {
            Ok(reply) => reply.encode(),
            Err(refusal) => {
                tracing::debug!(%refusal, "refused a free request");
                refusal.encode()
            }
        })
    }

    async fn headers(&self, hash: B256, count: u32) -> Outcome {
        let mut oldest = self.prover.header(hash).await?;
        let mut headers = vec![oldest.clone()];
        let ancestors = async {
            while headers.len() < count as usize && oldest.number > 0 {
                match self.prover.header(oldest.parent_hash).await {
                    Ok(parent) if oldest.follows(&parent) => oldest = parent,
                    _ => break,
                }
                headers.push(oldest.clone());
            }
        };
        let _ = timeout(PATIENCE, ancestors).await;
        Ok(FreeReply::Headers(headers))
    }

    async fn ring_records(&self, first: u64) -> Outcome {
        self.prover.history()?.ring_records(first, MAX_RING_RECORDS).await.map(FreeReply::RingRecords)
    }

    async fn proofs(&self, peer: PeerId, hash: B256, targets: &[Target]) -> Outcome {
        if !is_free(self.net.deployment(), targets) {
            return Err(
                Reason::Rejected.because("only the PARP contracts and one other account, without slots, are free")
            );
        }
        let other = targets.iter().find(|target| !self.net.deployment().has(target.account));
        if other.is_some_and(|other| !self.net.allows_account(peer, other.account)) {
            return Err(Reason::Overloaded.because("a peer gets one account for free, and an address range a few"));
        }
        let nodes = self.prover.prove_familiar(&self.prover.header(hash).await?, targets).await?;
        Ok(FreeReply::Nodes(nodes.nodes().cloned().collect()))
    }
}

fn is_free(deployment: &Deployment, targets: &[Target]) -> bool {
    let mut others = targets.iter().filter(|target| !deployment.has(target.account));
    others.next().is_none_or(|other| other.slots.is_empty()) && others.next().is_none()
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;

    use super::*;

    #[test]
    fn free_proofs_cover_the_contracts_and_one_bare_account() {
        let deployment = Deployment::new(1, Address::ZERO);
        let target = |account, slots| Target { account, slots: vec![B256::ZERO; slots] };
        let (own, other) = (Address::repeat_byte(1), Address::repeat_byte(2));
        assert!(is_free(
            &deployment,
            &[target(deployment.deposits(), 9), target(own, 0), target(deployment.channels(), 9)]
        ));
        assert!(!is_free(&deployment, &[target(own, 1)]));
        assert!(!is_free(&deployment, &[target(own, 0), target(other, 0)]));
    }
}
