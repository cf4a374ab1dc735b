//! Takes each signed lie to witnesses until the slash is proven and final.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use alloy_primitives::Address;
use alloy_primitives::map::AddressMap;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use parp_core::channel::Parties;
use parp_core::evidence::{Evidence, Exchange, Offence};
use parp_core::free::FreeRequest;
use parp_core::verdict::{Verdict, judge, truths_wanted};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::context::Context;
use crate::{Error, buyer};

const RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// How long a true proof is waited for, when the liar's own would convict for more gas.
const THRIFT: Duration = Duration::from_secs(60);
/// Witnesses that get their turn before the client stops counting on a quick slash, and closes its channel itself.
const HOPEFUL_TURNS: u32 = 4;

/// A lie whose slash is not final yet. One for each node is enough, since a slash takes everything.
#[derive(Clone)]
pub(crate) struct Case {
    exchange: Arc<Exchange>,
    /// None until a true answer is bought, if it takes one.
    pub(crate) offence: Option<Offence>,
    /// What an earlier run made with true answers, which nodes may have pruned since.
    stored_evidence: Option<Arc<Evidence>>,
    opened_at: Instant,
}

pub(crate) struct Cases(watch::Sender<AddressMap<Case>>);

impl Cases {
    pub(crate) fn new(stored: Vec<(Exchange, Option<Evidence>)>) -> Self {
        let case = |(exchange, evidence): (Exchange, Option<Evidence>)| {
            let (node, stored_evidence) = (exchange.parties.node, evidence.map(Arc::new));
            (node, Case { exchange: exchange.into(), offence: None, stored_evidence, opened_at: Instant::now() })
        };
        Self(watch::Sender::new(stored.into_iter().map(case).collect()))
    }

    pub(crate) fn all(&self) -> AddressMap<Case> {
        self.0.borrow().clone()
    }

    pub(crate) fn is_open(&self, node: Address) -> bool {
        self.0.borrow().contains_key(&node)
    }

    pub(crate) fn expects_slash(&self, node: Address, turn: Duration) -> bool {
        self.0.borrow().get(&node).is_some_and(|case| case.opened_at.elapsed() < HOPEFUL_TURNS * turn)
    }
}

/// Stores a lie, for [`report`] to take from there.
pub(crate) async fn open_case(context: &Context, exchange: Exchange, verdict: &Verdict, response: &[u8]) {
    let node = exchange.parties.node;
    let offence = if let Verdict::Fraud(evidence) = verdict { Some(evidence.offence()) } else { None };
    offence.inspect(|offence| count_fraud(context, node, *offence));
    let case = Case { exchange: exchange.into(), offence, stored_evidence: None, opened_at: Instant::now() };
    // A lie that is sure to slash replaces one that may turn out too large to prove.
    let opened = context.cases.0.send_if_modified(|cases| {
        let better = cases.get(&node).is_none_or(|open| open.offence.is_none() && offence.is_some());
        better && {
            cases.insert(node, case.clone());
            true
        }
    });
    if opened {
        context.check_stored(context.store.add_case(&case.exchange, response).await);
    }
}

fn count_fraud(context: &Context, node: Address, offence: Offence) {
    tracing::warn!(%node, %offence, "a node signed a lie");
    context.verdicts.fraud.fetch_add(1, Ordering::Relaxed);
}

/// Pursues every case, those from before a restart too.
pub(crate) async fn report(context: &Arc<Context>) -> Result<(), Error> {
    let mut cases = context.cases.0.subscribe();
    let (mut pursued, mut pursuits) = (HashSet::new(), FuturesUnordered::new());
    loop {
        for node in context.cases.all().into_keys().filter(|node| pursued.insert(*node)) {
            pursuits.push(async move { (node, pursue(context, node).await) });
        }
        tokio::select! {
            _ = cases.changed() => {}
            Some((node, outcome)) = pursuits.next() => {
                outcome?;
                pursued.remove(&node);
            }
        }
    }
}

