//! Takes on an open channel that the store does not know. Of the node's reply only signatures count.

use parp_core::internals::channel::Consent;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::refusal::{Reason, Standing};
use parp_net::{AskError, Net, PeerId};

use super::handshake::{NoConsent, handshake};
use super::policy::opening::Proposal;
use super::policy::retirement::Retirement;
use super::{Channel, Channels, Event};

pub(super) struct Adoption<'a> {
    pub(super) net: &'a Net,
    pub(super) channels: &'a Channels,
    pub(super) max_price_wei: u128,
}

impl Adoption<'_> {
    /// Unless it fails, the channel then has a consent or is no longer wanted.
    pub(super) async fn adopt(&self, channel: &Channel, peer: PeerId) -> Result<(), AskError> {
        let Self { net, channels, .. } = *self;
        let (parties, id, node) = (channel.parties(), channel.id(), channel.node());
        let (consent, standing) = self.ask(channel, peer).await?;
        let is_genuine = consent.is_for(net.deployment(), &parties)
            && standing.is_none_or(|shown| shown.voucher.is_signed_by(net.deployment(), parties.session_key));
        // A write that fails stops the client by itself.
        if !is_genuine {
            channels.retire(id, Retirement::InvalidResponse);
            let _ = channels.distrust(node).await;
        } else if u128::from(consent.prices.level()) > self.max_price_wei {
            tracing::warn!(%node, "a channel of this key is dearer than --max-price, and stays unused until `parp close`");
            channels.note_fault(node);
            channels.apply(id, Event::LeftAlone);
        } else {
            tracing::info!(%node, "a channel is adopted");
            let _ = channels.adopt(id, consent, standing).await;
        }
        Ok(())
    }

    async fn ask(&self, channel: &Channel, peer: PeerId) -> Result<(Consent, Option<Standing>), AskError> {
        let signature = channel.session_key().sign(self.net.deployment().adopt(channel.id()));
        match self.net.ask(peer, &FreeRequest::Adopt(channel.parties(), signature)).await {
            Ok(FreeReply::Adoption(consent, standing)) => Ok((*consent, standing.map(|standing| *standing))),
            Ok(_) => Err(AskError::NoReply),
            // It was never bound, or the node is of a release that does not know this request.
            Err(AskError::Refused(refusal))
                if matches!(refusal.reason, Reason::UnknownChannel | Reason::Unavailable) =>
            {
                self.bind_anew(channel, peer).await.map(|consent| (consent, None))
            }
            Err(error) => Err(error),
        }
    }

    /// A consent is kept only once the node has taken it, since it takes none at other prices than the first.
    async fn bind_anew(&self, channel: &Channel, peer: PeerId) -> Result<Consent, AskError> {
        let parties = channel.parties();
        let advert = self.net.directory().advert(parties.node).ok_or(AskError::Unreachable)?;
        let proposal =
            Proposal { parties, budget: channel.on_chain().budget, price_level: advert.offer().prices.level() };
        let consent = handshake(self.net, proposal, 0).await.map_err(|cause| match cause {
            NoConsent::Ask(error) => error,
            NoConsent::Bad(_) => AskError::NoReply,
        })?;
        self.net.ask(peer, &FreeRequest::Bind(parties, consent.into())).await.map(|_| consent)
    }
}
