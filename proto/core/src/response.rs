//! A node's signed response: one claim for each call.

use alloy_primitives::{B256, keccak256};
use bytes::Bytes;

use crate::internals::call::Call;
use crate::internals::commitment;
use crate::internals::digest::{self, Deployment, hash_words, word};
use crate::internals::header::Header;
use crate::internals::key::{Key, Signature};
use crate::internals::lookup::Shown;
use crate::internals::request::Request;
use crate::internals::trie::Node;

/// What a node says in answer to one call.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Claim {
    /// The trie's value, or the code. Empty claims absence.
    pub value: Bytes,
    /// The hashed nodes from the root down. For a hint, the nodes of all its proofs in any order.
    pub proof: Vec<Node>,
    /// The items of a list. For a hint, code.
    pub items: Vec<Bytes>,
    /// What else the node states in support. A subclaim's claim has none.
    pub subclaims: Vec<Subclaim>,
}

/// A claim that names its own block and call. Version 2 of the contracts slashes for a false one, whatever was asked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Subclaim {
    /// The block, which need not be canonical.
    pub header: Header,
    /// Of the kinds that a proof can refute.
    pub call: Call,
    /// The answer at that block.
    pub claim: Claim,
}

impl Subclaim {
    /// Of three words, so that it cannot pass for a claim's, which is of four.
    fn content(&self) -> B256 {
        hash_words(&[self.header.hash(), self.call.content(), self.claim.content()])
    }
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

    /// This claim, and then those of its subclaims.
    pub fn with_subclaims(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.subclaims.iter().map(|subclaim| &subclaim.claim))
    }

    pub(crate) fn proof_hash(&self) -> B256 {
        hash_words(&self.proof.iter().map(Node::hash).collect::<Vec<_>>())
    }

    pub(crate) fn item_hashes(&self) -> impl Iterator<Item = B256> {
        self.items.iter().map(keccak256)
    }

    fn content(&self) -> B256 {
        let list_root = commitment::root(self.item_hashes());
        hash_words(&[keccak256(&self.value), self.proof_hash(), word(self.items.len() as u64), list_root])
    }
}

impl From<Shown> for Claim {
    fn from(shown: Shown) -> Self {
        Self { value: shown.value, proof: shown.proof, ..Self::default() }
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

    pub(crate) fn subclaims(&self) -> impl Iterator<Item = &Subclaim> {
        self.claims.iter().flat_map(|claim| &claim.subclaims)
    }

    /// What the signed root is over: the claims, and then all their subclaims.
    pub(crate) fn contents(&self) -> impl Iterator<Item = B256> {
        self.claims.iter().map(Claim::content).chain(self.subclaims().map(Subclaim::content))
    }

    pub(crate) fn claims_root(&self) -> B256 {
        commitment::root(self.contents())
    }

    pub(crate) fn hash(&self, request: &Request) -> B256 {
        digest::response_hash(request.voucher().hash(), self.amount, self.block_hash, self.claims_root())
    }
}
