//! What a peer may ask without a channel, and the replies.

use alloy_primitives::{Address, B256};
use bytes::Bytes;

use crate::internals::WireError;
use crate::internals::beacon::{Bootstrap, Update};
use crate::internals::call::Target;
use crate::internals::channel::{Consent, Parties};
use crate::internals::header::Header;
use crate::internals::key::Signature;
use crate::internals::limits::{
    MAX_FREE_REPLY_BYTES, MAX_FREE_REQUEST_BYTES, MAX_GREETING_ITEMS, MAX_GROUP_ROOTS, MAX_HEADERS, MAX_NODES,
    MAX_RING_RECORDS,
};
use crate::internals::refusal::{Refusal, Standing};
use crate::internals::ring::RingRecord;
use crate::internals::trie::Node;
use crate::internals::wire::pb::free_request::Kind as Wire;
use crate::internals::wire::pb::{self};
use crate::internals::wire::{self, FEW_FIELDS};

/// A free request. Any peer answers the first five, and only nodes the others.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum FreeRequest {
    /// Asks for the peer's newest attestations and some adverts.
    Hello,
    /// Asks for a header and its ancestors, this many in all.
    Headers(B256, u32),
    /// Asks for proofs, at a block, of the PARP contracts and of one other account.
    Proofs(B256, Vec<Target>),
    /// Asks for the bootstrap of the beacon block with this root.
    Bootstrap(B256),
    /// Asks for an update from this period of the beacon chain that names the next committee.
    Committee(u64),
    /// Asks for consent to a channel with this budget.
    Handshake(Parties, u128),
    /// Shows the node an opened channel and its own consent, so that it need keep nothing about strangers.
    Bind(Parties, Box<Consent>),
    /// Asks for a channel's consent and standing, with the session key's signature.
    Adopt(Parties, Signature),
    /// Asks for a release, with the session key's signature.
    Close(Parties, Signature),
    /// Asks what a transaction to a PARP contract needs.
    Quote(Draft),
    /// Asks the node to send a signed transaction to a PARP contract.
    Relay(Bytes),
    /// Asks the node to witness fraud: the input of a call to the fraud module.
    Report(Bytes),
    /// Asks for the roots of the groups of block hashes from this one on.
    GroupRoots(u64),
    /// Asks for the records of the blocks from this number on.
    RingRecords(u64),
}

/// A transaction that is yet to be given gas and fees.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Draft {
    /// The sender.
    pub from: Address,
    /// The contract.
    pub to: Address,
    /// Wei sent along.
    pub value: u128,
    /// Calldata.
    pub input: Bytes,
}

/// A reply that is no refusal.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum FreeReply {
    /// To a hello. The receiver checks each item as it checks gossip.
    Greeting {
        /// Encoded attestations, or on a beacon network updates.
        attestations: Vec<Bytes>,
        /// Encoded adverts.
        adverts: Vec<Bytes>,
    },
    /// At least the header asked for, then ancestors. Decoding checks the chain of hashes.
    Headers(Vec<Header>),
    /// Trie nodes in no order.
    Nodes(Vec<Node>),
    /// Not yet checked against its root.
    Bootstrap(Box<Bootstrap>),
    /// To a request for a committee. Not yet verified.
    Update(Box<Update>),
    /// To a handshake.
    Consent(Box<Consent>),
    /// The consent that a channel is bound at, and its standing if anything was served.
    Adoption(Box<Consent>, Option<Box<Standing>>),
    /// The node's signature of a release at what it has served, which is nothing if there is no standing.
    Release(Option<Box<Standing>>, Signature),
    /// To a quote.
    Fees {
        /// The gas that the transaction needs.
        gas: u64,
        /// The priority fee that the backend suggests, in wei.
        tip: u64,
    },
    /// As many as the node has, up to the limit. Not yet checked against a root.
    GroupRoots(Vec<B256>),
    /// Likewise. Each is true of its block, which may not be canonical.
    RingRecords(Vec<RingRecord>),
    /// To a bind, a relay or a report.
    Done,
}

impl FreeRequest {
    /// The bytes that an honest reply stays below.
    pub fn largest_usual_reply(&self) -> usize {
        match self {
            Self::Headers(_, count) => *count as usize * 1_024,
            Self::Proofs(_, targets) => targets.iter().map(|target| (1 + target.slots.len()) * 4_096).sum(),
            Self::GroupRoots(_) | Self::RingRecords(_) => 32 * MAX_GROUP_ROOTS + 64,
            _ => 64 << 10,
        }
    }

