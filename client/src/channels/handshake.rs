//! Asks a node for its consent to a channel, or to a higher budget.

use std::time::Duration;

use parp_core::internals::channel::Consent;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_net::runtime::{now_secs, timeout};
use parp_net::{AskError, Net};

use super::policy::opening::{BadConsent, Proposal};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub(super) enum NoConsent {
    #[error(transparent)]
    Ask(#[from] AskError),
    #[error(transparent)]
    Bad(#[from] BadConsent),
}

pub(super) async fn handshake(net: &Net, proposal: Proposal, block_time: u64) -> Result<Consent, NoConsent> {
    let peer = net.directory().peer(proposal.parties.node).ok_or(AskError::Unreachable)?;
    let request = FreeRequest::Handshake(proposal.parties, proposal.budget);
    let reply = timeout(TIMEOUT, net.ask(peer, &request)).await.unwrap_or(Err(AskError::NoReply))?;
    let FreeReply::Consent(consent) = reply else { return Err(AskError::NoReply.into()) };
    Ok(proposal.check(net.deployment(), *consent, now_secs().max(block_time))?)
}
