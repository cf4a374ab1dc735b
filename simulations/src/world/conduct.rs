//! Ways for a node to misbehave without signing a lie.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use alloy_primitives::Address;
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::internals::digest::Deployment;
use parp_core::internals::evidence::Accusation;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::request::{Request, Voucher};
use parp_net::{Inbound, Inbox};
use parp_node::internals::Sender;
use tokio::sync::{mpsc, oneshot};

/// Requests that a hanging node holds open. The oldest go first, long after their senders have given up.
const HELD: usize = 1_024;

/// What a witness does with evidence, in place of its duty.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BadWitness {
    /// It never replies.
    Silent,
    /// It promises to report, and does not.
    InLeague,
    /// It promises, and sends the evidence with this address put in as the witness.
    Copying(Address),
}

/// A switchboard between the swarm and a node. It is cheap to clone.
#[derive(Clone)]
pub struct Conduct(Arc<Switches>);

struct Switches {
    sender: Sender,
    deployment: Deployment,
    hangs: AtomicBool,
    header_requests: AtomicU64,
    excuse: Mutex<Option<Reason>>,
    next_excuses: Mutex<VecDeque<Reason>>,
    script: Mutex<Arc<Mutex<VecDeque<BadWitness>>>>,
    held: Mutex<VecDeque<oneshot::Sender<Bytes>>>,
    diversion: Mutex<Option<Diversion>>,
    /// Those of the requests that were refused with an excuse.
    vouchers: Mutex<Vec<Voucher>>,
}

struct Diversion {
    takes: fn(&FreeRequest) -> bool,
    to_story: mpsc::UnboundedSender<Inbound<FreeRequest>>,
}

impl Conduct {
    pub(super) fn new(sender: Sender, deployment: &Deployment) -> Self {
        let (hangs, excuse, next_excuses, script, held, diversion, vouchers) = Default::default();
        Self(Arc::new(Switches {
            sender,
            deployment: deployment.clone(),
            hangs,
            header_requests: 0.into(),
            excuse,
            next_excuses,
            script,
            held,
            diversion,
            vouchers,
        }))
    }

    /// While it hangs, the node takes requests and answers none.
    pub fn hang(&self, hangs: bool) {
        self.0.hangs.store(hangs, Ordering::Relaxed);
    }

    /// From now on the node refuses every paid request for this reason, and goes on with its free services.
    pub fn refuse(&self, reason: Reason) {
        *self.0.excuse.lock() = Some(reason);
    }

    /// The node refuses its next paid requests, one for each of these reasons.
    pub fn refuse_next(&self, reasons: impl IntoIterator<Item = Reason>) {
        self.0.next_excuses.lock().extend(reasons);
    }

    /// How often the node was asked for free headers.
    pub fn header_requests(&self) -> u64 {
        self.0.header_requests.load(Ordering::Relaxed)
    }

    /// The best voucher that a refused request has brought.
    pub fn best_refused_voucher(&self) -> Option<Voucher> {
        self.0.vouchers.lock().iter().copied().max_by_key(|voucher| voucher.amount)
    }

    /// Hands the free requests that it `takes` to the story, for as long as that keeps the receiver.
    pub fn divert(&self, takes: fn(&FreeRequest) -> bool) -> mpsc::UnboundedReceiver<Inbound<FreeRequest>> {
        let (to_story, diverted) = mpsc::unbounded_channel();
        *self.0.diversion.lock() = Some(Diversion { takes, to_story });
        diverted
    }

    /// Each report takes the next entry of `script`, until it is empty. Nodes share a script, because which of
    /// them is asked first depends on the evidence.
    pub fn witness_by(&self, script: Arc<Mutex<VecDeque<BadWitness>>>) {
        *self.0.script.lock() = script;
    }

    pub(super) fn intercept(&self, inbox: Inbox) -> Inbox {
        Inbox {
            paid: self.filter(self.excuse(inbox.paid), |_| None),
            favoured: self.filter(self.undiverted(inbox.favoured), evidence),
            strangers: self.filter(self.undiverted(inbox.strangers), evidence),
        }
    }

