//! The binary Merkle tree over calls, claims and list items, so that evidence need reveal only one of each.
//!
//! A leaf holds its own index, so pairs are hashed in sorted order and a path needs no directions.
//! The first byte keeps a leaf from passing for an inner node. An odd node moves up as it is.

use alloy_primitives::B256;

use crate::internals::digest::hash_parts;

/// The root over `contents`, and zero for none.
pub(crate) fn root(contents: impl IntoIterator<Item = B256>) -> B256 {
    root_from(0, contents)
}

/// The root of the subtree whose first leaf has the index `first`.
pub(crate) fn root_from(first: u32, contents: impl IntoIterator<Item = B256>) -> B256 {
    let mut level = leaves(first, contents);
    while level.len() > 1 {
        level = parents(&level);
    }
    level.pop().unwrap_or_default()
}

/// The siblings from leaf `index` up to the root.
pub(crate) fn path(contents: impl IntoIterator<Item = B256>, index: usize) -> Vec<B256> {
    path_from(0, contents, index)
}

/// Like [`path`], in the subtree whose first leaf has the index `first`. `index` counts from there.
pub(crate) fn path_from(first: u32, contents: impl IntoIterator<Item = B256>, mut index: usize) -> Vec<B256> {
    let mut level = leaves(first, contents);
    let mut path = Vec::new();
    while level.len() > 1 {
        path.extend(level.get(index ^ 1));
        level = parents(&level);
        index /= 2;
    }
    path
}

/// Whether `path` leads from this leaf to `root`.
pub(crate) fn contains(root: B256, index: u32, content: B256, path: &[B256]) -> bool {
    path.iter().copied().fold(leaf(index, content), join) == root
}

pub(crate) fn join(a: B256, b: B256) -> B256 {
    hash_parts(&[&[1], a.min(b).as_slice(), a.max(b).as_slice()])
}

fn leaf(index: u32, content: B256) -> B256 {
    hash_parts(&[&[0], &index.to_be_bytes(), content.as_slice()])
}

fn leaves(first: u32, contents: impl IntoIterator<Item = B256>) -> Vec<B256> {
    (first..=u32::MAX).zip(contents).map(|(index, content)| leaf(index, content)).collect()
}

fn parents(level: &[B256]) -> Vec<B256> {
    level.chunks(2).filter_map(|pair| pair.iter().copied().reduce(join)).collect()
}
