//! Brings the channels in line with the chain. Each step starts from what is proven at the head and from the store, so
//! a reorg or a crash at any point is just another step.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use parp_core::channel::Status;
use parp_core::header::Header;
use parp_core::internals::registry::Registry;
use parp_net::runtime::{Instant, sleep};

use super::closer::Closer;
use super::opener::Opener;
use super::policy::retirement::{Retirement, Review};
use super::search::Search;
use super::siblings::Siblings;
use super::topper::Topper;
use super::wallet::{GasAccount, Wallet};
use super::{Channel, Channels, Event};
use crate::cases::Cases;
use crate::heads::Heads;
use crate::peers::Peers;
use crate::store::{Change, Store};
use crate::{Config, Error};

const TICK: Duration = Duration::from_millis(500);

/// Opens, watches, tops up and closes channels.
#[derive(Clone)]
pub(crate) struct Manager {
    pub(crate) config: Arc<Config>,
    pub(crate) store: Arc<Store>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) heads: Arc<Heads>,
    pub(crate) cases: Arc<Cases>,
    pub(crate) channels: Arc<Channels>,
    pub(crate) gas: Arc<Mutex<GasAccount>>,
}

/// What one run of the manager remembers.
struct Run<'a> {
    wallet: Wallet<'a>,
    opener: Opener<'a>,
    topper: Topper<'a>,
    closer: Closer<'a>,
    siblings: Siblings,
    /// The block at which the channels were last proven.
    observed: Option<Header>,
    has_heard_order_to_close: bool,
}

