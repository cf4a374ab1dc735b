//! Channels as the channel module knows them: their ids, their state, and the calls that change it.

use alloy_primitives::aliases::{U40, U80};
use alloy_primitives::{Address, B256, U256};
use alloy_sol_types::SolCall;
use bytes::Bytes;
use parp_contracts::channels as abi;
use parp_contracts::v2::channels::topUpCall;

use crate::internals::WireError;
use crate::internals::digest::{Deployment, hash_words, word};
use crate::internals::key::{Key, Signature, seeded_key};
use crate::internals::prices::Prices;
use crate::internals::request::Voucher;
use crate::internals::wire::{self, FEW_FIELDS, pb};

/// The largest budget that the contract's 80 bits hold: over a million ether.
pub const MAX_BUDGET: u128 = (1 << 80) - 1;

const CHANNELS_SLOT: u8 = 1;

/// Who a channel is between. Its hash is the channel's id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parties {
    /// Funds the channel, and gets the rest back.
    pub wallet: Address,
    /// Signs the requests.
    pub session_key: Address,
    /// The node's serving key.
    pub node: Address,
    /// How many channels this wallet had with this node before.
    pub salt: u64,
}

/// A wallet's channel number `salt` with `node`, and its session key. The wallet key alone finds both again.
pub fn derive_parties(deployment: &Deployment, wallet: &Key, node: Address, salt: u64) -> (Parties, Key) {
    let seed = [wallet.expose(), deployment.id(), node.into_word(), word(salt)];
    let key = seeded_key(&[b"PARP session key", &wire::joined(&seed)[..]].concat());
    (Parties { wallet: wallet.address(), session_key: key.address(), node, salt }, key)
}

impl Parties {
    /// The channel's id.
    pub fn id(&self) -> B256 {
        hash_words(&[self.wallet.into_word(), self.session_key.into_word(), self.node.into_word(), word(self.salt)])
    }

    /// The storage slot of the channel module that holds the channel's [`State`].
    pub fn slot(&self) -> B256 {
        hash_words(&[self.id(), word(CHANNELS_SLOT)])
    }

    fn to_abi(self) -> abi::Parties {
        abi::Parties { wallet: self.wallet, sessionKey: self.session_key, node: self.node, salt: self.salt }
    }

    pub(crate) fn to_wire(self) -> pb::Parties {
        pb::Parties {
            wallet: wire::copy(self.wallet),
            session_key: wire::copy(self.session_key),
            node: wire::copy(self.node),
            salt: self.salt,
        }
    }

    pub(crate) fn from_wire(parties: Option<pb::Parties>) -> Result<Self, WireError> {
        let parties = wire::required(parties, "parties")?;
        Ok(Self {
            wallet: wire::address(&parties.wallet)?,
            session_key: wire::address(&parties.session_key)?,
            node: wire::address(&parties.node)?,
            salt: parties.salt,
        })
    }
}

/// Where a channel is in its life.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Status {
    /// It was never opened, or a reorg took its opening back.
    #[default]
    None,
    /// The node serves it.
    Open,
    /// The dispute window runs.
    Closing,
    /// It is settled.
    Closed,
}

/// A channel on chain.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct State {
    /// Where it is in its life.
    pub status: Status,
    /// Wei put into it: at the opening, and by top-ups.
    pub budget: u128,
    /// Wei paid out to the node so far.
    pub paid: u128,
    /// While Closing, when the dispute window ends.
    pub deadline: u64,
}

impl State {
    /// Reads the value of [`Parties::slot`].
    pub fn from_slot(slot: U256) -> Self {
        Self {
            status: status(bits(slot, 0, 8) as u8),
            budget: bits(slot, 8, 80),
            paid: bits(slot, 88, 80),
            deadline: bits(slot, 168, 40) as u64,
        }
    }
}

impl From<abi::Channel> for State {
    fn from(channel: abi::Channel) -> Self {
        Self {
            status: status(channel.status),
            budget: channel.budget.to(),
            paid: channel.paid.to(),
            deadline: channel.deadline.to(),
        }
    }
}

fn status(number: u8) -> Status {
    match number {
        0 => Status::None,
        1 => Status::Open,
        2 => Status::Closing,
        _ => Status::Closed,
    }
}

/// A field of a packed storage slot, of fewer than 128 bits.
pub(crate) fn bits(slot: U256, offset: usize, width: usize) -> u128 {
    (slot >> offset).wrapping_to::<u128>() & ((1 << width) - 1)
}

/// A node's signed, expiring consent to one channel at stated prices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Consent {
    /// Wei to lock. For a top-up it is the new total.
    pub budget: u128,
    /// What the node charges for as long as the channel is open.
    pub prices: Prices,
    /// The last block time at which the channel can be opened.
    pub expiry: u64,
    /// The serving key's signature.
    pub signature: Signature,
}

impl Consent {
    /// Consents to the channel between `parties`.
    pub fn sign(
        deployment: &Deployment,
        key: &Key,
        parties: &Parties,
        budget: u128,
        prices: Prices,
        expiry: u64,
    ) -> Self {
        Self {
            budget,
            prices,
            expiry,
            signature: key.sign(deployment.consent(parties.id(), budget, prices.hash(), expiry)),
        }
    }

