//! SSZ's binary Merkle trees, and where the light client's fields are in them.

use alloy_primitives::B256;
use tree_hash::merkle_root;

/// The execution payload among the 16 fields of a beacon block's body, before Gloas.
pub const PAYLOAD: usize = 9;
/// The generalized index of that field.
pub(super) const PAYLOAD_PLACE: u64 = 16 + PAYLOAD as u64;
/// The block's hash among the payload's fields.
pub(super) const BLOCK_HASH: usize = 12;

/// Where one fork has the light client's fields, as generalized indices: 1 is the root, and the children of `n` are
/// `2n` and `2n + 1`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Places {
    /// In the block's body. The others are in its state.
    pub(super) block_hash: u64,
    pub(super) finalized_root: u64,
    pub(super) current_committee: u64,
    pub(super) next_committee: u64,
}

/// The root of these leaves, padded with zeros to a power of two.
pub fn root(leaves: &[B256]) -> B256 {
    merkle_root(&flat(leaves), 0)
}

/// The siblings of leaf `index`, from the bottom up.
pub fn branch(leaves: &[B256], index: usize) -> Vec<B256> {
    let sibling = |level: u32| {
        let width = 1 << level;
        let start = ((index >> level) ^ 1) << level;
        let mut subtree = leaves.iter().copied().skip(start).take(width).collect::<Vec<_>>();
        subtree.resize(width, B256::ZERO);
        root(&subtree)
    };
    (0..leaves.len().next_power_of_two().ilog2()).map(sibling).collect()
}

/// Whether `leaf` is at the generalized index `place` in the tree with this root.
pub(super) fn holds(tree: B256, place: u64, leaf: B256, branch: &[B256]) -> bool {
    let climb = |node, (level, sibling): (usize, &B256)| {
        root(&if (place >> level) & 1 == 0 { [node, *sibling] } else { [*sibling, node] })
    };
    branch.len() == depth(place) && branch.iter().enumerate().fold(leaf, climb) == tree
}

/// The length of a branch from the generalized index `place`.
pub(super) fn depth(place: u64) -> usize {
    place.ilog2() as usize
}

fn flat(leaves: &[B256]) -> Vec<u8> {
    leaves.iter().map(|leaf| leaf.0).collect::<Vec<_>>().into_flattened()
}
