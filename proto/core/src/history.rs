//! One Merkle root over the hashes of a chain's first blocks, from which any of them is proven in under 1 KB.
//!
//! It is the tree of the commitments, with a block's number as its leaf's index. Such a tree only appends, so one
//! list of subtree roots serves the root of every size.

use alloy_primitives::B256;
use serde::{Deserialize, Serialize};

use crate::internals::header::Header;
use crate::internals::{commitment, text};

/// The blocks under one of the subtree roots that a node keeps.
pub const GROUP_BLOCKS: u64 = 256;

/// What a network file says of the chain's past.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HistoryRoot {
    /// How many blocks it covers, from block 0.
    pub blocks: u64,
    /// The root over their hashes.
    #[serde(with = "text::hash")]
    pub root: B256,
}

impl HistoryRoot {
    /// Whether `path` shows `header` to be one of the blocks.
    pub(crate) fn covers(&self, header: &Header, path: &[B256]) -> bool {
        u32::try_from(header.number).is_ok_and(|index| commitment::contains(self.root, index, header.hash(), path))
    }
}

/// The root of group number `group`, given the hashes of its blocks or of the first few.
pub fn group_root(group: u64, hashes: &[B256]) -> B256 {
    commitment::root_from(first_leaf(group), hashes.iter().copied())
}

fn first_leaf(group: u64) -> u32 {
    u32::try_from(group.saturating_mul(GROUP_BLOCKS)).unwrap_or(u32::MAX)
}

/// The roots of a chain's first whole groups, and of every whole subtree above them.
#[derive(Debug, Clone, Default)]
pub struct HistoryTree {
    levels: Vec<Vec<B256>>,
}

/// The tree as it is for one number of blocks.
#[derive(Debug, Clone, Copy)]
pub struct Prefix<'a> {
    tree: &'a HistoryTree,
    blocks: u64,
    /// The root of the group that those blocks leave unfinished.
    unfinished: Option<B256>,
}

impl HistoryTree {
    /// The roots of the groups.
    pub fn groups(&self) -> &[B256] {
        self.levels.first().map_or(&[], Vec::as_slice)
    }

    fn push(&mut self, mut node: B256) {
        for height in 0.. {
            if height == self.levels.len() {
                self.levels.push(Vec::new());
            }
            let level = &mut self.levels[height];
            level.push(node);
            match level[..] {
                [.., left, right] if level.len().is_multiple_of(2) => node = commitment::join(left, right),
                _ => return,
            }
        }
    }

    /// The tree over the first `blocks`, given the hashes of those after the last whole group. `None` if it lacks a group.
    pub fn prefix(&self, blocks: u64, last_hashes: &[B256]) -> Option<Prefix<'_>> {
        let whole = blocks / GROUP_BLOCKS;
        let unfinished = (!last_hashes.is_empty()).then(|| group_root(whole, last_hashes));
        (whole <= self.groups().len() as u64).then_some(Prefix { tree: self, blocks, unfinished })
    }
}

impl Extend<B256> for HistoryTree {
    fn extend<I: IntoIterator<Item = B256>>(&mut self, roots: I) {
        roots.into_iter().for_each(|root| self.push(root));
    }
}

impl FromIterator<B256> for HistoryTree {
    fn from_iter<I: IntoIterator<Item = B256>>(roots: I) -> Self {
        let mut tree = Self::default();
        tree.extend(roots);
        tree
    }
}

impl Prefix<'_> {
    /// The form for a network file.
    pub fn root(&self) -> HistoryRoot {
        HistoryRoot { blocks: self.blocks, root: self.node(self.tree.levels.len(), 0).unwrap_or_default() }
    }

    /// The siblings from block `number` up to the root, given the hashes that its group has in this prefix.
    pub fn path(&self, number: u64, group_hashes: &[B256]) -> Vec<B256> {
        let group = number / GROUP_BLOCKS;
        let place = (number % GROUP_BLOCKS) as usize;
        let mut path = commitment::path_from(first_leaf(group), group_hashes.iter().copied(), place);
        path.extend((0..self.tree.levels.len()).filter_map(|height| self.node(height, (group >> height) ^ 1)));
        path
    }

    fn node(&self, height: usize, index: u64) -> Option<B256> {
        let whole = self.blocks / GROUP_BLOCKS;
        if (index + 1) << height <= whole {
            return self.tree.levels.get(height)?.get(index as usize).copied();
        }
        if index << height > whole {
            return None;
        }
        let Some(below) = height.checked_sub(1) else { return self.unfinished };
        [2 * index, 2 * index + 1].into_iter().filter_map(|child| self.node(below, child)).reduce(commitment::join)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_tree_proves_each_block_under_the_root_of_every_size() {
        let header = |number| Header::from_fields(&alloy_consensus::Header { number, ..Default::default() }).unwrap();
        let hashes = Vec::from_iter((0..7 * 256).map(|number| header(number).hash()));
        let roots = Vec::from_iter((0..).zip(hashes.chunks(256)).map(|(at, group)| group_root(at, group)));
        for blocks in [1_792, 1_791, 1_281, 1_025, 1_024, 700, 257, 256, 255, 2, 1] {
            let hashes = &hashes[..blocks];
            for groups in [roots.len(), blocks / 256] {
                let tree = HistoryTree::from_iter(roots[..groups].iter().copied());
                let prefix = tree.prefix(blocks as u64, &hashes[blocks / 256 * 256..]).unwrap();
                let root = prefix.root();
                assert_eq!(root.root, commitment::root(hashes.iter().copied()), "{blocks}");
                for number in [0, blocks / 3, blocks - 1] {
                    let path = prefix.path(number as u64, hashes.chunks(256).nth(number / 256).unwrap());
                    assert!(root.covers(&header(number as u64), &path), "{number} of {blocks}");
                    assert!(!root.covers(&header(number as u64 + 1), &path));
                }
            }
        }
        assert!(HistoryTree::default().prefix(256, &[]).is_none());
    }
}
