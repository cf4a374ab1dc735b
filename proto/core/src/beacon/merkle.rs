//! SSZ's binary Merkle trees, and where the light client's fields are in them.

use alloy_primitives::B256;
use tree_hash::merkle_root;

/// Fields of a beacon state. It has room for 32, and from Electra on for 64.
pub(super) const FINALIZED_CHECKPOINT: usize = 20;
pub(super) const CURRENT_COMMITTEE: usize = 22;
pub(super) const NEXT_COMMITTEE: usize = 23;
/// A beacon block's body has room for 16 fields.
pub(super) const BODY_DEPTH: usize = 4;
/// The execution payload among them.
pub const PAYLOAD: usize = 9;
/// The block's hash among the payload's fields. There is room for 16, and from Deneb on for 32.
pub(super) const BLOCK_HASH: usize = 12;

/// The root of these leaves, padded with zeros to a power of two.
pub fn root(leaves: &[B256]) -> B256 {
    merkle_root(&flat(leaves), 0)
}

/// The siblings of leaf `index`, from the bottom up.
pub fn branch(leaves: &[B256], index: usize) -> Vec<B256> {
    let sibling = |level: u32| {
        let (width, start) = (1 << level, ((index >> level) ^ 1) << level);
        let mut subtree = leaves.iter().copied().skip(start).take(width).collect::<Vec<_>>();
        subtree.resize(width, B256::ZERO);
        root(&subtree)
    };
    (0..leaves.len().next_power_of_two().ilog2()).map(sibling).collect()
}

/// Whether `leaf` is number `index` in the tree of this depth and root.
pub(super) fn holds(tree: B256, depth: usize, index: usize, leaf: B256, branch: &[B256]) -> bool {
    let climb = |node, (level, sibling): (usize, &B256)| {
        root(&if (index >> level) & 1 == 0 { [node, *sibling] } else { [*sibling, node] })
    };
    branch.len() == depth && branch.iter().enumerate().fold(leaf, climb) == tree
}

fn flat(leaves: &[B256]) -> Vec<u8> {
    leaves.iter().map(|leaf| leaf.0).collect::<Vec<_>>().into_flattened()
}
