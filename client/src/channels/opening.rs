//! Chooses nodes, shakes hands, and opens their channels in one transaction.

use std::time::{Duration, Instant};

use alloy_primitives::Address;
use alloy_primitives::map::AddressMap;
use futures::future::join_all;
use parp_core::channel::{Action, Consent, Parties};
use parp_core::fees::Market;
use parp_core::free::{FreeReply, FreeRequest};
use parp_core::header::Header;
use parp_core::registry::Registry;
use parp_net::host::now_secs;
use rand::Rng;

use super::gas::{self, MAX_QUOTED_TIP};
use super::wallet::{self, Wallet};
use super::{Channel, search};
use crate::Error;
use crate::context::Context;
use crate::rules::gas_costs;
use crate::store::ChannelRow;

/// How long to go on looking for nodes before choosing among those found.
const DISCOVERY: Duration = Duration::from_secs(4);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a node that gave no consent is left alone.
const REBUFF: Duration = Duration::from_secs(20);
/// A consent must leave this long to be mined, in seconds.
const CONSENT_MARGIN: u64 = 60;
/// After this long out of service a channel gets a stand-in, though it is not yet given up.
const STAND_IN_AFTER: Duration = Duration::from_secs(20);

pub(super) struct Opener<'a> {
    context: &'a Context,
    looking_since: Option<Instant>,
    rebuffed: AddressMap<Instant>,
    /// Whether this run has had no open channel yet.
    is_first: bool,
}

/// A node, and the price level that it was chosen for. It can change its advert at any time.
#[derive(Clone, Copy)]
struct Choice {
    node: Address,
    price_level: u64,
}

