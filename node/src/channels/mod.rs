//! The node's channels: what each has paid, and what the chain says of it.
//!
//! Changes are made in memory, and one task writes them in groups. Whoever is about to act on a change
//! holds an [`Unsaved`], and waits for it first.

mod channel;
mod store;
mod unpaid;

use std::time::{Duration, Instant};

use alloy_primitives::map::{B256Map, B256Set};
use alloy_primitives::{Address, B256};
use lru::LruCache;
use parking_lot::Mutex;
use parp_contracts::Version;
use parp_core::internals::channel::{Consent, Parties, State};
use parp_core::internals::ledger::NodeLedger;
use parp_core::internals::prices::{Prices, Pricing};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::request::Request;
use parp_host::{Database, StoreError};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use self::channel::Unpaid;
pub(crate) use self::channel::{Channel, Service};
use self::store::MAX_DEBTORS;
pub(crate) use self::unpaid::Leeway;
use self::unpaid::UnpaidWork;

/// Handshakes keep no state, so their limit on locked budgets does not bound the rows.
const MAX_CHANNELS: usize = 100_000;
const SAVE_TIMEOUT: Duration = Duration::from_secs(10);
/// A commit costs as much CPU as a read. With this many requests under way each takes milliseconds anyway, so the
/// store pauses between commits, and more of them share one.
const BUSY_REQUESTS: usize = 16;
const BUSY_PAUSE: Duration = Duration::from_millis(1);

/// A change that may not be on disk yet.
#[must_use]
#[derive(Debug, Clone, Copy)]
pub(crate) struct Unsaved(u64);

struct Table {
    version: Version,
    channels: B256Map<Channel>,
    changed: B256Set,
    changes: u64,
    /// Wei that the channels which are forgotten had paid.
    settled: u128,
    /// The wallets of those that were forgotten in default.
    debtors: LruCache<Address, ()>,
    new_debtors: Vec<Address>,
    unpaid_work: UnpaidWork,
    under_way: usize,
}

pub(crate) struct Channels {
    database: Database,
    table: Mutex<Table>,
    changed: Notify,
    /// How many changes are on disk.
    saved: watch::Sender<u64>,
    request_ended: Notify,
}

/// A request under way. Unless [`Self::keep`] is called, its price is refunded and its work is metered.
pub(crate) struct Payment<'a> {
    channels: &'a Channels,
    channel: B256,
    pub(crate) leeway: Leeway,
    unpaid: Unpaid,
    unsaved: Unsaved,
}

impl Payment<'_> {
    /// Takes the voucher of a request whose signature has been checked, and starts to save it.
    pub(crate) fn take(&mut self, request: &Request) -> Result<(), Refusal> {
        let mut table = self.channels.table.lock();
        let channel = table.channels.get_mut(&self.channel).ok_or(Reason::UnknownChannel)?;
        self.unpaid.refund = channel.take_voucher(request)?;
        self.unpaid.refused_reads = Prices::at_level(1).of(request.calls()) as u32;
        self.unsaved = self.channels.note(&mut table, self.channel);
        Ok(())
    }

    pub(crate) fn note_overtime(&mut self, reads: u32) {
        self.unpaid.overtime_reads = reads;
    }

    /// Keeps the price, once the voucher is on disk.
    pub(crate) async fn keep(mut self) -> Result<(), Refusal> {
        self.channels.saved(self.unsaved).await?;
        self.unpaid = Unpaid { refund: 0, refused_reads: 0, ..self.unpaid };
        Ok(())
    }
}

impl Drop for Payment<'_> {
    fn drop(&mut self) {
        let table = &mut *self.channels.table.lock();
        table.under_way -= 1;
        let Some(channel) = table.channels.get_mut(&self.channel) else { return };
        channel.end_request(self.unpaid, &mut table.unpaid_work, Instant::now());
        if channel.released_at().is_some() {
            self.channels.request_ended.notify_waiters();
        }
        if self.unpaid.refund > 0 {
            // If a crash loses the refund, the client has paid for one request without an answer.
            let _ = self.channels.note(table, self.channel);
        }
    }
}

impl Channels {
    /// Reads the store. No channel is served until [`Self::observe`] has seen it Open.
    pub(crate) async fn load(database: Database, version: Version) -> Result<Self, StoreError> {
        let mut channels = B256Map::from_iter(
            store::channels(&database).await?.into_iter().map(|channel| (channel.parties.id(), channel)),
        );
        channels.values_mut().for_each(|channel| channel.version = version);
        let mut debtors = LruCache::sparse(MAX_DEBTORS);
        store::debtors(&database).await?.into_iter().for_each(|wallet| _ = debtors.put(wallet, ()));
        let table = Mutex::new(Table {
            version,
            channels,
            changed: B256Set::default(),
            changes: 0,
            settled: store::settled(&database).await?,
            debtors,
            new_debtors: Vec::new(),
            unpaid_work: UnpaidWork::default(),
            under_way: 0,
        });
        Ok(Self { database, table, changed: Notify::new(), saved: Default::default(), request_ended: Notify::new() })
    }

    /// Writes changes until the store fails.
    pub(crate) async fn write(&self) -> StoreError {
        loop {
            self.changed.notified().await;
            let (rows, settled, new_debtors, changes) = {
                let mut table = self.table.lock();
                let changed = std::mem::take(&mut table.changed);
                (
                    changed.into_iter().map(|id| (id, table.channels.get(&id).copied())).collect(),
                    table.settled,
                    std::mem::take(&mut table.new_debtors),
                    table.changes,
                )
            };
            if let Err(error) = store::save(&self.database, rows, settled, new_debtors).await {
                return error;
            }
            self.saved.send_replace(changes);
            if self.table.lock().under_way >= BUSY_REQUESTS {
                tokio::time::sleep(BUSY_PAUSE).await;
            }
        }
    }

