//! The kinds of news, and the names of a network's protocols.

use alloy_primitives::hex;
use bytes::Bytes;
use libp2p::gossipsub::IdentTopic;
use parp_core::internals::digest::Deployment;

/// What is gossiped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// Nodes' adverts.
    Adverts,
    /// The committee's attestations.
    Heads,
}

impl Topic {
    pub(crate) const ALL: [Self; 2] = [Self::Adverts, Self::Heads];

    /// A message as a feed carries it.
    pub(crate) fn tag(self, message: &[u8]) -> Bytes {
        [&[self as u8], message].concat().into()
    }

    /// None for a heartbeat, and for a topic of a later release.
    pub(crate) fn untag(tagged: &Bytes) -> Option<(Self, Bytes)> {
        Some((*Self::ALL.get(usize::from(*tagged.first()?))?, tagged.slice(1..)))
    }

    pub(crate) fn of(self, deployment: &Deployment) -> IdentTopic {
        IdentTopic::new(name(deployment, if self == Self::Adverts { "adverts" } else { "heads" }))
    }
}

pub(crate) fn name(deployment: &Deployment, service: &str) -> String {
    format!("/parp/{}/{service}/1", hex::encode(&deployment.id()[..8]))
}