impl<'a> Opener<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        Self { context, looking_since: None, rebuffed: AddressMap::default(), is_first: true }
    }

    /// Opens as many of the missing channels as it can. Returns whether a transaction was sent.
    pub(super) async fn open(
        &mut self,
        wallet: &mut Wallet<'_>,
        header: &Header,
        registry: &Registry,
    ) -> Result<bool, Error> {
        let Context { book, config, .. } = self.context;
        self.is_first &= !book.channels().iter().any(|channel| channel.live().is_wanted());
        let (missing, taken) = self.vacancies();
        if missing == 0 || self.is_still_looking(registry) {
            book.set_obstacle(None);
            return Ok(false);
        }
        let mut nodes = self.ranked(registry, &taken);
        if nodes.is_empty() {
            let is_stuck = taken.is_empty() && self.rebuffed.is_empty();
            book.set_obstacle(is_stuck.then(|| self.why_none_will_do(header, registry)));
            return Ok(false);
        }
        let balance = wallet::account(self.context, header).await?.balance.saturating_to::<u128>();
        let costs = gas_costs(&config.network.chain, header);
        let market = Market::at(header, MAX_QUOTED_TIP);
        // The fee may double before the channel is closed.
        let needed =
            config.budget_wei.saturating_add(u128::from(costs.channel_reserve()) * (market.base_fee + market.price()));
        book.set_obstacle((balance < needed).then_some(Error::Unfunded {
            address: config.key.address(),
            balance,
            needed,
        }));
        nodes.truncate(missing.min(usize::try_from(balance / needed.max(1)).unwrap_or(usize::MAX)));
        if nodes.is_empty() {
            return Ok(false);
        }
        let allowance = |urgency| self.context.gas.lock().budget.allowance(urgency, now_secs());
        let Some((count, urgency)) = gas::openings(nodes.len(), self.is_first, costs, market.price(), allowance) else {
            let wait = Error::GasLimit { limit: config.daily_gas_wei };
            self.context.gas.lock().note_wait(wait.clone());
            book.set_obstacle(Some(wait));
            return Ok(false);
        };
        nodes.truncate(count);

        let openings = self.shake_hands(header, nodes).await?;
        if openings.is_empty() {
            return Ok(false);
        }
        for (parties, consent) in &openings {
            self.remember(parties, *consent).await?;
        }
        wallet.send(header, Action::Open(openings), urgency).await.map(|()| true)
    }

    /// How many channels are missing, and the nodes that need no other.
    fn vacancies(&self) -> (usize, Vec<Address>) {
        let book = &self.context.book;
        let stand_in_after = STAND_IN_AFTER.min(self.context.config.abandon_after);
        let (mut serving, mut taken) = (0, Vec::new());
        for channel in book.channels() {
            let live = channel.live();
            let out = live.record.outage() > stand_in_after;
            if live.is_wanted() && !live.is_low() || live.is_unsettled() && out {
                taken.push(channel.parties.node);
                serving += usize::from(live.is_wanted() && !out);
            }
        }
        // Stand-ins lock money too, so there are never more of them than channels wanted.
        (book.wanted().saturating_sub(serving).min((2 * book.wanted()).saturating_sub(taken.len())), taken)
    }

    fn why_none_will_do(&self, header: &Header, registry: &Registry) -> Error {
        let mut adverts = self.context.net.directory().adverts();
        adverts.retain(|advert| registry.is_active(advert.node()));
        let blocks = self.context.config.network.least_proof_window();
        if adverts.is_empty() {
            Error::NoStakedNode { head: header.number }
        } else if adverts.iter().all(|advert| advert.offer().proof_window < blocks) {
            Error::NarrowProofWindows { blocks }
        } else {
            Error::NoNode { max_price: self.context.config.max_price_wei }
        }
    }

    fn is_still_looking(&mut self, registry: &Registry) -> bool {
        let found =
            self.context.net.directory().adverts().iter().filter(|advert| registry.is_active(advert.node())).count();
        found < registry.active().count().min(parp_net::SAMPLE)
            && self.looking_since.get_or_insert_with(Instant::now).elapsed() < DISCOVERY
    }

    /// The nodes worth a channel, best first: by price and the record of earlier channels, and among
    /// equals at random by stake, so that clients spread out and splitting a stake gains nothing.
    /// Before all come those whose opening a reorg undid, since their vouchers are worthless until it is redone.
    fn ranked(&mut self, registry: &Registry, taken: &[Address]) -> Vec<Choice> {
        let Context { book, config, net, cases, .. } = self.context;
        let (channels, now) = (book.channels(), Instant::now());
        self.rebuffed.retain(|_, at| at.elapsed() < REBUFF);
        let mut ranked = Vec::new();
        for advert in net.directory().adverts() {
            let (node, level) = (advert.node(), advert.offer().prices.level());
            let Some(entry) = registry.get(node).filter(|entry| entry.is_active()) else { continue };
            let unfit = taken.contains(&node)
                || book.is_distrusted(node)
                || cases.is_open(node)
                || advert.offer().proof_window < config.network.least_proof_window()
                || self.rebuffed.contains_key(&node);
            if let Some(faults) =
                book.forgiven_faults(node).filter(|_| !unfit && u128::from(level) <= config.max_price_wei)
            {
                let last = channels.iter().rfind(|channel| channel.parties.node == node).map(|channel| channel.live());
                let (is_owed, record) = last.map(|live| (live.is_undone(), live.record)).unwrap_or_default();
                let draw = -rand::rng().random::<f64>().ln() / entry.stake as f64;
                ranked.push(((!is_owed, faults, record.rank(level, now)), draw, Choice { node, price_level: level }));
            }
        }
        ranked.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        ranked.into_iter().map(|(.., choice)| choice).collect()
    }

    async fn shake_hands(&mut self, header: &Header, choices: Vec<Choice>) -> Result<Vec<(Parties, Consent)>, Error> {
        let context = self.context;
        let nodes = Vec::from_iter(choices.iter().map(|choice| choice.node));
        let level = |node| choices.iter().find(|choice| choice.node == node).map_or(0, |choice| choice.price_level);
        let unused = search::next_unused(context, header, nodes.clone()).await?;
        *context.book.handshaking.lock() = nodes;
        let consents =
            join_all(unused.iter().map(|parties| handshake(context, header, parties, level(parties.node)))).await;
        context.book.handshaking.lock().clear();

        let mut openings = Vec::new();
        for (parties, consent) in unused.into_iter().zip(consents) {
            match consent {
                Ok(consent) => openings.push((parties, consent)),
                Err(cause) => {
                    tracing::info!(node = %parties.node, cause, "a node gave no channel");
                    self.rebuffed.insert(parties.node, Instant::now());
                }
            }
        }
        Ok(openings)
    }

    /// Stores the channel before it can exist. One whose opening was undone keeps what was spent on it,
    /// because the node keeps the vouchers.
    async fn remember(&self, parties: &Parties, consent: Consent) -> Result<(), Error> {
        let Context { book, config, store, .. } = self.context;
        if let Some(channel) = book.get(parties.id()) {
            channel.live().consent = Some(consent);
            channel.live().expect_opening(config);
            return Ok(store.add_channel(channel.row()).await?);
        }
        let row = ChannelRow {
            node: parties.node,
            salt: parties.salt,
            consent: Some(consent),
            spent: 0,
            lost: 0,
            retired: false,
        };
        store.add_channel(row.clone()).await?;
        book.add(Channel::new(config, &row));
        Ok(())
    }
}

async fn handshake(context: &Context, header: &Header, parties: &Parties, price_level: u64) -> Result<Consent, String> {
    let (directory, budget) = (context.net.directory(), context.config.budget_wei);
    let peer = directory.peer(parties.node).ok_or("it has no stake")?;
    let reply =
        tokio::time::timeout(HANDSHAKE_TIMEOUT, context.net.ask(peer, &FreeRequest::Handshake(*parties, budget))).await;
    let FreeReply::Consent(consent) = reply.map_err(|_| "no reply")?.map_err(|error| error.to_string())? else {
        return Err("no consent".into());
    };
    match *consent {
        consent if consent.budget != budget || !consent.is_for(context.deployment(), parties) => {
            Err("its consent is for another channel".into())
        }
        consent if consent.expiry < now_secs().max(header.timestamp) + CONSENT_MARGIN => {
            Err("its consent ends too soon".into())
        }
        consent if consent.prices.level() > price_level => Err("it asks more than it advertised".into()),
        consent => Ok(consent),
    }
}
