//! Free requests: headers, proofs of the PARP contracts, and the start and end of a channel.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use bytes::Bytes;
use parp_core::call::Target;
use parp_core::channel::{Consent, MAX_BUDGET, Parties, State, Status};
use parp_core::digest::Deployment;
use parp_core::free::{FreeReply, FreeRequest};
use parp_core::key::Signature;
use parp_core::refusal::{Reason, Refusal};
use parp_core::units::format_wei;
use parp_net::host::now_secs;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::relay;
use super::witness::Witness;
use crate::context::Context;
use crate::{Prover, beacon};

/// How long a consent can be used, in seconds.
const CONSENT_LIFETIME: u64 = 600;
/// How long a reply waits for further headers, or a release for requests under way.
const PATIENCE: Duration = Duration::from_secs(3);

type Outcome = Result<FreeReply, Refusal>;

pub(super) struct Free {
    pub(super) context: Arc<Context>,
    pub(super) prover: Prover,
    pub(super) witness: Arc<Witness>,
    pub(super) beacon_calls: Semaphore,
}

impl Free {
    pub(super) async fn answer(self: Arc<Self>, request: FreeRequest) -> Option<Bytes> {
        let (deployment, backend) = (self.context.deployment(), self.prover.backend());
        let outcome = match request {
            FreeRequest::Hello => Ok(self.context.net.directory().greeting()),
            FreeRequest::Headers(hash, count) => self.headers(hash, count).await,
            FreeRequest::Proofs(hash, targets) => self.proofs(hash, &targets).await,
            FreeRequest::Bootstrap(_) | FreeRequest::Committee(_) => {
                beacon::answer(&self.context, &self.beacon_calls, &request).await
            }
            FreeRequest::Handshake(parties, budget) => self.handshake(parties, budget),
            FreeRequest::Bind(parties, consent) => self.bind(parties, *consent).await,
            FreeRequest::Close(parties, signature) => self.close(parties, signature).await,
            FreeRequest::Quote(draft) => relay::quote(backend, deployment, draft).await,
            FreeRequest::Relay(transaction) => relay::relay(backend, deployment, &transaction).await,
            FreeRequest::Report(report) => self.witness.report(backend, report).await.map(|()| FreeReply::Done),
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

    async fn proofs(&self, hash: B256, targets: &[Target]) -> Outcome {
        if !is_free(self.context.deployment(), targets) {
            return Err(
                Reason::Rejected.because("only the PARP contracts and one other account, without slots, are free")
            );
        }
        let nodes = self.prover.prove_familiar(&self.prover.header(hash).await?, targets).await?;
        Ok(FreeReply::Nodes(nodes.nodes().cloned().collect()))
    }

    fn handshake(&self, parties: Parties, budget: u128) -> Outcome {
        let Context { config, book, .. } = &*self.context;
        self.ensure_ours(&parties)?;
        self.context.ensure_fit()?;
        let entry = self.context.entry().filter(|entry| entry.is_active());
        let stake = entry.ok_or_else(|| Reason::Unavailable.because("the node is not staked, or is leaving"))?.stake;
        if !(config.min_budget_wei.max(1)..=MAX_BUDGET).contains(&budget) {
            let (least, most) = (format_wei(config.min_budget_wei.max(1)), format_wei(MAX_BUDGET));
            return Err(Reason::Rejected.because(format_args!("the budget must be between {least} and {most}")));
        }
        let room = stake.saturating_mul(config.stake_multiple.into()).saturating_sub(book.locked());
        if budget > room {
            return Err(
                Reason::Overloaded.because(format_args!("the node's stake covers only {} more", format_wei(room)))
            );
        }
        // A development chain's clock can be far ahead of ours, or stand still.
        let expiry = now_secs().max(self.context.head().timestamp).saturating_add(CONSENT_LIFETIME);
        let consent = Consent::sign(self.context.deployment(), &config.key, &parties, budget, config.prices, expiry);
        Ok(FreeReply::Consent(consent.into()))
    }

    async fn bind(&self, parties: Parties, consent: Consent) -> Outcome {
        self.ensure_ours(&parties)?;
        if !consent.is_for(self.context.deployment(), &parties) {
            return Err(Reason::Rejected.because("the node gave no such consent"));
        }
        let chain = self.on_chain(&parties).await?;
        if (chain.status, chain.budget) != (Status::Open, consent.budget) {
            return Err(Reason::UnknownChannel.because("the backend does not show it open with that budget"));
        }
        let book = &self.context.book;
        book.saved(book.bind(parties, consent, chain)?).await?;
        Ok(FreeReply::Done)
    }

    async fn close(&self, parties: Parties, signature: Signature) -> Outcome {
        let (deployment, id) = (self.context.deployment(), parties.id());
        self.ensure_ours(&parties)?;
        if signature.signer(deployment.close(id)) != Some(parties.session_key) {
            return Err(Reason::Rejected.because("the session key did not sign it"));
        }
        let chain = self.on_chain(&parties).await?;
        match chain.status {
            Status::None => return Err(Reason::UnknownChannel.into()),
            Status::Closed => return Err(Reason::ChannelClosed.into()),
            Status::Open | Status::Closing => {}
        }
        let standing = self.context.book.release(parties, chain, now_secs(), PATIENCE).await?.standing();
        let release = deployment.release(id, standing.map_or(0, |standing| standing.served));
        Ok(FreeReply::Release(standing.map(Box::new), self.context.config.key.sign(release)))
    }

    fn ensure_ours(&self, parties: &Parties) -> Result<(), Refusal> {
        let ours = parties.node == self.context.config.key.address();
        if ours { Ok(()) } else { Err(Reason::Rejected.because("the channel is with another node")) }
    }

    async fn on_chain(&self, parties: &Parties) -> Result<State, Refusal> {
        let mut states = self.prover.backend().channels(self.context.deployment().channels(), &[parties.id()]).await?;
        Ok(states.pop().unwrap_or_default())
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