async fn pursue(context: &Arc<Context>, node: Address) -> Result<(), Error> {
    let current = || context.cases.all().remove(&node);
    let mut pause = RETRY;
    while let Some(case) = current() {
        let evidence = match evidence(context, &case).await {
            Ok(evidence) => evidence,
            Err(error @ Error::Store(_)) => return Err(error),
            Err(_) if context.proven.borrow().is_some() && !context.net.directory().is_staked(node) => None,
            Err(error) => {
                tracing::debug!(%node, %error, "could not get the true answer yet");
                sleep(pause).await;
                // Nodes prove a block for some minutes, so the first tries come quickly.
                pause = (case.opened_at.elapsed() / 4).clamp(RETRY, LONGEST_RETRY);
                continue;
            }
        };
        if let Some(evidence) = evidence {
            context
                .cases
                .0
                .send_modify(|cases| _ = cases.get_mut(&node).map(|case| case.offence = Some(evidence.offence())));
            see_through(context, case.exchange.parties, &evidence).await;
        }
        // A better case may take its place at any moment, and must stay.
        context.store.remove_case(&case.exchange).await?;
        context.cases.0.send_modify(|cases| cases.retain(|_, open| !Arc::ptr_eq(&open.exchange, &case.exchange)));
    }
    Ok(())
}

/// `None` if the lie turns out to be one that the contract cannot check.
async fn evidence(context: &Arc<Context>, case: &Case) -> Result<Option<Arc<Evidence>>, Error> {
    let Case { exchange, offence, stored_evidence, opened_at } = case;
    if stored_evidence.is_some() {
        return Ok(stored_evidence.clone());
    }
    // A read for each, so that a call that no node answers does not take the others with it.
    let wanted = truths_wanted(context.deployment(), exchange);
    let bought = join_all(wanted.into_iter().map(|call| buyer::read(context, &exchange.header, vec![call]))).await;
    let failure = bought.iter().find_map(|truth| truth.as_ref().err()).cloned();
    let truths = Vec::from_iter(bought.into_iter().flatten().flatten());
    match (judge(context.deployment(), exchange, &truths), failure) {
        (Verdict::Undecided(_), Some(error)) => Err(error),
        (Verdict::Fraud(_), Some(error)) if truths.is_empty() && opened_at.elapsed() < THRIFT => Err(error),
        (Verdict::Fraud(evidence), _) => {
            if !truths.is_empty() {
                context.store.add_evidence(exchange, &evidence).await?;
                if offence.is_none() {
                    count_fraud(context, exchange.parties.node, evidence.offence());
                }
            }
            Ok(Some(evidence.into()))
        }
        _ => {
            context.verdicts.invalid.fetch_add(1, Ordering::Relaxed);
            Ok(None)
        }
    }
}

/// Reports while the accused has a stake, and again if a reorg gives it back.
async fn see_through(context: &Context, parties: Parties, evidence: &Evidence) {
    let mut proven = context.proven.subscribe();
    let mut gone_since = None;
    let began = Instant::now();
    loop {
        let head = proven.borrow_and_update().clone();
        if let Some(head) = head {
            if context.net.directory().is_staked(parties.node) {
                gone_since = None;
                ask_witnesses(context, parties, evidence, (began.elapsed() / 4).clamp(RETRY, LONGEST_RETRY)).await;
                continue;
            }
            if gone_since.is_none() {
                tracing::info!(node = %parties.node, "the liar's stake is gone");
            }
            if context.is_final(*gone_since.get_or_insert(head.number), &head) {
                return;
            }
        }
        let _ = proven.changed().await;
    }
}

/// Gives each witness a turn, closest first, and then pauses. It returns as soon as the stake is gone.
async fn ask_witnesses(context: &Context, parties: Parties, evidence: &Evidence, pause: Duration) {
    let Context { net, config, book, .. } = context;
    let (_, session_key) = Parties::derive(context.deployment(), &config.key, parties.node, parties.salt);
    let turns = async {
        let mut witnesses = net.closest(evidence.hash()).await;
        witnesses.retain(|(witness, _)| *witness != parties.node);
        witnesses.sort_by_key(|(witness, _)| book.is_distrusted(*witness));
        for (witness, peer) in witnesses {
            let report = FreeRequest::Report(evidence.report(context.deployment(), &session_key, witness));
            match timeout(config.mining_timeout, net.ask(peer, &report)).await {
                Ok(Ok(_)) => sleep(config.mining_timeout).await,
                Ok(Err(error)) => tracing::debug!(%witness, %error, "a witness did not take the evidence"),
                Err(_) => {}
            }
        }
        sleep(pause).await;
    };
    let mut changes = net.directory().changes();
    let slashed = async {
        while net.directory().is_staked(parties.node) {
            changes.next().await;
        }
    };
    tokio::select! {
        () = turns => {}
        () = slashed => {}
    }
}
