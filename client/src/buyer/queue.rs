//! Merges concurrent reads of one block into one signed request. A lone read waits for nothing.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_CALLS;
use parp_core::internals::verdict::Verified;
use parp_net::runtime::{sleep, spawn, yield_now};
use tokio::sync::{Semaphore, oneshot};

use super::{Buyer, is_light};
use crate::Error;

/// Different calls that may wait or be under way.
const MAX_PENDING: usize = 16_384;
/// Requests under way in all. It is below the streams that one connection may have.
const MAX_REQUESTS: usize = 96;
/// A request with heavy calls has no more than this, so that its answer fits a response.
const HEAVY_CALLS: usize = 8;
/// Requests under way for one block, beyond which further reads wait and are merged.
const REQUESTS_PER_BLOCK: usize = 2;
/// If none of those ends within this time the node is far away, and a further request is better than a round trip's wait.
const LINGER: Duration = Duration::from_millis(2);
/// Such further requests under way for one block.
const LINGERED_PER_BLOCK: usize = 14;

type Waiter = oneshot::Sender<Result<Verified, Error>>;

pub(super) struct Queue {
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
    /// Tasks that each buy one request after another.
    buyers: usize,
    /// Those of them that are about to take what is waiting.
    gathering: usize,
    waiting: VecDeque<Call>,
    /// How many requests the buyers have begun.
    taken: u64,
    /// Whether a task is timing the reads that wait.
    is_timed: bool,
    lingered: usize,
}

impl Lane {
    fn next_request(&mut self, most: usize) -> Option<Vec<Call>> {
        (!self.waiting.is_empty()).then(|| self.waiting.drain(..self.waiting.len().min(most)).collect())
    }
}

impl Queue {
    pub(super) fn new() -> Self {
        Self { state: Mutex::default(), requests: Semaphore::new(MAX_REQUESTS) }
    }
}

impl Buyer {
    /// One verified answer for each call, in order.
    pub(crate) async fn read(self: &Arc<Self>, header: &Header, calls: Vec<Call>) -> Result<Vec<Verified>, Error> {
        let mut answers = Vec::with_capacity(calls.len());
        for answer in self.enqueue(header, calls)? {
            answers.push(answer.await.map_err(|_| Error::NoChannel)??);
        }
        Ok(answers)
    }

    fn enqueue(
        self: &Arc<Self>,
        header: &Header,
        calls: Vec<Call>,
    ) -> Result<Vec<oneshot::Receiver<Result<Verified, Error>>>, Error> {
        let mut state = self.queue.state.lock();
        if state.waiters.len() + calls.len() > MAX_PENDING {
            return Err(Error::Busy);
        }
        let mut answers = Vec::with_capacity(calls.len());
        let mut new = Vec::new();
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
                spawn(self.clone().fetch(header.clone(), calls));
            }
        } else if !new.is_empty() {
            let lane = state.lanes.entry(header.hash()).or_default();
            lane.waiting.extend(new);
            let (most_buyers, most_calls) = self.limits();
            while lane.buyers < most_buyers && lane.gathering * most_calls < lane.waiting.len() {
                lane.buyers += 1;
                lane.gathering += 1;
                spawn(self.clone().drain_lane(header.clone()));
            }
            if self.config.tuning.merges_reads
                && lane.gathering == 0
                && lane.lingered < LINGERED_PER_BLOCK
                && !lane.is_timed
            {
                lane.is_timed = true;
                spawn(self.clone().linger(header.clone(), lane.taken));
            }
        }
        Ok(answers)
    }

    /// How many requests of one block may be under way, and how many calls each may have.
    fn limits(&self) -> (usize, usize) {
        if self.config.tuning.merges_reads { (REQUESTS_PER_BLOCK, MAX_CALLS) } else { (MAX_REQUESTS, 1) }
    }

    async fn drain_lane(self: Arc<Self>, header: Header) {
        loop {
            // Callers that are ready to run, such as those that the last answer woke, get to add their reads.
            yield_now().await;
            let Some(calls) = self.queue.state.lock().take(&header, self.limits().1) else { return };
            let outcome = self.buy_in_turn(&header, &calls).await;
            let mut state = self.queue.state.lock();
            state.deliver(&header, calls, outcome);
            state.lanes.entry(header.hash()).or_default().gathering += 1;
        }
    }

    /// Buys what has waited for [`LINGER`], while no buyer of the lane has come back.
    async fn linger(self: Arc<Self>, header: Header, mut taken: u64) {
        let calls = loop {
            sleep(LINGER).await;
            let mut state = self.queue.state.lock();
            let Some(lane) = state.lanes.get_mut(&header.hash()) else { return };
            if std::mem::replace(&mut taken, lane.taken) == lane.taken || lane.waiting.is_empty() {
                lane.is_timed = false;
                let Some(calls) = lane.next_request(MAX_CALLS) else { return };
                lane.lingered += 1;
                break calls;
            }
        };
        self.clone().fetch(header.clone(), calls).await;
        // The lane may have ended, and begun anew.
        self.queue
            .state
            .lock()
            .lanes
            .entry(header.hash())
            .and_modify(|lane| lane.lingered = lane.lingered.saturating_sub(1));
    }

    async fn fetch(self: Arc<Self>, header: Header, calls: Vec<Call>) {
        let outcome = self.buy_in_turn(&header, &calls).await;
        self.queue.state.lock().deliver(&header, calls, outcome);
    }

    async fn buy_in_turn(self: &Arc<Self>, header: &Header, calls: &[Call]) -> Result<Vec<Verified>, Error> {
        let _permit = self.queue.requests.acquire().await;
        self.buy(header, calls).await
    }
}

impl State {
    /// A gathering buyer's next request. With none it has left the lane.
    fn take(&mut self, header: &Header, most: usize) -> Option<Vec<Call>> {
        let Entry::Occupied(mut entry) = self.lanes.entry(header.hash()) else { return None };
        let lane = entry.get_mut();
        lane.gathering -= 1;
        lane.taken += 1;
        let calls = lane.next_request(most);
        lane.buyers -= usize::from(calls.is_none());
        if lane.buyers == 0 {
            entry.remove();
        }
        calls
    }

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
