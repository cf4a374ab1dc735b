//! The start and the end of a channel: the consent, the binding, the adoption and the release.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use parp_contracts::Version;
use parp_core::internals::channel::{Consent, MAX_BUDGET, Parties, State, Status};
use parp_core::internals::free::FreeReply;
use parp_core::internals::prices::{Prices, Pricing};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::key::Signature;
use parp_core::units::format_wei;
use parp_net::Net;
use parp_net::runtime::now_secs;

use crate::channels::Channels;
use crate::heads::Heads;
use crate::readiness::Readiness;
use crate::{Backend, Config};

/// How long a consent can be used, in seconds.
const CONSENT_LIFETIME: u64 = 600;
/// How long a release waits for requests under way.
const PATIENCE: Duration = Duration::from_secs(3);

type Outcome = Result<FreeReply, Refusal>;

pub(crate) struct Terms {
    pub(crate) config: Arc<Config>,
    pub(crate) net: Net,
    pub(crate) backend: Backend,
    pub(crate) heads: Arc<Heads>,
    pub(crate) channels: Arc<Channels>,
    pub(crate) readiness: Readiness,
}

impl Terms {
    pub(super) fn handshake(&self, parties: Parties, budget: u128) -> Outcome {
        let config = &self.config;
        self.ensure_ours(&parties)?;
        self.readiness.check()?;
        self.ensure_no_debtor(&parties)?;
        let entry = self.heads.own_entry().filter(|entry| entry.is_active());
        let stake = entry.ok_or_else(|| Reason::Unavailable.because("the node is not staked, or is leaving"))?.stake;
        if !(config.min_budget_wei.max(1)..=MAX_BUDGET).contains(&budget) {
            let least = format_wei(config.min_budget_wei.max(1));
            let most = format_wei(MAX_BUDGET);
            return Err(Reason::Rejected.because(format_args!("the budget must be between {least} and {most}")));
        }
        // For a channel that is being served this is a top-up, and its prices stay.
        let served = self.channels.get(parties.id());
        let served = served.and_then(|channel| Some((channel.terms().ok()?.prices, channel.chain.budget)));
        let (prices, held) = served.unwrap_or((config.prices, 0));
        if budget > held && !prices.are_at_least(&config.prices) {
            return Err(Reason::Rejected.because("the prices have risen since the channel was opened"));
        }
        let room = stake.saturating_mul(config.stake_multiple.into()).saturating_sub(self.channels.locked());
        if budget.saturating_sub(held) > room {
            return Err(
                Reason::Overloaded.because(format_args!("the node's stake covers only {} more", format_wei(room)))
            );
        }
        let expiry = self.heads.chain_time().saturating_add(CONSENT_LIFETIME);
        let consent = Consent::sign(self.net.deployment(), &config.key, &parties, budget, prices, expiry);
        Ok(FreeReply::Consent(consent.into()))
    }

    pub(super) async fn bind(&self, parties: Parties, consent: Consent) -> Outcome {
        self.ensure_ours(&parties)?;
        if !consent.is_for(self.net.deployment(), &parties) {
            return Err(Reason::Rejected.because("the node gave no such consent"));
        }
        // A client binds again at each start, with a consent that has long expired.
        if self.channels.get(parties.id()).is_none() {
            self.ensure_no_debtor(&parties)?;
            if !is_binding(&consent, &self.config.prices, self.heads.chain_time()) {
                return Err(Reason::Rejected.because("the consent has expired, and the prices have risen since"));
            }
        }
        let chain = self.on_chain(&parties).await?;
        if matches!(chain.status, Status::Closing | Status::Closed) {
            return Err(Reason::ChannelClosed.into());
        }
        let is_topped_up = chain.budget > consent.budget && self.net.deployment().version() > Version::V1;
        if chain.status != Status::Open || chain.budget != consent.budget && !is_topped_up {
            return Err(Reason::UnknownChannel.because("the backend does not show it open with that budget"));
        }
        self.channels.saved(self.channels.bind(parties, consent, chain)?).await?;
        Ok(FreeReply::Done)
    }

    pub(super) fn adopt(&self, parties: Parties, signature: Signature) -> Outcome {
        let id = parties.id();
        ensure_signed(&parties, self.net.deployment().adopt(id), signature)?;
        let channel = self.channels.get(id).ok_or(Reason::UnknownChannel)?;
        Ok(FreeReply::Adoption(Box::new(*channel.terms()?), channel.ledger.standing().map(Box::new)))
    }

    pub(super) async fn close(&self, parties: Parties, signature: Signature) -> Outcome {
        let deployment = self.net.deployment();
        let id = parties.id();
        self.ensure_ours(&parties)?;
        ensure_signed(&parties, deployment.close(id), signature)?;
        let chain = self.on_chain(&parties).await?;
        match chain.status {
            Status::None => return Err(Reason::UnknownChannel.into()),
            Status::Closed => return Err(Reason::ChannelClosed.into()),
            Status::Open | Status::Closing => {}
        }
        let standing = self.channels.release(parties, chain, now_secs(), PATIENCE).await?.standing();
        let release = deployment.release(id, standing.map_or(0, |standing| standing.served));
        Ok(FreeReply::Release(standing.map(Box::new), self.config.key.sign(release)))
    }

    fn ensure_ours(&self, parties: &Parties) -> Result<(), Refusal> {
        let ours = parties.node == self.config.key.address();
        if ours { Ok(()) } else { Err(Reason::Rejected.because("the channel is with another node")) }
    }

    fn ensure_no_debtor(&self, parties: &Parties) -> Result<(), Refusal> {
        let owes = self.channels.is_debtor(parties.wallet);
        if owes { Err(Reason::Rejected.because("the wallet has closed a channel below what it owed")) } else { Ok(()) }
    }

    async fn on_chain(&self, parties: &Parties) -> Result<State, Refusal> {
        let mut states = self.backend.channels(self.net.deployment().channels(), &[parties.id()]).await?;
        Ok(states.pop().unwrap_or_default())
    }
}

fn ensure_signed(parties: &Parties, digest: B256, signature: Signature) -> Result<(), Refusal> {
    let is_signed = signature.signer(digest) == Some(parties.session_key);
    if is_signed { Ok(()) } else { Err(Reason::Rejected.because("the session key did not sign it")) }
}

/// The chain does not say which consent opened a channel, so an old one must not bring old prices back.
fn is_binding(consent: &Consent, present: &Prices, now_secs: u64) -> bool {
    now_secs <= consent.expiry || consent.prices.are_at_least(present)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expired_consent_binds_only_if_no_price_is_lower_than_now() {
        let consent = Consent { budget: 1, prices: Prices::at_level(5), expiry: 100, signature: Signature([0; 64]) };
        let one_dearer = Prices::at_level(1).with("send", 11).unwrap();
        assert!(is_binding(&consent, &Prices::at_level(40), 100) && is_binding(&consent, &consent.prices, 101));
        assert!(!is_binding(&consent, &Prices::at_level(6), 101) && !is_binding(&consent, &one_dearer, 101));
    }
}
