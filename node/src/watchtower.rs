//! Guards the node's earnings. It acts on the book and the chain's present state alone, and never on an event,
//! so neither downtime nor a reorg makes it miss anything.

use std::pin::pin;
use std::time::Duration;

use alloy_primitives::map::B256Set;
use alloy_primitives::{B256, U256};
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt, stream};
use parp_core::channel::{Action, Status};
use parp_core::units::format_wei;
use parp_net::host::now_secs;
use tokio::time::{Instant, sleep, timeout};

use crate::backend::transaction;
use crate::book::Channel;
use crate::context::Context;
use crate::outage::Outage;
use crate::{BackendError, Error, SendError};

/// How many of the largest vouchers are tried, to learn what redeeming costs.
const SAMPLES: usize = 3;
/// The node redeems when gas takes no more than 2% of the sum.
const WORTH: u128 = 50;
/// How long a client has to submit a release, in seconds.
const RELEASE_GRACE: u64 = 3600;
/// geth's pool guarantees an account 16 pending transactions. Some are left for reports.
const AT_ONCE: usize = 12;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const GAS_LIFETIME: Duration = Duration::from_secs(60);
const CLOSE_ATTEMPTS: usize = 3;

/// Reads the channels at each head, and on a timer, so that an idle chain does not look like a lost one.
pub(crate) async fn watch(context: &Context) {
    let mut heads = context.head.subscribe();
    let mut outage = Outage::of("channels");
    loop {
        let _ = timeout(pause(context), heads.changed()).await;
        outage.note(look(context).await);
    }
}

fn pause(context: &Context) -> Duration {
    (context.max_view_age() / 5).min(LONGEST_PAUSE)
}

/// Brings the book up to date with the chain.
pub(crate) async fn look(context: &Context) -> Result<(), BackendError> {
    let began = Instant::now();
    refresh(context, context.book.select(|id, _| Some(id))).await?;
    context.watched_at.send_replace(Some(began));
    Ok(())
}

async fn refresh(context: &Context, ids: Vec<B256>) -> Result<(), BackendError> {
    let states = context.backend().channels(context.deployment().channels(), &ids).await?;
    // The depth of a close counts from a block that is read after it, since the polled head may be behind.
    let closed = states.iter().any(|state| state.status == Status::Closed);
    let head = if closed { context.backend().head_in_any_fork().await?.header } else { context.head() };
    context.book.observe(ids.into_iter().zip(states), head.number, context.config.network.finalized_depth());
    Ok(())
}

/// Sends what the channels call for after each reading.
pub(crate) async fn act(context: &Context) {
    let (mut readings, mut gas_cost) = (pin!(readings(context)), u128::MAX);
    let mut busy = B256Set::default();
    let mut under_way = FuturesUnordered::new();
    loop {
        // The loop awaits nothing else: what is under way holds places at the backend, and must be polled to free them.
        tokio::select! {
            Some(id) = under_way.next() => drop(busy.remove(&id)),
            Some(cost) = readings.next() => gas_cost = cost,
        }
        let mut owing =
            context.book.select(|id, channel| (is_owing(channel) && !busy.contains(&id)).then_some(*channel));
        // Disputes have deadlines, and the largest go first.
        owing.sort_by_key(|channel| (channel.chain.status != Status::Closing, std::cmp::Reverse(channel.owed())));
        let duties = owing.iter().filter_map(|channel| Some((*channel, duty(channel, gas_cost, WORTH, now_secs())?)));
        for (channel, action) in duties.take(AT_ONCE - busy.len()) {
            busy.insert(channel.parties.id());
            under_way.push(async move {
                if let Err(error) = collect(context, &channel, action, channel.owed()).await {
                    tracing::warn!(channel = %channel.parties.id(), %error, "could not collect, and will try again");
                    sleep(pause(context)).await;
                }
                channel.parties.id()
            });
        }
    }
}

/// The cost of gas after each reading that finds something owed. Simulating it takes the backend some twenty runs, so
/// that figure serves for a while.
fn readings(context: &Context) -> impl Stream<Item = u128> {
    let mut watched = context.watched_at.subscribe();
    watched.mark_changed();
    stream::unfold((watched, Outage::of("fees"), None), move |(mut watched, mut outage, last)| async move {
        watched.changed().await.ok()?;
        while context.book.select(|_, channel| is_owing(channel).then_some(())).is_empty() {
            watched.changed().await.ok()?;
        }
        let gas = match last {
            Some((gas, at)) if Instant::elapsed(&at) < GAS_LIFETIME => Some((gas, at)),
            _ => outage.note(redeeming_gas(context).await).flatten().map(|gas| (gas, Instant::now())),
        };
        let cost = outage.note(cost_of(context, gas.map(|(gas, _)| gas)).await).unwrap_or(u128::MAX);
        Some((cost, (watched, outage, gas)))
    })
}

