//! The wire form of a response, in which a trie node or a header that several claims share stands once.

use alloy_primitives::B256;
use alloy_primitives::map::B256Map;
use bytes::Bytes;
use prost::Message;
use prost::encoding::{decode_varint, encode_varint};

use crate::internals::call::Call;
use crate::internals::header::Header;
use crate::internals::key::Signature;
use crate::internals::limits::{
    MAX_CALLS, MAX_HEADERS, MAX_ITEMS, MAX_NODES, MAX_RESPONSE_BYTES, MAX_SUBCLAIM_NODES, MAX_SUBCLAIM_PROOF_BYTES,
    MAX_SUBCLAIMS,
};
use crate::internals::refusal::Refusal;
use crate::internals::response::{Claim, Response, Subclaim};
use crate::internals::trie::Node;
use crate::internals::wire::{self, FEW_FIELDS, pb};
use crate::internals::{WireError, packing};

const MAX_FIELDS: usize = MAX_CALLS + MAX_NODES + MAX_ITEMS + MAX_SUBCLAIMS + MAX_HEADERS as usize + FEW_FIELDS;

impl Response {
    /// The wire form that every release reads. Fails beyond the limits.
    pub fn encode(&self) -> Result<Bytes, WireError> {
        Ok(wire::encode(&self.to_wire()?))
    }

    /// Like [`Self::encode`], and shorter if it has lists.
    pub fn encode_packed(&self) -> Result<Bytes, WireError> {
        let mut message = self.to_wire()?;
        if let Some(packed) = packing::pack(&message.items) {
            message.unpacked_bytes = message.items.drain(..).map(|item| item.len() as u32).sum();
            message.packed_items = packed;
        }
        Ok(wire::encode(&message))
    }

    /// How many bytes [`Self::decode`] would work through.
    pub fn unpacked_len(bytes: &[u8]) -> usize {
        bytes.len().saturating_add(pb::ResponseSize::decode(bytes).map_or(0, |size| size.unpacked_bytes as usize))
    }

    /// Reads what a node sent back on `channel`: a response, or a refusal.
    pub fn decode(bytes: Bytes, channel: B256) -> Result<Result<Self, Refusal>, WireError> {
        let message: pb::Response = wire::decode(bytes, MAX_RESPONSE_BYTES, MAX_FIELDS)?;
        if let Some(refusal) = &message.refusal {
            return Refusal::from_wire(refusal, channel).map(Err);
        }
        within_limits(&message)?;
        let items = match &message.packed_items[..] {
            [] => message.items,
            packed => packing::unpack(packed, message.unpacked_bytes as usize)?,
        };
        let mut reader = Reader {
            nodes: message.nodes.into_iter().map(Node::new).collect(),
            headers: message.headers.iter().map(|raw| Header::decode(raw)).collect::<Result<_, _>>()?,
            items: &items,
            subclaims: message.subclaims.into_iter(),
        };
        let response = Self {
            amount: wire::amount(&message.amount)?,
            block_hash: wire::hash(&message.block_hash)?,
            claims: message.claims.into_iter().map(|claim| reader.claim(claim)).collect::<Result<_, _>>()?,
            signature: Signature::from_wire(&message.signature)?,
        };
        response.subclaim_proofs_fit()?;
        Ok(Ok(response))
    }

    fn to_wire(&self) -> Result<pb::Response, WireError> {
        self.subclaim_proofs_fit()?;
        let mut writer = Writer::default();
        let claims = self.claims.iter().map(|claim| writer.claim(claim)).collect();
        let message = pb::Response {
            amount: wire::wei(self.amount),
            block_hash: wire::copy(self.block_hash),
            signature: self.signature.to_wire(),
            claims,
            nodes: writer.nodes.entries,
            headers: writer.headers.entries,
            items: writer.items,
            subclaims: writer.subclaims,
            ..Default::default()
        };
        within_limits(&message)?;
        wire::at_most(message.encoded_len(), MAX_RESPONSE_BYTES, "bytes")?;
        Ok(message)
    }

    fn subclaim_proofs_fit(&self) -> Result<(), WireError> {
        let nodes = self.subclaims().flat_map(|subclaim| &subclaim.claim.proof);
        let bytes = nodes.map(|node| node.rlp().len()).fold(0, usize::saturating_add);
        wire::at_most(bytes, MAX_SUBCLAIM_PROOF_BYTES, "bytes of proofs")
    }
}

