//! The registry of nodes, read from the deposit module's storage.

use alloy_primitives::map::{AddressMap, B256Map};
use alloy_primitives::{Address, B256, U256};

use crate::internals::channel::bits;
use crate::internals::digest::{hash_words, word};
use crate::internals::lookup::{Account, StateReader};
use crate::internals::quorum::{COMMITTEE_SIZE, Committee, Member};
use crate::internals::trie::{Nodes, ProofError};

const TOTALS_SLOT: u8 = 1;
const NODE_AT_SLOT: u8 = 2;
const NODES_SLOT: u8 = 3;

/// One key that has registered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// The serving key.
    pub node: Address,
    /// Who deposited, and receives the earnings.
    pub owner: Address,
    /// Wei at stake. Zero once withdrawn or slashed.
    pub stake: u128,
    /// When the stake can be withdrawn, if the node has started to leave.
    pub unbonded_at: Option<u64>,
    /// Whether it was slashed.
    pub slashed: bool,
}

impl Entry {
    /// Whether the node is staked and not leaving.
    pub fn is_active(&self) -> bool {
        self.stake > 0 && self.unbonded_at.is_none()
    }
}

/// Every key that ever registered, oldest first, or a sample of them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Registry {
    entries: Vec<Entry>,
    places: AddressMap<usize>,
    /// How many entries a sample lacks.
    omitted: usize,
}

/// Which entries to read.
#[derive(Debug, Clone, Default)]
pub struct Sample {
    /// Each picks an entry by its remainder.
    pub lots: Vec<u64>,
    /// Keys that may have registered.
    pub nodes: Vec<Address>,
}

/// Why the registry could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Incomplete {
    /// Proofs of these slots would each bring a trie node that is missing.
    #[error("{} slots of the registry are not proven", .0.len())]
    Slots(Vec<B256>),
    /// The deposit module's storage is not a trie.
    #[error("the registry's storage is malformed")]
    Malformed,
}

impl Registry {
    /// Reads the whole registry, or a sample of it if that is much smaller. After a change, the nodes of the last reading still prove most of it,
    /// so only the paths that changed are asked for.
    pub fn read(
        state: &mut StateReader<impl Nodes>,
        deposits: &Account,
        sample: Option<&Sample>,
    ) -> Result<Self, Incomplete> {
        let mut wanted = B256Map::default();
        let mut malformed = false;
        let mut read = |slot: B256| {
            let value = state.slot(deposits, slot);
            match value {
                Err(ProofError::Missing(node)) => drop(wanted.entry(node).or_insert(slot)),
                Err(_) => malformed = true,
                Ok(_) => {}
            }
            value.ok()
        };

        let count = read(word(TOTALS_SLOT)).map_or(0, |totals| bits(totals, 0, 32));
        let sample = sample.filter(|sample| count > 2 * sample.lots.len() as u128);
        let mut nodes = Vec::new();
        let indices: Box<dyn Iterator<Item = u128>> = match sample {
            Some(sample) => Box::new(sample.lots.iter().map(|lot| u128::from(*lot) % count)),
            None => Box::new(0..count),
        };
        for index in indices {
            let Some(node) = read(hash_words(&[word(index), word(NODE_AT_SLOT)])) else { continue };
            if node.is_zero() {
                return Err(Incomplete::Malformed);
            }
            nodes.push(Address::from_word(node.into()));
        }
        if let Some(sample) = sample {
            nodes.extend(&sample.nodes);
            nodes.sort_unstable();
            nodes.dedup();
        }
        let mut entries = Vec::new();
        for node in nodes {
            let first = hash_words(&[node.into_word(), word(NODES_SLOT)]);
            let second = U256::from_be_bytes(first.0).wrapping_add(U256::ONE).into();
            let (Some(holding), Some(fate)) = (read(first), read(second)) else { continue };
            if sample.is_some() && holding.is_zero() {
                continue;
            }
            entries.push(Entry {
                node,
                owner: Address::from_word(holding.into()),
                stake: bits(holding, 160, 88),
                unbonded_at: Some(bits(fate, 0, 40) as u64).filter(|time| *time != 0),
                slashed: bits(holding, 248, 8) != 0,
            });
        }
        match (malformed, wanted.is_empty()) {
            (true, _) => Err(Incomplete::Malformed),
            (false, false) => Err(Incomplete::Slots(wanted.into_values().collect())),
            (false, true) => {
                Ok(Self { omitted: (count as usize).saturating_sub(entries.len()), ..entries.into_iter().collect() })
            }
        }
    }

    /// Whether it has every entry.
    pub fn is_whole(&self) -> bool {
        self.omitted == 0
    }

    /// Every entry, oldest first.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entry of a serving key.
    pub fn get(&self, node: Address) -> Option<&Entry> {
        self.places.get(&node).map(|place| &self.entries[*place])
    }

    /// Whether the node is staked and not leaving.
    pub fn is_active(&self, node: Address) -> bool {
        self.get(node).is_some_and(Entry::is_active)
    }

    /// The nodes that are staked and not leaving.
    pub fn active(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.is_active())
    }

    /// The largest active stakes, ties by seniority. `None` when no node is active, and for a sample.
    pub fn committee(&self) -> Option<Committee> {
        let mut members: Vec<_> = self.active().map(|entry| Member { node: entry.node, stake: entry.stake }).collect();
        members.sort_by_key(|member| std::cmp::Reverse(member.stake));
        members.truncate(COMMITTEE_SIZE);
        Committee::new(members).filter(|_| self.is_whole())
    }
}

impl FromIterator<Entry> for Registry {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let entries: Vec<Entry> = entries.into_iter().collect();
        Self {
            places: entries.iter().enumerate().map(|(place, entry)| (entry.node, place)).collect(),
            entries,
            omitted: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committee_is_the_largest_active_stakes_with_ties_by_seniority() {
        let entry = |byte: u8| Entry {
            node: Address::repeat_byte(byte),
            owner: Address::ZERO,
            stake: match byte {
                1 => 0,
                20 => 9,
                _ => 5,
            },
            unbonded_at: (byte == 2).then_some(1),
            slashed: byte == 1,
        };
        let registry: Registry = (1..=20).map(entry).collect();
        let members: Vec<u8> = registry.committee().unwrap().members().iter().map(|member| member.node[0]).collect();
        assert_eq!(members, [20, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17]);
        assert_eq!((1..=2).map(entry).collect::<Registry>().committee(), None);
    }
}
