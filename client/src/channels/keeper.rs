//! Brings the channels in line with the chain. Each step starts from what is proven at the head and from the
//! store, and remembers nothing that matters, so a reorg or a crash at any point is just another step.

use std::time::Duration;

use alloy_primitives::B256;
use parp_core::channel::Status;
use parp_core::header::Header;
use parp_core::registry::Registry;
use tokio::time::sleep;

use super::book::Live;
use super::opening::Opener;
use super::search::{self, Recovery};
use super::wallet::Wallet;
use super::{ChannelState, closing};
use crate::Error;
use crate::context::Context;

const TICK: Duration = Duration::from_millis(500);

/// Opens, watches and closes channels.
pub(crate) async fn keep(context: &Context, recovered: bool) -> Result<(), Error> {
    let (mut proven, mut book, mut nodes) =
        (context.proven.subscribe(), context.book.subscribe(), context.net.directory().changes());
    let mut keeper = Keeper {
        context,
        wallet: Wallet::new(context),
        opener: Opener::new(context),
        recovery: Recovery::new(recovered),
        observed: None,
    };
    loop {
        let header = proven.borrow_and_update().clone();
        if let (Some(header), Some(registry)) = (header, context.net.directory().registry()) {
            match keeper.step(&header, &registry).await {
                Err(error @ Error::Store(_)) => return Err(error),
                Err(error) => {
                    tracing::debug!(%error, "could not tend the channels");
                    sleep(TICK).await;
                }
                Ok(()) => {}
            }
        }
        tokio::select! {
            _ = proven.changed() => {}
            _ = book.changed() => {}
            () = nodes.next() => {}
            () = sleep(TICK) => {}
        }
    }
}

struct Keeper<'a> {
    context: &'a Context,
    wallet: Wallet<'a>,
    opener: Opener<'a>,
    recovery: Recovery,
    /// The block at which the channels were last proven.
    observed: Option<B256>,
}

impl Keeper<'_> {
    async fn step(&mut self, header: &Header, registry: &Registry) -> Result<(), Error> {
        let context = self.context;
        self.observe(header).await?;
        // While this client is cut off, every node looks gone, and the chain may have moved on.
        if context.heads.fresh(&context.peers).is_err() {
            context.book.channels().iter().for_each(|channel| channel.live().record.forget_failures());
            return Ok(());
        }
        self.review(registry);
        self.recovery.advance(context, header, registry).await?;
        let waiting = self.wallet.is_waiting(header).await?;
        let opens = context.config.opens_channels && context.book.wanted() > 0;
        if !opens {
            let in_use = context.book.channels().iter().any(|channel| channel.live().is_wanted());
            let is_closing = context.book.channels().iter().any(|channel| channel.live().is_unsettled());
            let hitch = self.wallet.failure().filter(|_| is_closing);
            context.book.set_obstacle((!in_use).then(|| hitch.unwrap_or(Error::ChannelsClosed)));
        }
        context.book.set_at_rest(!waiting && self.recovery.is_done() && !opens);
        if waiting {
            return Ok(());
        }
        // Failing to open must not stop a close, which may be what frees the money for it.
        let opened = if opens { self.opener.open(&mut self.wallet, header, registry).await } else { Ok(false) };
        if !matches!(opened, Ok(true) | Err(Error::Store(_))) {
            closing::close_next(context, &mut self.wallet, header, registry).await?;
        }
        opened.map(drop)
    }

    /// The liveness check: proves every channel's slot. It needs the network only when the contract's storage changed.
    async fn observe(&mut self, header: &Header) -> Result<(), Error> {
        let context = self.context;
        let channels = context.book.channels();
        let states = if self.observed == Some(header.hash()) && channels.iter().all(|channel| channel.live().proven) {
            channels.iter().map(|channel| channel.live().chain).collect()
        } else {
            search::states(context, header, channels.iter().map(|channel| &channel.parties)).await?
        };
        for (channel, state) in channels.iter().zip(states) {
            let (changed, over_since) = {
                let mut live = channel.live();
                let changed = !live.proven || live.chain.status != state.status;
                (live.chain, live.proven) = (state, true);
                live.bound &= state.status == Status::Open;
                let lapsed = state.status == Status::None
                    && live.consent.is_none_or(|consent| header.timestamp > consent.expiry);
                live.over_since =
                    (lapsed || state.status == Status::Closed).then(|| live.over_since.unwrap_or(header.number));
                (changed, live.over_since)
            };
            if changed {
                tracing::debug!(node = %channel.parties.node, status = ?state.status, "proved a channel");
                if state.status == Status::Closed {
                    context.book.blame(channel, "the node has closed it");
                }
                context.book.announce();
            }
            if over_since.is_some_and(|number| context.is_final(number, header)) {
                context
                    .store
                    .remove_channel(channel.parties.node, channel.parties.salt, state.status == Status::Closed)
                    .await?;
                context.book.remove(channel.id);
                context.spending.lock().forget(channel.id);
            }
        }
        self.observed = Some(header.hash());
        Ok(())
    }

    /// Gives up the channels that are of no more use.
    fn review(&self, registry: &Registry) {
        let Context { book, config, .. } = self.context;
        let channels = book.channels();
        let is_ample = |live: &Live| live.state() == ChannelState::Bonded && !live.is_low();
        let ample = channels.iter().filter(|channel| is_ample(&channel.live())).count();
        for channel in channels {
            let (node, live) = (channel.parties.node, channel.live());
            let replaced =
                ample >= book.wanted().min(registry.active().filter(|entry| !book.is_distrusted(entry.node)).count());
            let (wanted, low, outage) = (live.is_wanted(), live.is_low(), live.record.outage());
            let is_too_dear = u128::from(live.price_level()) > config.max_price_wei;
            drop(live);
            if !wanted {
                continue;
            } else if book.wanted() == 0 {
                book.retire(&channel, "all channels are to be closed");
            } else if !registry.is_active(node) || book.is_distrusted(node) {
                book.retire(&channel, "the node is leaving, slashed or not trusted");
            } else if is_too_dear && config.opens_channels {
                book.retire(&channel, "its prices are above --max-price");
            } else if outage > config.abandon_after {
                book.blame(&channel, "the node is out of service");
            } else if low && replaced {
                book.retire(&channel, "its budget is low and it has been replaced");
            }
        }
    }
}
