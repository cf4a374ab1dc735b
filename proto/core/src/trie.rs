//! The Merkle Patricia trie walk.
//!
//! It is the twin of the contracts' `Trie.sol`, and a differential test holds the two to the same outcome
//! on every input. That is why no library's walk is used: a verdict must predict the contract exactly.

use alloy_primitives::map::B256Map;
use alloy_primitives::{B256, keccak256};
use alloy_trie::proof::ProofRetainer;
use alloy_trie::{EMPTY_ROOT_HASH, HashBuilder, Nibbles};
use bytes::Bytes;

use crate::internals::rlp::{Item, Malformed, list_items, next_item};

/// The nodes on the way to nearly any account of mainnet.
const USUAL_DEPTH: usize = 10;

/// A trie node with its hash, which is computed once and cannot be wrong.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    hash: B256,
    rlp: Bytes,
}

impl Node {
    /// Hashes `rlp`, which need not be well formed.
    pub fn new(rlp: impl Into<Bytes>) -> Self {
        let rlp = rlp.into();
        Self { hash: keccak256(&rlp), rlp }
    }

    /// The keccak of the bytes.
    pub fn hash(&self) -> B256 {
        self.hash
    }

    /// The bytes.
    pub fn rlp(&self) -> &Bytes {
        &self.rlp
    }
}

/// Where a walk gets its next node.
pub trait Nodes {
    /// The node with this hash.
    fn node(&mut self, hash: B256) -> Option<Node>;
}

/// A proof gives its nodes in order, from the root down.
impl Nodes for std::slice::Iter<'_, Node> {
    fn node(&mut self, hash: B256) -> Option<Node> {
        self.next().filter(|node| node.hash == hash).cloned()
    }
}

/// Trie nodes in no order, which may hold many proofs and anything else.
#[derive(Debug, Clone, Default)]
pub struct Pool(B256Map<Node>);

impl Pool {
    /// The node with this hash.
    pub fn get(&self, hash: B256) -> Option<&Node> {
        self.0.get(&hash)
    }

    /// Every node, once.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.0.values()
    }
}

impl Extend<Node> for Pool {
    fn extend<I: IntoIterator<Item = Node>>(&mut self, nodes: I) {
        self.0.extend(nodes.into_iter().map(|node| (node.hash, node)));
    }
}

impl FromIterator<Node> for Pool {
    fn from_iter<I: IntoIterator<Item = Node>>(nodes: I) -> Self {
        let mut pool = Self::default();
        pool.extend(nodes);
        pool
    }
}

impl Nodes for &Pool {
    fn node(&mut self, hash: B256) -> Option<Node> {
        self.get(hash).cloned()
    }
}

impl<F: FnMut(B256) -> Option<Node>> Nodes for F {
    fn node(&mut self, hash: B256) -> Option<Node> {
        self(hash)
    }
}

/// Why a proof shows neither a value nor its absence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ProofError {
    /// The walk needs this node next, and the proof does not have it there.
    #[error("the proof lacks node {0}")]
    Missing(B256),
    /// A node or an account on the path is not well formed.
    #[error("the proof has a malformed node")]
    Malformed,
    /// The proof goes on after the walk has ended.
    #[error("the proof has nodes to spare")]
    Spare,
}

impl From<Malformed> for ProofError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// Looks `key` up under `root`, and appends the hashed nodes on its path to `proof`.
///
/// `None` is proven absence, which has four forms: an empty root, an empty branch slot, a diverging
/// extension and a diverging leaf. A proof that runs out is an error.
pub fn walk(
    root: B256,
    key: &[u8],
    nodes: &mut impl Nodes,
    proof: &mut Vec<Node>,
) -> Result<Option<Bytes>, ProofError> {
    if root == EMPTY_ROOT_HASH {
        return Ok(None);
    }
    let mut path = Path { key, at: 0 };
    let mut hash = root;
    proof.reserve(USUAL_DEPTH);
    loop {
        let node = proof.push_mut(nodes.node(hash).ok_or(ProofError::Missing(hash))?);
        let mut items = list_items(&node.rlp)?;
        hash = loop {
            match descend(items, &mut path)? {
                Step::Absent => return Ok(None),
                Step::Value(Item::String(value)) => return Ok(Some(Bytes::copy_from_slice(value))),
                Step::Value(Item::List(_)) => return Err(ProofError::Malformed),
                Step::Child(Item::List(inline)) => items = inline,
                Step::Child(Item::String(child)) => break B256::try_from(child).map_err(|_| ProofError::Malformed)?,
            }
        };
    }
}