impl Manager {
    /// `is_recovered` says whether the chain was ever searched for channels that this store does not know. A new store
    /// needs that, in case it replaces one that was lost.
    pub(crate) async fn run(&self, is_recovered: bool) {
        let Self { config, store, peers, heads, cases, channels, gas } = self;
        let mut run = Run {
            wallet: Wallet::new(config, store, peers, channels, gas),
            opener: Opener::new(config, peers, cases, channels),
            topper: Topper::new(config, peers, channels),
            closer: Closer::new(config, peers.net(), cases, channels),
            siblings: Siblings::new(config.tuning.closing_time()),
            observed: None,
            has_heard_order_to_close: false,
        };
        if !is_recovered {
            run.siblings.begin_search();
        }
        let mut proven = heads.proven();
        let mut changes = channels.changes();
        let mut nodes = peers.directory().changes();
        loop {
            let header = proven.borrow_and_update().clone();
            if let (Some(header), Some(registry)) = (header, peers.directory().registry())
                && let Err(error) = self.step(&mut run, &header, &registry).await
            {
                tracing::debug!(%error, "could not tend the channels");
                sleep(TICK).await;
            }
            tokio::select! {
                _ = proven.changed() => {}
                _ = changes.changed() => {}
                () = nodes.next() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    async fn step(&self, run: &mut Run<'_>, header: &Header, registry: &Registry) -> Result<(), Error> {
        let channels = &self.channels;
        if run.observed.as_ref().map(Header::hash) != Some(header.hash())
            || channels.any(|channel| !channel.is_proven())
        {
            let had_ended = run.siblings.has_ended_channels();
            self.observe(&mut run.siblings, header, registry).await?;
            // After a long sleep that block cannot be proven any more, and the last count has to do.
            if let Some(earlier) = run.observed.replace(header.clone())
                && !had_ended
                && run.siblings.has_ended_channels()
                && let Ok(account) = self.peers.account(&earlier, self.config.wallet()).await
            {
                run.siblings.count_before_end(run.wallet.sent_by_others(&account));
            }
        }
        self.forget_the_ended(header).await?;
        // While this client is cut off, every node looks gone, and the chain may have moved on.
        if self.heads.fresh().is_err() {
            channels.apply_to_all(&Event::CutOff);
            return Ok(());
        }
        let wanted = channels.wanted();
        self.review(wanted, registry);
        let is_waiting = run.wallet.is_waiting(header).await?;
        if run.wallet.take_doubt() {
            run.siblings.forget_search();
        }
        if run.siblings.is_count_due() {
            let account = self.peers.account(header, self.config.wallet()).await?;
            let closers = run.siblings.count(run.wallet.sent_by_others(&account), Instant::now());
            closers.into_iter().for_each(|node| channels.note_fault(node));
        }
        // The key may have run with another store, so an order to close needs a search too.
        if wanted == 0 && !std::mem::replace(&mut run.has_heard_order_to_close, true) {
            run.siblings.begin_search();
        }
        self.go_on_searching(&mut run.siblings, header, registry).await?;
        // What it has found is proven in the next step.
        if channels.any(|channel| !channel.is_proven()) {
            return Ok(());
        }

        let opens = self.config.tuning.opens_channels && wanted > 0;
        if !opens {
            let hitch = run.wallet.failure().filter(|_| channels.any(Channel::is_unsettled));
            let obstacle = (!channels.any(Channel::is_wanted)).then(|| hitch.unwrap_or(Error::ChannelsClosed));
            channels.report(|progress| progress.obstacle = obstacle);
        }
        channels
            .report_rest(!is_waiting && run.siblings.unsearched().is_none() && registry.is_whole() && !opens, wanted);
        if is_waiting {
            return Ok(());
        }
        // Failing to fund must not stop a close, which may be what frees the money for it.
        let funded = if opens { self.fund(run, header, registry).await } else { Ok(false) };
        if !matches!(funded, Ok(true)) {
            run.closer.close_next(&mut run.wallet, header, registry).await?;
        }
        funded.map(drop)
    }

    /// Opens what is missing, or else tops up what is low. Returns whether a transaction was sent.
    async fn fund(&self, run: &mut Run<'_>, header: &Header, registry: &Registry) -> Result<bool, Error> {
        let opened = run.opener.open(&mut run.wallet, &mut run.siblings, header, registry).await;
        if matches!(opened, Ok(true)) || run.siblings.are_closing(self.channels.any(Channel::is_wanted), Instant::now())
        {
            return opened;
        }
        if run.topper.top_up(&mut run.wallet, header).await? { Ok(true) } else { opened }
    }

    async fn go_on_searching(
        &self,
        siblings: &mut Siblings,
        header: &Header,
        registry: &Registry,
    ) -> Result<(), Error> {
        let Some(first) = siblings.unsearched() else { return Ok(()) };
        // A key that never sent a transaction has no channels.
        let next = if first == 0
            && self.config.outside_wallet.is_none()
            && self.peers.account(header, self.config.wallet()).await?.nonce == 0
        {
            None
        } else if registry.is_whole() {
            self.search().continue_from(first, header, registry).await?
        } else {
            return Ok(());
        };
        siblings.note_searched(next);
        if next.is_none() {
            self.store.write(Change::Recovered).await?;
        }
        self.channels.wake();
        Ok(())
    }

    pub(super) fn search(&self) -> Search<'_> {
        Search { config: &self.config, peers: &self.peers, channels: &self.channels }
    }

    /// The liveness check: proves every channel's slot. It needs the network only when the contract's storage changed.
    async fn observe(&self, siblings: &mut Siblings, header: &Header, registry: &Registry) -> Result<(), Error> {
        let all = self.channels.read(|channels| Vec::from_iter(channels.iter().map(Channel::parties)));
        for (parties, state) in all.iter().zip(self.search().states(header, &all).await?) {
            let Some(channel) = self.channels.get(parties.id()) else { continue };
            if state != channel.on_chain() {
                siblings.note_change();
            }
            if matches!(state.status, Status::Closing | Status::Closed) && !channel.is_retired() {
                self.channels.retire(channel.id(), Retirement::Closed);
                // With a node that is gone, any device would close the channel.
                if registry.is_active(parties.node) {
                    siblings.note_end(parties.node, state.status);
                }
            }
            self.channels
                .apply(channel.id(), Event::Proven { state, block: header.number, block_time: header.timestamp });
        }
        Ok(())
    }

    async fn forget_the_ended(&self, header: &Header) -> Result<(), Error> {
        for channel in self.channels.all() {
            if channel.over_since().is_some_and(|number| self.heads.is_final(number, header)) {
                self.channels.forget(&channel).await?;
            }
        }
        Ok(())
    }

    fn review(&self, wanted: usize, registry: &Registry) {
        let channels = self.channels.all();
        let is_fit = |node| registry.is_active(node) && !self.channels.is_distrusted(node);
        let review = Review {
            wanted,
            fit_nodes: registry.active().filter(|entry| is_fit(entry.node)).take(wanted).count(),
            ample_channels: channels.iter().filter(|channel| channel.is_bonded() && !channel.is_running_out()).count(),
            max_price_wei: self.config.tuning.opens_channels.then_some(self.config.max_price_wei),
            abandon_after: self.config.tuning.abandon_after,
        };
        for channel in channels {
            review.of(&channel, is_fit(channel.node())).inspect(|why| self.channels.retire(channel.id(), *why));
        }
    }
}
