//! The node's channels: what each has paid, and what the chain says of it.
//!
//! Changes are made in memory, and one task writes them in groups. Whoever is about to act on a change
//! holds an [`Unsaved`], and waits for it first.

pub(crate) mod store;
mod unpaid;

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use alloy_primitives::map::{B256Map, B256Set};
use alloy_primitives::{Address, B256};
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::call::Prices;
use parp_core::channel::{Consent, Parties, State, Status};
use parp_core::ledger::Till;
use parp_core::refusal::{Reason, Refusal};
use parp_core::request::{Request, Voucher};
use parp_net::host::{Database, StoreError};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use self::unpaid::UnpaidWork;

/// Handshakes keep no state, so their limit on locked budgets does not bound the rows.
const MAX_CHANNELS: usize = 100_000;
const SAVE_TIMEOUT: Duration = Duration::from_secs(10);
/// Half of what the node serves at once, and more than a client sends.
const MAX_UNDER_WAY: u32 = 128;
/// The oldest is forgiven for each further one. Each has cost the gas of a channel.
const MAX_DEBTORS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

/// One channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Channel {
    pub(crate) parties: Parties,
    /// None if it was released without ever being bound.
    pub(crate) consent: Option<Consent>,
    pub(crate) till: Till,
    /// When the node stopped serving it for good, in Unix seconds.
    pub(crate) released_at: Option<u64>,
    /// This and the rest are not stored.
    pub(crate) chain: State,
    /// A block by which it was Closed, as it has been ever since.
    closed_by: Option<u64>,
    under_way: u32,
    unpaid_work: UnpaidWork,
}

impl Channel {
    pub(crate) fn new(parties: Parties, consent: Option<Consent>, chain: State) -> Self {
        let till = Till { served: chain.paid, best: None };
        Self {
            parties,
            consent,
            till,
            released_at: None,
            chain,
            closed_by: None,
            under_way: 0,
            unpaid_work: UnpaidWork::default(),
        }
    }

    pub(crate) fn is_unsettled(&self) -> bool {
        matches!(self.chain.status, Status::Open | Status::Closing)
    }

    /// Wei that were served and can be redeemed, and that the chain has not paid.
    pub(crate) fn owed(&self) -> u128 {
        self.voucher().map_or(0, |best| self.till.served.min(best.amount) - self.chain.paid)
    }

    /// Whether its wallet has closed it below what was served, and no dispute has mended that.
    fn is_in_default(&self) -> bool {
        matches!(self.chain.status, Status::Closing | Status::Closed) && self.owed() > 0
    }

    /// The voucher to show the chain, if the node is owed anything.
    pub(crate) fn voucher(&self) -> Option<Voucher> {
        self.till
            .best
            .filter(|best| self.till.served.min(best.amount) > self.chain.paid && best.amount <= self.chain.budget)
    }

    /// The consent whose prices hold, if the channel may be served.
    fn terms(&self) -> Result<&Consent, Refusal> {
        if self.released_at.is_some() || matches!(self.chain.status, Status::Closing | Status::Closed) {
            return Err(Reason::ChannelClosed.into());
        }
        self.consent.as_ref().filter(|_| self.chain.status == Status::Open).ok_or_else(|| Reason::UnknownChannel.into())
    }
}

/// A change that may not be on disk yet.
#[must_use]
#[derive(Debug, Clone, Copy)]
pub(crate) struct Unsaved(u64);

struct Pages {
    channels: B256Map<Channel>,
    changed: B256Set,
    changes: u64,
    /// Wei that the channels which are forgotten had paid.
    settled: u128,
    /// The wallets of those that were forgotten in default.
    debtors: LruCache<Address, ()>,
    new_debtors: Vec<Address>,
    unpaid_work: UnpaidWork,
}

pub(crate) struct Book {
    database: Database,
    pages: Mutex<Pages>,
    changed: Notify,
    /// How many changes are on disk.
    saved: watch::Sender<u64>,
    request_ended: Notify,
}

/// A request under way. Unless [`Self::keep`] is called, its price is refunded and its work is metered.
pub(crate) struct Payment<'a> {
    book: &'a Book,
    channel: B256,
    refund: u128,
    /// In account reads.
    work: u32,
    unsaved: Unsaved,
}

