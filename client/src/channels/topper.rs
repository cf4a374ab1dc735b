//! Tops up the channels that are low, in one transaction.

use alloy_primitives::map::B256Map;
use futures::future::join_all;
use parp_core::header::Header;
use parp_core::internals::channel::{Action, Consent};
use parp_core::internals::fees::Market;
use parp_core::internals::refusal::Reason;
use parp_net::AskError;
use parp_net::runtime::Instant;

use super::gas::{MAX_QUOTED_TIP, Urgency};
use super::handshake::{NoConsent, handshake};
use super::policy::opening::{Proposal, close_to, funds_needed};
use super::policy::topping::{self, Raise};
use super::wallet::Wallet;
use super::{Channel, Channels, Event};
use crate::peers::Peers;
use crate::{Config, Error};

/// Handshakes in a row that may fail, a mining timeout apart, before the channel is replaced.
const MAX_FAILURES: u32 = 3;

pub(super) struct Topper<'a> {
    config: &'a Config,
    peers: &'a Peers,
    channels: &'a Channels,
    /// How often each channel's handshake has failed, and when last.
    failures: B256Map<(u32, Instant)>,
}

impl<'a> Topper<'a> {
    pub(super) fn new(config: &'a Config, peers: &'a Peers, channels: &'a Channels) -> Self {
        Self { config, peers, channels, failures: B256Map::default() }
    }

    /// Returns whether a transaction was sent.
    pub(super) async fn top_up(&mut self, wallet: &mut Wallet<'_>, header: &Header) -> Result<bool, Error> {
        let Self { config, channels, .. } = *self;
        let known = channels.all();
        self.failures.retain(|id, _| known.iter().any(|channel| channel.id() == *id));
        let mut due = topping::due(&known, Instant::now());
        let is_pausing = |(_, at): &(u32, Instant)| at.elapsed() < config.tuning.mining_timeout;
        due.retain(|raise| !self.failures.get(&raise.channel.id()).is_some_and(is_pausing));
        if due.is_empty() {
            return Ok(false);
        }
        let balance = self.peers.account(header, config.wallet()).await?.balance.saturating_to();
        match self.affordable(wallet, header, &due, balance) {
            Ok(count) => due.truncate(count),
            Err(obstacle) => {
                let obstacle = wallet.wait_for(obstacle);
                channels.report(|progress| progress.obstacle = Some(obstacle));
                return Ok(false);
            }
        }

        let consents = join_all(due.iter().map(|raise| self.ask(raise, header))).await;
        let mut raises = Vec::new();
        let mut wei = 0;
        for (raise, consent) in due.iter().zip(consents) {
            match consent {
                Ok(consent) => {
                    self.failures.remove(&raise.channel.id());
                    raises.push((raise.channel.parties(), consent));
                    wei += raise.wei();
                }
                Err(cause) => self.note_failure(raise.channel, &cause),
            }
        }
        if raises.is_empty() {
            return Ok(false);
        }
        wallet.send(header, Action::TopUp(raises, wei), Urgency::CanWait).await.map(|()| true)
    }

    /// How many of the first raises the balance and the limit on gas allow, or why not even one.
    fn affordable(
        &self,
        wallet: &Wallet<'_>,
        header: &Header,
        due: &[Raise<'_>],
        balance: u128,
    ) -> Result<usize, Error> {
        let costs = parp_evm::gas_costs(&self.config.network.chain, header);
        let market = Market::at(header, MAX_QUOTED_TIP);
        let needed = |count: usize| funds_needed(due[..count].iter().map(Raise::wei).sum(), costs, market);
        if balance < needed(1) {
            return Err(Error::Unfunded { address: self.config.wallet(), balance, needed: needed(1) });
        }
        let gas = |count| market.price().saturating_mul(costs.topping_up(count).into());
        let fits = |count: &usize| needed(*count) <= balance && gas(*count) <= wallet.allowance(Urgency::CanWait);
        (1..=due.len()).rev().find(fits).ok_or(Error::GasLimit { limit: self.config.daily_gas_wei })
    }

    /// A channel keeps its prices. If its node has become clearly cheaper since, a new one is the better buy.
    async fn ask(&self, Raise { channel, total }: &Raise<'_>, header: &Header) -> Result<Consent, NoConsent> {
        let advert = self.peers.directory().advert(channel.node()).ok_or(AskError::Unreachable)?;
        let most = close_to(advert.offer().prices.level().into()).try_into().unwrap_or(u64::MAX);
        let proposal =
            Proposal { parties: channel.parties(), budget: *total, price_level: channel.price_level().min(most) };
        handshake(self.peers.net(), proposal, header.timestamp).await
    }

    fn note_failure(&mut self, channel: &Channel, cause: &NoConsent) {
        tracing::info!(node = %channel.node(), %cause, "a node gave no top-up");
        let count = self.failures.get(&channel.id()).map_or(0, |(count, _)| *count) + 1;
        self.failures.insert(channel.id(), (count, Instant::now()));
        let is_final = match cause {
            NoConsent::Ask(AskError::Refused(refusal)) => refusal.reason == Reason::Rejected,
            NoConsent::Ask(_) => false,
            NoConsent::Bad(_) => true,
        };
        if is_final || count >= MAX_FAILURES {
            self.channels.apply(channel.id(), Event::TopUpRefused);
        }
    }
}