    pub(crate) async fn saved(&self, Unsaved(change): Unsaved) -> Result<(), Refusal> {
        match timeout(SAVE_TIMEOUT, self.saved.subscribe().wait_for(|saved| *saved >= change)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Reason::Unavailable.because("the store cannot be written")),
        }
    }

    fn note(&self, table: &mut Table, id: B256) -> Unsaved {
        table.changed.insert(id);
        table.changes += 1;
        self.changed.notify_one();
        Unsaved(table.changes)
    }

    pub(crate) fn get(&self, id: B256) -> Option<Channel> {
        self.table.lock().channels.get(&id).copied()
    }

    /// What `pick` makes of each channel.
    pub(crate) fn select<T>(&self, pick: impl Fn(B256, &Channel) -> Option<T>) -> Vec<T> {
        self.table.lock().channels.iter().filter_map(|(id, channel)| pick(*id, channel)).collect()
    }

    /// Wei that unsettled channels still hold.
    pub(crate) fn locked(&self) -> u128 {
        self.table
            .lock()
            .channels
            .values()
            .filter(|channel| channel.is_unsettled())
            .map(|channel| channel.chain.budget.saturating_sub(channel.chain.paid))
            .sum()
    }

    /// Wei that the chain has paid on all channels that this store ever had.
    pub(crate) fn collected(&self) -> u128 {
        let table = self.table.lock();
        table.settled + table.channels.values().map(|channel| channel.chain.paid).sum::<u128>()
    }

    /// Whether the wallet has closed a channel below what it was served.
    pub(crate) fn is_debtor(&self, wallet: Address) -> bool {
        let table = self.table.lock();
        table.debtors.contains(&wallet)
            || table.channels.values().any(|channel| channel.parties.wallet == wallet && channel.is_in_default())
    }

    /// Takes on a channel that the chain shows Open.
    pub(crate) fn bind(&self, parties: Parties, consent: Consent, chain: State) -> Result<Unsaved, Refusal> {
        let mut table = self.table.lock();
        table.entry(Channel::new(parties, Service::Bound(consent), chain))?.bind(&consent, chain)?;
        Ok(self.note(&mut table, parties.id()))
    }

    /// The parties of a channel that may be served.
    pub(crate) fn parties(&self, id: B256) -> Result<Parties, Refusal> {
        let table = self.table.lock();
        let channel = table.channels.get(&id).ok_or(Reason::UnknownChannel)?;
        channel.terms().map(|_| channel.parties)
    }

    /// Lets work on a request begin. Until its voucher is taken, it counts as one read: that of its header.
    pub(crate) fn begin(&self, id: B256) -> Result<Payment<'_>, Refusal> {
        let mut table = self.table.lock();
        let leeway = table.channels.get_mut(&id).ok_or(Reason::UnknownChannel)?.begin_request(Instant::now())?;
        table.under_way += 1;
        let unpaid = Unpaid { refused_reads: 1, ..Unpaid::default() };
        Ok(Payment { channels: self, channel: id, leeway, unpaid, unsaved: Unsaved(0) })
    }

    /// Stops serving a channel for good. Returns its ledger once that is on disk, and once the requests under way
    /// have ended or `patience` has. Those that are left count as served.
    pub(crate) async fn release(
        &self,
        parties: Parties,
        chain: State,
        now: u64,
        patience: Duration,
    ) -> Result<NodeLedger, Refusal> {
        let id = parties.id();
        let unbound = Channel::new(parties, Service::Released { consent: None, at: now }, chain);
        self.table.lock().entry(unbound)?.release(now);
        let idle = async {
            loop {
                let ended = self.request_ended.notified();
                if self.get(id).is_none_or(|channel| channel.is_idle()) {
                    break;
                }
                ended.await;
            }
        };
        let unsaved = self.note(&mut self.table.lock(), id);
        let (saved, _) = tokio::join!(self.saved(unsaved), timeout(patience, idle));
        saved?;
        Ok(self.get(id).ok_or(Reason::ChannelClosed)?.ledger)
    }

    /// Takes the states that the chain had by block `number`, and forgets channels that have been Closed for `depth` blocks.
    pub(crate) fn observe(&self, states: impl IntoIterator<Item = (B256, State)>, number: u64, depth: u64) {
        let mut table = self.table.lock();
        for (id, state) in states {
            let Some(channel) = table.channels.get_mut(&id) else { continue };
            if channel.observe(state, number).is_some_and(|closed_for| closed_for > depth) {
                let debtor = channel.is_in_default().then_some(channel.parties.wallet);
                debtor.inspect(|wallet| _ = table.debtors.put(*wallet, ()));
                table.new_debtors.extend(debtor);
                table.channels.remove(&id);
                table.settled += state.paid;
                let _ = self.note(&mut table, id);
            }
        }
    }
}

impl Table {
    /// The channel between the parties of `new`, which is added if there is none.
    fn entry(&mut self, mut new: Channel) -> Result<&mut Channel, Refusal> {
        let id = new.parties.id();
        if self.channels.len() >= MAX_CHANNELS && !self.channels.contains_key(&id) {
            return Err(Reason::Overloaded.because("the node has too many channels"));
        }
        new.version = self.version;
        Ok(self.channels.entry(id).or_insert(new))
    }
}

#[cfg(test)]
mod tests;
