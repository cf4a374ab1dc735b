//! Brings the channels in line with the chain. Each step starts from what is proven at the head and from the store, so
//! a reorg or a crash at any point is just another step.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::registry::Registry;
use parp_net::runtime::sleep;

use super::closer::Closer;
use super::opener::Opener;
use super::policy::retirement::Review;
use super::search::Search;
use super::wallet::{GasAccount, Wallet};
use super::{Channel, Channels, Event};
use crate::cases::Cases;
use crate::heads::Heads;
use crate::peers::Peers;
use crate::store::{Change, Store};
use crate::{Config, Error};

const TICK: Duration = Duration::from_millis(500);

/// Opens, watches and closes channels.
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
    closer: Closer<'a>,
    /// The block at which the channels were last proven.
    observed: Option<B256>,
    /// The registry's entry from which the search for unknown channels goes on, if one is under way.
    unsearched: Option<usize>,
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
            closer: Closer::new(config, peers.net(), cases, channels),
            observed: None,
            unsearched: (!is_recovered).then_some(0),
            has_heard_order_to_close: false,
        };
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
        if run.observed != Some(header.hash()) || channels.any(|channel| !channel.is_proven()) {
            self.observe(header).await?;
            run.observed = Some(header.hash());
        }
        self.forget_the_ended(header).await?;
        // While this client is cut off, every node looks gone, and the chain may have moved on.
        if self.heads.fresh().is_err() {
            channels.apply_to_all(&Event::CutOff);
            return Ok(());
        }
        let wanted = channels.wanted();
        self.review(wanted, registry);
        // The key may have run with another store, so an order to close needs a search too.
        if wanted == 0 && !std::mem::replace(&mut run.has_heard_order_to_close, true) {
            run.unsearched = Some(0);
        }
        if let Some(first) = run.unsearched.filter(|_| registry.is_whole()) {
            run.unsearched = self.search().continue_from(first, header, registry).await?;
            if run.unsearched.is_none() {
                self.store.write(Change::Recovered).await?;
            }
        }

        let is_waiting = run.wallet.is_waiting(header).await?;
        let opens = self.config.tuning.opens_channels && wanted > 0;
        if !opens {
            let hitch = run.wallet.failure().filter(|_| channels.any(Channel::is_unsettled));
            let obstacle = (!channels.any(Channel::is_wanted)).then(|| hitch.unwrap_or(Error::ChannelsClosed));
            channels.report(|progress| progress.obstacle = obstacle);
        }
        channels.report_rest(!is_waiting && run.unsearched.is_none() && registry.is_whole() && !opens, wanted);
        if is_waiting {
            return Ok(());
        }
        // Failing to open must not stop a close, which may be what frees the money for it.
        let opened = if opens { run.opener.open(&mut run.wallet, header, registry).await } else { Ok(false) };
        if !matches!(opened, Ok(true)) {
            run.closer.close_next(&mut run.wallet, header, registry).await?;
        }
        opened.map(drop)
    }

    fn search(&self) -> Search<'_> {
        Search { wallet: &self.config.key, peers: &self.peers, channels: &self.channels }
    }

    /// The liveness check: proves every channel's slot. It needs the network only when the contract's storage changed.
    async fn observe(&self, header: &Header) -> Result<(), Error> {
        let all = self.channels.read(|channels| Vec::from_iter(channels.iter().map(Channel::parties)));
        for (parties, state) in all.iter().zip(self.search().states(header, &all).await?) {
            self.channels.observe(parties.id(), state, header);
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
            ample_channels: channels.iter().filter(|channel| channel.is_bonded() && !channel.is_low()).count(),
            max_price_wei: self.config.tuning.opens_channels.then_some(self.config.max_price_wei),
            abandon_after: self.config.tuning.abandon_after,
        };
        for channel in channels {
            review.of(&channel, is_fit(channel.node())).inspect(|why| self.channels.retire(channel.id(), *why));
        }
    }
}