    fn undiverted(&self, mut from_swarm: mpsc::Receiver<Inbound<FreeRequest>>) -> mpsc::Receiver<Inbound<FreeRequest>> {
        let (to_node, rest) = mpsc::channel(1);
        let conduct = self.clone();
        tokio::spawn(async move {
            while let Some(inbound) = from_swarm.recv().await {
                let is_for_headers = matches!(inbound.request, FreeRequest::Headers(..));
                conduct.0.header_requests.fetch_add(is_for_headers.into(), Ordering::Relaxed);
                let kept = match &*conduct.0.diversion.lock() {
                    Some(Diversion { takes, to_story }) if takes(&inbound.request) => {
                        to_story.send(inbound).err().map(|unsent| unsent.0)
                    }
                    _ => Some(inbound),
                };
                if let Some(inbound) = kept {
                    let _ = to_node.send(inbound).await;
                }
            }
        });
        rest
    }

    fn excuse(&self, mut from_swarm: mpsc::Receiver<Inbound<Bytes>>) -> mpsc::Receiver<Inbound<Bytes>> {
        let (to_node, rest) = mpsc::channel(1);
        let conduct = self.clone();
        tokio::spawn(async move {
            while let Some(inbound) = from_swarm.recv().await {
                let excuse = conduct.0.next_excuses.lock().pop_front().or(*conduct.0.excuse.lock());
                match excuse {
                    Some(reason) => {
                        conduct.0.vouchers.lock().extend(Request::decode(inbound.request).map(|paid| *paid.voucher()));
                        let _ = inbound.reply.send(Refusal::from(reason).encode());
                    }
                    None => _ = to_node.send(inbound).await,
                }
            }
        });
        rest
    }

    fn filter<T: Send + 'static>(
        &self,
        mut from_swarm: mpsc::Receiver<Inbound<T>>,
        evidence: fn(&T) -> Option<Bytes>,
    ) -> mpsc::Receiver<Inbound<T>> {
        let (to_node, filtered) = mpsc::channel(1);
        let conduct = self.clone();
        tokio::spawn(async move {
            while let Some(inbound) = from_swarm.recv().await {
                let scripted = evidence(&inbound.request)
                    .and_then(|report| Some((conduct.0.script.lock().lock().pop_front()?, report)));
                match scripted {
                    Some((how, report)) => conduct.fail_as_witness(how, &report, inbound.reply).await,
                    None if conduct.0.hangs.load(Ordering::Relaxed) => conduct.hold(inbound.reply),
                    None => _ = to_node.send(inbound).await,
                }
            }
        });
        filtered
    }

    fn hold(&self, reply: oneshot::Sender<Bytes>) {
        let mut held = self.0.held.lock();
        if held.len() == HELD {
            held.pop_front();
        }
        held.push_back(reply);
    }

    async fn fail_as_witness(&self, how: BadWitness, report: &[u8], reply: oneshot::Sender<Bytes>) {
        let Switches { sender, deployment, .. } = &*self.0;
        if how == BadWitness::Silent {
            return self.hold(reply);
        }
        let _ = reply.send(FreeReply::Done.encode());
        if let (BadWitness::Copying(thief), Some(accusation)) = (how, Accusation::read(deployment, report)) {
            let mut copy = report.to_vec();
            let (_, words) = copy[..].split_at_mut(4);
            for word in words.chunks_exact_mut(32).filter(|word| **word == accusation.witness.into_word().0) {
                word.copy_from_slice(thief.into_word().as_slice());
            }
            let outcome = sender.send(Some(deployment.fraud_proofs()), 0, copy.into()).await;
            tracing::info!(?outcome, "sent copied evidence");
        }
    }
}

fn evidence(request: &FreeRequest) -> Option<Bytes> {
    if let FreeRequest::Report(report) = request { Some(report.clone()) } else { None }
}
