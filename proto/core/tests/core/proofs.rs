//! The trie walk on mainnet proofs and on Ethereum's own trie tests.

use alloy_primitives::{Address, B256, hex, keccak256};
use bytes::Bytes;
use parp_core::internals::call::Call;
use parp_core::internals::response::Claim;
use parp_core::internals::trie::{self, Node, ProofError};
use parp_core::internals::verdict::{Answer, Fault, check};
use serde_json::Value;

use crate::fixture::{claim, mutate, random_bytes, seeded};
use crate::tries::{self, Entries};
use crate::vectors::{self, Recorded};

#[test]
fn every_mainnet_proof_shows_its_stated_value() {
    let Some(all) = vectors::everything() else { return };
    for Recorded { header, call, claim } in &all {
        let shown = match check(header, call, claim).unwrap().answer() {
            Answer::Account { account, .. } => account.map(alloy_rlp::encode),
            Answer::Storage { value, .. } => (!value.is_zero()).then(|| alloy_rlp::encode(value)),
            other => panic!("{other:?}"),
        };
        assert_eq!(shown.unwrap_or_default(), claim.value, "{call:?}");
    }
    assert_eq!(all.iter().filter(|recorded| recorded.claim.value.is_empty()).count(), 2 + 6);
}

#[test]
fn a_mainnet_proof_cut_short_shows_neither_its_value_nor_absence() {
    let Some(all) = vectors::everything() else { return };
    for Recorded { header, call, claim: Claim { value, proof, .. } } in &all {
        for (end, next) in proof.iter().enumerate() {
            for value in [value.clone(), Bytes::new()] {
                let outcome = check(header, call, &claim(value, proof[..end].to_vec()));
                assert_eq!(outcome, Err(ProofError::Missing(next.hash()).into()), "{call:?}");
            }
        }
    }
}

#[test]
fn a_mainnet_proof_with_a_node_altered_moved_or_added_is_rejected() {
    let Some(all) = vectors::everything() else { return };
    let rng = &mut seeded(1);
    for Recorded { header, call, claim: Claim { value, proof, .. } } in &all {
        let with = |proof| check(header, call, &claim(value.clone(), proof));
        for (at, node) in proof.iter().enumerate() {
            let (mut altered, mut moved) = (proof.clone(), proof.clone());
            altered[at] = Node::new(mutate(rng, node.rlp()));
            moved.swap(at, (at + 1) % proof.len());
            assert_eq!(with(altered), Err(ProofError::Missing(node.hash()).into()));
            assert!(matches!(with(moved), Err(Fault::Proof(ProofError::Missing(_)))));
            assert_eq!(with([proof, &proof[at..=at]].concat()), Err(ProofError::Spare.into()));
        }
    }
}

#[test]
fn a_mainnet_proof_shows_no_other_value() {
    let Some(all) = vectors::everything() else { return };
    let rng = &mut seeded(2);
    for Recorded { header, call, claim: Claim { value, proof, .. } } in &all {
        for other in [mutate(rng, value), vec![0x80], Vec::new()].into_iter().filter(|other| other != value) {
            assert_eq!(check(header, call, &claim(other, proof.clone())), Err(Fault::Value), "{call:?}");
        }
    }
}

#[test]
fn a_mainnet_proof_shows_no_other_key() {
    let Some(all) = vectors::everything() else { return };
    let mut present_keys = 0;
    for Recorded { header, call, claim } in &all {
        // An exclusion proof may rightly cover other absent keys, so it is tried on those that are known to be there.
        let known =
            all.iter().filter(|other| other.header == *header && other.call != *call && !other.claim.value.is_empty());
        let mut others: Vec<Call> = known.map(|other| other.call.clone()).collect();
        present_keys += others.len();
        others.extend((0..16).filter(|_| !claim.value.is_empty()).map(|byte| match call {
            Call::Storage(account, _) => Call::Storage(*account, B256::repeat_byte(byte + 1)),
            _ => Call::Account(Address::repeat_byte(byte)),
        }));
        for other in others {
            assert!(
                matches!(check(header, &other, claim), Err(Fault::Proof(_) | Fault::Value)),
                "{call:?} as {other:?}"
            );
        }
    }
    assert!(present_keys > 50, "{present_keys}");
}

fn bytes(text: &str) -> Vec<u8> {
    text.strip_prefix("0x").map_or_else(|| text.into(), |digits| hex::decode(digits).unwrap())
}

#[test]
fn the_ethereum_test_tries_show_their_keys_and_none_beside_them() {
    let mut roots = 0;
    for file in
        ["trietest", "trieanyorder", "trietest_secureTrie", "trieanyorder_secureTrie", "hex_encoded_securetrie_test"]
    {
        let Some(cases) = vectors::load(&format!("ethereum-tests/TrieTests/{file}.json")) else { return };
        for (name, case) in cases.as_object().unwrap() {
            let steps: Vec<(&str, &Value)> = match &case["in"] {
                Value::Array(steps) => steps.iter().map(|step| (step[0].as_str().unwrap(), &step[1])).collect(),
                map => map.as_object().unwrap().iter().map(|(key, value)| (key.as_str(), value)).collect(),
            };
            let mut entries = Entries::new();
            let mut keys = Vec::new();
            for (key, value) in steps {
                let key = if file.contains("secure") { keccak256(bytes(key)).to_vec() } else { bytes(key) };
                keys.extend((0..=key.len()).map(|end| key[..end].to_vec()).chain([[&key[..], &[0]].concat()]));
                match value.as_str() {
                    Some(value) => entries.insert(key, bytes(value)),
                    None => entries.remove(&key),
                };
            }
            for key in keys {
                let proof = tries::prove(&entries, &key).1;
                let mut taken = Vec::new();
                let shown = trie::walk(vectors::parse(&case["root"]), &key, &mut proof.iter(), &mut taken);
                assert_eq!((shown, taken), (Ok(entries.get(&key).cloned().map(Bytes::from)), proof), "{file} {name}");
            }
            roots += 1;
        }
    }
    assert_eq!(roots, 25);
}

#[test]
fn lists_make_the_right_root_and_proofs_around_every_change_of_key_length() {
    let rng = &mut seeded(3);
    for length in [0, 1, 2, 16, 17, 127, 128, 129, 256, 257_u32] {
        let items: Vec<Bytes> = (0..length).map(|_| random_bytes(rng, 1..40).into()).collect();
        let entries = tries::of_items(&items);
        let root = trie::list_root(&items);
        for index in [0, 1, length / 2, length.saturating_sub(1), length, length + 130] {
            let key = alloy_rlp::encode(index);
            let nodes = trie::list_nodes(&items, [index]);
            let mut taken = Vec::new();
            assert_eq!(trie::walk(root, &key, &mut &nodes, &mut taken), Ok(items.get(index as usize).cloned()));
            assert_eq!((root, taken), tries::prove(&entries, &key));
        }
    }
}
