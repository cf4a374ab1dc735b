//! Answers peers. Each queue has its own limits, so that strangers cannot crowd out those who pay.

mod free;
mod outbox;
mod paid;
mod relay;
mod terms;
mod witness;

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use parp_net::{Inbound, Inbox, PeerId};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub(crate) use self::free::Free;
pub(crate) use self::paid::{Paid, RequestCounts};
pub(crate) use self::terms::Terms;
pub(crate) use self::witness::Witness;
use crate::backend::lanes;
use crate::prover::Prover;

/// How much of one queue is under way at once.
struct Limits {
    requests: usize,
    backend_calls: usize,
}

const PAID: Limits = Limits { requests: 256, backend_calls: lanes::PAID };
const FAVOURED: Limits = Limits { requests: 128, backend_calls: lanes::FAVOURED };
const STRANGERS: Limits = Limits { requests: 32, backend_calls: lanes::STRANGERS };

/// Serves the inbox for as long as `tasks` runs. `paid` and `free` are handed a prover with their queue's limit.
pub(crate) fn start(
    inbox: Inbox,
    prover: &Prover,
    paid: impl FnOnce(Prover) -> Paid,
    free: impl Fn(Prover) -> Free,
    tasks: &mut JoinSet<()>,
) {
    let paid = Arc::new(paid(prover.lane(PAID.backend_calls)));
    tasks.spawn(drain(inbox.paid, PAID.requests, move |peer, request| paid.clone().answer(peer, request)));
    for (queue, limits) in [(inbox.favoured, FAVOURED), (inbox.strangers, STRANGERS)] {
        let free = Arc::new(free(prover.lane(limits.backend_calls)));
        tasks.spawn(drain(queue, limits.requests, move |peer, request| free.clone().answer(peer, request)));
    }
}

async fn drain<T, F>(mut queue: mpsc::Receiver<Inbound<T>>, at_once: usize, answer: impl Fn(PeerId, T) -> F)
where
    F: Future<Output = Option<Bytes>> + Send + 'static,
{
    let mut under_way = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = under_way.join_next() => {}
            Some(Inbound { peer, request, reply }) = queue.recv(), if under_way.len() < at_once => {
                // A full queue empties sooner without the requests that have timed out in it.
                if !reply.is_closed() {
                    under_way.spawn(answer(peer, request).map(|answer| _ = answer.map(|bytes| reply.send(bytes))));
                }
            }
            else => return,
        }
    }
}
