//! A search for logs over many blocks: its filter, and the node's word on each block.

use std::sync::Arc;

use alloy_primitives::{Address, B256};
use bytes::Bytes;

use crate::internals::digest::{hash_words, word};
use crate::internals::limits::{MAX_SEARCH_BLOCKS, MAX_SEARCH_PATHS, MAX_SEARCH_TERMS};
use crate::internals::receipt::Log;
use crate::internals::wire::{self, pb};
use crate::internals::{WireError, commitment};

/// A log's address, and its four topics.
pub const POSITIONS: usize = 5;
/// An event's signature, then its emitter, and last the topics that tend to name the user.
const LEAST_TELLING_FIRST: [usize; POSITIONS] = [1, 0, 4, 3, 2];
/// What a search costs whatever its size, in reads.
const BASE_READS: u32 = 32;
/// A further read buys this much work. A block is worth [`BLOCK_WORK`], and one more for each term of the filter.
const READ_WORK: u32 = 1 << 14;
const BLOCK_WORK: u32 = 64;

/// What a log must have in each position. Where a list is empty, any log will do, even one without such a topic.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct LogFilter(Arc<[Vec<B256>; POSITIONS]>);

impl LogFilter {
    /// The terms need be in no order. Where several long lists would make evidence too dear, some are left out, so
    /// the filter may match more than was asked for.
    pub fn new(addresses: impl IntoIterator<Item = Address>, topics: [Vec<B256>; POSITIONS - 1]) -> Self {
        let mut terms = by_position(addresses, topics);
        for position in LEAST_TELLING_FIRST {
            if path_hashes(&terms) > MAX_SEARCH_PATHS && terms[position].len() > 1 {
                terms[position].clear();
            }
        }
        Self(terms.into())
    }

    /// The addresses as words, and then the topics of each position.
    pub fn terms(&self) -> &[Vec<B256>; POSITIONS] {
        &self.0
    }

    /// If the log matches, the index of its term in each position, and 0 where there are none.
    pub fn matching_terms(&self, log: &Log<'_>) -> Option<[usize; POSITIONS]> {
        let mut own = log.terms();
        let mut found = [0; POSITIONS];
        for (index, terms) in found.iter_mut().zip(self.terms()) {
            let own = own.next();
            if !terms.is_empty() {
                *index = terms.iter().position(|term| Some(*term) == own)?;
            }
        }
        Some(found)
    }

    /// How many terms it has in all.
    pub fn size(&self) -> usize {
        self.0.iter().map(Vec::len).sum()
    }

    /// The most blocks that a search for it covers at this price in reads.
    pub fn blocks_for(&self, reads: u32) -> u32 {
        (reads.saturating_sub(BASE_READS).saturating_mul(READ_WORK) / self.block_work()).clamp(1, MAX_SEARCH_BLOCKS)
    }

    pub(crate) fn in_one_block(&self) -> Search {
        Search { blocks: 1, filter: self.clone() }
    }

    pub(crate) fn roots(&self) -> [B256; POSITIONS] {
        self.0.each_ref().map(|terms| commitment::root(terms.iter().copied()))
    }

    fn block_work(&self) -> u32 {
        BLOCK_WORK.saturating_add(u32::try_from(self.size()).unwrap_or(u32::MAX))
    }
}

fn by_position(
    addresses: impl IntoIterator<Item = Address>,
    topics: [Vec<B256>; POSITIONS - 1],
) -> [Vec<B256>; POSITIONS] {
    let [first, second, third, fourth] = topics;
    [addresses.into_iter().map(|address| address.into_word()).collect(), first, second, third, fourth]
}

/// How many hashes it can take to show one term in each position.
fn path_hashes(terms: &[Vec<B256>; POSITIONS]) -> usize {
    terms.iter().map(|terms| terms.len().next_power_of_two().ilog2() as usize).sum()
}

/// The content of a call.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Search {
    /// How many, up to and with the pinned one.
    pub blocks: u32,
    /// What is looked for.
    pub filter: LogFilter,
}

impl Search {
    pub(crate) fn key(&self) -> B256 {
        hash_words(&[&[word(self.blocks)][..], &self.filter.roots()].concat())
    }

