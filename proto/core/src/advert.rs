//! A node's signed, expiring word on where it is and what it charges.

use alloy_primitives::Address;
use bytes::Bytes;

use crate::internals::WireError;
use crate::internals::call::LAST_BASIC_KIND;
use crate::internals::digest::Deployment;
use crate::internals::key::{Key, PublicKey, Signature};
use crate::internals::limits::{MAX_ADDRESSES, MAX_GOSSIP_BYTES};
use crate::internals::prices::Prices;
use crate::internals::schedule::AnnouncedFork;
use crate::internals::wire::{self, FEW_FIELDS, pb};

/// The longest that an advert may be valid for, in seconds.
pub const ADVERT_LIFETIME: u64 = 3600;

/// What an advert says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    /// Binary multiaddrs, without the peer id.
    pub addresses: Vec<Bytes>,
    /// The prices for a new channel.
    pub prices: Prices,
    /// How many blocks behind its head the node can prove state.
    pub proof_window: u64,
    /// A higher number replaces a lower one.
    pub sequence: u64,
    /// When it ends, in Unix seconds.
    pub expiry: u64,
    /// The last fork that the node's beacon node or backend has scheduled.
    pub last_fork: Option<AnnouncedFork>,
    /// What it answers beyond the basics.
    pub service: Service,
}

/// Which calls a node answers, and about which blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Service {
    /// It answers every kind up to this one.
    pub last_call_kind: u8,
    /// How far back its backend says that it reaches.
    pub oldest: OldestBlocks,
    /// How many blocks up to its head it searches for logs.
    pub log_window: u64,
}

impl Default for Service {
    /// That of the first release.
    fn default() -> Self {
        Self { last_call_kind: LAST_BASIC_KIND, oldest: OldestBlocks::default(), log_window: 0 }
    }
}

/// The oldest block of which a backend has each thing. `None` is unknown, and `u64::MAX` is none at all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OldestBlocks {
    /// Transactions, ommers and withdrawals.
    pub body: Option<u64>,
    /// Receipts.
    pub receipts: Option<u64>,
    /// The place of each transaction by its hash.
    pub indexed: Option<u64>,
}

/// An offer and the key that signed it. Whether that key has a stake is for the registry to say.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Advert {
    offer: Offer,
    public_key: PublicKey,
    node: Address,
    encoded: Bytes,
}

impl Advert {
    /// Signs an offer. Fails if it is beyond the limits.
    pub fn sign(deployment: &Deployment, key: &Key, offer: &Offer) -> Result<Self, WireError> {
        let offer = wire::encode(&pb::Offer {
            addresses: offer.addresses.clone(),
            prices: offer.prices.to_wire(),
            proof_window: offer.proof_window,
            sequence: offer.sequence,
            expiry: offer.expiry,
            last_fork: offer
                .last_fork
                .as_ref()
                .map(|fork| pb::AnnouncedFork { name: fork.name.to_string(), time: fork.time }),
            last_call_kind: offer.service.last_call_kind.into(),
            oldest_body: offer.service.oldest.body,
            oldest_receipts: offer.service.oldest.receipts,
            oldest_indexed: offer.service.oldest.indexed,
            log_window: offer.service.log_window,
        });
        let signature = key.sign(deployment.advert(&offer)).to_wire();
        Self::decode(deployment, &wire::encode(&pb::Advert { offer, signature }))
    }

    /// Reads the wire form, and recovers who signed it.
    pub fn decode(deployment: &Deployment, bytes: &[u8]) -> Result<Self, WireError> {
        wire::at_most(bytes.len(), MAX_GOSSIP_BYTES, "bytes")?;
        let message: pb::Advert = wire::decode(wire::copy(bytes), MAX_GOSSIP_BYTES, FEW_FIELDS)?;
        let offer: pb::Offer = wire::decode(message.offer.clone(), MAX_GOSSIP_BYTES, MAX_ADDRESSES + FEW_FIELDS)?;
        wire::at_most(offer.addresses.len(), MAX_ADDRESSES, "addresses")?;
        let public_key = Signature::from_wire(&message.signature)?.public_key(deployment.advert(&message.offer));
        let public_key = wire::required(public_key, "signature")?;
        let offer = Offer {
            addresses: offer.addresses,
            prices: Prices::from_wire(&offer.prices)?,
            proof_window: offer.proof_window,
            sequence: offer.sequence,
            expiry: offer.expiry,
            last_fork: offer.last_fork.and_then(|fork| AnnouncedFork::new(&fork.name, fork.time)),
            service: Service {
                last_call_kind: u8::try_from(offer.last_call_kind).unwrap_or(u8::MAX).max(LAST_BASIC_KIND),
                oldest: OldestBlocks {
                    body: offer.oldest_body,
                    receipts: offer.oldest_receipts,
                    indexed: offer.oldest_indexed,
                },
                log_window: offer.log_window,
            },
        };
        Ok(Self { offer, public_key, node: public_key.address(), encoded: wire::encode(&message) })
    }

    /// The wire form.
    pub fn encode(&self) -> Bytes {
        self.encoded.clone()
    }

    /// What it says.
    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    /// The serving key's address.
    pub fn node(&self) -> Address {
        self.node
    }

    /// The serving key, which is also the node's libp2p identity.
    pub fn public_key(&self) -> PublicKey {
        self.public_key
    }
}
