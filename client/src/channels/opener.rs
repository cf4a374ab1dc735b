//! Shakes hands with the chosen nodes, and opens their channels in one transaction.

use std::time::Duration;

use alloy_primitives::Address;
use alloy_primitives::map::AddressMap;
use futures::future::join_all;
use parp_core::header::Header;
use parp_core::internals::channel::{Action, Consent, Parties};
use parp_core::internals::fees::Market;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::registry::Registry;
use parp_net::runtime::Instant;

use super::gas::{self, MAX_QUOTED_TIP};
use super::handshake::handshake;
use super::policy::opening::{self, Candidate, Proposal, Vacancies};
use super::search::Search;
use super::siblings::Siblings;
use super::wallet::Wallet;
use super::{Channel, Channels};
use crate::cases::Cases;
use crate::peers::Peers;
use crate::{Config, Error};

/// How long to go on looking for nodes before choosing among those found.
const DISCOVERY: Duration = Duration::from_secs(4);
/// How long a node that gave no consent is left alone.
const REFUSAL_PAUSE: Duration = Duration::from_secs(20);

pub(super) struct Opener<'a> {
    config: &'a Config,
    peers: &'a Peers,
    cases: &'a Cases,
    channels: &'a Channels,
    looking_since: Option<Instant>,
    refused_at: AddressMap<Instant>,
    /// Whether this run has had no open channel yet.
    is_first: bool,
}

impl<'a> Opener<'a> {
    pub(super) fn new(config: &'a Config, peers: &'a Peers, cases: &'a Cases, channels: &'a Channels) -> Self {
        Self { config, peers, cases, channels, looking_since: None, refused_at: AddressMap::default(), is_first: true }
    }

    /// Opens as many of the missing channels as it can. Returns whether a transaction was sent.
    pub(super) async fn open(
        &mut self,
        wallet: &mut Wallet<'_>,
        siblings: &mut Siblings,
        header: &Header,
        registry: &Registry,
    ) -> Result<bool, Error> {
        let Self { config, channels, .. } = *self;
        let halt = |obstacle| {
            channels.report(|progress| progress.obstacle = obstacle);
            Ok(false)
        };
        let known = channels.all();
        self.is_first &= !known.iter().any(Channel::is_wanted);
        let Vacancies { missing, taken } =
            opening::vacancies(&known, channels.wanted(), self.peers.has_seen_enough(), config.tuning.abandon_after);
        if missing == 0 || self.is_still_looking() {
            return halt(None);
        }
        self.refused_at.retain(|_, at| at.elapsed() < REFUSAL_PAUSE);
        let candidates = self.candidates(registry, &taken);
        let mut chosen = opening::rank(candidates, &known, config.max_price_wei, Instant::now());
        if chosen.is_empty() {
            let is_stuck = taken.is_empty() && self.refused_at.is_empty();
            return halt(is_stuck.then(|| self.why_none_will_do(header, registry)));
        }

        let address = config.wallet();
        let account = self.peers.account(header, address).await?;
        // Another device may have opened what is missing here, or have closed it for good.
        siblings.count(wallet.sent_by_others(&account), Instant::now());
        if !siblings.ensure_searched() {
            channels.await_search();
            return Ok(false);
        }
        let has_channels = known.iter().any(Channel::is_wanted);
        if siblings.are_closing(has_channels, Instant::now()) {
            return halt((!has_channels).then_some(Error::ClosedElsewhere));
        }

        let balance = account.balance.saturating_to::<u128>();
        let costs = parp_evm::gas_costs(&config.network.chain, header);
        let market = Market::at(header, MAX_QUOTED_TIP);
        let needed = opening::funds_needed(config.budget_wei, costs, market);
        if balance < needed {
            return halt(Some(Error::Unfunded { address, balance, needed }));
        }
        let affordable = usize::try_from(balance / needed.max(1)).unwrap_or(usize::MAX).min(missing).min(chosen.len());
        let allowance = |urgency| wallet.allowance(urgency);
        let Some((count, urgency)) = gas::openings(affordable, self.is_first, costs, market.price(), allowance) else {
            return halt(Some(wallet.wait_for(Error::GasLimit { limit: config.daily_gas_wei })));
        };
        chosen.truncate(count);

        let openings = self.shake_hands(header, &chosen).await?;
        for (parties, consent) in &openings {
            channels.expect(*parties, *consent).await?;
        }
        if openings.is_empty() {
            Ok(false)
        } else {
            wallet.send(header, Action::Open(openings), urgency).await.map(|()| true)
        }
    }

    fn is_still_looking(&mut self) -> bool {
        self.peers.directory().share_found() < self.peers.directory().draw().goal()
            && self.looking_since.get_or_insert_with(Instant::now).elapsed() < DISCOVERY
    }

    fn candidates(&self, registry: &Registry, taken: &[Address]) -> Vec<Candidate> {
        let draw = self.peers.directory().draw();
        let connected = Vec::from_iter(self.peers.net().presence().borrow().connected.values().flatten().copied());
        let candidate = |advert: parp_core::internals::advert::Advert| {
            let node = advert.node();
            let is_unfit = taken.contains(&node)
                || !connected.contains(&node) && !self.peers.directory().can_dial(&advert)
                || self.refused_at.contains_key(&node)
                || self.cases.against(node).is_some()
                || advert.offer().proof_window < self.config.network.least_proof_window();
            let entry = registry.get(node).filter(|entry| entry.is_active() && !is_unfit)?;
            Some(Candidate {
                node,
                price_level: advert.offer().prices.level(),
                lot: self.peers.directory().lottery().lot(entry),
                is_drawn: draw.nodes().any(|drawn| drawn == node),
                faults: self.channels.forgiven_faults(node)?,
            })
        };
        self.peers.directory().adverts().into_iter().filter_map(candidate).collect()
    }

    fn why_none_will_do(&self, header: &Header, registry: &Registry) -> Error {
        let mut adverts = self.peers.directory().adverts();
        adverts.retain(|advert| registry.is_active(advert.node()));
        let blocks = self.config.network.least_proof_window();
        if adverts.is_empty() {
            Error::NoStakedNode { head: header.number }
        } else if adverts.iter().all(|advert| advert.offer().proof_window < blocks) {
            Error::NarrowProofWindows { blocks }
        } else {
            Error::NoNode { max_price: self.config.max_price_wei }
        }
    }

    async fn shake_hands(&mut self, header: &Header, chosen: &[Candidate]) -> Result<Vec<(Parties, Consent)>, Error> {
        let Self { config, peers, channels, .. } = *self;
        channels.report(|progress| progress.obstacle = None);
        let nodes = Vec::from_iter(chosen.iter().map(|candidate| candidate.node));
        let unused = Search { config, peers, channels }.next_unused(header, &nodes).await?;
        let proposal = |parties: &Parties| {
            let price_level =
                chosen.iter().find(|chosen| chosen.node == parties.node).map_or(0, |chosen| chosen.price_level);
            Proposal { parties: *parties, budget: config.budget_wei, price_level }
        };
        channels.report(|progress| progress.handshaking = nodes);
        let consents =
            join_all(unused.iter().map(|parties| handshake(peers.net(), proposal(parties), header.timestamp))).await;
        channels.report(|progress| progress.handshaking.clear());

        let mut openings = Vec::new();
        for (parties, consent) in unused.into_iter().zip(consents) {
            match consent {
                Ok(consent) => openings.push((parties, consent)),
                Err(cause) => {
                    tracing::info!(node = %parties.node, %cause, "a node gave no channel");
                    self.refused_at.insert(parties.node, Instant::now());
                }
            }
        }
        Ok(openings)
    }
}
