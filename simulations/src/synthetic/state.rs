//! A state trie with mainnet's depth. It holds only the paths to its own accounts: every other child of a branch
//! is a made-up hash, which no proof of those accounts has to open.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_rlp::{EMPTY_STRING_CODE, Header as RlpHeader};
use parp_core::internals::lookup::Account;
use serde_json::value::{RawValue, to_raw_value};

/// Six full branches, a half-full one and a nearly empty one lead to each leaf.
const DEPTH: usize = 8;
/// The levels whose nodes are in many proofs, and are kept as JSON.
const SHARED_DEPTH: usize = 5;
const FILLER: B256 = B256::repeat_byte(0xf1);

/// How many accounts there are to read. They outnumber what the client's and the node's caches hold.
pub(crate) const ACCOUNTS: usize = 1 << 17;

/// The address of an account to read, whose balance is its number.
pub(crate) fn address(number: usize) -> Address {
    Address::from_word(keccak256(number.to_be_bytes()))
}

/// A version of the trie. Versions share what they have in common.
#[derive(Clone)]
pub(crate) struct State(Arc<Subtrie>);

struct Subtrie {
    hash: B256,
    content: Content,
    json: OnceLock<Box<RawValue>>,
}

enum Content {
    Leaf(Entry),
    Branch(Vec<(u8, Arc<Subtrie>)>),
}

/// A hashed address, and its account.
type Entry = (B256, Account);

impl State {
    /// The first `count` accounts to read.
    pub(crate) fn new(count: usize) -> Self {
        let account = |number| Account { nonce: 1, balance: U256::from(number), ..Account::default() };
        Self(put(None, 0, &entries((0..count).map(|number| (address(number), account(number))))))
    }

    /// This state with accounts added or replaced.
    pub(crate) fn with(&self, accounts: impl IntoIterator<Item = (Address, Account)>) -> Self {
        Self(put(Some(&self.0), 0, &entries(accounts)))
    }

    pub(crate) fn root(&self) -> B256 {
        self.0.hash
    }

    /// The account and its proof, if it is one of the trie's own.
    pub(crate) fn prove(&self, address: Address) -> Option<(Account, Vec<Bytes>)> {
        self.path(address, |subtrie, depth| encode(&subtrie.content, depth).into())
    }

    /// The same with each node as JSON, for a backend that must leave the cores to what is measured.
    pub(crate) fn prove_as_json(&self, address: Address) -> Option<(Account, Vec<Cow<'_, RawValue>>)> {
        self.path(address, |subtrie, depth| {
            let json = || to_raw_value(&Bytes::from(encode(&subtrie.content, depth))).expect("hex is a JSON string");
            if depth < SHARED_DEPTH { Cow::Borrowed(&**subtrie.json.get_or_init(json)) } else { Cow::Owned(json()) }
        })
    }

    fn path<'a, T>(&'a self, address: Address, show: impl Fn(&'a Subtrie, usize) -> T) -> Option<(Account, Vec<T>)> {
        let key = keccak256(address);
        let mut at = &self.0;
        let mut proof = Vec::new();
        loop {
            let depth = proof.len();
            proof.push(show(at, depth));
            match &at.content {
                Content::Leaf((own, account)) => return (*own == key).then_some((*account, proof)),
                Content::Branch(children) => at = child(children, nibble(&key, depth))?,
            }
        }
    }
}

fn entries(accounts: impl IntoIterator<Item = (Address, Account)>) -> Vec<Entry> {
    let mut entries: Vec<Entry> =
        accounts.into_iter().map(|(address, account)| (keccak256(address), account)).collect();
    entries.sort_unstable_by_key(|(key, _)| *key);
    entries
}

/// `entries` are sorted, all different, and agree in their first `depth` nibbles.
fn put(old: Option<&Arc<Subtrie>>, depth: usize, entries: &[Entry]) -> Arc<Subtrie> {
    let content = match (old.map(|old| &old.content), entries) {
        (Some(Content::Leaf(kept)), _) => {
            let mut all = entries.to_vec();
            if let Err(place) = all.binary_search_by_key(&kept.0, |(key, _)| *key) {
                all.insert(place, *kept);
            }
            return put(None, depth, &all);
        }
        (None, [only]) if depth >= DEPTH => Content::Leaf(*only),
        (old, _) => {
            let mut children = if let Some(Content::Branch(children)) = old { children.clone() } else { Vec::new() };
            for group in entries.chunk_by(|a, b| nibble(&a.0, depth) == nibble(&b.0, depth)) {
                let slot = nibble(&group[0].0, depth);
                let new = put(child(&children, slot), depth + 1, group);
                children.retain(|(other, _)| *other != slot);
                children.push((slot, new));
            }
            children.shrink_to_fit();
            Content::Branch(children)
        }
    };
    Arc::new(Subtrie { hash: keccak256(encode(&content, depth)), content, json: OnceLock::new() })
}

fn child(children: &[(u8, Arc<Subtrie>)], slot: u8) -> Option<&Arc<Subtrie>> {
    children.iter().find(|(other, _)| *other == slot).map(|(_, child)| child)
}

fn nibble(key: &B256, index: usize) -> u8 {
    key[index / 2] >> if index.is_multiple_of(2) { 4 } else { 0 } & 0x0f
}

fn encode(content: &Content, depth: usize) -> Vec<u8> {
    use alloy_rlp::Encodable;
    let mut items = Vec::with_capacity(532);
    match content {
        Content::Leaf((key, account)) => {
            let flag = if depth.is_multiple_of(2) { 0x20 } else { 0x30 | nibble(key, depth) };
            [&[flag], &key[depth.div_ceil(2)..]].concat()[..].encode(&mut items);
            alloy_rlp::encode(account)[..].encode(&mut items);
        }
        Content::Branch(children) => {
            let spacing = match depth {
                ..6 => 1,
                6 => 2,
                _ => 8,
            };
            for slot in 0..16 {
                match child(children, slot).map(|child| child.hash).or((slot % spacing == 0).then_some(FILLER)) {
                    Some(hash) => hash.encode(&mut items),
                    None => items.push(EMPTY_STRING_CODE),
                }
            }
            items.push(EMPTY_STRING_CODE);
        }
    }
    let mut node = Vec::with_capacity(items.len() + 3);
    RlpHeader { list: true, payload_length: items.len() }.encode(&mut node);
    node.extend(items);
    node
}

#[cfg(test)]
mod tests {
    use alloy_trie::Nibbles;
    use alloy_trie::proof::verify_proof;

    use super::*;

    #[test]
    fn proofs_have_the_size_of_mainnets_and_hold_in_each_version() {
        let old = State::new(300);
        let changed = Account { nonce: 9, ..Account::default() };
        let new = old.with([(address(7), changed), (Address::ZERO, changed)]);
        for (state, address, nonce) in
            [(&old, address(7), 1), (&new, address(7), 9), (&new, address(8), 1), (&new, Address::ZERO, 9)]
        {
            let (account, proof) = state.prove(address).unwrap();
            let key = Nibbles::unpack(keccak256(address));
            let value = alloy_rlp::encode(account);
            verify_proof(state.root(), key, Some(value), &proof).unwrap();
            assert_eq!(serde_json::json!(state.prove_as_json(address).unwrap().1), serde_json::json!(proof));
            assert_eq!((account.nonce, proof.len()), (nonce, 9));
            assert!((3_650..3_800).contains(&proof.iter().map(|node| node.len()).sum::<usize>()));
        }
        assert!(old.prove(Address::ZERO).is_none());
    }
}
