//! Asks one node after another, and a second one when the first is slow.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryFutureExt};
use parp_core::channel::Parties;
use parp_core::header::Header;
use parp_core::internals::advert::Service;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_RESPONSE_BYTES;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::verdict::Verified;
use parp_net::runtime::{Instant, spawn, timeout};
use parp_net::{Backoff, Progress};

use super::error::PurchaseError;
use super::policy::{self, CHANNEL_WAIT, RECENT_BLOCKS, Supply};
use super::{Buyer, is_light};
use crate::Error;
use crate::channels::policy::routing;
use crate::channels::{Channel, Event};
use crate::peers::summary;

/// More than the answer to a light call takes, code included.
const LIGHT_BYTES: usize = 40 << 10;
/// The time that a heavy request may make no progress before it is paid for a second time.
const HEAVY_PATIENCE: Duration = Duration::from_secs(2);
/// Between new tries at nodes that lagged, while a slow one is still being waited for.
const MENDING_PAUSES: Backoff = Backoff::new(Duration::from_millis(50), HEAVY_PATIENCE);

impl Buyer {
    /// Gets the answers from whichever node gives them.
    pub(super) async fn buy(self: &Arc<Self>, header: &Header, calls: &[Call]) -> Result<Vec<Verified>, Error> {
        let began = Instant::now();
        let mut changes = self.channels.changes();
        let mut retries = 0;
        loop {
            changes.mark_unchanged();
            let mut asked = Vec::new();
            let failures = match self.ask_each(header, calls, &mut asked).await {
                Ok((_, answers)) => return Ok(answers),
                Err(failures) => failures,
            };
            let supply = if self.awaits_top_up(&failures) { self.prospect() } else { self.supply() };
            let Some(pause) = policy::pause(supply, &failures, retries, began.elapsed()) else {
                let is_inexcusable =
                    |head: Header| policy::is_inexcusable(calls, head.number.abs_diff(header.number), &failures);
                if self.heads.fresh().is_ok_and(is_inexcusable) {
                    self.blame(&asked, &Event::Inexcusable(self.moment()));
                }
                return Err(self.explain(header, failures));
            };
            retries += usize::from(supply == Supply::Bonded && !failures.is_empty());
            let _ = timeout(pause, changes.changed()).await;
        }
    }

    /// Gets the word of one node that is not in `asked`, with that node. `None` once all are.
    pub(crate) async fn consult(
        self: &Arc<Self>,
        header: &Header,
        call: Call,
        asked: &mut Vec<Address>,
    ) -> Result<Option<(Address, Verified)>, Error> {
        if asked.is_empty() && self.supply() == Supply::Coming {
            let _ = timeout(CHANNEL_WAIT, self.channels.until(|channels| channels.any(Channel::is_bonded))).await;
        }
        match self.ask_each(header, &[call], asked).await {
            Ok((node, mut answers)) => Ok(answers.pop().map(|answer| (node, answer))),
            Err(failures) if failures.is_empty() && (!asked.is_empty() || self.supply() == Supply::Bonded) => Ok(None),
            Err(failures) => Err(self.explain(header, failures)),
        }
    }

    /// Applies `event` to each channel with one of these nodes.
    pub(crate) fn blame(&self, nodes: &[Address], event: &Event) {
        for channel in self.channels.all().iter().filter(|channel| nodes.contains(&channel.node())) {
            self.channels.apply(channel.id(), event.clone());
        }
    }

    /// What each node with a bonded channel advertises.
    pub(crate) fn services(&self) -> Vec<(Address, Service)> {
        let bonded = |channels: &[Channel]| {
            Vec::from_iter(channels.iter().filter(|channel| channel.is_bonded()).map(Channel::node))
        };
        self.channels.read(bonded).into_iter().map(|node| (node, self.service(node))).collect()
    }

    fn service(&self, node: Address) -> Service {
        self.peers.directory().service(node).unwrap_or_default()
    }

    fn supply(&self) -> Supply {
        if self.channels.any(Channel::is_bonded) { Supply::Bonded } else { self.prospect() }
    }

    fn prospect(&self) -> Supply {
        self.channels.progress().obstacle.map_or(Supply::Coming, |_| Supply::Blocked)
    }

    /// Whether a read has failed only for want of a top-up that is due.
    fn awaits_top_up(&self, failures: &[PurchaseError]) -> bool {
        !failures.is_empty()
            && failures.iter().all(PurchaseError::is_out_of_budget)
            && self.config.tuning.opens_channels
            && self.channels.any(|channel| channel.wanted_top_up().is_some())
    }

