//! Guards the node's earnings. It acts on the store and the chain's present state alone, and never on an event,
//! so neither downtime nor a reorg makes it miss anything.

mod policy;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::map::B256Set;
use alloy_primitives::{Address, B256, U256};
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt, stream};
use parp_core::internals::channel::{Action, Status};
use parp_core::internals::network::NetworkDetails;
use parp_core::units::format_wei;
use parp_net::runtime::now_secs;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use self::policy::{agenda, duty, is_owing, payment_alone};
use crate::backend::transaction;
use crate::channels::{Channel, Channels};
use crate::heads::Heads;
use crate::outage::Outage;
use crate::reserve::GasReserve;
use crate::sender::Sender;
use crate::{Backend, BackendError, Config, Error, SendError};

/// How many of the largest vouchers are tried, to learn what redeeming costs.
const SAMPLES: usize = 3;
/// geth's pool guarantees an account 16 pending transactions. Some are left for reports.
const AT_ONCE: usize = 12;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const GAS_LIFETIME: Duration = Duration::from_secs(60);
const MAX_VIEW_AGE: Duration = Duration::from_secs(60);
const CLOSE_ATTEMPTS: usize = 3;

pub(crate) struct Watchtower {
    config: Arc<Config>,
    contract: Address,
    backend: Backend,
    sender: Sender,
    heads: Arc<Heads>,
    channels: Arc<Channels>,
    reserve: Arc<GasReserve>,
    /// When the last complete reading of the channels began.
    watched_at: watch::Sender<Option<Instant>>,
}

/// Which vouchers the operator wants redeemed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sweep {
    WorthTheGas,
    All,
}

impl Watchtower {
    pub(crate) fn new(
        config: Arc<Config>,
        backend: Backend,
        sender: Sender,
        heads: Arc<Heads>,
        channels: Arc<Channels>,
        reserve: Arc<GasReserve>,
    ) -> Self {
        let contract = config.network.deployment().channels();
        Self { config, contract, backend, sender, heads, channels, reserve, watched_at: watch::Sender::default() }
    }

    /// Whether the last reading is recent enough to answer a close in time.
    pub(crate) fn sees_channels(&self) -> bool {
        self.watched_at.borrow().is_some_and(|time| time.elapsed() <= self.max_view_age())
    }

    /// A third of the dispute window, which leaves the rest to answer a close.
    fn max_view_age(&self) -> Duration {
        let window = Duration::from_secs(self.config.network.contracts.dispute_window_secs.into());
        (window / 3).clamp(Duration::from_secs(1), MAX_VIEW_AGE)
    }

    /// Reads the channels at each head, and on a timer, so that an idle chain does not look like a lost one.
    pub(crate) async fn watch(&self) {
        let mut heads = self.heads.changes();
        let mut outage = Outage::of("channels");
        loop {
            let _ = timeout(self.pause(), heads.changed()).await;
            outage.note(self.look().await);
        }
    }

    fn pause(&self) -> Duration {
        (self.max_view_age() / 5).min(LONGEST_PAUSE)
    }

    /// Brings the channels up to date with the chain.
    pub(crate) async fn look(&self) -> Result<(), BackendError> {
        let began = Instant::now();
        self.refresh(self.channels.select(|id, _| Some(id))).await?;
        self.watched_at.send_replace(Some(began));
        Ok(())
    }

    async fn refresh(&self, ids: Vec<B256>) -> Result<(), BackendError> {
        let states = self.backend.channels(self.contract, &ids).await?;
        // The depth of a close counts from a block that is read after it, since the polled head may be behind.
        let closed = states.iter().any(|state| state.status == Status::Closed);
        let head = if closed { self.backend.head_in_any_fork().await?.header } else { self.heads.head() };
        self.channels.observe(ids.into_iter().zip(states), head.number, self.config.network.finalized_depth());
        Ok(())
    }

    /// Sends what the channels call for after each reading.
    pub(crate) async fn act(&self) {
        let mut readings = pin!(self.readings());
        let mut gas_cost = u128::MAX;
        let mut busy = B256Set::default();
        let mut under_way = FuturesUnordered::new();
        loop {
            // The loop awaits nothing else: what is under way holds places at the backend, and must be polled to free them.
            tokio::select! {
                Some(id) = under_way.next() => drop(busy.remove(&id)),
                Some(cost) = readings.next() => gas_cost = cost,
            }
            let owing =
                self.channels.select(|id, channel| (is_owing(channel) && !busy.contains(&id)).then_some(*channel));
            for (channel, action) in agenda(owing, gas_cost, now_secs()).take(AT_ONCE - busy.len()) {
                busy.insert(channel.parties.id());
                under_way.push(async move {
                if let Err(error) = self.collect(&channel, action, channel.owed()).await {
                    tracing::warn!(channel = %channel.parties.id(), %error, "could not collect, and will try again");
                    sleep(self.pause()).await;
                }
                channel.parties.id()
            });
            }
        }
    }

    /// The cost of gas after each reading that finds something owed. Simulating it takes the backend some twenty runs, so
    /// that figure serves for a while.
    fn readings(&self) -> impl Stream<Item = u128> {
        let mut watched = self.watched_at.subscribe();
        watched.mark_changed();
        stream::unfold((watched, Outage::of("fees"), None), move |(mut watched, mut outage, last)| async move {
            watched.changed().await.ok()?;
            while self.channels.select(|_, channel| is_owing(channel).then_some(())).is_empty() {
                watched.changed().await.ok()?;
            }
            let gas = match last {
                Some((gas, at)) if Instant::elapsed(&at) < GAS_LIFETIME => Some((gas, at)),
                _ => outage.note(self.redeeming_gas().await).flatten().map(|gas| (gas, Instant::now())),
            };
            let cost = outage.note(self.cost_of(gas.map(|(gas, _)| gas)).await).unwrap_or(u128::MAX);
            Some((cost, (watched, outage, gas)))
        })
    }