fn is_owing(channel: &Channel) -> bool {
    channel.is_unsettled() && channel.owed() > 0
}

/// What this much gas costs now, in wei. An unknown amount is out of reach.
async fn cost_of(context: &Context, gas: Option<u64>) -> Result<u128, BackendError> {
    let Some(gas) = gas else { return Ok(u128::MAX) };
    Ok(context.backend().market().await?.cost(gas))
}

/// The gas of collecting one voucher, if any can be collected.
async fn redeeming_gas(context: &Context) -> Result<Option<u64>, BackendError> {
    let mut owing = context.book.select(|_, channel| Some((channel.owed(), payment_alone(channel)?)));
    owing.sort_by_key(|(owed, _)| std::cmp::Reverse(*owed));
    let (node, contract) = (context.config.key.address(), Some(context.deployment().channels()));
    for (_, action) in owing.into_iter().take(SAMPLES) {
        let redemption = transaction(node, contract, U256::ZERO, &action.input());
        match context.backend().estimate(redemption).await {
            Ok(gas) => return Ok(Some(gas)),
            // It was closed or redeemed a moment ago.
            Err(BackendError::Refused { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

/// What a channel calls for when a transaction costs `gas_cost`, and a redemption must bring `worth` times that.
fn duty(channel: &Channel, gas_cost: u128, worth: u128, now: u64) -> Option<Action> {
    let (parties, voucher) = (channel.parties, channel.voucher()?);
    match (channel.chain.status, channel.released_at) {
        // `dispute` would pay the same and restart the window. The node has no better voucher to come, so it
        // settles at once: one transaction in all, and the client has its budget back sooner. A debt that is not
        // worth the gas costs the wallet its further channels instead.
        (Status::Closing, _) => (channel.owed() > gas_cost).then_some(Action::CloseByNode(parties, Some(voucher))),
        (Status::Open, None) => {
            (channel.owed() > gas_cost.saturating_mul(worth)).then_some(Action::Redeem(parties, voucher))
        }
        // The best voucher can be above the released amount, so it is used only if the release is not.
        (Status::Open, Some(released_at)) => (now.saturating_sub(released_at) > RELEASE_GRACE
            && channel.owed() > gas_cost)
            .then_some(Action::CloseByNode(parties, Some(voucher))),
        _ => None,
    }
}

/// The call that pays the node and refunds nothing, so that no wallet can make it dearer.
fn payment_alone(channel: &Channel) -> Option<Action> {
    match channel.chain.status {
        Status::Open => Some(Action::Redeem(channel.parties, channel.voucher()?)),
        Status::Closing => Some(Action::Dispute(channel.parties, channel.voucher()?)),
        Status::None | Status::Closed => None,
    }
}

/// Performs `action`, or collects without closing if the room for a hostile wallet makes a close too dear.
async fn collect(context: &Context, channel: &Channel, action: Action, max_cost: u128) -> Result<(), SendError> {
    let fallback = payment_alone(channel).filter(|fallback| *fallback != action);
    match (perform(context, channel, action, max_cost).await, fallback) {
        (Err(SendError::TooDear(_) | SendError::Unfunded(_)), Some(action)) => {
            perform(context, channel, action, max_cost).await
        }
        (outcome, _) => outcome,
    }
}

/// `max_cost` is the most that its gas may cost, in wei.
async fn perform(context: &Context, channel: &Channel, action: Action, max_cost: u128) -> Result<(), SendError> {
    let id = channel.parties.id();
    let closed = matches!(action, Action::CloseByNode(..));
    let spare_gas = if closed { context.gas_costs().await?.hostile_payee() } else { 0 };
    let prepared = context.sender.prepare(Some(context.deployment().channels()), 0, action.input(), spare_gas).await?;
    let max_price = max_cost / u128::from((prepared.gas + spare_gas).max(1));
    let mined = context.sender.submit(prepared, max_price).await?.mined().await?;
    tracing::info!(channel = %id, earned = %format_wei(channel.owed()), closed, transaction = %mined.hash, "collected");
    Ok(refresh(context, vec![id]).await?)
}

/// Which vouchers the operator wants redeemed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sweep {
    WorthTheGas,
    All,
}

/// Redeems now what would otherwise wait until it is well worth the gas.
pub(crate) async fn redeem_all(context: &Context, sweep: Sweep) -> Result<(), Error> {
    let blame = |cause| context.backend().blame(cause);
    look(context).await.map_err(blame)?;
    let gas_cost = match sweep {
        Sweep::All => 0,
        Sweep::WorthTheGas => cost_of(context, redeeming_gas(context).await.map_err(blame)?).await.map_err(blame)?,
    };
    let due = context.book.select(|_, channel| Some((*channel, duty(channel, gas_cost, 1, now_secs())?)));
    let redeem = |(channel, action): (Channel, Action)| async move {
        let max_cost = if sweep == Sweep::All { u128::MAX } else { channel.owed() };
        (channel, collect(context, &channel, action, max_cost).await)
    };
    let redemptions: Vec<_> = due.into_iter().map(redeem).collect();
    let outcomes: Vec<_> = stream::iter(redemptions).buffer_unordered(AT_ONCE).collect().await;
    // One that has failed is no loss if the running watchtower, or the client, came first.
    look(context).await.map_err(blame)?;
    let is_unpaid = |old: &Channel| context.book.get(old.parties.id()).is_some_and(|new| new.chain == old.chain);
    let mut unpaid = outcomes.into_iter().filter(|(channel, _)| is_unpaid(channel));
    Ok(unpaid.try_for_each(|(_, outcome)| outcome)?)
}

/// Stops serving every channel and closes it.
pub(crate) async fn close_all(context: &Context) -> Result<(), Error> {
    let close = async |channel: Channel| {
        // Even if the store fails, the channel is no longer served and the money should be collected.
        let _ = context.book.release(channel.parties, channel.chain, now_secs(), LONGEST_PAUSE).await;
        let channel = context.book.get(channel.parties.id()).unwrap_or(channel);
        perform(context, &channel, Action::CloseByNode(channel.parties, channel.voucher()), u128::MAX).await
    };
    let mut failures = 0;
    let mut failure = None;
    loop {
        look(context).await.map_err(|cause| context.backend().blame(cause))?;
        let unsettled = context.book.select(|_, channel| channel.is_unsettled().then_some(*channel));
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

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use parp_core::channel::{Parties, State};
    use parp_core::key::Signature;
    use parp_core::ledger::Till;
    use parp_core::request::Voucher;

    use super::*;

    const PARTIES: Parties =
        Parties { wallet: Address::ZERO, session_key: Address::ZERO, node: Address::ZERO, salt: 0 };
    const BEST: Voucher =
        Voucher { channel: B256::ZERO, amount: 1000, request: B256::ZERO, signature: Signature([0; 64]) };
    const CLOSE: Option<Action> = Some(Action::CloseByNode(PARTIES, Some(BEST)));

    /// A channel that was served 900 of its best voucher's 1000.
    fn channel(status: Status, paid: u128, released_at: Option<u64>) -> Channel {
        let mut channel = Channel::new(PARTIES, None, State { status, budget: 5000, paid, deadline: 0 });
        (channel.till, channel.released_at) = (Till { served: 900, best: Some(BEST) }, released_at);
        channel
    }

    fn duty(channel: &Channel, gas_cost: u128, now: u64) -> Option<Action> {
        super::duty(channel, gas_cost, WORTH, now)
    }

    #[test]
    fn the_operators_order_to_redeem_never_makes_a_loss() {
        for released_at in [None, Some(0)] {
            let acts = |cost| super::duty(&channel(Status::Open, 0, released_at), cost, 1, u64::MAX).is_some();
            assert!(acts(899) && !acts(900));
        }
    }

    #[test]
    fn a_stale_close_is_answered_when_that_pays_and_a_fair_one_never() {
        for released_at in [None, Some(0)] {
            assert_eq!(duty(&channel(Status::Closing, 800, released_at), 99, 0), CLOSE);
            assert_eq!(duty(&channel(Status::Closing, 800, released_at), 100, 0), None);
            assert_eq!(duty(&channel(Status::Closing, 900, released_at), 0, 0), None);
        }
    }

    #[test]
    fn an_open_channel_is_redeemed_when_that_is_well_worth_the_gas() {
        assert_eq!(duty(&channel(Status::Open, 0, None), 17, 0), Some(Action::Redeem(PARTIES, BEST)));
        assert_eq!(duty(&channel(Status::Open, 0, None), 18, 0), None);
        assert_eq!(duty(&channel(Status::Open, 1000, None), 0, 0), None);
    }

    #[test]
    fn a_release_is_honoured_until_the_client_has_had_its_time() {
        assert_eq!(duty(&channel(Status::Open, 0, Some(5)), 0, 5 + RELEASE_GRACE), None);
        assert_eq!(duty(&channel(Status::Open, 0, Some(5)), 0, 6 + RELEASE_GRACE), CLOSE);
    }

    #[test]
    fn a_settled_or_undone_channel_calls_for_nothing() {
        assert_eq!(duty(&channel(Status::Closed, 0, None), 0, 0), None);
        assert_eq!(duty(&channel(Status::None, 0, None), 0, 0), None);
    }
}
