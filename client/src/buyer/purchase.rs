//! One paid request to one node, from the signature to the verdict.

use std::sync::Arc;

use bytes::Bytes;
use parp_core::channel::Parties;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::evidence::Exchange;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::request::Request;
use parp_core::internals::response::Response;
use parp_core::internals::verdict::{Verdict, Verified, judge};
use parp_net::runtime::{Instant, compute};
use parp_net::{AskError, PeerId, Progress};

use super::error::PurchaseError;
use super::{Buyer, is_light};
use crate::channels::policy::retirement::{self, Retirement};
use crate::channels::{Event, Moment, Unpayable};

/// How often a request is signed again after a node has shown that it is owed more.
const CATCH_UPS: usize = 3;
/// A larger response takes too long to hash among other tasks.
const LARGE_RESPONSE_BYTES: usize = 256 << 10;

type Outcome = Result<Bought, PurchaseError>;

/// Valid answers, and what the node has signed for them.
pub(super) struct Bought {
    pub(super) answers: Vec<Verified>,
    pub(super) exchange: Exchange,
}

impl Buyer {
    pub(super) async fn purchase(
        self: Arc<Self>,
        parties: Parties,
        header: Header,
        calls: Vec<Call>,
        progress: Progress,
    ) -> Outcome {
        let mut tries = 0;
        loop {
            let outcome = self.attempt(parties, &header, calls.clone(), &progress).await;
            tries += 1;
            if tries > CATCH_UPS || !outcome.as_ref().is_err_and(PurchaseError::is_behind) {
                return outcome.inspect_err(|failure| self.note_failure(parties, failure));
            }
        }
    }

    pub(super) fn moment(&self) -> Moment {
        Moment::now(self.heads.confirmed_at())
    }

    async fn attempt(
        self: &Arc<Self>,
        parties: Parties,
        header: &Header,
        calls: Vec<Call>,
        progress: &Progress,
    ) -> Outcome {
        let net = self.peers.net();
        let id = parties.id();
        let peer = net.directory().peer(parties.node).ok_or(AskError::Unreachable)?;
        let is_timed = calls.iter().all(is_light);
        let (request, price) = self.channels.sign(id, header, calls).await.map_err(|unpayable| match unpayable {
            Unpayable::Limit(error) => PurchaseError::Limit(error),
            Unpayable::Channel(why) => why.into(),
        })?;
        let began = Instant::now();
        let outcome = match net.pay_watched(peer, request.encode(), progress).await {
            Ok(bytes) => {
                let size = bytes.len();
                let outcome = self.assess(parties, peer, header.clone(), request, bytes).await;
                if !matches!(outcome, Err(PurchaseError::Ask(_))) {
                    self.purchases.note(parties.node, price, size, outcome.is_ok());
                }
                outcome
            }
            Err(error @ AskError::Malformed(_)) => Err(self.distrust(parties, peer, error).await),
            Err(error) => Err(error.into()),
        };
        let event = match &outcome {
            Ok(_) => Event::Answered { price, latency: is_timed.then(|| began.elapsed()) },
            Err(PurchaseError::Ask(AskError::Refused(Refusal { standing, .. }))) => {
                let own = standing
                    .as_deref()
                    .filter(|shown| shown.voucher.is_signed_by(net.deployment(), parties.session_key));
                let event = Event::Refused { price, standing: own.copied() };
                if let Some(shown) = own.filter(|shown| self.channels.is_news_from_elsewhere(&shown.voucher)) {
                    self.channels.apply(id, Event::SignedElsewhere(shown.voucher.amount));
                    self.channels.apply(id, event);
                    return Err(PurchaseError::Shared);
                }
                event
            }
            // If an interrupted request was served, the node will show that, and it counts as lost then.
            Err(PurchaseError::Ask(AskError::Unreachable | AskError::Foreign | AskError::Interrupted)) => {
                Event::Refused { price, standing: None }
            }
            Err(_) => Event::Unanswered { price },
        };
        self.channels.apply(id, event);
        outcome
    }

    async fn assess(
        self: &Arc<Self>,
        parties: Parties,
        peer: PeerId,
        header: Header,
        request: Request,
        bytes: Bytes,
    ) -> Outcome {
        let buyer = self.clone();
        let received = bytes.clone();
        let decide = move || {
            let response = Response::decode(received, request.voucher().channel)
                .map_err(AskError::Malformed)?
                .map_err(AskError::Refused)?;
            let exchange = Exchange { parties, header, request, response };
            Ok((judge(buyer.peers.net().deployment(), &exchange, &[]), exchange))
        };
        let decided = match Response::unpacked_len(&bytes) {
            ..LARGE_RESPONSE_BYTES => decide(),
            _ => compute(decide).await.unwrap_or(Err(AskError::NoReply)),
        };
        let (exchange, offence) = match decided {
            Ok((Verdict::Valid(answers), exchange)) => {
                self.cases.count_valid();
                return Ok(Bought { answers, exchange });
            }
            Ok((Verdict::Fraud(evidence), exchange)) => (exchange, Some(evidence.offence())),
            Ok((Verdict::Undecided(_), exchange)) => (exchange, None),
            Ok((Verdict::Invalid(why), _)) => return Err(self.distrust(parties, peer, why).await),
            Err(error @ AskError::Malformed(_)) => return Err(self.distrust(parties, peer, error).await),
            Err(error) => return Err(error.into()),
        };
        self.channels.retire(parties.id(), Retirement::Lie);
        self.cases.open(exchange, offence, bytes).await.map_err(PurchaseError::Limit)?;
        self.channels.distrust(parties.node).await.map_err(PurchaseError::Limit)?;
        Err(PurchaseError::Lie)
    }

    async fn distrust(&self, parties: Parties, peer: PeerId, why: impl ToString) -> PurchaseError {
        let why = why.to_string();
        tracing::warn!(node = %parties.node, why, "a response is invalid");
        self.cases.count_invalid();
        self.channels.retire(parties.id(), Retirement::InvalidResponse);
        let stored = self.channels.distrust(parties.node).await;
        self.peers.net().ban(peer).await;
        stored.map_or_else(PurchaseError::Limit, |()| PurchaseError::Invalid(why))
    }

    fn note_failure(&self, parties: Parties, failure: &PurchaseError) {
        tracing::debug!(node = %parties.node, %failure, "a request failed");
        let id = parties.id();
        if failure.is_refusal(Reason::UnknownChannel) || failure.is_refusal(Reason::ChannelClosed) {
            self.channels.apply(id, Event::Forgotten);
        }
        // It is no fault of the node's, and the devices do better on a channel each.
        if matches!(failure, PurchaseError::Shared) {
            self.channels.apply(id, Event::Overtaken(Instant::now()));
        }
        if matches!(failure, PurchaseError::Ask(cause) if *cause != AskError::Interrupted) && !failure.is_excuse() {
            self.channels.apply(id, Event::Failed(self.moment()));
        }
        let Some(channel) = self.channels.get(id) else { return };
        let is_used_up = channel.is_wanted() && channel.is_running_out() && failure.is_out_of_budget();
        let why = retirement::for_losses(&channel).or(is_used_up.then_some(Retirement::UsedUp));
        why.inspect(|why| self.channels.retire(id, *why));
    }
}