impl Payment<'_> {
    /// Takes the voucher of a request whose signature has been checked, and starts to save it.
    pub(crate) fn take(&mut self, request: &Request) -> Result<(), Refusal> {
        let (voucher, mut pages) = (request.voucher(), self.book.pages.lock());
        let channel = pages.channels.get_mut(&self.channel).ok_or(Reason::UnknownChannel)?;
        let price = channel.terms()?.prices.of(request.calls());
        // The best voucher counts too, since a reorg can open the channel again with less.
        if voucher.amount.max(channel.till.amount()) > channel.chain.budget {
            return Err(Reason::Rejected.because("the amount is above the budget"));
        }
        if !channel.till.admit(voucher, price) {
            return Err(Refusal { standing: channel.till.standing().map(Box::new), ..Reason::Underpaid.into() });
        }
        self.refund = price;
        self.work = Prices::at_level(1).of(request.calls()) as u32;
        self.unsaved = self.book.note(&mut pages, self.channel);
        Ok(())
    }

    /// Keeps the price, once the voucher is on disk.
    pub(crate) async fn keep(mut self) -> Result<(), Refusal> {
        self.book.saved(self.unsaved).await?;
        (self.refund, self.work) = (0, 0);
        Ok(())
    }
}

impl Drop for Payment<'_> {
    fn drop(&mut self) {
        let pages = &mut *self.book.pages.lock();
        let Some(channel) = pages.channels.get_mut(&self.channel) else { return };
        channel.under_way = channel.under_way.saturating_sub(1);
        channel.till.refund(self.refund);
        if self.work > 0 {
            UnpaidWork::charge(&mut channel.unpaid_work, &mut pages.unpaid_work, self.work, Instant::now());
        }
        if channel.released_at.is_some() {
            self.book.request_ended.notify_waiters();
        }
        if self.refund > 0 {
            // If a crash loses the refund, the client has paid for one request without an answer.
            let _ = self.book.note(pages, self.channel);
        }
    }
}

impl Book {
    /// Reads the store. No channel is served until [`Self::observe`] has seen it Open.
    pub(crate) async fn load(database: Database) -> Result<Self, StoreError> {
        let channels =
            store::channels(&database).await?.into_iter().map(|channel| (channel.parties.id(), channel)).collect();
        let mut debtors = LruCache::sparse(MAX_DEBTORS);
        store::debtors(&database).await?.into_iter().for_each(|wallet| _ = debtors.put(wallet, ()));
        let pages = Mutex::new(Pages {
            channels,
            changed: B256Set::default(),
            changes: 0,
            settled: store::settled(&database).await?,
            debtors,
            new_debtors: Vec::new(),
            unpaid_work: UnpaidWork::default(),
        });
        Ok(Self { database, pages, changed: Notify::new(), saved: Default::default(), request_ended: Notify::new() })
    }

    /// Writes changes until the store fails.
    pub(crate) async fn write(&self) -> StoreError {
        loop {
            self.changed.notified().await;
            let (rows, settled, new_debtors, changes) = {
                let mut pages = self.pages.lock();
                let changed = std::mem::take(&mut pages.changed);
                (
                    changed.into_iter().map(|id| (id, pages.channels.get(&id).copied())).collect(),
                    pages.settled,
                    std::mem::take(&mut pages.new_debtors),
                    pages.changes,
                )
            };
            if let Err(error) = store::save(&self.database, rows, settled, new_debtors).await {
                return error;
            }
            self.saved.send_replace(changes);
        }
    }

