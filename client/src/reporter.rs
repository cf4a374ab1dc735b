//! Takes each signed lie to witnesses until the slash is proven and final.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use parp_core::internals::channel::Parties;
use parp_core::internals::evidence::Evidence;
use parp_core::internals::free::FreeRequest;
use parp_core::internals::verdict::{Verdict, judge, truths_wanted};
use parp_net::Net;
use parp_net::runtime::{Instant, sleep, timeout};

use crate::buyer::Buyer;
use crate::cases::{Case, Cases};
use crate::channels::Channels;
use crate::heads::Heads;
use crate::{Config, Error};

const RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// How long a true proof is waited for, when the liar's own would convict for more gas.
const CHEAPER_PROOF_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Reporter {
    pub(crate) config: Arc<Config>,
    pub(crate) net: Net,
    pub(crate) heads: Arc<Heads>,
    pub(crate) cases: Arc<Cases>,
    pub(crate) channels: Arc<Channels>,
    pub(crate) buyer: Arc<Buyer>,
}

/// What a case has to go on, beside the lie itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Truths {
    /// None is wanted, or all were bought.
    All,
    Some,
    None,
}

#[derive(Debug)]
enum Step {
    Report(Box<Evidence>),
    Wait,
    /// The contract cannot check this lie.
    Drop,
}

fn next_step(verdict: Verdict, truths: Truths, age: Duration, is_staked: bool) -> Step {
    match (verdict, truths) {
        (Verdict::Undecided(_), Truths::Some | Truths::None) if is_staked => Step::Wait,
        (Verdict::Fraud(_), Truths::None) if is_staked && age < CHEAPER_PROOF_WAIT => Step::Wait,
        (Verdict::Fraud(evidence), _) => Step::Report(evidence),
        _ => Step::Drop,
    }
}

/// Nodes prove a block for some minutes, so the first tries come quickly.
fn pause_after(age: Duration) -> Duration {
    (age / 4).clamp(RETRY, LONGEST_RETRY)
}

impl Reporter {
    /// Pursues every case, those from before a restart too.
    pub(crate) async fn run(&self) -> Result<(), Error> {
        let mut cases = self.cases.subscribe();
        let mut pursued = HashSet::new();
        let mut pursuits = FuturesUnordered::new();
        loop {
            let accused = Vec::from_iter(cases.borrow_and_update().keys().copied());
            for node in accused.into_iter().filter(|node| pursued.insert(*node)) {
                pursuits.push(async move { self.pursue(node).await.map(|()| node) });
            }
            tokio::select! {
                _ = cases.changed() => {}
                Some(ended) = pursuits.next() => drop(pursued.remove(&ended?)),
            }
        }
    }

    async fn pursue(&self, node: Address) -> Result<(), Error> {
        while let Some(case) = self.cases.against(node) {
            match self.investigate(&case).await? {
                Step::Wait => {
                    tracing::debug!(%node, "could not get the true answer yet");
                    sleep(pause_after(case.opened_at.elapsed())).await;
                    continue;
                }
                Step::Report(evidence) => {
                    self.cases.name_offence(node, evidence.offence());
                    self.see_through(case.exchange.parties, &evidence).await;
                }
                Step::Drop => self.cases.count_invalid(),
            }
            self.cases.end(&case).await?;
        }
        Ok(())
    }

    /// Buys the true answers that the case may need, and judges it with them.
    async fn investigate(&self, case: &Case) -> Result<Step, Error> {
        let Case { exchange, offence, stored_evidence, opened_at } = case;
        if let Some(evidence) = stored_evidence {
            return Ok(Step::Report(Evidence::clone(evidence).into()));
        }
        let wanted = truths_wanted(self.net.deployment(), exchange);
        // A read for each, so that a call that no node answers does not take the others with it.
        let reads = join_all(wanted.iter().map(|(header, call)| self.buyer.read(header, vec![call.clone()]))).await;
        let bought = Vec::from_iter(reads.into_iter().flatten().flatten());
        let truths = match bought.len() {
            count if count == wanted.len() => Truths::All,
            0 => Truths::None,
            _ => Truths::Some,
        };
        let node = exchange.parties.node;
        let may_be_staked = self.heads.proven().borrow().is_none() || self.net.directory().is_staked(node);
        let step =
            next_step(judge(self.net.deployment(), exchange, &bought), truths, opened_at.elapsed(), may_be_staked);
        if let (Step::Report(evidence), false) = (&step, bought.is_empty()) {
            self.cases.keep_evidence(case, evidence).await?;
            if offence.is_none() {
                self.cases.count_fraud(node, evidence.offence());
            }
        }
        Ok(step)
    }

