//! Gets the rest of a budget back: at once if the node agrees or was slashed, and else after the dispute window.

use std::time::{Duration, Instant};

use parp_core::channel::{Action, State, Status};
use parp_core::free::{FreeReply, FreeRequest};
use parp_core::header::Header;
use parp_core::registry::Registry;
use parp_net::host::now_secs;

use super::Channel;
use super::gas::Urgency;
use super::wallet::Wallet;
use crate::Error;
use crate::context::Context;

const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(2);

/// Sends the next transaction that some channel needs on its way to being settled.
pub(super) async fn close_next(
    context: &Context,
    wallet: &mut Wallet<'_>,
    header: &Header,
    registry: &Registry,
) -> Result<(), Error> {
    for channel in context.book.channels() {
        if channel.live().next_close_attempt.is_some_and(|at| Instant::now() < at) {
            continue;
        }
        let Some(action) = next_action(context, &channel, header, registry).await? else { continue };
        let urgency = if context.book.wanted() == 0 { Urgency::Asked } else { Urgency::CanWait };
        match wallet.send(header, action, urgency).await {
            Ok(()) => break,
            Err(error @ Error::Store(_)) => return Err(error),
            Err(error) => {
                tracing::debug!(node = %channel.parties.node, %error, "could not close a channel yet");
                channel.live().next_close_attempt = Some(Instant::now() + RETRY);
            }
        }
    }
    Ok(())
}

async fn next_action(
    context: &Context,
    channel: &Channel,
    header: &Header,
    registry: &Registry,
) -> Result<Option<Action>, Error> {
    let parties = channel.parties;
    let (chain, retired, tab) = {
        let live = channel.live();
        (live.chain, live.retired, live.tab)
    };
    let slashed = registry.get(parties.node).is_some_and(|entry| entry.slashed);
    Ok(match chain.status {
        _ if can_settle(chain, slashed, header.timestamp) => Some(Action::Settle(parties)),
        // A slash is about to return the budget in one step.
        Status::Open if context.cases.expects_slash(parties.node, context.config.mining_timeout) => None,
        Status::Open if retired && tab.under_way() == 0 => {
            // A released channel is never served again, so its retirement must survive a crash.
            super::save_amounts(context).await?;
            // Less than a node holds a voucher for would look like a stale close, and cost the wallet its further channels.
            let signed = context.spending.lock().signed_at_most(channel.id).max(tab.signed()).min(chain.budget);
            Some(release(context, channel).await.unwrap_or(Action::StartClose(parties, signed)))
        }
        _ => None,
    })
}

/// Whether one transaction brings the rest of the budget back now.
pub(super) fn can_settle(channel: State, is_slashed: bool, block_time: u64) -> bool {
    match channel.status {
        Status::Open => is_slashed,
        // A chain that mines only on demand shows no time passing, so the clock counts too.
        Status::Closing => is_slashed || now_secs().max(block_time) >= channel.deadline,
        Status::None | Status::Closed => false,
    }
}

/// Asks the node to agree to a close, at an amount that this client has signed for.
async fn release(context: &Context, channel: &Channel) -> Option<Action> {
    let (deployment, parties) = (context.deployment(), channel.parties);
    let peer = context.net.directory().peer(parties.node)?;
    let request = FreeRequest::Close(parties, channel.session_key.sign(deployment.close(channel.id)));
    let reply = tokio::time::timeout(RELEASE_TIMEOUT, context.net.ask(peer, &request)).await;
    let FreeReply::Release(standing, signature) = reply.ok()?.ok()? else { return None };
    let amount = match standing {
        None => 0,
        Some(standing) => {
            let covered = standing.served <= standing.voucher.amount
                && standing.voucher.is_signed_by(deployment, parties.session_key);
            covered.then_some(standing.served)?
        }
    };
    let released = signature.signer(deployment.release(channel.id, amount)) == Some(parties.node);
    released.then_some(Action::CloseByRelease(parties, amount, signature))
}