    /// The wire form.
    pub fn encode(&self) -> Bytes {
        let kind = match self {
            Self::Hello => Wire::Hello(pb::Empty {}),
            Self::Headers(hash, count) => {
                Wire::Headers(pb::HeaderRange { block_hash: wire::copy(hash), count: *count })
            }
            Self::Proofs(hash, targets) => {
                Wire::Proofs(pb::Proofs { block_hash: wire::copy(hash), targets: Target::encode_list(targets) })
            }
            Self::Handshake(parties, budget) => {
                Wire::Handshake(pb::Handshake { parties: Some(parties.to_wire()), budget: wire::wei(*budget) })
            }
            Self::Bind(parties, consent) => {
                Wire::Bind(pb::Bind { parties: Some(parties.to_wire()), consent: Some(consent.to_wire()) })
            }
            Self::Adopt(parties, signature) => {
                Wire::Adopt(pb::Adopt { parties: Some(parties.to_wire()), signature: signature.to_wire() })
            }
            Self::Close(parties, signature) => {
                Wire::Close(pb::Close { parties: Some(parties.to_wire()), signature: signature.to_wire() })
            }
            Self::Quote(draft) => Wire::Quote(pb::Quote {
                from: wire::copy(draft.from),
                to: wire::copy(draft.to),
                value: wire::wei(draft.value),
                input: draft.input.clone(),
            }),
            Self::Relay(transaction) => Wire::Relay(transaction.clone()),
            Self::Report(input) => Wire::Report(input.clone()),
            Self::Bootstrap(root) => Wire::Bootstrap(wire::copy(root)),
            Self::Committee(period) => Wire::Committee(*period),
            Self::GroupRoots(first) => Wire::GroupRoots(*first),
            Self::RingRecords(first) => Wire::RingRecords(*first),
        };
        wire::encode(&pb::FreeRequest { kind: Some(kind) })
    }

    /// Reads the wire form. `None` is a well-formed request of a kind that a later version added.
    pub fn decode(bytes: Bytes) -> Result<Option<Self>, WireError> {
        let message: pb::FreeRequest = wire::decode(bytes, MAX_FREE_REQUEST_BYTES, FEW_FIELDS)?;
        let Some(kind) = message.kind else { return Ok(None) };
        Ok(Some(match kind {
            Wire::Hello(_) => Self::Hello,
            Wire::Headers(range) => Self::Headers(wire::hash(&range.block_hash)?, range.count.clamp(1, MAX_HEADERS)),
            Wire::Proofs(proofs) => Self::Proofs(wire::hash(&proofs.block_hash)?, Target::decode_list(proofs.targets)?),
            Wire::Handshake(hello) => Self::Handshake(Parties::from_wire(hello.parties)?, wire::amount(&hello.budget)?),
            Wire::Bind(bind) => Self::Bind(Parties::from_wire(bind.parties)?, Consent::from_wire(bind.consent)?.into()),
            Wire::Adopt(adopt) => {
                Self::Adopt(Parties::from_wire(adopt.parties)?, Signature::from_wire(&adopt.signature)?)
            }
            Wire::Close(close) => {
                Self::Close(Parties::from_wire(close.parties)?, Signature::from_wire(&close.signature)?)
            }
            Wire::Quote(quote) => Self::Quote(Draft {
                from: wire::address(&quote.from)?,
                to: wire::address(&quote.to)?,
                value: wire::amount(&quote.value)?,
                input: quote.input,
            }),
            Wire::Relay(transaction) => Self::Relay(transaction),
            Wire::Report(input) => Self::Report(input),
            Wire::Bootstrap(root) => Self::Bootstrap(wire::hash(&root)?),
            Wire::Committee(period) => Self::Committee(period),
            Wire::GroupRoots(first) => Self::GroupRoots(first),
            Wire::RingRecords(first) => Self::RingRecords(first),
        }))
    }
}

