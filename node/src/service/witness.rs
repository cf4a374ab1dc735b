//! Takes a client's evidence to the fraud module, if that slashes and is worth the risk.
//!
//! A report costs gas and brings nothing if the stake is gone when it is mined. The accused can bring that about, by
//! withdrawing or by being slashed through another witness.

use std::sync::Arc;

use alloy_primitives::Address;
use alloy_primitives::map::AddressSet;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use parp_core::internals::evidence::Accusation;
use parp_core::internals::free::Draft;
use parp_core::internals::ledger::DailyTotal;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::registry::Entry;
use parp_host::{Database, StoreError};
use parp_net::runtime::now_secs;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::relay::Simulator;
use crate::heads::Heads;
use crate::sender::{Pending, Sender};
use crate::{SendError, store};

const BASIS_POINTS: u128 = 10_000;
const AT_ONCE: usize = 16;
/// The share must pay for this many reports, since others may fail.
const ODDS: u128 = 4;
/// For how long the stake must be locked, in seconds: time enough for the report to be mined.
const LEAST_LOCK: u64 = 600;
/// A report may come to cost this many times what it does when it is sent.
const FEE_HEADROOM: u128 = 3;
/// A slash pays the client and the liar's owner.
const STRANGERS_PAID: u64 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
enum Declined {
    #[error("the accused has no stake")]
    NoStake,
    #[error("the accused can withdraw its stake before a report is mined")]
    StakeCanLeave,
    #[error("the reward does not outweigh the gas")]
    SmallReward,
    #[error("the witness's gas budget for today does not reach")]
    Budget,
}

impl From<Declined> for Refusal {
    fn from(declined: Declined) -> Self {
        let lasts = matches!(declined, Declined::NoStake | Declined::StakeCanLeave);
        if lasts { Reason::Rejected } else { Reason::Unavailable }.because(declined)
    }
}

/// The witness's part of the accused's stake, if that stays in reach. `share` is in basis points.
fn reward(accused: Option<&Entry>, share: u16, chain_time: u64) -> Result<u128, Declined> {
    let entry = accused.filter(|entry| entry.stake > 0).ok_or(Declined::NoStake)?;
    match entry.unbonded_at {
        Some(time) if time < chain_time.saturating_add(LEAST_LOCK) => Err(Declined::StakeCanLeave),
        _ => Ok(entry.stake * u128::from(share) / BASIS_POINTS),
    }
}

/// The most gas to risk on a report that costs `cost` now, all in wei.
fn wager(reward: u128, cost: u128, budget_left: u128) -> Result<u128, Declined> {
    match cost {
        _ if cost > reward / ODDS => Err(Declined::SmallReward),
        _ if cost > budget_left => Err(Declined::Budget),
        _ => Ok(cost.saturating_mul(FEE_HEADROOM).min(reward / ODDS).min(budget_left)),
    }
}

pub(crate) struct Witness {
    sender: Sender,
    heads: Arc<Heads>,
    database: Database,
    /// Wei that may be lost in a day.
    budget: u128,
    /// Of a slashed stake, in basis points.
    share: u16,
    /// Those whose report the backend has taken.
    accused: Mutex<AddressSet>,
    /// The gas of today's reports that have failed or are under way. Its lock also has reports sent in turn.
    losses: tokio::sync::Mutex<DailyTotal>,
    sent: mpsc::Sender<Report>,
}

/// The one report about a node that is under way.
struct Report {
    accused: Address,
    wager: DailyTotal,
    transaction: Pending,
}

impl Witness {
    pub(crate) async fn start(
        sender: Sender,
        heads: Arc<Heads>,
        database: Database,
        budget: u128,
        share: u16,
        tasks: &mut JoinSet<()>,
    ) -> Result<Arc<Self>, StoreError> {
        let losses = store::witness_losses(&database).await?;
        let (sent, mut queue) = mpsc::channel(AT_ONCE);
        let witness = Arc::new(Self {
            sender,
            heads,
            database,
            budget,
            share,
            accused: Mutex::default(),
            losses: losses.into(),
            sent,
        });
        let own = witness.clone();
        let reports = stream::poll_fn(move |task| queue.poll_recv(task));
        tasks.spawn(async move { reports.for_each_concurrent(AT_ONCE, |report| own.see_through(report)).await });
        Ok(witness)
    }

