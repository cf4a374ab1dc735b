//! Reads the logs of a raw receipt in place, whatever its type, and without their data. The twin of the contracts'
//! `Logs.sol`.

use alloy_primitives::{Address, B256, Bloom, BloomInput};

pub use crate::internals::rlp::Malformed;
use crate::internals::rlp::{Item, list_items, next_item};

/// The parts of a receipt that every type has. Fields after the logs are ignored.
#[derive(Debug, Clone, Copy)]
pub struct Receipt<'a> {
    gas: &'a [u8],
    pub(crate) bloom: &'a [u8],
    /// The RLP from the logs to the receipt's end.
    pub(crate) tail: &'a [u8],
}

/// What a filter looks at in a log.
#[derive(Debug, Clone, Copy)]
pub struct Log<'a> {
    /// Who emitted it.
    pub address: Address,
    /// Each with its prefix.
    topics: &'a [[u8; 33]],
}

impl<'a> Receipt<'a> {
    /// Reads a receipt as its trie holds it.
    pub fn parse(raw: &'a [u8]) -> Result<Self, Malformed> {
        let untyped = match raw {
            [..alloy_rlp::EMPTY_LIST_CODE, fields @ ..] => fields,
            _ => raw,
        };
        let mut fields = list_items(untyped)?;
        let _status = next_item(&mut fields)?.string()?;
        let gas = next_item(&mut fields)?.string()?;
        let bloom = next_item(&mut fields)?.string()?;
        Ok(Self { gas, bloom, tail: fields })
    }

    /// The gas that the block has used up to and with this transaction.
    pub fn cumulative_gas(&self) -> Result<u64, Malformed> {
        alloy_primitives::U64::try_from_be_slice(self.gas).map(|gas| gas.to()).ok_or(Malformed)
    }

    /// Its logs in order. They go on after a malformed one, as far as its end can be told.
    pub fn logs(&self) -> impl Iterator<Item = Result<Log<'a>, Malformed>> + use<'a> {
        logs(self.tail)
    }
}

impl Log<'_> {
    /// Its topics in order.
    pub fn topics(&self) -> impl Iterator<Item = B256> {
        self.topics.iter().map(|[_, topic @ ..]| B256::from(topic))
    }

    /// Its address as a word, and then its topics.
    pub fn terms(&self) -> impl Iterator<Item = B256> {
        std::iter::once(self.address.into_word()).chain(self.topics())
    }
}

/// The bloom of the logs that `tail` begins with.
pub(crate) fn bloom(tail: &[u8]) -> Result<Bloom, Malformed> {
    let mut bloom = Bloom::ZERO;
    for log in logs(tail) {
        let log = log?;
        bloom.accrue(BloomInput::Raw(log.address.as_slice()));
        log.topics().for_each(|topic| bloom.accrue(BloomInput::Raw(topic.as_slice())));
    }
    Ok(bloom)
}

fn logs(mut tail: &[u8]) -> impl Iterator<Item = Result<Log<'_>, Malformed>> {
    let mut left = next_item(&mut tail).and_then(|logs| logs.list());
    std::iter::from_fn(move || {
        let item = match &mut left {
            Ok([]) => return None,
            Ok(logs) => next_item(logs),
            Err(error) => Err(*error),
        };
        Some(item.inspect_err(|_| left = Ok(&[])).and_then(read_log))
    })
}

fn read_log(item: Item<'_>) -> Result<Log<'_>, Malformed> {
    let mut fields = item.list()?;
    let address = Address::try_from(next_item(&mut fields)?.string()?).map_err(|_| Malformed)?;
    let (topics, rest) = next_item(&mut fields)?.list()?.as_chunks::<33>();
    let are_hashes = rest.is_empty() && topics.iter().all(|[prefix, ..]| *prefix == alloy_rlp::EMPTY_STRING_CODE + 32);
    if are_hashes { Ok(Log { address, topics }) } else { Err(Malformed) }
}
