//! Buys nodes' bonded word on which blocks have a log.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parp_contracts::Version;
use parp_core::channel::Parties;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::chain::Fork;
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::search::Search;
use parp_core::units::GWEI;
use parp_net::runtime::{Instant, sleep, spawn};
use parp_net::{Backoff, Progress};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::Buyer;
use super::policy::CHANNEL_WAIT;
use crate::channels::policy::retirement::Retirement;
use crate::{Error, LogSearch};

/// The gas of slashing for a hidden log in a receipt of 8 KB, before Amsterdam and from then on.
const EVIDENCE_GAS: [u128; 2] = [550_000, 950_000];
/// A witness gets a tenth of the stake where `parp-node deploy` has made the contracts, and wants four times its gas.
const STAKE_PER_GAS_COST: u128 = 10 * 4;
/// The time that searches may make no progress before a further node is asked.
const PATIENCE: Duration = Duration::from_secs(4);
/// Between tries at a node that lags or is busy.
const PAUSES: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
const ITEM_BYTES: usize = 36;

/// A node with a bonded channel.
#[derive(Debug, Clone, Copy)]
struct Searcher {
    parties: Parties,
    stake: u128,
    log_window: u64,
}

/// Those that reach `depth` blocks back and would be worth slashing, in an order that is drawn by stake.
fn draw(searchers: &[Searcher], depth: u64, evidence_cost: u128, random: &mut impl Rng) -> Vec<Parties> {
    let least_stake = evidence_cost.saturating_mul(STAKE_PER_GAS_COST);
    let mut left = Vec::from_iter(searchers.iter().filter(|node| node.log_window > depth && node.stake >= least_stake));
    let mut order = Vec::new();
    while let Ok(drawn) = left.choose_weighted(random, |node| node.stake).map(|node| node.parties) {
        left.retain(|node| node.parties.node != drawn.node);
        order.push(drawn);
    }
    order
}

impl Buyer {
    /// Whether the user and the contracts allow a search to be bonded.
    pub(crate) fn may_bond(&self) -> bool {
        self.config.logs == LogSearch::Bonded && self.config.network.contracts.version >= Version::V2
    }

    /// The signed answers of `wanted` nodes that are not in `asked`, or of fewer if no more give one. Each node that
    /// is tried is added there.
    pub(crate) async fn search(
        self: &Arc<Self>,
        pinned: &Header,
        search: &Search,
        wanted: usize,
        asked: &mut Vec<Address>,
    ) -> Vec<Arc<Exchange>> {
        let mut order = self.searchers(pinned.number + 1 - u64::from(search.blocks));
        order.retain(|parties| !asked.contains(&parties.node));
        // One answer alone is of no use, and would be paid for.
        if order.len() < wanted {
            return Vec::new();
        }
        let mut order = order.into_iter();
        let progress = Progress::expecting(wanted * search.blocks as usize * ITEM_BYTES);
        let mut purchases = FuturesUnordered::new();
        let mut answers = Vec::new();
        let mut further = wanted;
        while answers.len() < wanted {
            for parties in order.by_ref().take(std::mem::take(&mut further)) {
                asked.push(parties.node);
                purchases.push(spawn(self.clone().search_at(
                    parties,
                    pinned.clone(),
                    search.clone(),
                    progress.clone(),
                )));
            }
            match progress.wait(PATIENCE, purchases.next()).await {
                Some(Some(Ok(Some(exchange)))) => answers.push(exchange.into()),
                Some(None) => break,
                _ => further = 1,
            }
        }
        answers
    }

    /// Has the node slashed if there is evidence, and in any case buys no more from it.
    pub(crate) async fn dismiss(&self, exchange: Arc<Exchange>, evidence: Option<Evidence>) -> Result<(), Error> {
        let parties = exchange.parties;
        self.channels.retire(parties.id(), if evidence.is_some() { Retirement::Lie } else { Retirement::BadSearch });
        if let Some(evidence) = evidence {
            self.cases.open_with(exchange, evidence).await?;
        }
        self.channels.distrust(parties.node).await
    }

    fn searchers(&self, oldest: u64) -> Vec<Parties> {
        let directory = self.peers.directory();
        let (Ok(head), Some(registry)) = (self.heads.fresh(), directory.registry()) else { return Vec::new() };
        let searcher = |parties: Parties| {
            let stake = registry.get(parties.node).filter(|entry| entry.is_active())?.stake;
            Some(Searcher { parties, stake, log_window: directory.service(parties.node)?.log_window })
        };
        let bonded = self.channels.all().into_iter().filter(|channel| channel.is_bonded());
        let searchers = Vec::from_iter(bonded.filter_map(|channel| searcher(channel.parties())));
        let is_amsterdam = self.config.network.chain.rules(head.number, head.timestamp).fork >= Fork::Amsterdam;
        let gas_price = u128::from(head.base_fee_per_gas.unwrap_or_default()) + GWEI;
        let cost = EVIDENCE_GAS[usize::from(is_amsterdam)] * gas_price;
        draw(&searchers, head.number.saturating_sub(oldest), cost, &mut rand::rng())
    }

    async fn search_at(
        self: Arc<Self>,
        parties: Parties,
        pinned: Header,
        search: Search,
        progress: Progress,
    ) -> Option<Exchange> {
        let began = Instant::now();
        for pause in (0..).map(|tries| PAUSES.nth(tries)) {
            let calls = vec![Call::Search(search.clone())];
            match self.clone().purchase(parties, pinned.clone(), calls, progress.clone()).await {
                Ok(bought) => return Some(bought.exchange),
                Err(failure) if failure.is_lag() && began.elapsed() + pause < CHANNEL_WAIT => sleep(pause).await,
                Err(_) => break,
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use parp_core::units::ETHER;
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn nodes_are_drawn_by_stake_among_those_that_reach_and_are_worth_slashing() {
        let searcher = |byte, stake, log_window| {
            let node = Address::repeat_byte(byte);
            Searcher { parties: Parties { wallet: node, session_key: node, node, salt: 0 }, stake, log_window }
        };
        let all = [
            searcher(0, ETHER, 200),
            searcher(1, 9 * ETHER, 200),
            searcher(2, 99 * ETHER, 100),
            searcher(3, ETHER / 2, 200),
        ];
        let random = &mut StdRng::seed_from_u64(1);
        let mut order = |gwei: u128| {
            Vec::from_iter(draw(&all, 100, 500_000 * gwei * GWEI, random).iter().map(|drawn| drawn.node[0]))
        };
        let orders = Vec::from_iter((0..200).map(|_| order(50)));
        assert!(orders.iter().all(|order| *order == [0, 1] || *order == [1, 0]));
        assert!((165..195).contains(&orders.iter().filter(|order| order[0] == 1).count()));
        assert_eq!((order(25).len(), order(51)), (3, vec![1]));
    }
}