/// The root of a transaction, receipt or withdrawal trie.
pub fn list_root(items: &[Bytes]) -> B256 {
    build_list(HashBuilder::default(), items).root()
}

/// The nodes of a transaction or receipt trie that prove each of `indices`, present or not.
pub fn list_nodes(items: &[Bytes], indices: impl IntoIterator<Item = u32>) -> Pool {
    let targets = indices.into_iter().map(|index| Nibbles::unpack(index_key(index))).collect();
    let mut builder = build_list(HashBuilder::default().with_proof_retainer(ProofRetainer::new(targets)), items);
    builder.root();
    builder.take_proof_nodes().into_inner().into_values().map(Node::new).collect()
}

pub(crate) fn index_key(index: u32) -> Vec<u8> {
    alloy_rlp::encode(index)
}

fn build_list(mut builder: HashBuilder, items: &[Bytes]) -> HashBuilder {
    let mut leaves: Vec<_> = (0..).map(|index| Nibbles::unpack(index_key(index))).zip(items).collect();
    leaves.sort_unstable_by_key(|(key, _)| *key);
    for (key, item) in leaves {
        builder.add_leaf(key, item);
    }
    builder
}

/// The nibbles of a key that the walk has yet to use.
struct Path<'a> {
    key: &'a [u8],
    at: usize,
}

impl Path<'_> {
    fn left(&self) -> usize {
        2 * self.key.len() - self.at
    }

    fn nibble(&self, offset: usize) -> u8 {
        nibble(self.key, self.at + offset)
    }
}

fn nibble(bytes: &[u8], index: usize) -> u8 {
    if index.is_multiple_of(2) { bytes[index / 2] >> 4 } else { bytes[index / 2] & 0x0f }
}

enum Step<'a> {
    Absent,
    Value(Item<'a>),
    Child(Item<'a>),
}

fn descend<'a>(mut rlp: &'a [u8], path: &mut Path<'_>) -> Result<Step<'a>, ProofError> {
    let mut items = [Item::String(&[]); 17];
    let mut count = 0;
    while !rlp.is_empty() {
        *items.get_mut(count).ok_or(ProofError::Malformed)? = next_item(&mut rlp)?;
        count += 1;
    }
    match (count, items[0]) {
        (2, Item::String(prefix)) => follow_short_node(prefix, items[1], path),
        (17, _) => {
            let slot = if path.left() == 0 { 16 } else { usize::from(path.nibble(0)) };
            Ok(match items[slot] {
                Item::String([]) => Step::Absent,
                value if slot == 16 => Step::Value(value),
                child => {
                    path.at += 1;
                    Step::Child(child)
                }
            })
        }
        _ => Err(ProofError::Malformed),
    }
}

/// A leaf or an extension: a hex-prefix path, then a value or a child.
fn follow_short_node<'a>(prefix: &[u8], target: Item<'a>, path: &mut Path<'_>) -> Result<Step<'a>, ProofError> {
    let (leaf, skipped) = match prefix.first() {
        Some(0x00) if prefix.len() > 1 => (false, 2),
        Some(0x10..=0x1f) => (false, 1),
        Some(0x20) => (true, 2),
        Some(0x30..=0x3f) => (true, 1),
        _ => return Err(ProofError::Malformed),
    };
    let size = 2 * prefix.len() - skipped;
    let fits = if leaf { size == path.left() } else { size <= path.left() };
    if !fits || (0..size).any(|offset| nibble(prefix, skipped + offset) != path.nibble(offset)) {
        return Ok(Step::Absent);
    }
    path.at += size;
    Ok(if leaf { Step::Value(target) } else { Step::Child(target) })
}

/// Item `index` of an RLP list, which must be 32 bytes. Later items are not read.
pub(crate) fn hash_field(rlp: &[u8], index: usize) -> Result<B256, ProofError> {
    let mut items = list_items(rlp)?;
    for _ in 0..index {
        next_item(&mut items)?;
    }
    match next_item(&mut items)? {
        Item::String(field) => B256::try_from(field).map_err(|_| ProofError::Malformed),
        Item::List(_) => Err(ProofError::Malformed),
    }
}
