//! The verdicts on nodes' responses, and the lies whose slash is not final yet.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use alloy_primitives::map::AddressMap;
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::internals::evidence::{Evidence, Exchange, Offence};
use parp_net::runtime::Instant;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::Error;
use crate::store::{Change, Store};

/// Witnesses that get their turn before the client stops counting on a quick slash, and closes its channel itself.
const HOPEFUL_TURNS: u32 = 4;

/// How many responses got each verdict.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VerdictCounts {
    /// Answers.
    pub valid: u64,
    /// No answers, for which nobody can be slashed.
    pub invalid: u64,
    /// Signed lies.
    pub fraud: u64,
}

/// A lie whose slash is not final yet. One for each node is enough, since a slash takes everything.
#[derive(Clone)]
pub(crate) struct Case {
    pub(crate) exchange: Arc<Exchange>,
    /// None until a true answer is bought, if it takes one.
    pub(crate) offence: Option<Offence>,
    /// What an earlier run made with true answers, which nodes may have pruned since.
    pub(crate) stored_evidence: Option<Arc<Evidence>>,
    pub(crate) opened_at: Instant,
}

pub(crate) struct Cases {
    store: Arc<Store>,
    open: watch::Sender<AddressMap<Case>>,
    verdicts: Mutex<VerdictCounts>,
}

impl Cases {
    pub(crate) fn new(store: Arc<Store>, stored: Vec<(Exchange, Option<Evidence>)>) -> Self {
        let case = |(exchange, evidence): (Exchange, Option<Evidence>)| {
            let node = exchange.parties.node;
            let stored_evidence = evidence.map(Arc::new);
            (node, Case { exchange: exchange.into(), offence: None, stored_evidence, opened_at: Instant::now() })
        };
        Self { store, open: watch::Sender::new(stored.into_iter().map(case).collect()), verdicts: Mutex::default() }
    }

    /// The cases by their accused, now and as they change.
    pub(crate) fn subscribe(&self) -> watch::Receiver<AddressMap<Case>> {
        self.open.subscribe()
    }

    pub(crate) fn against(&self, node: Address) -> Option<Case> {
        self.open.borrow().get(&node).cloned()
    }

    /// Whether a slash is likely soon, when each witness gets this long.
    pub(crate) fn expects_slash(&self, node: Address, turn: Duration) -> bool {
        self.against(node).is_some_and(|case| case.opened_at.elapsed() < HOPEFUL_TURNS * turn)
    }

    pub(crate) fn verdicts(&self) -> VerdictCounts {
        *self.verdicts.lock()
    }

    pub(crate) fn count_valid(&self) {
        self.verdicts.lock().valid += 1;
    }

    pub(crate) fn count_invalid(&self) {
        self.verdicts.lock().invalid += 1;
    }

    pub(crate) fn count_fraud(&self, node: Address, offence: Offence) {
        tracing::warn!(%node, %offence, "a node signed a lie");
        self.verdicts.lock().fraud += 1;
    }

    /// Stores a lie. It has no `offence` if only a true answer can convict.
    pub(crate) async fn open(
        &self,
        exchange: Exchange,
        offence: Option<Offence>,
        response: Bytes,
    ) -> Result<(), Error> {
        let case = Case { exchange: exchange.into(), offence, stored_evidence: None, opened_at: Instant::now() };
        self.add(case, response).await
    }

    /// Stores a lie that has passed as an answer, and that later reads have shown up.
    pub(crate) async fn open_with(&self, exchange: Arc<Exchange>, evidence: Evidence) -> Result<(), Error> {
        let response = exchange.response.encode().map_err(|error| Error::Unanswered(error.to_string()))?;
        let offence = Some(evidence.offence());
        self.add(
            Case { exchange, offence, stored_evidence: Some(evidence.into()), opened_at: Instant::now() },
            response,
        )
        .await
    }

    async fn add(&self, case: Case, response: Bytes) -> Result<(), Error> {
        let Case { exchange, offence, stored_evidence, .. } = case.clone();
        let node = exchange.parties.node;
        offence.inspect(|offence| self.count_fraud(node, *offence));
        // A lie that is sure to slash replaces one that may turn out too large to prove.
        let is_opened = self.open.send_if_modified(|cases| {
            let is_better = cases.get(&node).is_none_or(|open| open.offence.is_none() && offence.is_some());
            cases.extend(is_better.then_some((node, case)));
            is_better
        });
        if is_opened { self.store.write(Change::Case(exchange, response, stored_evidence)).await } else { Ok(()) }
    }

    /// Keeps evidence that took a true answer.
    pub(crate) async fn keep_evidence(&self, case: &Case, evidence: &Evidence) -> Result<(), Error> {
        self.store.write(Change::Evidence(case.exchange.clone(), evidence.clone().into())).await
    }

    pub(crate) fn name_offence(&self, node: Address, offence: Offence) {
        self.open.send_modify(|cases| _ = cases.get_mut(&node).map(|case| case.offence = Some(offence)));
    }

    /// Ends this case. A better one may have taken its place, and stays.
    pub(crate) async fn end(&self, case: &Case) -> Result<(), Error> {
        self.store.write(Change::CaseEnded(case.exchange.clone())).await?;
        self.open.send_modify(|cases| cases.retain(|_, open| !Arc::ptr_eq(&open.exchange, &case.exchange)));
        Ok(())
    }
}
