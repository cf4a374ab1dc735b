//! Takes a client's evidence to the fraud module, if that slashes and pays.

use std::sync::Arc;

use alloy_primitives::map::AddressSet;
use alloy_primitives::{Address, U256};
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use parp_core::evidence::Accusation;
use parp_core::refusal::{Reason, Refusal};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::relay::rejected;
use crate::backend::transaction;
use crate::context::Context;
use crate::sender::Pending;
use crate::{Backend, SendError};

const BASIS_POINTS: u128 = 10_000;
const AT_ONCE: usize = 16;

pub(super) struct Witness {
    context: Arc<Context>,
    /// Of a slashed stake, in basis points.
    share: u16,
    /// Those whose report the backend has taken.
    accused: Arc<Mutex<AddressSet>>,
    turn: tokio::sync::Mutex<()>,
    sent: mpsc::Sender<(Case, Pending)>,
}

/// The one report about a node that is under way.
struct Case {
    node: Address,
    accused: Arc<Mutex<AddressSet>>,
}

impl Drop for Case {
    fn drop(&mut self) {
        self.accused.lock().remove(&self.node);
    }
}

impl Witness {
    pub(super) fn start(context: Arc<Context>, share: u16, tasks: &mut JoinSet<()>) -> Self {
        let (sent, mut queue) = mpsc::channel(AT_ONCE);
        tasks.spawn(stream::poll_fn(move |task| queue.poll_recv(task)).for_each_concurrent(AT_ONCE, see_through));
        Self { context, share, accused: Arc::default(), turn: Default::default(), sent }
    }

    /// Returns once the backend has the transaction. `backend` is the lane of the queue that the report came by.
    pub(super) async fn report(&self, backend: &Backend, report: Bytes) -> Result<(), Refusal> {
        let Context { net, sender, .. } = &*self.context;
        let Accusation { accused, witness } = Accusation::read(net.deployment(), &report)
            .ok_or_else(|| Reason::Rejected.because("it is not a report of a signed response"))?;
        if witness != sender.address() || accused == sender.address() {
            return Err(Reason::Rejected.because("this node is not its witness"));
        }
        let registry = net.directory().registry().ok_or(Reason::Unavailable)?;
        let stake = registry.get(accused).map_or(0, |entry| entry.stake);
        if stake == 0 {
            return Err(Reason::Rejected.because("the accused has no stake"));
        }
        if self.accused.lock().contains(&accused) {
            return Ok(());
        }

        let contract = Some(net.deployment().fraud_proofs());
        backend.estimate(transaction(witness, contract, U256::ZERO, &report)).await.map_err(rejected)?;
        let _turn = self.turn.lock().await;
        if self.accused.lock().contains(&accused) {
            return Ok(());
        }
        let place = self.sent.try_reserve().map_err(|_| Reason::Overloaded)?;
        let prepared = sender.prepare(contract, 0, report).await.map_err(unable)?;
        if stake * u128::from(self.share) / BASIS_POINTS <= prepared.cost {
            return Err(Reason::Unavailable.because("the reward does not cover the gas"));
        }
        let pending = sender.submit(prepared).await.map_err(unable)?;
        // Only now, or a liar could keep its own case open with reports that are never sent.
        self.accused.lock().insert(accused);
        place.send((Case { node: accused, accused: self.accused.clone() }, pending));
        Ok(())
    }
}

async fn see_through((case, pending): (Case, Pending)) {
    match pending.mined().await {
        Ok(mined) => {
            tracing::info!(accused = %case.node, transaction = %mined.hash, "witnessed fraud, and the node is slashed")
        }
        Err(error) => tracing::warn!(accused = %case.node, %error, "a report of fraud failed"),
    }
}

fn unable(error: SendError) -> Refusal {
    tracing::warn!(%error, "could not send a report of fraud");
    Reason::Unavailable.because(error)
}
