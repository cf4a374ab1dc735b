//! Free requests: headers, proofs of the PARP contracts, and the start and end of a channel.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use bytes::Bytes;
use parp_core::call::{Prices, Target};
use parp_core::channel::{Consent, MAX_BUDGET, Parties, State, Status};
use parp_core::digest::Deployment;
use parp_core::free::{FreeReply, FreeRequest};
use parp_core::key::Signature;
use parp_core::refusal::{Reason, Refusal};
use parp_core::units::format_wei;
use parp_net::PeerId;
use parp_net::host::now_secs;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::relay::Simulator;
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
    pub(super) async fn answer(self: Arc<Self>, peer: PeerId, request: FreeRequest) -> Option<Bytes> {
        let simulator = Simulator { context: &self.context, backend: self.prover.backend(), peer };
        let outcome = match request {
            FreeRequest::Hello => Ok(self.context.net.directory().greeting()),
            FreeRequest::Headers(hash, count) => self.headers(hash, count).await,
            FreeRequest::Proofs(hash, targets) => self.proofs(peer, hash, &targets).await,
            FreeRequest::Bootstrap(_) | FreeRequest::Committee(_) => {
                beacon::answer(&self.context, &self.beacon_calls, &request).await
            }
            FreeRequest::Handshake(parties, budget) => self.handshake(parties, budget),
            FreeRequest::Bind(parties, consent) => self.bind(parties, *consent).await,
            FreeRequest::Close(parties, signature) => self.close(parties, signature).await,
            FreeRequest::Quote(draft) => simulator.quote(draft).await,
            FreeRequest::Relay(transaction) => simulator.relay(&transaction).await,
            FreeRequest::Report(report) => self.witness.report(&simulator, &report).await.map(|()| FreeReply::Done),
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

    async fn proofs(&self, peer: PeerId, hash: B256, targets: &[Target]) -> Outcome {
        if !is_free(self.context.deployment(), targets) {
            return Err(
                Reason::Rejected.because("only the PARP contracts and one other account, without slots, are free")
            );
        }
        let other = targets.iter().find(|target| !self.context.deployment().has(target.account));
        if other.is_some_and(|other| !self.context.net.allows_account(peer, other.account)) {
            return Err(Reason::Overloaded.because("a peer gets one account for free, and an address range a few"));
        }
        let nodes = self.prover.prove_familiar(&self.prover.header(hash).await?, targets).await?;
        Ok(FreeReply::Nodes(nodes.nodes().cloned().collect()))
    }

    fn handshake(&self, parties: Parties, budget: u128) -> Outcome {
        let Context { config, book, .. } = &*self.context;
        self.ensure_ours(&parties)?;
        self.context.ensure_fit()?;
        self.ensure_no_debtor(&parties)?;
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
        let expiry = self.context.chain_time().saturating_add(CONSENT_LIFETIME);
        let consent = Consent::sign(self.context.deployment(), &config.key, &parties, budget, config.prices, expiry);
        Ok(FreeReply::Consent(consent.into()))
    }

    async fn bind(&self, parties: Parties, consent: Consent) -> Outcome {
        self.ensure_ours(&parties)?;
        if !consent.is_for(self.context.deployment(), &parties) {
            return Err(Reason::Rejected.because("the node gave no such consent"));
        }
        // A client binds again at each start, with a consent that has long expired.
        if self.context.book.get(parties.id()).is_none() {
            self.ensure_no_debtor(&parties)?;
            if !is_binding(&consent, &self.context.config.prices, self.context.chain_time()) {
                return Err(Reason::Rejected.because("the consent has expired, and the prices have risen since"));
            }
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

    fn ensure_no_debtor(&self, parties: &Parties) -> Result<(), Refusal> {
        let owes = self.context.book.is_debtor(parties.wallet);
        if owes { Err(Reason::Rejected.because("the wallet has closed a channel below what it owed")) } else { Ok(()) }
    }

    async fn on_chain(&self, parties: &Parties) -> Result<State, Refusal> {
        let mut states = self.prover.backend().channels(self.context.deployment().channels(), &[parties.id()]).await?;
        Ok(states.pop().unwrap_or_default())
    }
}

/// The chain does not say which consent opened a channel, so an old one must not bring old prices back.
fn is_binding(consent: &Consent, present: &Prices, now_secs: u64) -> bool {
    now_secs <= consent.expiry || consent.prices.are_at_least(present)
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
    fn an_expired_consent_binds_only_if_no_price_is_lower_than_now() {
        let consent = Consent { budget: 1, prices: Prices::at_level(5), expiry: 100, signature: Signature([0; 64]) };
        let one_dearer = Prices::at_level(1).with("send", 11).unwrap();
        assert!(is_binding(&consent, &Prices::at_level(40), 100) && is_binding(&consent, &consent.prices, 101));
        assert!(!is_binding(&consent, &Prices::at_level(6), 101) && !is_binding(&consent, &one_dearer, 101));
    }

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
