//! Trie nodes by hash, in which a stream of reads that nobody repeats does not push out what is used again.

use std::num::NonZeroUsize;

use alloy_primitives::B256;
use lru::LruCache;
use parp_core::internals::trie::Node;

/// The proofs of about 170 accounts. So few stay in the processor's cache, which makes replacing them cheap.
const PASSING_NODES: NonZeroUsize = NonZeroUsize::new(1_024).unwrap();

/// How long a new node is kept.
#[derive(Clone, Copy)]
pub(crate) enum Stay {
    Lasting,
    /// Briefly, unless it is used again meanwhile.
    Passing,
}

pub(crate) struct NodeCache {
    lasting: LruCache<B256, Node>,
    passing: LruCache<B256, Node>,
}

impl NodeCache {
    pub(crate) fn new(lasting_nodes: NonZeroUsize) -> Self {
        Self { lasting: LruCache::sparse(lasting_nodes), passing: LruCache::sparse(PASSING_NODES.min(lasting_nodes)) }
    }

    pub(crate) fn get(&mut self, hash: B256) -> Option<Node> {
        if let Some(node) = self.lasting.get(&hash) {
            return Some(node.clone());
        }
        let node = self.passing.pop(&hash)?;
        self.lasting.put(hash, node.clone());
        Some(node)
    }

    pub(crate) fn keep<'a>(&mut self, nodes: impl IntoIterator<Item = &'a Node>, stay: Stay) {
        let kept = match stay {
            Stay::Lasting => &mut self.lasting,
            Stay::Passing => &mut self.passing,
        };
        for node in nodes {
            kept.get_or_insert(node.hash(), || node.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_passing_nodes_spares_those_that_last_or_were_used_again() {
        let nodes = Vec::from_iter((0..100u8).map(|byte| Node::new(vec![byte])));
        let mut cache = NodeCache::new(NonZeroUsize::new(4).unwrap());
        cache.keep(&nodes[..1], Stay::Lasting);
        cache.keep(&nodes[1..3], Stay::Passing);
        assert_eq!(cache.get(nodes[1].hash()).as_ref(), Some(&nodes[1]));

        cache.keep(&nodes[3..], Stay::Passing);
        let kept = (0..nodes.len()).filter(|index| cache.get(nodes[*index].hash()).is_some());
        assert_eq!(Vec::from_iter(kept), [0, 1, 96, 97, 98, 99]);
    }
}
