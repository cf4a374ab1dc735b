//! One paid request to one node, from the signature to the verdict.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Bytes;
use parp_core::call::Call;
use parp_core::evidence::Exchange;
use parp_core::header::Header;
use parp_core::ledger::CannotPay;
use parp_core::refusal::{Reason, Refusal};
use parp_core::request::Request;
use parp_core::response::Response;
use parp_core::verdict::{Verdict, Verified, judge};
use parp_net::host::now_secs;
use parp_net::{AskError, PeerId};

use super::is_light;
use crate::channels::spending::{Charge, Declined, Terms, max_unanswered};
use crate::channels::{Channel, save_allowances};
use crate::context::Context;
use crate::{Error, reporter};

/// How often a request is signed again after a node has shown that it is owed more.
const CATCH_UPS: usize = 3;
/// How long a node that sent an Invalid response gets no channel, in seconds.
const DISTRUST_SECS: u64 = 86_400;
/// A larger response is hashed on a thread that may block.
const LARGE_RESPONSE_BYTES: usize = 256 << 10;

/// How many responses got each verdict since the start.
#[derive(Default)]
pub(crate) struct Verdicts {
    pub(crate) valid: AtomicU64,
    pub(crate) invalid: AtomicU64,
    pub(crate) fraud: AtomicU64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Limit(Error),
    #[error(transparent)]
    CannotPay(#[from] CannotPay),
    #[error(transparent)]
    Ask(#[from] AskError),
    #[error("invalid response: {0}")]
    Invalid(String),
    #[error("a signed lie")]
    Lie,
    #[error("the block is outside the nodes' proof windows")]
    OutsideWindows,
}

impl Failure {
    pub(super) fn is_refusal(&self, reason: Reason) -> bool {
        matches!(self, Self::Ask(AskError::Refused(refusal)) if refusal.reason == reason)
    }

    pub(super) fn is_pruned(&self) -> bool {
        matches!(self, Self::OutsideWindows) || self.is_refusal(Reason::Pruned)
    }

    /// Whether it is a refusal that may be the request's fault, and so does not count against the node by itself.
    pub(super) fn is_excuse(&self) -> bool {
        self.is_refusal(Reason::UnknownBlock) || matches!(self, Self::Ask(_)) && !self.may_pass()
    }

    /// Whether asking again in a moment may go better, at this node or at the one that replaces it.
    pub(super) fn may_pass(&self) -> bool {
        let lasting = [Reason::Pruned, Reason::TooLarge, Reason::Rejected];
        !matches!(self, Self::Limit(_) | Self::OutsideWindows)
            && !lasting.into_iter().any(|reason| self.is_refusal(reason))
    }
}

pub(super) async fn purchase(
    context: Arc<Context>,
    channel: Arc<Channel>,
    header: Header,
    calls: Vec<Call>,
) -> Result<Vec<Verified>, Failure> {
    let mut tries = 0;
    loop {
        let outcome = attempt(&context, &channel, &header, calls.clone()).await;
        tries += 1;
        if tries > CATCH_UPS || !outcome.as_ref().is_err_and(|failure| failure.is_refusal(Reason::Underpaid)) {
            return outcome.inspect_err(|failure| note(&context, &channel, failure));
        }
    }
}

async fn attempt(
    context: &Arc<Context>,
    channel: &Channel,
    header: &Header,
    calls: Vec<Call>,
) -> Result<Vec<Verified>, Failure> {
    let peer = context.net.directory().peer(channel.parties.node).ok_or(AskError::Unreachable)?;
    let timed = calls.iter().all(is_light);
    let (request, price) = sign(context, channel, header, calls).await?;
    let began = Instant::now();
    let outcome = match context.net.pay(peer, request.encode()).await {
        Ok(bytes) => assess(context, channel, peer, header, request, bytes).await,
        Err(error @ AskError::Malformed(_)) => Err(distrust(context, channel, peer, error.to_string()).await),
        Err(error) => Err(error.into()),
    };

    let mut live = channel.live();
    match &outcome {
        Ok(_) => {
            live.tab.answered(price);
            live.record.served(timed.then(|| began.elapsed()));
        }
        Err(Failure::Ask(error @ (AskError::Refused(_) | AskError::Unreachable | AskError::Foreign))) => {
            live.tab.refused(price);
            if let AskError::Refused(Refusal { standing: Some(standing), .. }) = error
                && standing.voucher.is_signed_by(context.deployment(), channel.parties.session_key)
            {
                live.tab.catch_up(standing);
            }
        }
        Err(_) => live.tab.unanswered(price),
    }
    outcome
}

/// The only place where a voucher is signed. Also returns the request's price.
async fn sign(
    context: &Context,
    channel: &Channel,
    header: &Header,
    calls: Vec<Call>,
) -> Result<(Request, u128), Failure> {
    let Context { config, spending, .. } = context;
    loop {
        let charged = {
            let mut live = channel.live();
            // It may have been retired, and its release asked for, since it was picked.
            let prices = live.consent.filter(|_| !live.retired).ok_or(CannotPay::Budget)?.prices;
            let terms = Terms { channel: channel.id, prices, budget: live.chain.budget };
            spending.lock().charge(terms, &mut live.tab, &calls, now_secs())
        };
        match charged {
            Ok(Charge { price, amount }) => {
                let key = &channel.session_key;
                return Ok((Request::sign(context.deployment(), key, channel.id, amount, header.hash(), calls), price));
            }
            Err(Declined::NotStored) => {
                let stored = save_allowances(context).await.map_err(Error::from);
                stored
                    .inspect_err(|error| _ = context.failure.send_replace(Some(error.clone())))
                    .map_err(Failure::Limit)?;
            }
            Err(Declined::TooDear) => return Err(Failure::Limit(Error::NoNode { max_price: config.max_price_wei })),
            Err(Declined::DailyLimit) => {
                return Err(Failure::Limit(Error::SpendingLimit { limit: config.daily_limit_wei }));
            }
            Err(Declined::Channel(why)) => return Err(why.into()),
        }
    }
}

async fn assess(
    context: &Arc<Context>,
    channel: &Channel,
    peer: PeerId,
    header: &Header,
    request: Request,
    bytes: Bytes,
) -> Result<Vec<Verified>, Failure> {
    let (shared, parties, header, received) = (context.clone(), channel.parties, header.clone(), bytes.clone());
    let decide = move || {
        let response = Response::decode(received, request.voucher().channel)
            .map_err(AskError::Malformed)?
            .map_err(AskError::Refused)?;
        let exchange = Exchange { parties, header, request, response };
        Ok((judge(shared.deployment(), &exchange, &[]), exchange))
    };
    let decided = match bytes.len() {
        ..LARGE_RESPONSE_BYTES => decide(),
        _ => tokio::task::spawn_blocking(decide).await.unwrap_or(Err(AskError::NoReply)),
    };
    match decided {
        Ok((Verdict::Valid(answers), _)) => {
            context.verdicts.valid.fetch_add(1, Ordering::Relaxed);
            Ok(answers)
        }
        Ok((Verdict::Invalid(why), _)) => Err(distrust(context, channel, peer, why.to_string()).await),
        Ok((verdict @ (Verdict::Fraud(_) | Verdict::Undecided(_)), exchange)) => {
            context.book.retire(channel, "the node signed a lie");
            reporter::open_case(context, exchange, &verdict, &bytes).await;
            drop_node(context, channel).await;
            Err(Failure::Lie)
        }
        Err(error @ AskError::Malformed(_)) => Err(distrust(context, channel, peer, error.to_string()).await),
        Err(error) => Err(error.into()),
    }
}

async fn distrust(context: &Context, channel: &Channel, peer: PeerId, why: String) -> Failure {
    tracing::warn!(node = %channel.parties.node, why, "a response is invalid");
    context.verdicts.invalid.fetch_add(1, Ordering::Relaxed);
    context.book.retire(channel, "the node sent an invalid response");
    drop_node(context, channel).await;
    context.net.ban(peer).await;
    Failure::Invalid(why)
}

async fn drop_node(context: &Context, channel: &Channel) {
    let (node, until) = (channel.parties.node, now_secs() + DISTRUST_SECS);
    context.book.distrust(node, until);
    context.check_stored(context.store.distrust(node, until).await);
}

/// Draws the consequences of a failure for the channel.
fn note(context: &Context, channel: &Channel, failure: &Failure) {
    tracing::debug!(node = %channel.parties.node, %failure, "a request failed");
    let (mut live, now) = (channel.live(), context.moment());
    match failure {
        _ if failure.is_refusal(Reason::UnknownChannel) => {
            live.bound = false;
            live.record.failed(now);
        }
        Failure::Ask(_) if !failure.is_excuse() => live.record.failed(now),
        _ => {}
    }
    let (bound, low, lost_too_much) =
        (live.bound, live.is_low(), live.tab.lost() > max_unanswered(live.price_level()) / 2);
    drop(live);
    if lost_too_much {
        context.book.blame(channel, "too much was paid without an answer");
    } else if failure.is_refusal(Reason::ChannelClosed) {
        context.book.blame(channel, "the node says that it is closed");
    } else if low && matches!(failure, Failure::CannotPay(CannotPay::Budget)) {
        context.book.retire(channel, "its budget is used up");
    } else if !bound {
        context.book.announce();
    }
}
