//! The binary Merkle tree over calls, claims and list items, so that evidence need reveal only one of each.
//!
//! A leaf holds its own index, so pairs are hashed in sorted order and a path needs no directions.
//! The first byte keeps a leaf from passing for an inner node. An odd node moves up as it is.

use alloy_primitives::B256;

use crate::internals::digest::hash_parts;

/// The root over `contents`, and zero for none.
pub(crate) fn root(contents: impl IntoIterator<Item = B256>) -> B256 {
    let mut level = leaves(contents);
    while level.len() > 1 {
        level = parents(&level);
    }
    level.pop().unwrap_or_default()
}

/// The siblings from leaf `index` up to the root.
pub(crate) fn path(contents: impl IntoIterator<Item = B256>, mut index: usize) -> Vec<B256> {
    let mut level = leaves(contents);
    let mut path = Vec::new();
    while level.len() > 1 {
        path.extend(level.get(index ^ 1));
        level = parents(&level);
        index /= 2;
    }
    path
}

fn leaves(contents: impl IntoIterator<Item = B256>) -> Vec<B256> {
    let leaf = |(index, content): (u32, B256)| hash_parts(&[&[0], &index.to_be_bytes(), content.as_slice()]);
    (0..).zip(contents).map(leaf).collect()
}

fn parents(level: &[B256]) -> Vec<B256> {
    let parent = |pair: &[B256]| match pair {
        [a, b] => hash_parts(&[&[1], a.min(b).as_slice(), a.max(b).as_slice()]),
        _ => pair[0],
    };
    level.chunks(2).map(parent).collect()
}