    /// Asks the nodes that are not in `asked`, until one answers or all have failed. Each try is added to `asked`.
    async fn ask_each(
        self: &Arc<Self>,
        header: &Header,
        calls: &[Call],
        asked: &mut Vec<Address>,
    ) -> Result<(Address, Vec<Verified>), Vec<PurchaseError>> {
        let began = Instant::now();
        let mut passed_over = self.too_narrow(header, calls).ok_or_else(|| vec![PurchaseError::OutsideWindows])?;
        passed_over.extend_from_slice(asked);
        let services = self.services();
        let unless = |is_fit: &dyn Fn(&Service) -> bool| {
            Vec::from_iter(services.iter().filter(|(_, service)| !is_fit(service)).map(|(node, _)| *node))
        };
        passed_over.extend(unless(&|service| calls.iter().all(|call| call.suits_node(service.last_call_kind))));
        let last_resorts = unless(&|service| policy::may_have(service, header.number, calls));
        let expected = if calls.iter().all(is_light) { calls.len() * LIGHT_BYTES } else { MAX_RESPONSE_BYTES };
        let progress = Progress::expecting(expected);
        let mut purchases = FuturesUnordered::new();
        let mut failures = Vec::new();
        let mut may_mend = Vec::new();
        let mut mendings = 0;
        loop {
            // If the second opinion always came from one node, two could hide a transaction for ever.
            let at_random = matches!(calls, [Call::Locate(_)]) && !asked.is_empty();
            let likely = self.route(&[&passed_over[..], &last_resorts].concat(), at_random);
            let next = likely.or_else(|| self.route(&passed_over, at_random));
            let patience = match next {
                Some((_, patience)) if calls.iter().all(is_light) => patience,
                None if !may_mend.is_empty() => MENDING_PAUSES.nth(mendings),
                _ => HEAVY_PATIENCE,
            };
            if let Some((parties, _)) = next {
                asked.push(parties.node);
                passed_over.push(parties.node);
                let Some(calls) = policy::calls_for(&self.service(parties.node), calls) else { continue };
                // A task of its own, so that it is judged and accounted for even when another node wins.
                let purchase = spawn(self.clone().purchase(parties, header.clone(), calls, progress.clone()));
                purchases.push(purchase.map_ok(move |outcome| (parties.node, outcome)));
            }
            match (progress.wait(patience, purchases.next()).await, next) {
                (Some(Some(Ok((node, Ok(bought))))), _) => return Ok((node, bought.answers)),
                (Some(Some(Ok((node, Err(failure))))), _) => {
                    may_mend.extend((failure.may_pass() && began.elapsed() < CHANNEL_WAIT).then_some(node));
                    failures.push(failure);
                }
                (Some(Some(Err(_)) | None), _) => return Err(failures),
                (None, Some((parties, _))) => self.channels.apply(parties.id(), Event::Overtaken(Instant::now())),
                // Only slow nodes are left. They must not hold up a new try at those that lagged or were out of reach.
                (None, None) => {
                    passed_over.retain(|node| !may_mend.contains(node));
                    may_mend.clear();
                    mendings += 1;
                }
            }
        }
    }

    /// The next channel to ask through, and how long a light request may take there.
    fn route(&self, passed_over: &[Address], at_random: bool) -> Option<(Parties, Duration)> {
        self.channels.read(|channels| {
            let now = Instant::now();
            let channel = if at_random {
                routing::any(channels, passed_over, now, &mut rand::rng())
            } else {
                routing::best(channels, passed_over, now)
            };
            channel.map(|channel| (channel.parties(), channel.reputation().patience()))
        })
    }

    /// The nodes whose advertised proof window does not reach `header`, if these calls need its state. `None` if that
    /// leaves no node to ask.
    fn too_narrow(&self, header: &Header, calls: &[Call]) -> Option<Vec<Address>> {
        let behind = self.heads.number().saturating_sub(header.number);
        if behind == 0 || !calls.iter().any(policy::needs_state) {
            return Some(Vec::new());
        }
        let needed = behind.saturating_add(self.config.network.head_lag());
        let mut narrow = self.channels.read(|channels| Vec::from_iter(channels.iter().map(Channel::node)));
        narrow.retain(|node| {
            self.peers.directory().advert(*node).is_some_and(|advert| advert.offer().proof_window < needed)
        });
        if self.route(&narrow, false).is_some() || self.supply() != Supply::Bonded {
            return Some(narrow);
        }
        // So near the head a node may lag, or have the proof in its cache.
        (behind <= RECENT_BLOCKS).then(Vec::new)
    }

    fn explain(&self, header: &Header, failures: Vec<PurchaseError>) -> Error {
        let limit = |failure: &PurchaseError| {
            if let PurchaseError::Limit(error) = failure { Some(error.clone()) } else { None }
        };
        match failures.iter().find_map(limit) {
            Some(error) => error,
            None if failures.iter().any(PurchaseError::is_pruned) => Error::Pruned { number: header.number },
            None if self.awaits_top_up(&failures)
                && let Some(obstacle) = self.channels.progress().obstacle =>
            {
                obstacle
            }
            None if failures.is_empty() => {
                self.channels.progress().obstacle.or_else(|| self.peers.isolation()).unwrap_or(Error::NoChannel)
            }
            None => Error::Unanswered(summary(&failures)),
        }
    }
}