fn within_limits(message: &pb::Response) -> Result<(), WireError> {
    // Each varint has one byte without the top bit.
    let references = |claim: &pb::Claim| claim.proof.iter().filter(|byte| **byte < 0x80).count();
    let subclaims = message.subclaims.iter().filter_map(|subclaim| subclaim.claim.as_ref());
    wire::at_most(message.claims.len(), MAX_CALLS, "claims")?;
    wire::at_most(message.subclaims.len(), MAX_SUBCLAIMS, "subclaims")?;
    wire::at_most(message.headers.len(), MAX_HEADERS as usize, "headers")?;
    wire::at_most(message.items.len(), MAX_ITEMS, "items")?;
    wire::at_most(message.nodes.len(), MAX_NODES, "nodes")?;
    wire::at_most(message.claims.iter().map(references).sum(), MAX_NODES, "nodes")?;
    wire::at_most(subclaims.map(references).sum(), MAX_SUBCLAIM_NODES, "nodes")
}

/// Bytes that are named by their place.
#[derive(Default)]
struct Table {
    entries: Vec<Bytes>,
    places: B256Map<u32>,
}

impl Table {
    fn place(&mut self, hash: B256, bytes: &Bytes) -> u32 {
        *self.places.entry(hash).or_insert_with(|| {
            self.entries.push(bytes.clone());
            self.entries.len() as u32 - 1
        })
    }
}

#[derive(Default)]
struct Writer {
    nodes: Table,
    headers: Table,
    items: Vec<Bytes>,
    subclaims: Vec<pb::Subclaim>,
}

impl Writer {
    fn claim(&mut self, claim: &Claim) -> pb::Claim {
        let own = self.bare_claim(claim);
        for Subclaim { header, call, claim } in &claim.subclaims {
            let header = self.headers.place(header.hash(), header.raw());
            let claim = self.bare_claim(claim);
            self.subclaims.push(pb::Subclaim { header, call: Some(call.to_wire()), claim: Some(claim) });
        }
        pb::Claim { subclaim_count: claim.subclaims.len() as u32, ..own }
    }

    fn bare_claim(&mut self, claim: &Claim) -> pb::Claim {
        let mut proof = Vec::new();
        for node in &claim.proof {
            encode_varint(self.nodes.place(node.hash(), node.rlp()).into(), &mut proof);
        }
        self.items.extend_from_slice(&claim.items);
        let item_count = claim.items.len() as u32;
        pb::Claim { value: claim.value.clone(), proof: proof.into(), item_count, subclaim_count: 0 }
    }
}

struct Reader<'a> {
    nodes: Vec<Node>,
    headers: Vec<Header>,
    items: &'a [Bytes],
    subclaims: std::vec::IntoIter<pb::Subclaim>,
}

impl Reader<'_> {
    fn claim(&mut self, claim: pb::Claim) -> Result<Claim, WireError> {
        let count = claim.subclaim_count;
        let own = self.bare_claim(claim)?;
        Ok(Claim { subclaims: (0..count).map(|_| self.next_subclaim()).collect::<Result<_, _>>()?, ..own })
    }

    fn next_subclaim(&mut self) -> Result<Subclaim, WireError> {
        let pb::Subclaim { header, call, claim } = wire::required(self.subclaims.next(), "subclaim count")?;
        let call = Call::from_wire(wire::required(call, "call")?)?;
        Ok(Subclaim {
            header: wire::required(self.headers.get(header as usize), "header")?.clone(),
            call: wire::required(call.is_refutable().then_some(call), "call")?,
            claim: self.bare_claim(wire::required(claim, "claim")?)?,
        })
    }

    fn bare_claim(&mut self, claim: pb::Claim) -> Result<Claim, WireError> {
        Ok(Claim {
            value: claim.value,
            proof: wire::required(self.proof(&claim.proof), "proof")?,
            items: wire::required(self.items.split_off(..claim.item_count as usize), "item count")?.to_vec(),
            subclaims: Vec::new(),
        })
    }

    fn proof(&self, mut places: &[u8]) -> Option<Vec<Node>> {
        let mut proof = Vec::new();
        while !places.is_empty() {
            proof.push(self.nodes.get(usize::try_from(decode_varint(&mut places).ok()?).ok()?)?.clone());
        }
        Some(proof)
    }
}
