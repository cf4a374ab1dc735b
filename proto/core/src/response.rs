//! A node's signed response: one claim for each call.

use alloy_primitives::map::B256Map;
use alloy_primitives::{B256, keccak256};
use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint};

use crate::internals::digest::{self, Deployment, hash_words, word};
use crate::internals::key::{Key, Signature};
use crate::internals::limits::{MAX_CALLS, MAX_ITEMS, MAX_NODES, MAX_RESPONSE_BYTES};
use crate::internals::lookup::Shown;
use crate::internals::refusal::Refusal;
use crate::internals::request::Request;
use crate::internals::trie::Node;
use crate::internals::wire::{self, FEW_FIELDS, pb};
use crate::internals::{WireError, commitment};

/// What a node says in answer to one call.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Claim {
    /// The trie's value, or the code. Empty claims absence.
    pub value: Bytes,
    /// The hashed nodes from the root down. For a hint, the nodes of all its proofs in any order.
    pub proof: Vec<Node>,
    /// The items of a list. For a hint, code.
    pub items: Vec<Bytes>,
}

impl Claim {
    /// A claim that has no proof.
    pub fn of_value(value: impl Into<Bytes>) -> Self {
        Self { value: value.into(), ..Self::default() }
    }

    /// A claim of a whole list.
    pub fn of_list(items: Vec<Bytes>) -> Self {
        Self { items, ..Self::default() }
    }

    pub(crate) fn proof_hash(&self) -> B256 {
        hash_words(&self.proof.iter().map(Node::hash).collect::<Vec<_>>())
    }

    pub(crate) fn item_hashes(&self) -> impl Iterator<Item = B256> {
        self.items.iter().map(keccak256)
    }

    pub(crate) fn content(&self) -> B256 {
        let list_root = commitment::root(self.item_hashes());
        hash_words(&[keccak256(&self.value), self.proof_hash(), word(self.items.len() as u64), list_root])
    }
}

impl From<Shown> for Claim {
    fn from(shown: Shown) -> Self {
        Self { value: shown.value, proof: shown.proof, items: Vec::new() }
    }
}

/// Claims, and the node's signature that binds them to a request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Response {
    /// The amount that the node takes the request to have paid.
    pub amount: u128,
    /// The block that the claims are about.
    pub block_hash: B256,
    /// One claim for each call.
    pub claims: Vec<Claim>,
    /// The serving key's signature.
    pub signature: Signature,
}

impl Response {
    /// Signs whatever it is given. A node that values its stake calls [`crate::internals::verdict::check`] first.
    pub fn sign(
        deployment: &Deployment,
        key: &Key,
        request: &Request,
        amount: u128,
        block_hash: B256,
        claims: Vec<Claim>,
    ) -> Self {
        let mut response = Self { amount, block_hash, claims, signature: Signature([0; 64]) };
        response.signature = key.sign(deployment.response(response.hash(request)));
        response
    }

    pub(crate) fn claims_root(&self) -> B256 {
        commitment::root(self.claims.iter().map(Claim::content))
    }

    pub(crate) fn hash(&self, request: &Request) -> B256 {
        digest::response_hash(request.voucher().hash(), self.amount, self.block_hash, self.claims_root())
    }

    /// The wire form, in which a node that several proofs share stands once. Fails beyond the limits.
    pub fn encode(&self) -> Result<Bytes, WireError> {
        wire::at_most(self.claims.iter().map(|claim| claim.proof.len()).sum(), MAX_NODES, "nodes")?;
        wire::at_most(self.claims.iter().map(|claim| claim.items.len()).sum(), MAX_ITEMS, "items")?;
        let mut message = pb::Response {
            amount: wire::wei(self.amount),
            block_hash: wire::copy(self.block_hash),
            signature: self.signature.to_wire(),
            ..Default::default()
        };
        let mut places = B256Map::default();
        for claim in &self.claims {
            let mut proof = Vec::new();
            for node in &claim.proof {
                let place = places.entry(node.hash()).or_insert_with(|| {
                    message.nodes.push(node.rlp().clone());
                    message.nodes.len() as u64 - 1
                });
                encode_varint(*place, &mut proof);
            }
            let proof = proof.into();
            message.claims.push(pb::Claim { value: claim.value.clone(), proof, item_count: claim.items.len() as u32 });
            message.items.extend_from_slice(&claim.items);
        }
        wire::at_most(prost::Message::encoded_len(&message), MAX_RESPONSE_BYTES, "bytes")?;
        Ok(wire::encode(&message))
    }

    /// Reads what a node sent back on `channel`: a response, or a refusal.
    pub fn decode(bytes: Bytes, channel: B256) -> Result<Result<Self, Refusal>, WireError> {
        let max_fields = MAX_CALLS + MAX_NODES + MAX_ITEMS + FEW_FIELDS;
        let message: pb::Response = wire::decode(bytes, MAX_RESPONSE_BYTES, max_fields)?;
        if let Some(refusal) = &message.refusal {
            return Refusal::from_wire(refusal, channel).map(Err);
        }
        wire::at_most(message.claims.len(), MAX_CALLS, "claims")?;
        wire::at_most(message.nodes.len(), MAX_NODES, "nodes")?;
        // Each varint has one byte without the top bit.
        let references = message.claims.iter().flat_map(|claim| &claim.proof).filter(|byte| **byte < 0x80);
        wire::at_most(references.count(), MAX_NODES, "nodes")?;

        let nodes: Vec<Node> = message.nodes.into_iter().map(Node::new).collect();
        let mut items = &message.items[..];
        let claim = |claim: pb::Claim| {
            Ok(Claim {
                value: claim.value,
                proof: wire::required(read_proof(&claim.proof, &nodes), "proof")?,
                items: wire::required(items.split_off(..claim.item_count as usize), "item count")?.to_vec(),
            })
        };
        Ok(Ok(Self {
            amount: wire::amount(&message.amount)?,
            block_hash: wire::hash(&message.block_hash)?,
            claims: message.claims.into_iter().map(claim).collect::<Result<_, _>>()?,
            signature: Signature::from_wire(&message.signature)?,
        }))
    }
}

fn read_proof(mut places: &[u8], nodes: &[Node]) -> Option<Vec<Node>> {
    let mut proof = Vec::new();
    while !places.is_empty() {
        proof.push(nodes.get(usize::try_from(decode_varint(&mut places).ok()?).ok()?)?.clone());
    }
    Some(proof)
}
