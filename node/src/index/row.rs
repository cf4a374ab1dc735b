//! One block in the index of logs. A false negative costs the stake, so each row is tested when built and at each use.

use alloy_primitives::B256;
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::receipt::{Malformed, Receipt};
use parp_core::internals::search::{LogFilter, POSITIONS};
use xorf::{Filter, Xor16};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The node's own seed. Nobody else can choose keys that its filters take for others.
#[derive(Debug, Clone, Copy)]
pub(super) struct Coder {
    seed: u64,
    /// It also depends on how the libraries hash, so that rows count as damaged if a new release of them differs.
    checksum_seed: u64,
}

/// A filter's keys, for each position that has any. The shortest list comes first, as it ends a miss soonest.
#[derive(Debug, Default)]
pub(crate) struct Probe(Vec<Vec<u64>>);

/// A row whose checksum holds: the block's hash, its parent's, and what it has.
pub(super) struct Row<'a> {
    pub(super) hash: B256,
    pub(super) parent: B256,
    content: &'a [u8],
}

/// The contents of rows without a filter.
const NO_LOGS: &[u8] = &[];
const IN_DOUBT: &[u8] = &[1];

impl Coder {
    pub(super) fn new(seed: u64) -> Self {
        let unchecked = Self { seed, checksum_seed: 0 };
        let sample = (0..64).map(|byte| unchecked.key(usize::from(byte) % POSITIONS, B256::repeat_byte(byte)));
        Self { seed, checksum_seed: xxh3_64_with_seed(&filter_of(sample.collect(), B256::ZERO), seed) }
    }

    pub(super) fn probe(&self, filter: &LogFilter) -> Probe {
        let keys =
            |(position, terms): (usize, &Vec<B256>)| Vec::from_iter(terms.iter().map(|term| self.key(position, *term)));
        let mut positions = Vec::from_iter(filter.terms().iter().enumerate().map(keys).filter(|keys| !keys.is_empty()));
        positions.sort_by_key(Vec::len);
        Probe(positions)
    }

    /// The row of a block, from receipts that match its header.
    pub(super) fn encode(&self, header: &Header, receipts: &[Bytes]) -> Vec<u8> {
        let sealed = |content: &[u8]| {
            let mut row = [header.hash().as_slice(), header.parent_hash.as_slice(), content].concat();
            row.extend(self.checksum(header.number, &row));
            row
        };
        let Ok(keys) = self.keys(receipts) else { return sealed(IN_DOUBT) };
        if keys.is_empty() {
            return sealed(NO_LOGS);
        }
        let row = sealed(&filter_of(keys.clone(), header.hash()));
        let read_back = self.decode(header.number, &row).and_then(|row| row.filter());
        let has_all =
            read_back.is_some_and(|filter| keys.iter().all(|key| filter.contains(&salted(*key, header.hash()))));
        if has_all { row } else { sealed(IN_DOUBT) }
    }

    /// `None` if it is damaged, or of another block number.
    pub(super) fn decode<'a>(&self, number: u64, row: &'a [u8]) -> Option<Row<'a>> {
        let (row, checksum) = row.split_last_chunk()?;
        let (hash, rest) = row.split_first_chunk::<32>()?;
        let (parent, content) = rest.split_first_chunk::<32>()?;
        (*checksum == self.checksum(number, row)).then(|| Row { hash: hash.into(), parent: parent.into(), content })
    }

    fn keys(&self, receipts: &[Bytes]) -> Result<Vec<u64>, Malformed> {
        let mut keys = Vec::new();
        for receipt in receipts {
            for log in Receipt::parse(receipt)?.logs() {
                keys.extend(log?.terms().take(POSITIONS).enumerate().map(|(position, term)| self.key(position, term)));
            }
        }
        Ok(keys)
    }

    fn key(&self, position: usize, term: B256) -> u64 {
        xxh3_64_with_seed(term.as_slice(), self.seed.wrapping_add(position as u64))
    }

    fn checksum(&self, number: u64, row: &[u8]) -> [u8; 8] {
        xxh3_64_with_seed(row, self.checksum_seed ^ number).to_le_bytes()
    }
}