    /// Whether the node among `parties` gave it, for their channel.
    pub fn is_for(&self, deployment: &Deployment, parties: &Parties) -> bool {
        let digest = deployment.consent(parties.id(), self.budget, self.prices.hash(), self.expiry);
        self.signature.signer(digest) == Some(parties.node)
    }

    /// The form for a store.
    pub fn encode(&self) -> Bytes {
        wire::encode(&self.to_wire())
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        Self::from_wire(Some(wire::decode(bytes, crate::internals::limits::MAX_GOSSIP_BYTES, FEW_FIELDS)?))
    }

    pub(crate) fn to_wire(self) -> pb::Consent {
        pb::Consent {
            budget: wire::wei(self.budget),
            prices: self.prices.to_wire(),
            expiry: self.expiry,
            signature: self.signature.to_wire(),
        }
    }

    pub(crate) fn from_wire(consent: Option<pb::Consent>) -> Result<Self, WireError> {
        let consent = wire::required(consent, "consent")?;
        Ok(Self {
            budget: wire::required(Some(wire::amount(&consent.budget)?).filter(|wei| *wei <= MAX_BUDGET), "budget")?,
            prices: Prices::from_wire(&consent.prices)?,
            expiry: wire::required(Some(consent.expiry).filter(|time| *time < 1 << 40), "expiry")?,
            signature: Signature::from_wire(&consent.signature)?,
        })
    }
}

/// A transaction to the channel module.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// The wallet opens channels.
    Open(Vec<(Parties, Consent)>),
    /// The wallet raises budgets to the totals of these consents, which takes this many wei. Not in version 1.
    TopUp(Vec<(Parties, Consent)>, u128),
    /// Anyone pays the node a voucher of an Open channel.
    Redeem(Parties, Voucher),
    /// Anyone answers a close with a higher voucher.
    Dispute(Parties, Voucher),
    /// The node closes at once.
    CloseByNode(Parties, Option<Voucher>),
    /// The wallet closes at once at this amount, with the node's signature of the release.
    CloseByRelease(Parties, u128, Signature),
    /// The wallet pays this amount and starts the dispute window.
    StartClose(Parties, u128),
    /// Anyone returns the rest of the budget.
    Settle(Parties),
}

impl Action {
    /// The wei that the transaction carries.
    pub fn value(&self) -> u128 {
        match self {
            Self::Open(openings) => openings.iter().map(|(_, consent)| consent.budget).sum(),
            Self::TopUp(_, wei) => *wei,
            _ => 0,
        }
    }

    /// The transaction's input.
    pub fn input(&self) -> Bytes {
        match self {
            Self::Open(openings) => abi::openCall { openings: openings.iter().map(opening).collect() }.abi_encode(),
            Self::TopUp(raises, _) => {
                // Both versions have the same `Opening`, under two Rust names.
                let openings = abi::openCall { openings: raises.iter().map(opening).collect() };
                let mut input = topUpCall::SELECTOR.to_vec();
                openings.abi_encode_raw(&mut input);
                input
            }
            Self::Redeem(parties, best) => {
                abi::redeemCall { parties: parties.to_abi(), voucher: voucher(Some(best)) }.abi_encode()
            }
            Self::Dispute(parties, best) => {
                abi::disputeCall { parties: parties.to_abi(), voucher: voucher(Some(best)) }.abi_encode()
            }
            Self::CloseByNode(parties, best) => {
                abi::closeByNodeCall { parties: parties.to_abi(), voucher: voucher(best.as_ref()) }.abi_encode()
            }
            Self::CloseByRelease(parties, amount, release) => {
                let amount = U80::saturating_from(*amount);
                abi::closeByReleaseCall { parties: parties.to_abi(), amount, release: signature(release) }.abi_encode()
            }
            Self::StartClose(parties, amount) => {
                abi::startCloseCall { parties: parties.to_abi(), amount: U80::saturating_from(*amount) }.abi_encode()
            }
            Self::Settle(parties) => abi::settleCall { parties: parties.to_abi() }.abi_encode(),
        }
        .into()
    }
}

fn opening((parties, consent): &(Parties, Consent)) -> abi::Opening {
    abi::Opening {
        sessionKey: parties.session_key,
        node: parties.node,
        salt: parties.salt,
        budget: U80::saturating_from(consent.budget),
        prices: consent.prices.hash(),
        expiry: U40::saturating_from(consent.expiry),
        consent: signature(&consent.signature),
    }
}

fn voucher(voucher: Option<&Voucher>) -> abi::Voucher {
    abi::Voucher {
        amount: U80::saturating_from(voucher.map_or(0, |voucher| voucher.amount)),
        request: voucher.map(|voucher| voucher.request).unwrap_or_default(),
        signature: signature(&voucher.map_or(Signature([0; 64]), |voucher| voucher.signature)),
    }
}

fn signature(signature: &Signature) -> abi::Signature {
    let (r, vs) = signature.words();
    abi::Signature { r, vs }
}