    pub(crate) fn reads(&self) -> u32 {
        BASE_READS + self.blocks.saturating_mul(self.filter.block_work()).div_ceil(READ_WORK)
    }

    pub(crate) fn to_wire(&self) -> pb::Search {
        let [addresses, topics @ ..] = self.filter.terms();
        let [topics_0, topics_1, topics_2, topics_3] = topics.each_ref().map(|topics| wire::joined(topics));
        let addresses = addresses.iter().flat_map(|address| Address::from_word(*address).0.0).collect();
        pb::Search { blocks: self.blocks, addresses, topics_0, topics_1, topics_2, topics_3 }
    }

    pub(crate) fn from_wire(search: &pb::Search) -> Result<Self, WireError> {
        let topics = |joined: &Bytes| {
            wire::at_most(joined.len(), 32 * MAX_SEARCH_TERMS, "topics")?;
            wire::hashes(joined)
        };
        wire::at_most(search.addresses.len(), 20 * MAX_SEARCH_TERMS, "addresses")?;
        let addresses = search.addresses.chunks(20).map(wire::address).collect::<Result<Vec<_>, _>>()?;
        let topics = [
            topics(&search.topics_0)?,
            topics(&search.topics_1)?,
            topics(&search.topics_2)?,
            topics(&search.topics_3)?,
        ];
        let blocks =
            wire::required(Some(search.blocks).filter(|count| (1..=MAX_SEARCH_BLOCKS).contains(count)), "blocks")?;
        let terms = by_position(addresses, topics);
        wire::at_most(path_hashes(&terms), MAX_SEARCH_PATHS, "long lists of terms")?;
        Ok(Self { blocks, filter: LogFilter(terms.into()) })
    }
}

/// One item of the claim, which lists the blocks from the oldest on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Listed {
    /// The block's hash, on the node's word.
    pub hash: B256,
    /// Whether it may have a matching log. Marking too many is no fraud.
    pub is_marked: bool,
}

impl Listed {
    const BYTES: usize = 33;

    /// The items of a claim.
    pub fn encode_all(blocks: impl IntoIterator<Item = Self>) -> Vec<Bytes> {
        let mut joined = Vec::new();
        for block in blocks {
            joined.extend_from_slice(block.hash.as_slice());
            joined.push(block.is_marked.into());
        }
        let joined = Bytes::from(joined);
        joined.chunks(Self::BYTES).map(|item| joined.slice_ref(item)).collect()
    }

    /// Reads one of them.
    pub fn decode(item: &[u8]) -> Option<Self> {
        let (hash, [mark @ (0 | 1)]) = item.split_first_chunk::<32>()? else { return None };
        Some(Self { hash: hash.into(), is_marked: *mark == 1 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_keeps_its_most_telling_lists_and_one_beyond_the_limits_is_refused() {
        let sizes = |[addresses, topics @ ..]: [usize; POSITIONS]| {
            let filter = LogFilter::new(vec![Address::ZERO; addresses], topics.map(|count| vec![B256::ZERO; count]));
            let search = Search { blocks: 1, filter };
            assert_eq!(Search::from_wire(&search.to_wire()).as_ref(), Ok(&search));
            search.filter.terms().each_ref().map(Vec::len)
        };
        assert_eq!(sizes([1_000, 2, 0, 32, 1]), [1_000, 2, 0, 32, 1]);
        assert_eq!(sizes([1_000, 1, 0, 1_000, 0]), [0, 1, 0, 1_000, 0]);
        assert_eq!(sizes([1_000; POSITIONS]), [0, 0, 1_000, 0, 0]);

        let refusal = |blocks, addresses: usize, topics: usize| {
            let [addresses, topics_0] = [addresses, topics].map(|bytes| vec![0; bytes].into());
            Search::from_wire(&pb::Search { blocks, addresses, topics_0, ..Default::default() }).err()
        };
        assert_eq!(refusal(1, 20_000, 32_000), Some(WireError::Limit("long lists of terms")));
        assert_eq!(refusal(1, 20_020, 0), Some(WireError::Limit("addresses")));
        assert_eq!(refusal(1, 0, 33), Some(WireError::Field("hash")));
        assert_eq!([0, MAX_SEARCH_BLOCKS + 1].map(|blocks| refusal(blocks, 0, 0).is_some()), [true; 2]);
    }
}