    /// Reports while the accused has a stake, and again if a reorg gives it back.
    async fn see_through(&self, parties: Parties, evidence: &Evidence) {
        let mut proven = self.heads.proven();
        let mut gone_since = None;
        let began = Instant::now();
        loop {
            let head = proven.borrow_and_update().clone();
            if let Some(head) = head {
                if self.net.directory().is_staked(parties.node) {
                    gone_since = None;
                    self.ask_witnesses(parties, evidence, pause_after(began.elapsed())).await;
                    continue;
                }
                if gone_since.is_none() {
                    tracing::info!(node = %parties.node, "the liar's stake is gone");
                }
                if self.heads.is_final(*gone_since.get_or_insert(head.number), &head) {
                    return;
                }
            }
            let _ = proven.changed().await;
        }
    }

    /// Gives each witness a turn, closest first, and then pauses. It returns as soon as the stake is gone.
    async fn ask_witnesses(&self, parties: Parties, evidence: &Evidence, pause: Duration) {
        let Self { net, config, channels, .. } = self;
        let (_, session_key) = config.identity().channel(net.deployment(), parties.node, parties.salt);
        let turns = async {
            let mut witnesses = net.closest(evidence.hash()).await;
            witnesses.retain(|(witness, _)| *witness != parties.node);
            witnesses.sort_by_key(|(witness, _)| channels.is_distrusted(*witness));
            for (witness, peer) in witnesses {
                let report = FreeRequest::Report(evidence.report(net.deployment(), &session_key, witness));
                match timeout(config.tuning.mining_timeout, net.ask(peer, &report)).await {
                    Ok(Ok(_)) => sleep(config.tuning.mining_timeout).await,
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
}

#[cfg(test)]
mod tests {
    use parp_core::header::Header;
    use parp_core::internals::call::Call;
    use parp_core::internals::channel::derive_parties;
    use parp_core::internals::digest::Deployment;
    use parp_core::internals::evidence::{Exchange, Invalid, Offence};
    use parp_core::internals::key::seeded_key;
    use parp_core::internals::request::Request;
    use parp_core::internals::response::Response;

    use super::*;

    fn fraud() -> Verdict {
        let deployment = Deployment::new(1, Address::ZERO);
        let (parties, key) = derive_parties(&deployment, &seeded_key(b"wallet"), Address::ZERO, 0);
        let header = Header::from_fields(&Default::default()).unwrap();
        let request = Request::sign(&deployment, &key, parties.id(), 1, header.hash(), vec![]);
        let response = Response::sign(&deployment, &key, &request, 2, header.hash(), vec![]);
        Verdict::Fraud(Evidence::of_terms(&Exchange { parties, header, request, response }, Offence::Amount).into())
    }

    #[test]
    fn a_case_waits_for_a_true_answer_only_while_that_can_help() {
        let undecided = || Verdict::Undecided(Call::Receipts);
        let table = [
            (fraud(), Truths::All, 0, true, "Report"),
            (fraud(), Truths::Some, 0, true, "Report"),
            (fraud(), Truths::None, 59, true, "Wait"),
            (fraud(), Truths::None, 60, true, "Report"),
            (undecided(), Truths::None, 9_999, true, "Wait"),
            (undecided(), Truths::None, 0, false, "Drop"),
            (undecided(), Truths::All, 0, true, "Drop"),
            (Verdict::Invalid(Invalid::TooLarge), Truths::All, 0, true, "Drop"),
        ];
        for (row, (verdict, truths, secs, is_staked, expected)) in table.into_iter().enumerate() {
            let step = next_step(verdict, truths, Duration::from_secs(secs), is_staked);
            assert!(format!("{step:?}").starts_with(expected), "row {row}");
        }
    }
}
