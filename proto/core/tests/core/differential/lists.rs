//! False lists of transactions and receipts.

use bytes::Bytes;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_EVIDENCE_PROOF_BYTES;
use parp_core::internals::response::Claim;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::Court;
use crate::fixture::{Block, exchange, mutate, random_bytes, seeded};

fn hear(court: &mut Court, block: &Block, call: Call, items: Vec<Bytes>) -> String {
    court.hear(&exchange(&block.header, vec![call], vec![Claim::of_list(items)]), &block.truths())
}

#[test]
fn items_dropped_added_changed_or_swapped() {
    let mut court = Court::new();
    let rng = &mut seeded(20);
    for length in (0..20).chain([127, 128, 129]) {
        let longest = *[3, 60].choose(rng).unwrap();
        let block = Block::with_items((0..length).map(|_| random_bytes(rng, 1..longest).into()).collect());
        for change in 0..7 {
            let call = [Call::Transactions, Call::Receipts].choose(rng).unwrap().clone();
            let truth = block.list(&call);
            let at = rng.random_range(0..length.max(1));
            let mut items = truth.clone();
            match change {
                0 => {}
                1 => items.truncate(at),
                2 => items.insert(at, random_bytes(rng, 1..longest).into()),
                3 if length > 0 => drop(items.remove(at)),
                4 if length > 0 => items[at] = mutate(rng, &items[at]).into(),
                5 if length > 0 => items.swap(0, at),
                _ => items.push(Bytes::new()),
            }
            let is_false = items != truth;
            assert_eq!(hear(&mut court, &block, call, items) == "List", is_false);
        }
    }
    court.saw(&[("Present", 22), ("Absent", 1), ("List", 120)]);
}

#[test]
fn a_huge_item_shields_only_a_lie_that_needs_it_for_proof() {
    let mut court = Court::new();
    // The last item is alone in its branch slot, so it also proves the absence of the next fifteen.
    let mut truth: Vec<Bytes> = vec![vec![1; 40].into(); 112];
    truth.push(vec![2; MAX_EVIDENCE_PROOF_BYTES].into());
    let block = Block::with_items(truth.clone());
    let mut hear = |items| hear(&mut court, &block, Call::Transactions, items);
    let padded = |length| truth.iter().cloned().chain(std::iter::repeat("added".into())).take(length).collect();
    assert_eq!(hear(truth[..112].to_vec()), "TooLarge");
    assert_eq!(hear(truth[..111].to_vec()), "List");
    assert_eq!(hear(padded(114)), "TooLarge");
    assert_eq!(hear(padded(129)), "List");
}