impl Row<'_> {
    /// Whether the block may have a log that matches.
    pub(super) fn may_match(&self, Probe(positions): &Probe) -> bool {
        let has_any = |filter: &Xor16, keys: &[u64]| keys.iter().any(|key| filter.contains(&salted(*key, self.hash)));
        self.content != NO_LOGS
            && self.filter().is_none_or(|filter| positions.iter().all(|keys| has_any(&filter, keys)))
    }

    fn filter(&self) -> Option<Xor16> {
        let (seed, cells) = self.content.split_first_chunk()?;
        let fingerprints: Box<[u16]> = cells.as_chunks().0.iter().copied().map(u16::from_le_bytes).collect();
        let block_length = Some(fingerprints.len() / 3).filter(|length| *length > 0)?;
        Some(Xor16 { seed: u64::from_le_bytes(*seed), block_length, fingerprints })
    }
}

/// A key that one block's filter takes for another is then as good as any in the next block's.
fn salted(key: u64, block: B256) -> u64 {
    key ^ u64::from_le_bytes(block.as_chunks().0[0])
}

/// An xor filter with 16-bit fingerprints. For a block's 1,000 keys it is smaller than a binary fuse filter.
fn filter_of(mut keys: Vec<u64>, block: B256) -> Vec<u8> {
    keys.sort_unstable();
    keys.dedup();
    let filter = Xor16::from_iterator(keys.iter().map(|key| salted(*key, block)));
    let cells = filter.fingerprints.iter().flat_map(|cell| cell.to_le_bytes());
    filter.seed.to_le_bytes().into_iter().chain(cells).collect()
}

#[cfg(test)]
pub(super) mod tests {
    use alloy_consensus::ReceiptEnvelope;
    use alloy_eips::Encodable2718;
    use alloy_primitives::{Address, Log, U256};

    use super::*;

    pub(in crate::index) fn topic(number: u64) -> B256 {
        U256::from(number).into()
    }

    /// One log for each number, which is its second topic.
    pub(in crate::index) fn receipts(numbers: impl IntoIterator<Item = u64>) -> [Bytes; 1] {
        let log = |number| Log::new_unchecked(Address::ZERO, vec![B256::ZERO, topic(number)], Default::default());
        let logs = numbers.into_iter().map(log).collect();
        let receipt = alloy_consensus::Receipt { status: true.into(), cumulative_gas_used: 1, logs };
        [ReceiptEnvelope::Eip1559(receipt.into()).encoded_2718().into()]
    }

    pub(in crate::index) fn second_topic(number: u64) -> LogFilter {
        LogFilter::new([], [vec![], vec![topic(number)], vec![], vec![]])
    }

    fn header() -> Header {
        Header::from_fields(&Default::default()).unwrap()
    }

    #[test]
    fn a_block_is_marked_for_all_that_it_has_and_for_little_else_in_under_three_bytes_a_key() {
        let coder = Coder::new(1);
        let bytes = coder.encode(&header(), &receipts(0..648));
        let row = coder.decode(0, &bytes).unwrap();
        let marks = |filter: &LogFilter| row.may_match(&coder.probe(filter));
        assert!((0..648).all(|number| marks(&second_topic(number))) && marks(&LogFilter::default()));
        assert!((648..5_000).filter(|number| marks(&second_topic(*number))).count() < 3);
        let in_another_position = LogFilter::new([Address::ZERO], [vec![topic(5)], vec![], vec![], vec![]]);
        assert!(!marks(&in_another_position));
        assert!(bytes.len() < 650 * 27 / 10, "{}", bytes.len());
    }

    #[test]
    fn receipts_of_an_unknown_shape_mark_their_block_and_none_never_do() {
        let coder = Coder::new(1);
        let marks = |receipts: &[Bytes], filter: &LogFilter| {
            coder.decode(0, &coder.encode(&header(), receipts)).unwrap().may_match(&coder.probe(filter))
        };
        let [sound] = receipts([1]);
        assert!(marks(&[sound, "\x05odd".into()], &second_topic(2)));
        assert!(!marks(&receipts([]), &LogFilter::default()));
    }

    #[test]
    fn any_flipped_bit_another_number_or_another_seed_is_noticed() {
        let coder = Coder::new(1);
        let row = coder.encode(&header(), &receipts(0..9));
        for bit in 0..8 * row.len() {
            let mut damaged = row.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(coder.decode(0, &damaged).is_none(), "bit {bit}");
        }
        assert!(coder.decode(1, &row).is_none() && Coder::new(2).decode(0, &row).is_none());
        assert!((0..row.len()).all(|end| coder.decode(0, &row[..end]).is_none()));
    }
}
