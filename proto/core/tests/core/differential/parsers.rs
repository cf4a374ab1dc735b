//! Odd and malformed tries, hashed all the way up to the header, so that the two parsers themselves are compared.

use alloy_primitives::{Address, B256, keccak256};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::lookup::lookup;
use parp_core::internals::response::Claim;
use parp_core::internals::trie::{Node, ProofError};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::Court;
use super::values::spoil;
use crate::fixture::{CODE, claim, header, mutate, random_bytes, seeded};
use crate::tries::{self, Entries, list, string};

/// Makes tries around one call. It spoils each node on the way with the chance `spoiling`.
struct Forge {
    rng: StdRng,
    spoiling: f64,
    inline_nodes: usize,
}

impl Forge {
    fn case(&mut self) -> (Header, Call, Claim) {
        let address = Address::from(self.rng.random::<[u8; 20]>());
        let slot = B256::from(self.rng.random::<[u8; 32]>());
        let index = *[0, 1, 0x7f, 0x80, 0xff, 0x100, 0xffff, 0x1_0000, 0xff_ffff, 0x100_0000, u32::MAX]
            .choose(&mut self.rng)
            .unwrap();
        let calls = [
            Call::Account(address),
            Call::Storage(address, slot),
            Call::Code(address),
            Call::Transaction(index),
            Call::Receipt(index),
        ];
        let call = calls.choose(&mut self.rng).unwrap().clone();

        let mut fields = alloy_consensus::Header::default();
        let claim = if let Call::Transaction(_) | Call::Receipt(_) = call {
            let value = self.value();
            let root = if call == calls[3] { &mut fields.transactions_root } else { &mut fields.receipts_root };
            self.trie(root, &alloy_rlp::encode(index), value)
        } else {
            let mut storage_root = B256::ZERO;
            let value = alloy_rlp::encode(self.rng.random::<u16>());
            let stored = self.trie(&mut storage_root, keccak256(slot).as_slice(), value);
            let account =
                self.encode(vec![string(&[1]), string(&[]), string(&storage_root.0), string(&keccak256(CODE).0)]);
            let found = self.trie(&mut fields.state_root, keccak256(address).as_slice(), account);
            match call {
                Call::Storage(..) if !found.value.is_empty() => {
                    claim(stored.value, [found.proof, stored.proof].concat())
                }
                Call::Code(_) if !found.value.is_empty() => claim(CODE, found.proof),
                _ => found,
            }
        };
        (header(fields), call, claim)
    }

    fn value(&mut self) -> Vec<u8> {
        let longest = *[2, 4, 70, 300].choose(&mut self.rng).unwrap();
        random_bytes(&mut self.rng, 1..longest)
    }

    /// Neighbours share most of the key or end within it, which makes extensions, inline nodes and branch values.
    fn trie(&mut self, root: &mut B256, key: &[u8], value: Vec<u8>) -> Claim {
        let mut entries = Entries::new();
        for _ in 0..self.rng.random_range(0..4) {
            let at = if self.rng.random() { key.len() - 1 } else { self.rng.random_range(0..key.len()) };
            let mut other = key.to_vec();
            match self.rng.random_range(0..5) {
                0 => other.truncate(at),
                1 => other.push(self.rng.random()),
                _ => other[at] ^= 1 << self.rng.random_range(0..8),
            }
            entries.insert(other, self.value());
        }
        if self.rng.random_ratio(3, 4) {
            entries.insert(key.to_vec(), value);
        }
        let proof;
        (*root, proof) = tries::prove_with(&entries, key, &mut |items| self.encode(items));
        claim(entries.remove(key).unwrap_or_default(), proof)
    }

