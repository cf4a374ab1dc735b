//! The one owner of a client's channels, and of what it has spent on them.

use std::sync::Arc;

use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256};
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::channel::{Consent, Parties};
use parp_core::internals::digest::Deployment;
use parp_core::internals::ledger::CannotPay;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::refusal::Standing;
use parp_core::internals::request::{Request, Voucher};
use parp_net::runtime::{Instant, now_secs};
use tokio::sync::watch;

use super::channel::{Channel, ChannelState, Event};
use super::exclusions::Exclusions;
use super::policy::retirement::Retirement;
use super::spending::{Charge, Declined, Limits, Spending, Usage};
use crate::store::{Change, ChannelRow, Saved, Store};
use crate::{Config, Error};

/// For how many mining timeouts an opening may wait in a pool. By default that outlasts any honest consent.
const OPENING_TURNS: u32 = 20;
/// How long a node that has sent an invalid response gets no channel, in seconds.
const DISTRUST_SECS: u64 = 86_400;

pub(crate) struct Channels {
    config: Arc<Config>,
    deployment: Deployment,
    store: Arc<Store>,
    table: Mutex<Table>,
    /// Fires when a channel comes, goes, runs low or changes its phase, and when the number that is wanted changes.
    changes: watch::Sender<()>,
    /// Held while spending is written, so that an older snapshot never lands on a newer one.
    saving: tokio::sync::Mutex<()>,
}

struct Table {
    channels: Vec<Channel>,
    spending: Spending,
    exclusions: Exclusions,
    first_salts: AddressMap<u64>,
    wanted: usize,
    progress: Progress,
}

/// How far the manager has got.
#[derive(Debug, Clone, Default)]
pub(crate) struct Progress {
    /// The nodes that are being asked for their consent.
    pub(crate) handshaking: Vec<Address>,
    /// Why no more channels can be opened, when it takes the user to change that.
    pub(crate) obstacle: Option<Error>,
    /// Why an outside wallet has not sent what it was asked to. It is asked no more, until an order to close.
    pub(crate) declined: Option<Error>,
    /// Whether an opening has had to wait for a search, which takes the whole registry.
    pub(crate) needs_registry: bool,
    /// Whether its last step left nothing unknown: no search unfinished, and no transaction under way.
    pub(crate) is_at_rest: bool,
}

/// Why a request was not signed.
#[derive(Debug)]
pub(crate) enum Unpayable {
    /// No other channel would do better.
    Limit(Error),
    Channel(CannotPay),
}

impl Channels {
    pub(crate) fn new(config: Arc<Config>, store: Arc<Store>, saved: &Saved) -> Self {
        let deployment = config.network.deployment();
        let limits = Limits { max_price_wei: config.max_price_wei, daily_wei: config.daily_limit_wei };
        let mut exclusions = Exclusions::default();
        saved.distrusted.iter().for_each(|&(node, until)| exclusions.distrust(node, until));
        let table = Table {
            channels: saved
                .channels
                .iter()
                .map(|row| Channel::new(&deployment, &config.identity(), row, config.budget_wei, opening_due(&config)))
                .collect(),
            spending: Spending::resume(limits, &saved.spending),
            exclusions,
            first_salts: saved.first_salts.iter().copied().collect(),
            wanted: config.channels,
            progress: Progress::default(),
        };
        Self { config, deployment, store, table: table.into(), changes: Default::default(), saving: Default::default() }
    }

