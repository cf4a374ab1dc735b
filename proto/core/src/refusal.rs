//! How a peer says no. A refusal is unsigned, so it can never pass for an answer.

use std::fmt;

use alloy_primitives::B256;
use bytes::Bytes;

use crate::internals::key::Signature;
use crate::internals::request::Voucher;
use crate::internals::wire::pb::refusal::Reason as Wire;
use crate::internals::wire::pb::{self};
use crate::internals::{WireError, text, wire};

/// Why a request was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The peer does not offer this, or its backend failed or gave what does not verify.
    Unavailable,
    /// The peer does not have the block.
    UnknownBlock,
    /// The peer has the block, and no longer the data.
    Pruned,
    /// A rate or queue limit was reached.
    Overloaded,
    /// The amount does not cover what the node has served.
    Underpaid,
    /// The channel was never bound to this node, or its backend does not show it open yet.
    UnknownChannel,
    /// The channel is closing or closed.
    ChannelClosed,
    /// The answer would not fit a response.
    TooLarge,
    /// The request itself is at fault, and would be refused again.
    Rejected,
}

const REASONS: [(Reason, Wire, &str); 9] = [
    (Reason::Unavailable, Wire::Unavailable, "unavailable"),
    (Reason::UnknownBlock, Wire::UnknownBlock, "unknown block"),
    (Reason::Pruned, Wire::Pruned, "pruned"),
    (Reason::Overloaded, Wire::Overloaded, "overloaded"),
    (Reason::Underpaid, Wire::Underpaid, "underpaid"),
    (Reason::UnknownChannel, Wire::UnknownChannel, "unknown channel"),
    (Reason::ChannelClosed, Wire::ChannelClosed, "channel closed"),
    (Reason::TooLarge, Wire::TooLarge, "answer too large"),
    (Reason::Rejected, Wire::Rejected, "rejected"),
];

impl Reason {
    /// A refusal for this reason, with words for a person.
    pub fn because(self, detail: impl fmt::Display) -> Refusal {
        Refusal { detail: text::printable(&detail.to_string()), ..self.into() }
    }
}

/// What a node has served on a channel, and the client's own signature that covers it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Standing {
    /// The sum of the prices served.
    pub served: u128,
    /// The node's best voucher.
    pub voucher: Voucher,
}

impl Standing {
    pub(crate) fn to_wire(self) -> pb::Standing {
        pb::Standing {
            served: wire::wei(self.served),
            amount: wire::wei(self.voucher.amount),
            request: wire::copy(self.voucher.request),
            signature: self.voucher.signature.to_wire(),
        }
    }

    /// The channel is not on the wire, so that the voucher is read as one of the channel that was asked about.
    pub(crate) fn from_wire(standing: &pb::Standing, channel: B256) -> Result<Self, WireError> {
        let voucher = Voucher {
            channel,
            amount: wire::amount(&standing.amount)?,
            request: wire::hash(&standing.request)?,
            signature: Signature::from_wire(&standing.signature)?,
        };
        Ok(Self { served: wire::amount(&standing.served)?, voucher })
    }
}

/// A refusal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    /// Why.
    pub reason: Reason,
    /// The peer's own words: one short line without control characters, or nothing.
    pub detail: String,
    /// With [`Reason::Underpaid`], where the channel stands.
    pub standing: Option<Box<Standing>>,
}

impl Refusal {
    /// The wire form, which is the same in the paid and the free protocol.
    pub fn encode(&self) -> Bytes {
        let refusal = pb::Refusal {
            reason: REASONS[self.reason as usize].1.into(),
            detail: self.detail.clone(),
            standing: self.standing.as_ref().map(|standing| standing.to_wire()),
        };
        wire::encode(&pb::FreeReply { refusal: Some(refusal), ..Default::default() })
    }

    pub(crate) fn from_wire(refusal: &pb::Refusal, channel: B256) -> Result<Self, WireError> {
        let standing = refusal.standing.as_ref().map(|standing| Standing::from_wire(standing, channel)).transpose()?;
        Ok(Self {
            reason: REASONS.iter().find(|row| row.1 == refusal.reason()).map_or(Reason::Unavailable, |row| row.0),
            detail: text::printable(&refusal.detail),
            standing: standing.map(Box::new),
        })
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, detail: String::new(), standing: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = REASONS[self.reason as usize].2;
        if self.detail.is_empty() { f.write_str(name) } else { write!(f, "{name}: {}", self.detail) }
    }
}

impl std::error::Error for Refusal {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::internals::response::Response;

    #[test]
    fn every_reason_crosses_the_wire() {
        for (reason, ..) in REASONS {
            let refusal = reason.because("line one\nline two");
            assert_eq!(refusal.detail, "line one line two");
            assert_eq!(Response::decode(refusal.encode(), B256::ZERO), Ok(Err(refusal)));
        }
    }
}
