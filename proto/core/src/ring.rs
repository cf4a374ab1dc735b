//! The ring in which the EIP-2935 contract keeps the hashes of the last 8,191 blocks, and hops back through it.

use alloy_eips::eip2935::{HISTORY_SERVE_WINDOW, HISTORY_STORAGE_ADDRESS};
use alloy_primitives::{B256, U256, keccak256};
use alloy_trie::proof::ProofRetainer;
use alloy_trie::{EMPTY_ROOT_HASH, HashBuilder, Nibbles};
use bytes::Bytes;

use crate::internals::WireError;
use crate::internals::call::Call;
use crate::internals::digest::word;
use crate::internals::header::Header;
use crate::internals::limits::MAX_HEADER_BYTES;
use crate::internals::lookup::{StateReader, lookup};
use crate::internals::response::Claim;
use crate::internals::trie::{Node, Pool};
use crate::internals::wire::{self, FEW_FIELDS, pb};

/// How far back a block's ring reaches.
pub const RING_BLOCKS: u64 = HISTORY_SERVE_WINDOW as u64;
/// Nodes record the ring of each block whose number is a multiple of this.
pub const RECORD_SPACING: u64 = 1_024;
/// The longest hop from one record to another.
pub const HOP_BLOCKS: u64 = RING_BLOCKS / RECORD_SPACING * RECORD_SPACING;
/// A header, and an account proof of twice mainnet's depth.
const MAX_RECORD_BYTES: usize = MAX_HEADER_BYTES + (10 << 10);

/// The call that reads the hash of block `number` at a later block, up to [`RING_BLOCKS`] on.
pub fn hash_of(number: u64) -> Call {
    Call::Storage(HISTORY_STORAGE_ADDRESS, slot(number))
}

fn slot(number: u64) -> B256 {
    word(number % RING_BLOCKS)
}

/// The proof of the contract's account at one block. With the hashes before that block it proves every slot, long
/// after backends have pruned the state.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RingRecord {
    header: Header,
    proof: Vec<Node>,
}

impl RingRecord {
    /// `None` unless `nodes` prove that the contract has storage at this block.
    pub fn new(header: Header, nodes: &Pool) -> Option<Self> {
        let account = StateReader::new(&header, nodes).account(HISTORY_STORAGE_ADDRESS).ok()?;
        let proof = lookup(&header, &Call::Account(HISTORY_STORAGE_ADDRESS), &mut &*nodes)?.ok()?.proof;
        (account.storage_root != EMPTY_ROOT_HASH).then_some(Self { header, proof })
    }

    /// Its block. Nothing says that it is canonical.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The claim for [`hash_of`] `number`, given the hashes in the ring from the oldest on. `None` if they are not those.
    pub fn claim(&self, number: u64, hashes: &[B256]) -> Option<Claim> {
        let numbers = self.header.number.checked_sub(hashes.len() as u64)?..;
        let key = |number| Nibbles::unpack(keccak256(slot(number)));
        let mut leaves = Vec::from_iter(numbers.map(key).zip(hashes).take(HISTORY_SERVE_WINDOW));
        leaves.sort_unstable_by_key(|(key, _)| *key);
        let mut builder = HashBuilder::default().with_proof_retainer(ProofRetainer::new(vec![key(number)]));
        for (key, hash) in leaves {
            builder.add_leaf(key, &alloy_rlp::encode(U256::from_be_bytes(hash.0)));
        }
        builder.root();
        let storage = builder.take_proof_nodes().into_inner().into_values().map(Node::new);
        let nodes = Pool::from_iter(storage.chain(self.proof.iter().cloned()));
        lookup(&self.header, &hash_of(number), &mut &nodes)?.ok().map(Claim::from)
    }

    /// The form for the wire and for a store.
    pub fn encode(&self) -> Bytes {
        let proof = self.proof.iter().map(Node::rlp).cloned().collect();
        wire::encode(&pb::RingRecord { header: self.header.raw().clone(), proof })
    }

    /// Reads what [`Self::encode`] wrote, and checks the proof.
    pub fn decode(bytes: Bytes) -> Result<Self, WireError> {
        let record: pb::RingRecord = wire::decode(bytes, MAX_RECORD_BYTES, FEW_FIELDS)?;
        let nodes = record.proof.into_iter().map(Node::new).collect();
        wire::required(Self::new(Header::decode(&record.header)?, &nodes), "record")
    }
}
