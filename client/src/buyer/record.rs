//! The newest responses that were paid for, so that a user can see who sold what.

use std::collections::VecDeque;

use alloy_primitives::Address;
use parking_lot::Mutex;
use parp_core::internals::text::decimal;
use serde::{Deserialize, Serialize};

const KEPT: usize = 32;

/// A response that was paid for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Purchase {
    /// It counts up from 1 at each start.
    pub number: u64,
    /// Who sold it.
    pub node: Address,
    /// Wei.
    #[serde(with = "decimal")]
    pub price: u128,
    /// Its size on the wire: the answers, their proofs and the signature.
    pub bytes: usize,
    /// Whether it passed the check. Nothing of one that did not was used.
    pub valid: bool,
}

#[derive(Default)]
pub(crate) struct Purchases(Mutex<VecDeque<Purchase>>);

impl Purchases {
    pub(super) fn note(&self, node: Address, price: u128, bytes: usize, valid: bool) {
        let mut newest = self.0.lock();
        let number = newest.back().map_or(1, |last| last.number + 1);
        if newest.len() == KEPT {
            newest.pop_front();
        }
        newest.push_back(Purchase { number, node, price, bytes, valid });
    }

    /// Oldest first.
    pub(crate) fn newest(&self) -> Vec<Purchase> {
        self.0.lock().iter().copied().collect()
    }
}