    pub(crate) async fn saved(&self, Unsaved(change): Unsaved) -> Result<(), Refusal> {
        match timeout(SAVE_TIMEOUT, self.saved.subscribe().wait_for(|saved| *saved >= change)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Reason::Unavailable.because("the store cannot be written")),
        }
    }

    fn note(&self, pages: &mut Pages, id: B256) -> Unsaved {
        pages.changed.insert(id);
        pages.changes += 1;
        self.changed.notify_one();
        Unsaved(pages.changes)
    }

    pub(crate) fn get(&self, id: B256) -> Option<Channel> {
        self.pages.lock().channels.get(&id).copied()
    }

    /// What `pick` makes of each channel.
    pub(crate) fn select<T>(&self, pick: impl Fn(B256, &Channel) -> Option<T>) -> Vec<T> {
        self.pages.lock().channels.iter().filter_map(|(id, channel)| pick(*id, channel)).collect()
    }

    /// Wei in the budgets of unsettled channels.
    pub(crate) fn locked(&self) -> u128 {
        self.pages
            .lock()
            .channels
            .values()
            .filter(|channel| channel.is_unsettled())
            .map(|channel| channel.chain.budget)
            .sum()
    }

    /// Wei that the chain has paid on all channels that this book ever had.
    pub(crate) fn collected(&self) -> u128 {
        let pages = self.pages.lock();
        pages.settled + pages.channels.values().map(|channel| channel.chain.paid).sum::<u128>()
    }

    /// Whether the wallet has closed a channel below what it was served.
    pub(crate) fn is_debtor(&self, wallet: Address) -> bool {
        let pages = self.pages.lock();
        pages.debtors.contains(&wallet)
            || pages.channels.values().any(|channel| channel.parties.wallet == wallet && channel.is_in_default())
    }

    /// Takes on a channel that the chain shows Open.
    pub(crate) fn bind(&self, parties: Parties, consent: Consent, chain: State) -> Result<Unsaved, Refusal> {
        let mut pages = self.pages.lock();
        let channel = pages.entry(Channel::new(parties, Some(consent), chain))?;
        if channel.chain.status == Status::None {
            channel.chain = chain;
        }
        // Anyone can get a consent for any parties, so a second one must not change the prices.
        if channel.terms()?.prices != consent.prices {
            return Err(Reason::Rejected.because("the channel is bound at other prices"));
        }
        Ok(self.note(&mut pages, parties.id()))
    }

    /// The parties of a channel that may be served.
    pub(crate) fn parties(&self, id: B256) -> Result<Parties, Refusal> {
        let pages = self.pages.lock();
        let channel = pages.channels.get(&id).ok_or(Reason::UnknownChannel)?;
        channel.terms().map(|_| channel.parties)
    }

    /// Lets work on a request begin. Until its voucher is taken, it counts as one read: that of its header.
    pub(crate) fn begin(&self, id: B256) -> Result<Payment<'_>, Refusal> {
        let mut pages = self.pages.lock();
        let channel = pages.channels.get_mut(&id).ok_or(Reason::UnknownChannel)?;
        channel.terms()?;
        if channel.under_way >= MAX_UNDER_WAY {
            return Err(Reason::Overloaded.because("the channel has too many requests under way"));
        }
        if channel.unpaid_work.bars_channel(Instant::now()) {
            return Err(Reason::Overloaded.because("too many of the channel's requests have failed"));
        }
        channel.under_way += 1;
        Ok(Payment { book: self, channel: id, refund: 0, work: 1, unsaved: Unsaved(0) })
    }

    /// Stops serving a channel for good. Returns its till once that is on disk, and once the requests under way
    /// have ended or `patience` has. Those that are left count as served.
    pub(crate) async fn release(
        &self,
        parties: Parties,
        chain: State,
        now: u64,
        patience: Duration,
    ) -> Result<Till, Refusal> {
        let id = parties.id();
        self.pages.lock().entry(Channel::new(parties, None, chain))?.released_at.get_or_insert(now);
        let idle = async {
            loop {
                let ended = self.request_ended.notified();
                if self.get(id).is_none_or(|channel| channel.under_way == 0) {
                    break;
                }
                ended.await;
            }
        };
        let unsaved = self.note(&mut self.pages.lock(), id);
        let (saved, _) = tokio::join!(self.saved(unsaved), timeout(patience, idle));
        saved?;
        Ok(self.get(id).ok_or(Reason::ChannelClosed)?.till)
    }

    /// Takes the states that the chain had by block `number`, and forgets channels that have been Closed for `depth` blocks.
    pub(crate) fn observe(&self, states: impl IntoIterator<Item = (B256, State)>, number: u64, depth: u64) {
        let mut pages = self.pages.lock();
        for (id, state) in states {
            let Some(channel) = pages.channels.get_mut(&id) else { continue };
            channel.chain = state;
            channel.closed_by = (state.status == Status::Closed).then(|| channel.closed_by.unwrap_or(number));
            if channel.closed_by.is_some_and(|closed| number.saturating_sub(closed) > depth) {
                let debtor = channel.is_in_default().then_some(channel.parties.wallet);
                debtor.inspect(|wallet| _ = pages.debtors.put(*wallet, ()));
                pages.new_debtors.extend(debtor);
                pages.channels.remove(&id);
                pages.settled += state.paid;
                let _ = self.note(&mut pages, id);
            }
        }
    }
}

impl Pages {
    /// The channel between the parties of `new`, which is added if there is none.
    fn entry(&mut self, new: Channel) -> Result<&mut Channel, Refusal> {
        let id = new.parties.id();
        if self.channels.len() >= MAX_CHANNELS && !self.channels.contains_key(&id) {
            return Err(Reason::Overloaded.because("the node has too many channels"));
        }
        Ok(self.channels.entry(id).or_insert(new))
    }
}

#[cfg(test)]
mod tests;