    /// Returns once the backend has the transaction.
    pub(super) async fn report(&self, simulator: &Simulator<'_>, report: &[u8]) -> Result<(), Refusal> {
        let net = simulator.net;
        let sender = &self.sender;
        let Accusation { accused, witness, input } = Accusation::read(net.deployment(), report)
            .ok_or_else(|| Reason::Rejected.because("it is not a plain report of a signed response"))?;
        if witness != sender.address() || accused == sender.address() {
            return Err(Reason::Rejected.because("this node is not its witness"));
        }
        let registry = net.directory().registry().ok_or(Reason::Unavailable)?;
        let reward = reward(registry.get(accused), self.share, self.heads.chain_time())?;
        if self.accused.lock().contains(&accused) {
            return Ok(());
        }

        let draft = Draft { from: witness, to: net.deployment().fraud_proofs(), value: 0, input };
        simulator.estimate(&draft).await?;
        let mut losses = self.losses.lock().await;
        if self.accused.lock().contains(&accused) {
            return Ok(());
        }
        let place = self.sent.try_reserve().map_err(|_| Reason::Overloaded)?;
        let spare_gas = STRANGERS_PAID * simulator.reserve.costs().await?.hostile_payee();
        let prepared = sender.prepare(Some(draft.to), 0, draft.input, spare_gas).await.map_err(unable)?;
        let budget_left = self.budget.saturating_sub(losses.at(now_secs()).wei);
        let wei = wager(reward, prepared.market.cost(prepared.gas), budget_left)
            .inspect_err(|why| tracing::warn!(%accused, %why, "declined to witness fraud"))?;

        let mut with_wager = *losses;
        let wager = with_wager.add(wei, now_secs());
        self.save(with_wager).await.map_err(|_| Reason::Unavailable.because("the store cannot be written"))?;
        let max_price = wei / u128::from(prepared.gas.max(1));
        let transaction = sender.submit(prepared, max_price).await.map_err(unable)?;
        *losses = with_wager;
        // Only now, or a liar could keep its own case open with reports that are never sent.
        self.accused.lock().insert(accused);
        place.send(Report { accused, wager, transaction });
        Ok(())
    }

    async fn see_through(&self, Report { accused, wager, transaction }: Report) {
        match transaction.mined().await {
            Ok(mined) => {
                tracing::info!(%accused, transaction = %mined.hash, "witnessed fraud, and the node is slashed");
                let mut losses = self.losses.lock().await;
                losses.take_back(wager);
                // If this is lost, the wager counts until the day ends.
                let _ = self.save(*losses).await;
            }
            Err(error) => tracing::warn!(%accused, %error, "a report of fraud failed"),
        }
        self.accused.lock().remove(&accused);
    }

    async fn save(&self, losses: DailyTotal) -> Result<(), StoreError> {
        store::save_witness_losses(&self.database, losses).await
    }
}

fn unable(error: SendError) -> Refusal {
    tracing::warn!(%error, "could not send a report of fraud");
    Reason::Unavailable.because(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stake_that_cannot_leave_first_is_a_reward() {
        let of = |stake, unbonded_at| {
            let entry = Entry { node: Address::ZERO, owner: Address::ZERO, stake, unbonded_at, slashed: false };
            reward(Some(&entry), 1_000, 5_000)
        };
        assert_eq!([of(900, None), of(900, Some(5_600))], [Ok(90); 2]);
        assert_eq!([of(900, Some(5_599)), of(900, Some(1))], [Err(Declined::StakeCanLeave); 2]);
        assert_eq!([of(0, None), reward(None, 1_000, 0)], [Err(Declined::NoStake); 2]);
    }

    #[test]
    fn a_wager_stays_within_a_quarter_of_the_reward_and_within_the_budget() {
        assert_eq!([wager(400, 10, 999), wager(400, 50, 999), wager(400, 50, 60)], [Ok(30), Ok(100), Ok(60)]);
        assert_eq!([wager(400, 101, 999), wager(400, 50, 49)], [Err(Declined::SmallReward), Err(Declined::Budget)]);
    }
}
