//! Gets the rest of a budget back: at once if the node agrees or was slashed, and else after the dispute window.

use std::time::Duration;

use alloy_primitives::map::B256Map;
use parp_core::header::Header;
use parp_core::internals::channel::Action;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::registry::Registry;
use parp_net::Net;
use parp_net::runtime::{Instant, now_secs, timeout};

use super::gas::Urgency;
use super::policy::closing::{self, Stake, Step};
use super::wallet::Wallet;
use super::{Channel, Channels};
use crate::cases::Cases;
use crate::{Config, Error};

const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(2);

pub(super) struct Closer<'a> {
    config: &'a Config,
    net: &'a Net,
    cases: &'a Cases,
    channels: &'a Channels,
    /// When each channel's transaction last could not be sent.
    failed_at: B256Map<Instant>,
}

impl<'a> Closer<'a> {
    pub(super) fn new(config: &'a Config, net: &'a Net, cases: &'a Cases, channels: &'a Channels) -> Self {
        Self { config, net, cases, channels, failed_at: B256Map::default() }
    }

    /// Sends the next transaction that some channel needs on its way to being settled.
    pub(super) async fn close_next(
        &mut self,
        wallet: &mut Wallet<'_>,
        header: &Header,
        registry: &Registry,
    ) -> Result<(), Error> {
        self.failed_at.retain(|_, at| at.elapsed() < RETRY);
        for channel in self.channels.all() {
            let step =
                closing::next_step(&channel, self.stake_of(&channel, registry), now_secs().max(header.timestamp));
            let action = match step.filter(|_| !self.failed_at.contains_key(&channel.id())) {
                Some(Step::Close) => self.close(&channel).await?,
                Some(Step::Settle) => Action::Settle(channel.parties()),
                None => continue,
            };
            let urgency = if self.channels.wanted() == 0 { Urgency::Asked } else { Urgency::CanWait };
            let Err(error) = wallet.send(header, action, urgency).await else { break };
            tracing::debug!(node = %channel.node(), %error, "could not close a channel yet");
            self.failed_at.insert(channel.id(), Instant::now());
        }
        Ok(())
    }

    fn stake_of(&self, channel: &Channel, registry: &Registry) -> Stake {
        if registry.get(channel.node()).is_some_and(|entry| entry.slashed) {
            Stake::Slashed
        } else if self.cases.expects_slash(channel.node(), self.config.tuning.mining_timeout) {
            Stake::AboutToBeSlashed
        } else {
            Stake::Intact
        }
    }

    async fn close(&self, channel: &Channel) -> Result<Action, Error> {
        // A released channel is never served again, so its retirement must survive a crash.
        self.channels.save().await?;
        // Less than a node holds a voucher for would look like a stale close, and cost the wallet its further channels.
        let signed = self.channels.signed_at_most(channel).min(channel.on_chain().budget);
        Ok(self.release(channel).await.unwrap_or(Action::StartClose(channel.parties(), signed)))
    }

    /// Asks the node to agree to a close, at an amount that this client has signed for.
    async fn release(&self, channel: &Channel) -> Option<Action> {
        let deployment = self.net.deployment();
        let parties = channel.parties();
        let peer = self.net.directory().peer(parties.node)?;
        let request = FreeRequest::Close(parties, channel.session_key().sign(deployment.close(channel.id())));
        let reply = timeout(RELEASE_TIMEOUT, self.net.ask(peer, &request)).await;
        let FreeReply::Release(standing, signature) = reply.ok()?.ok()? else { return None };
        let amount = match standing {
            None => 0,
            Some(standing) => {
                let covered = standing.served <= standing.voucher.amount
                    && standing.voucher.is_signed_by(deployment, parties.session_key);
                covered.then_some(standing.served)?
            }
        };
        let released = signature.signer(deployment.release(channel.id(), amount)) == Some(parties.node);
        released.then_some(Action::CloseByRelease(parties, amount, signature))
    }
}
