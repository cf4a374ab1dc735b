//! A plain trie builder that shares no code with the walk. It can spoil a node and hash the result up to the root.

use std::collections::BTreeMap;

use alloy_primitives::{B256, keccak256};
use alloy_trie::EMPTY_ROOT_HASH;
use parp_core::internals::trie::Node;

pub(crate) type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) fn string(bytes: &[u8]) -> Vec<u8> {
    alloy_rlp::encode(bytes)
}

pub(crate) fn list(items: &[Vec<u8>]) -> Vec<u8> {
    let mut rlp = Vec::new();
    let payload = items.concat();
    alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut rlp);
    [rlp, payload].concat()
}

pub(crate) fn of_items(items: &[bytes::Bytes]) -> Entries {
    items.iter().enumerate().map(|(index, item)| (alloy_rlp::encode(index), item.to_vec())).collect()
}

/// The root, and the hashed nodes on the way to `key`.
pub(crate) fn prove(entries: &Entries, key: &[u8]) -> (B256, Vec<Node>) {
    prove_with(entries, key, &mut |items| list(&items))
}

/// Like [`prove`], but `encode` turns the items of each node on the way into its bytes.
pub(crate) fn prove_with(
    entries: &Entries,
    key: &[u8],
    encode: &mut dyn FnMut(Vec<Vec<u8>>) -> Vec<u8>,
) -> (B256, Vec<Node>) {
    if entries.is_empty() {
        return (EMPTY_ROOT_HASH, Vec::new());
    }
    let paths: Vec<_> = entries.keys().map(|key| nibbles(key)).collect();
    let leaves: Vec<_> = paths.iter().zip(entries.values()).map(|(path, value)| (&path[..], &value[..])).collect();
    let mut builder = Builder { encode, proof: Vec::new() };
    let root = Node::new(builder.node(&leaves, Some(&nibbles(key))));
    (root.hash(), [root].into_iter().chain(builder.proof.into_iter().rev()).collect())
}

fn nibbles(key: &[u8]) -> Vec<u8> {
    key.iter().flat_map(|byte| [byte >> 4, byte & 0x0f]).collect()
}

fn hex_prefix(path: &[u8], leaf: bool) -> Vec<u8> {
    let flag = 2 * u8::from(leaf);
    let all = if path.len() % 2 == 1 { [&[flag + 1], path].concat() } else { [&[flag, 0], path].concat() };
    string(&all.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect::<Vec<_>>())
}

type Leaf<'a> = (&'a [u8], &'a [u8]);

struct Builder<'a> {
    encode: &'a mut dyn FnMut(Vec<Vec<u8>>) -> Vec<u8>,
    proof: Vec<Node>,
}

impl Builder<'_> {
    /// `key` is what is left of the key, if it leads to this node.
    fn node(&mut self, leaves: &[Leaf<'_>], key: Option<&[u8]>) -> Vec<u8> {
        let (first, value) = leaves[0];
        let (last, _) = leaves[leaves.len() - 1];
        let shared = &first[..first.iter().zip(last).take_while(|(a, b)| a == b).count()];
        let items = if leaves.len() == 1 {
            vec![hex_prefix(first, true), string(value)]
        } else if shared.is_empty() {
            let mut items: Vec<_> = (0..16).map(|nibble| self.child(leaves, key, &[nibble])).collect();
            items.push(string(if first.is_empty() { value } else { &[] }));
            items
        } else {
            vec![hex_prefix(shared, false), self.child(leaves, key, shared)]
        };
        if key.is_some() { (self.encode)(items) } else { list(&items) }
    }

    fn child(&mut self, leaves: &[Leaf<'_>], key: Option<&[u8]>, step: &[u8]) -> Vec<u8> {
        let below: Vec<_> =
            leaves.iter().filter_map(|(path, value)| Some((path.strip_prefix(step)?, *value))).collect();
        if below.is_empty() {
            return string(&[]);
        }
        let key = key.and_then(|key| key.strip_prefix(step));
        let rlp = self.node(&below, key);
        if rlp.len() < 32 {
            return rlp;
        }
        self.proof.extend(key.map(|_| Node::new(rlp.clone())));
        string(keccak256(rlp).as_slice())
    }
}