    /// What this much gas costs now, in wei. An unknown amount is out of reach.
    async fn cost_of(&self, gas: Option<u64>) -> Result<u128, BackendError> {
        let Some(gas) = gas else { return Ok(u128::MAX) };
        Ok(self.backend.market().await?.cost(gas))
    }

    /// The gas of collecting one voucher, if any can be collected.
    async fn redeeming_gas(&self) -> Result<Option<u64>, BackendError> {
        let mut owing = self.channels.select(|_, channel| Some((channel.owed(), payment_alone(channel)?)));
        owing.sort_by_key(|(owed, _)| std::cmp::Reverse(*owed));
        let node = self.config.key.address();
        let contract = Some(self.contract);
        for (_, action) in owing.into_iter().take(SAMPLES) {
            let redemption = transaction(node, contract, U256::ZERO, &action.input());
            match self.backend.estimate(redemption).await {
                Ok(gas) => return Ok(Some(gas)),
                // It was closed or redeemed a moment ago.
                Err(BackendError::Refused { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Performs `action`, or collects without closing if the room for a hostile wallet makes a close too dear.
    async fn collect(&self, channel: &Channel, action: Action, max_cost: u128) -> Result<(), SendError> {
        let fallback = payment_alone(channel).filter(|fallback| *fallback != action);
        match (self.perform(channel, action, max_cost).await, fallback) {
            (Err(SendError::TooDear(_) | SendError::Unfunded(_)), Some(action)) => {
                self.perform(channel, action, max_cost).await
            }
            (outcome, _) => outcome,
        }
    }

    /// `max_cost` is the most that its gas may cost, in wei.
    async fn perform(&self, channel: &Channel, action: Action, max_cost: u128) -> Result<(), SendError> {
        let id = channel.parties.id();
        let closed = matches!(action, Action::CloseByNode(..));
        let spare_gas = if closed { self.reserve.costs().await?.hostile_payee() } else { 0 };
        let prepared = self.sender.prepare(Some(self.contract), 0, action.input(), spare_gas).await?;
        let max_price = max_cost / u128::from((prepared.gas + spare_gas).max(1));
        let mined = self.sender.submit(prepared, max_price).await?.mined().await?;
        tracing::info!(channel = %id, earned = %format_wei(channel.owed()), closed, transaction = %mined.hash, "collected");
        Ok(self.refresh(vec![id]).await?)
    }

    /// Redeems now what would otherwise wait until it is well worth the gas.
    pub(crate) async fn redeem_all(&self, sweep: Sweep) -> Result<(), Error> {
        let blame = |cause| self.backend.blame(cause);
        self.look().await.map_err(blame)?;
        let gas_cost = match sweep {
            Sweep::All => 0,
            Sweep::WorthTheGas => self.cost_of(self.redeeming_gas().await.map_err(blame)?).await.map_err(blame)?,
        };
        let due = self.channels.select(|_, channel| Some((*channel, duty(channel, gas_cost, 1, now_secs())?)));
        let redeem = |(channel, action): (Channel, Action)| async move {
            let max_cost = if sweep == Sweep::All { u128::MAX } else { channel.owed() };
            (channel, self.collect(&channel, action, max_cost).await)
        };
        let redemptions: Vec<_> = due.into_iter().map(redeem).collect();
        let outcomes: Vec<_> = stream::iter(redemptions).buffer_unordered(AT_ONCE).collect().await;
        // One that has failed is no loss if the running watchtower, or the client, came first.
        self.look().await.map_err(blame)?;
        let is_unpaid = |old: &Channel| self.channels.get(old.parties.id()).is_some_and(|new| new.chain == old.chain);
        let mut unpaid = outcomes.into_iter().filter(|(channel, _)| is_unpaid(channel));
        Ok(unpaid.try_for_each(|(_, outcome)| outcome)?)
    }

    /// Stops serving every channel and closes it.
    pub(crate) async fn close_all(&self) -> Result<(), Error> {
        let close = async |channel: Channel| {
            // Even if the store fails, the channel is no longer served and the money should be collected.
            let _ = self.channels.release(channel.parties, channel.chain, now_secs(), LONGEST_PAUSE).await;
            let channel = self.channels.get(channel.parties.id()).unwrap_or(channel);
            self.perform(&channel, Action::CloseByNode(channel.parties, channel.voucher()), u128::MAX).await
        };
        let mut failures = 0;
        let mut failure = None;
        loop {
            self.look().await.map_err(|cause| self.backend.blame(cause))?;
            let unsettled = self.channels.select(|_, channel| channel.is_unsettled().then_some(*channel));
            // A close fails when someone else's comes first, so only the next reading tells whether it matters.
            match failure {
                _ if unsettled.is_empty() => return Ok(()),
                Some(error) if failures == CLOSE_ATTEMPTS => return Err(Error::Send(error)),
                _ => {}
            }
            let closes: Vec<_> = unsettled.into_iter().map(&close).collect();
            let outcomes: Vec<_> = stream::iter(closes).buffer_unordered(AT_ONCE).collect().await;
            failure = outcomes.into_iter().find_map(Result::err);
            failures += usize::from(failure.is_some());
        }
    }
}