    fn encode(&mut self, mut items: Vec<Vec<u8>>) -> Vec<u8> {
        self.inline_nodes += usize::from(list(&items).len() < 32);
        let rng = &mut self.rng;
        // The contract reads a branch of sixteen hashes in a way of its own.
        if self.spoiling > 0.0 && items.len() == 17 && rng.random_ratio(1, 3) {
            let empty = items[..16].iter_mut().filter(|item| **item == [0x80]);
            empty.for_each(|item| *item = string(&rng.random::<[u8; 32]>()));
            if rng.random() {
                items[rng.random_range(0..17)][0] ^= 1 << rng.random_range(0..8);
            }
        }
        if !rng.random_bool(self.spoiling) {
            return list(&items);
        }
        // Mostly an item that is in use, since a walk looks closer at those.
        let used: Vec<usize> = (0..items.len()).filter(|at| items[*at] != [0x80]).collect();
        let any = rng.random_range(0..items.len());
        let at = used.choose(rng).copied().filter(|_| rng.random_ratio(3, 4)).unwrap_or(any);
        let payload = alloy_rlp::Header::decode(&mut &items[at][..])
            .map_or(Vec::new(), |header| items[at][items[at].len() - header.payload_length..].to_vec());
        match rng.random_range(0..14) {
            0 => drop(items.remove(at)),
            1 => items.push(string(&[])),
            2 => {
                items[at] = [&[0x80][..], &[0xc0], &[0], &[0x20], &[0x81, 0x20], &[0xb8], &[0xbf; 9], &[]]
                    .choose(rng)
                    .unwrap()
                    .to_vec()
            }
            3 => items[at] = list(&[payload]),
            4 => items[at] = string(&[&payload[..], &[0]].concat()),
            5 => items[at] = string(&mutate(rng, &payload)),
            6 => items[at] = wordy(rng, 0xb7, &payload),
            7 | 8 => {
                let flags = [0x00, 0x01, 0x10, 0x1f, 0x20, 0x21, 0x30, 0x40, 0x60, 0xa0];
                let rest =
                    alloy_rlp::Header::decode_bytes(&mut &items[0][..], false).ok().and_then(|path| path.get(1..));
                items[0] = string(&[&[*flags.choose(rng).unwrap()], rest.unwrap_or_default()].concat());
            }
            9 => return wordy(rng, 0xf7, &items.concat()),
            10 => return string(&items.concat()),
            11 => return [list(&items), vec![0x80]].concat(),
            _ => return mutate(rng, &list(&items)),
        }
        list(&items)
    }
}

/// RLP whose length takes one to eight bytes, whatever it needs.
fn wordy(rng: &mut StdRng, base: u8, payload: &[u8]) -> Vec<u8> {
    let digits = *[1, 1, 2, 8].choose(rng).unwrap();
    [&[base + digits as u8], &(payload.len() as u64).to_be_bytes()[8 - digits..], payload].concat()
}

#[test]
fn sound_tries_with_inline_nodes_and_short_keys() {
    let mut court = Court::new();
    let mut forge = Forge { rng: seeded(30), spoiling: 0.0, inline_nodes: 0 };
    for _ in 0..150 {
        let (header, call, truth) = forge.case();
        let expected = if truth.value.is_empty() { "Absent" } else { "Present" };
        assert_eq!(court.hear_claim(&header, &call, truth.clone()), expected);
        for end in 0..truth.proof.len() {
            assert_eq!(court.hear_claim(&header, &call, claim("", truth.proof[..end].to_vec())), "Proof");
        }
        court.hear_claim(&header, &call, spoil(&mut forge.rng, truth));
    }
    assert!(forge.inline_nodes > 50, "{}", forge.inline_nodes);
    court.saw(&[("Present", 80), ("Absent", 30), ("Proof", 250), ("Value", 30)]);
}

#[test]
fn malformed_nodes_and_accounts() {
    let mut court = Court::new();
    let mut forge = Forge { rng: seeded(31), spoiling: 0.3, inline_nodes: 0 };
    let mut malformed = 0;
    for _ in 0..3_000 {
        let (header, call, meant) = forge.case();
        let mut taken: Vec<Node> = Vec::new();
        let mut nodes = |hash| {
            meant.proof.iter().find(|node| node.hash() == hash).inspect(|node| taken.push((*node).clone())).cloned()
        };
        // Any other claim would be slashed by a laxer parser too, and so hide it.
        let claims = match lookup(&header, &call, &mut nodes).unwrap() {
            Ok(shown) if shown.value_hash == keccak256(CODE) => vec![claim(CODE, shown.proof)],
            Ok(shown) => vec![shown.into()],
            Err(error) => {
                malformed += usize::from(error == ProofError::Malformed);
                vec![claim("", taken), meant]
            }
        };
        for claim in claims {
            court.hear_claim(&header, &call, claim);
        }
    }
    assert!(malformed > 750, "{malformed}");
    court.saw(&[("Present", 500), ("Absent", 500), ("Proof", 1_500), ("Uncheckable", 15)]);
}
