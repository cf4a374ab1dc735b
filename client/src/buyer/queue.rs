//! Merges concurrent reads of one block into one signed request. A read waits only while others are under way.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use alloy_primitives::B256;
use parking_lot::Mutex;
use parp_core::call::Call;
use parp_core::header::Header;
use parp_core::limits::MAX_CALLS;
use parp_core::verdict::Verified;
use tokio::sync::{Semaphore, oneshot};

use super::{failover, is_light};
use crate::Error;
use crate::context::Context;

/// Different calls that may wait or be under way.
const MAX_PENDING: usize = 16_384;
/// Requests under way in all. It is below the streams that one connection may have.
const MAX_REQUESTS: usize = 96;
/// A request with heavy calls has no more than this, so that its answer fits a response.
const HEAVY_CALLS: usize = 8;

type Waiter = oneshot::Sender<Result<Verified, Error>>;

pub(crate) struct Queue {
    state: Mutex<State>,
    requests: Semaphore,
}

#[derive(Default)]
struct State {
    waiters: HashMap<(B256, Call), Vec<Waiter>>,
    lanes: HashMap<B256, Lane>,
}

/// The light reads of one block.
#[derive(Default)]
struct Lane {
    under_way: usize,
    waiting: VecDeque<Call>,
}

impl Lane {
    fn next_request(&mut self) -> Option<Vec<Call>> {
        (!self.waiting.is_empty()).then(|| self.waiting.drain(..self.waiting.len().min(MAX_CALLS)).collect())
    }
}

impl Queue {
    pub(crate) fn new() -> Self {
        Self { state: Mutex::default(), requests: Semaphore::new(MAX_REQUESTS) }
    }
}

/// One verified answer for each call, in order.
pub(crate) async fn read(context: &Arc<Context>, header: &Header, calls: Vec<Call>) -> Result<Vec<Verified>, Error> {
    let mut answers = Vec::with_capacity(calls.len());
    for answer in enqueue(context, header, calls)? {
        answers.push(answer.await.map_err(|_| Error::NoChannel)??);
    }
    Ok(answers)
}

fn enqueue(
    context: &Arc<Context>,
    header: &Header,
    calls: Vec<Call>,
) -> Result<Vec<oneshot::Receiver<Result<Verified, Error>>>, Error> {
    let mut state = context.queue.state.lock();
    if state.waiters.len() + calls.len() > MAX_PENDING {
        return Err(Error::Busy);
    }
    let (mut answers, mut new) = (Vec::with_capacity(calls.len()), Vec::new());
    for call in calls {
        let (waiter, answer) = oneshot::channel();
        answers.push(answer);
        let entry = state.waiters.entry((header.hash(), call));
        if let Entry::Vacant(vacant) = &entry {
            new.push(vacant.key().1.clone());
        }
        entry.or_default().push(waiter);
    }

    if !new.iter().all(is_light) {
        // A heavy call can be slow or refused, and must not take other callers' reads with it.
        for calls in new.chunks(HEAVY_CALLS).map(<[Call]>::to_vec) {
            let (context, header) = (context.clone(), header.clone());
            tokio::spawn(async move { fetch(&context, &header, calls).await });
        }
    } else if !new.is_empty() {
        let lane = state.lanes.entry(header.hash()).or_default();
        lane.waiting.extend(new);
        while lane.under_way < context.config.requests_per_block.max(1)
            && let Some(calls) = lane.next_request()
        {
            lane.under_way += 1;
            tokio::spawn(drain_lane(context.clone(), header.clone(), calls));
        }
    }
    Ok(answers)
}

async fn drain_lane(context: Arc<Context>, header: Header, mut calls: Vec<Call>) {
    loop {
        let outcome = buy(&context, &header, &calls).await;
        // The lane is freed with the same lock that wakes the callers, so that their next reads find it free.
        let mut state = context.queue.state.lock();
        state.deliver(&header, calls, outcome);
        let Entry::Occupied(mut lane) = state.lanes.entry(header.hash()) else { return };
        let Some(next) = lane.get_mut().next_request() else {
            lane.get_mut().under_way -= 1;
            if lane.get().under_way == 0 {
                lane.remove();
            }
            return;
        };
        calls = next;
    }
}

async fn fetch(context: &Arc<Context>, header: &Header, calls: Vec<Call>) {
    let outcome = buy(context, header, &calls).await;
    context.queue.state.lock().deliver(header, calls, outcome);
}

async fn buy(context: &Arc<Context>, header: &Header, calls: &[Call]) -> Result<Vec<Verified>, Error> {
    let _permit = context.queue.requests.acquire().await;
    failover::buy(context, header, calls).await
}

impl State {
    fn deliver(&mut self, header: &Header, calls: Vec<Call>, outcome: Result<Vec<Verified>, Error>) {
        let outcomes = match outcome {
            Ok(answers) => answers.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error); calls.len()],
        };
        for (call, outcome) in calls.into_iter().zip(outcomes) {
            let waiters = self.waiters.remove(&(header.hash(), call)).unwrap_or_default();
            for (outcome, waiter) in std::iter::repeat_n(outcome, waiters.len()).zip(waiters) {
                // A caller that has gone needs no answer.
                let _ = waiter.send(outcome);
            }
        }
    }
}