impl FreeReply {
    /// The wire form.
    pub fn encode(&self) -> Bytes {
        let mut message = pb::FreeReply::default();
        match self {
            Self::Greeting { attestations, adverts } => {
                (message.items, message.adverts) = (attestations.clone(), adverts.clone())
            }
            Self::Headers(headers) => message.items = headers.iter().map(|header| header.raw().clone()).collect(),
            Self::Nodes(nodes) => message.items = nodes.iter().map(|node| node.rlp().clone()).collect(),
            Self::Bootstrap(bootstrap) => message.items = vec![bootstrap.encode()],
            Self::Update(update) => message.items = vec![update.encode()],
            Self::Consent(consent) => message.consent = Some(consent.to_wire()),
            Self::Adoption(consent, standing) => {
                message.consent = Some(consent.to_wire());
                message.standing = standing.as_ref().map(|standing| standing.to_wire());
            }
            Self::Release(standing, signature) => {
                let standing = standing.as_ref().map(|standing| standing.to_wire());
                message.release = Some(pb::Release { standing, signature: signature.to_wire() });
            }
            Self::Fees { gas, tip } => message.fees = Some(pb::Fees { gas: *gas, tip: *tip }),
            Self::GroupRoots(roots) => message.items = vec![wire::joined(roots)],
            Self::RingRecords(records) => message.items = records.iter().map(RingRecord::encode).collect(),
            Self::Done => {}
        }
        wire::encode(&message)
    }

    /// Reads what a peer sent back for `request`: the reply that goes with it, or a refusal.
    pub fn decode(bytes: Bytes, request: &FreeRequest) -> Result<Result<Self, Refusal>, WireError> {
        let message: pb::FreeReply = wire::decode(bytes, MAX_FREE_REPLY_BYTES, MAX_NODES + FEW_FIELDS)?;
        if let Some(refusal) = &message.refusal {
            return Refusal::from_wire(refusal, B256::ZERO).map(Err);
        }
        Ok(Ok(match request {
            FreeRequest::Hello => {
                wire::at_most(message.items.len().max(message.adverts.len()), MAX_GREETING_ITEMS, "greeting items")?;
                Self::Greeting { attestations: message.items, adverts: message.adverts }
            }
            FreeRequest::Headers(hash, count) => {
                wire::at_most(message.items.len(), *count as usize, "headers")?;
                let headers = message.items.iter().map(|raw| Header::decode(raw)).collect::<Result<Vec<_>, _>>()?;
                let linked = headers.first().is_some_and(|first| first.hash() == *hash)
                    && headers.windows(2).all(|pair| pair[0].follows(&pair[1]));
                Self::Headers(wire::required(linked.then_some(headers), "chain of headers")?)
            }
            FreeRequest::Proofs(..) => Self::Nodes(message.items.into_iter().map(Node::new).collect()),
            FreeRequest::Bootstrap(_) => Self::Bootstrap(Bootstrap::decode(only(message.items)?)?.into()),
            FreeRequest::Committee(_) => Self::Update(Update::decode(only(message.items)?)?.into()),
            FreeRequest::Handshake(..) => Self::Consent(Consent::from_wire(message.consent)?.into()),
            FreeRequest::Adopt(parties, _) => {
                let standing = message.standing.map(|standing| Standing::from_wire(&standing, parties.id()));
                Self::Adoption(Consent::from_wire(message.consent)?.into(), standing.transpose()?.map(Box::new))
            }
            FreeRequest::Close(parties, _) => {
                let release = wire::required(message.release, "release")?;
                let standing =
                    release.standing.map(|standing| Standing::from_wire(&standing, parties.id())).transpose()?;
                Self::Release(standing.map(Box::new), Signature::from_wire(&release.signature)?)
            }
            FreeRequest::Quote(_) => {
                let pb::Fees { gas, tip } = wire::required(message.fees, "fees")?;
                Self::Fees { gas, tip }
            }
            FreeRequest::GroupRoots(_) => {
                let roots = only(message.items)?;
                wire::at_most(roots.len(), 32 * MAX_GROUP_ROOTS, "roots")?;
                Self::GroupRoots(wire::hashes(&roots)?)
            }
            FreeRequest::RingRecords(_) => {
                wire::at_most(message.items.len(), MAX_RING_RECORDS, "records")?;
                Self::RingRecords(message.items.into_iter().map(RingRecord::decode).collect::<Result<_, _>>()?)
            }
            FreeRequest::Bind(..) | FreeRequest::Relay(_) | FreeRequest::Report(_) => Self::Done,
        }))
    }
}

fn only(mut items: Vec<Bytes>) -> Result<Bytes, WireError> {
    wire::required(items.pop().filter(|_| items.is_empty()), "number of items")
}