    /// What `look` makes of the channels. It must not call back into this.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&[Channel]) -> T) -> T {
        look(&self.table.lock().channels)
    }

    pub(crate) fn all(&self) -> Vec<Channel> {
        self.read(<[Channel]>::to_vec)
    }

    pub(crate) fn get(&self, id: B256) -> Option<Channel> {
        self.table.lock().find(id).cloned()
    }

    pub(crate) fn any(&self, condition: impl Fn(&Channel) -> bool) -> bool {
        self.read(|channels| channels.iter().any(condition))
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Waits until `condition` holds after a change.
    pub(crate) async fn until(&self, condition: impl Fn(&Self) -> bool) {
        let mut changes = self.changes();
        while !condition(self) && changes.changed().await.is_ok() {}
    }

    pub(crate) fn apply(&self, id: B256, event: Event) {
        let phase = |channel: &Channel| {
            let flags =
                [Channel::is_proven, Channel::is_retired, Channel::is_wanted, Channel::is_low, Channel::is_running_out];
            (channel.state(), channel.on_chain().status, flags.map(|flag| flag(channel)))
        };
        let mut table = self.table.lock();
        let Some(channel) = table.find(id) else { return };
        let before = phase(channel);
        channel.on(event);
        if phase(channel) != before {
            self.changes.send_replace(());
        }
    }

    pub(super) fn apply_to_all(&self, event: &Event) {
        self.read(|channels| Vec::from_iter(channels.iter().map(Channel::id)))
            .into_iter()
            .for_each(|id| self.apply(id, event.clone()));
    }

    pub(crate) fn retire(&self, id: B256, why: Retirement) {
        let mut table = self.table.lock();
        let Some(channel) = table.find(id).filter(|channel| !channel.is_retired()) else { return };
        channel.on(Event::Retired);
        let node = channel.node();
        tracing::info!(%node, %why, "giving up a channel");
        if why.is_nodes_fault() {
            table.exclusions.note_fault(node, Instant::now());
        }
        self.changes.send_replace(());
    }

    /// Stores a channel before it can exist. One whose opening was undone keeps what was spent on it, because the node
    /// keeps the vouchers.
    pub(super) async fn expect(&self, parties: Parties, consent: Consent) -> Result<(), Error> {
        self.apply(parties.id(), Event::Consented { consent, due: opening_due(&self.config) });
        let new = ChannelRow {
            node: parties.node,
            salt: parties.salt,
            consent: Some(consent),
            spent: 0,
            lost: 0,
            retired: false,
        };
        self.add(self.get(parties.id()).map_or(new, |known| known.row())).await
    }

    /// Takes on the terms of a channel that was found on the chain, and stores them.
    pub(super) async fn adopt(&self, id: B256, consent: Consent, standing: Option<Standing>) -> Result<(), Error> {
        self.apply(id, Event::Adopted { consent, standing });
        let Some(channel) = self.get(id) else { return Ok(()) };
        self.store.write(Change::Channel(channel.row().into())).await
    }

    /// Stores a channel, and then takes it on unless it is known.
    pub(super) async fn add(&self, row: ChannelRow) -> Result<(), Error> {
        let channel = Channel::new(
            &self.deployment,
            &self.config.identity(),
            &row,
            self.config.budget_wei,
            opening_due(&self.config),
        );
        self.store.write(Change::Channel(row.into())).await?;
        let mut table = self.table.lock();
        if table.find(channel.id()).is_none() {
            table.channels.push(channel);
            self.changes.send_replace(());
        }
        Ok(())
    }

    /// Forgets a channel that is settled for good, or was never opened.
    pub(super) async fn forget(&self, ended: &Channel) -> Result<(), Error> {
        let parties = ended.parties();
        let was_opened = ended.state() == ChannelState::Idle;
        self.store.write(Change::ChannelEnded { parties, was_opened }).await?;
        let mut table = self.table.lock();
        table.channels.retain(|channel| channel.id() != ended.id());
        table.spending.forget(ended.id());
        if was_opened {
            let first = table.first_salts.entry(parties.node).or_default();
            *first = (*first).max(parties.salt + 1);
        }
        self.changes.send_replace(());
        Ok(())
    }

    /// A salt below which every channel with the node is settled or known.
    pub(super) fn first_salt(&self, node: Address) -> u64 {
        self.table.lock().first_salts.get(&node).copied().unwrap_or_default()
    }

    /// The only place where a voucher is signed. Also returns the request's price.
    pub(crate) async fn sign(&self, id: B256, header: &Header, calls: Vec<Call>) -> Result<(Request, u128), Unpayable> {
        loop {
            let charged = self.table.lock().charge(id, &calls);
            let limit = match charged {
                Ok((Charge { price, amount }, key)) => {
                    return Ok((Request::sign(&self.deployment, &key, id, amount, header.hash(), calls), price));
                }
                Err(Declined::Channel(why)) => return Err(Unpayable::Channel(why)),
                Err(Declined::TooDear) => Error::NoNode { max_price: self.config.max_price_wei },
                Err(Declined::DailyLimit) => Error::SpendingLimit { limit: self.config.daily_limit_wei },
                // Concurrent requests share one write.
                Err(Declined::NotStored) => match self.save_unless(Spending::is_stored, Channel::is_retired).await {
                    Ok(()) => continue,
                    Err(error) => error,
                },
            };
            return Err(Unpayable::Limit(limit));
        }
    }

    /// Whether a voucher of the session key is another device's, and tells of payments that are not known here.
    pub(crate) fn is_news_from_elsewhere(&self, voucher: &Voucher) -> bool {
        self.get(voucher.channel).is_some_and(|channel| {
            channel.ledger().is_news(voucher.amount) && !voucher.bears_mark_of(&self.deployment, channel.session_key())
        })
    }

    pub(crate) fn usage(&self) -> Usage {
        self.table.lock().spending.usage(now_secs())
    }

    pub(crate) fn spent_today(&self) -> u128 {
        self.table.lock().spending.today(now_secs())
    }

    /// The highest amount that may have been signed on a channel with this store.
    pub(super) fn signed_at_most(&self, channel: &Channel) -> u128 {
        self.table.lock().spending.signed_at_most(channel.id()).max(channel.ledger().signed())
    }

    /// Stores what was spent, and which channels are retired.
    pub(super) async fn save(&self) -> Result<(), Error> {
        self.save_unless(|_| false, Channel::is_retired).await
    }

    /// Like [`Self::save`], when nothing more will be signed, so that no allowance counts as spent.
    pub(crate) async fn save_at_stop(&self) -> Result<(), Error> {
        self.save_unless(|_| false, |_| true).await
    }

    async fn save_unless(
        &self,
        is_needless: fn(&Spending) -> bool,
        signs_no_more: fn(&Channel) -> bool,
    ) -> Result<(), Error> {
        let _turn = self.saving.lock().await;
        let (rows, snapshot) = {
            let Table { channels, spending, .. } = &mut *self.table.lock();
            if is_needless(spending) {
                return Ok(());
            }
            channels
                .iter()
                .filter(|channel| signs_no_more(channel))
                .for_each(|channel| spending.end_allowance(channel.id()));
            (channels.iter().map(Channel::row).collect(), spending.snapshot())
        };
        self.store.write(Change::Amounts(rows, snapshot.clone())).await?;
        self.table.lock().spending.note_stored(&snapshot);
        Ok(())
    }

    pub(crate) async fn distrust(&self, node: Address) -> Result<(), Error> {
        let until = now_secs() + DISTRUST_SECS;
        self.table.lock().exclusions.distrust(node, until);
        self.store.write(Change::Distrusted { node, until }).await
    }

    pub(crate) fn is_distrusted(&self, node: Address) -> bool {
        self.table.lock().exclusions.is_distrusted(node, now_secs())
    }

    pub(super) fn note_fault(&self, node: Address) {
        self.table.lock().exclusions.note_fault(node, Instant::now());
    }

    /// How many channels ended through the node's fault, or `None` while it gets no new one.
    pub(super) fn forgiven_faults(&self, node: Address) -> Option<u32> {
        let exclusions = &self.table.lock().exclusions;
        exclusions.forgiven_faults(node, Instant::now()).filter(|_| !exclusions.is_distrusted(node, now_secs()))
    }

    pub(crate) fn wanted(&self) -> usize {
        self.table.lock().wanted
    }

    /// Has every channel closed, and no more opened.
    pub(crate) fn close_all(&self) {
        let mut table = self.table.lock();
        table.wanted = 0;
        table.progress.is_at_rest = false;
        table.progress.declined = None;
        self.changes.send_replace(());
    }

    pub(crate) fn progress(&self) -> Progress {
        self.table.lock().progress.clone()
    }

    pub(super) fn report(&self, update: impl FnOnce(&mut Progress)) {
        update(&mut self.table.lock().progress);
    }

    /// Has the whole registry proven at once, since an opening waits for a search of it.
    pub(super) fn await_search(&self) {
        if !std::mem::replace(&mut self.table.lock().progress.needs_registry, true) {
            self.wake();
        }
    }

    /// Has those who wait for a change look again.
    pub(super) fn wake(&self) {
        self.changes.send_replace(());
    }

    /// Notes whether the manager is at rest, unless the number that is wanted has changed since it looked.
    pub(super) fn report_rest(&self, is_at_rest: bool, wanted: usize) {
        let mut table = self.table.lock();
        table.progress.is_at_rest = is_at_rest && table.wanted == wanted;
    }

    /// Whether all the wanted channels are in use, and none waits for the chain.
    pub(crate) fn is_steady(&self) -> bool {
        let table = self.table.lock();
        let mut unsettled = table.channels.iter().filter(|channel| channel.state() != ChannelState::Idle);
        unsettled.clone().count() >= table.wanted.max(1)
            && unsettled.all(|channel| channel.is_bonded() && channel.remaining() > 0)
    }

    /// Whether all are to be closed, and all of the wallet's money is known to be out of them.
    pub(crate) fn is_settled(&self) -> bool {
        let table = self.table.lock();
        let is_empty = |channel: &Channel| channel.is_empty_for_good(Instant::now(), now_secs());
        table.wanted == 0 && table.progress.is_at_rest && table.channels.iter().all(is_empty)
    }
}

impl Table {
    fn find(&mut self, id: B256) -> Option<&mut Channel> {
        self.channels.iter_mut().find(|channel| channel.id() == id)
    }

    fn charge(&mut self, id: B256, calls: &[Call]) -> Result<(Charge, parp_core::key::Key), Declined> {
        let channel =
            self.channels.iter_mut().find(|channel| channel.id() == id).ok_or(Declined::Channel(CannotPay::Budget))?;
        Ok((channel.charge(&mut self.spending, calls, now_secs())?, channel.session_key().clone()))
    }
}

fn opening_due(config: &Config) -> Option<Instant> {
    Instant::now().checked_add(config.tuning.mining_timeout.saturating_mul(OPENING_TURNS))
}
