//! From a request to the blocks that it asks for, each with its number, time and rules.

use alloy_primitives::U256;
use alloy_rpc_types_eth::state::StateOverride;
use alloy_rpc_types_eth::{BlockOverrides, TransactionRequest};
use parp_core::header::Header;
use parp_core::internals::chain::{Chain, Rules, UnknownRules};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::error::{Error, Violation};
use crate::overrides::Overrides;
use crate::rules::spec;

// These four are geth's.
const MAX_BLOCKS: usize = 256;
const MAX_BLOCK_CALLS: usize = 5_000;
const MAX_CALLS: usize = 10_000;
const BLOCK_SECS: u64 = 12;

#[derive(Debug, Clone, Copy)]
pub(super) struct Options {
    pub(super) traces_transfers: bool,
    pub(super) validates: bool,
    pub(super) gives_full_transactions: bool,
}

/// What is known of a block before anything runs.
#[derive(Debug)]
pub(super) struct Outline {
    pub(super) number: u64,
    pub(super) timestamp: u64,
    pub(super) rules: Rules,
    pub(super) fields: BlockOverrides,
    pub(super) overrides: Overrides,
    pub(super) calls: Vec<TransactionRequest>,
}

/// Blocks and calls are counted before they are read: `{}` becomes hundreds of bytes.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request<'a> {
    #[serde(borrow)]
    block_state_calls: Option<Vec<&'a RawValue>>,
    trace_transfers: Option<bool>,
    validation: Option<bool>,
    return_full_transactions: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct BlockRequest<'a> {
    block_overrides: Option<BlockOverrides>,
    state_overrides: Option<StateOverride>,
    #[serde(borrow)]
    calls: Option<Vec<&'a RawValue>>,
}

pub(super) fn read(chain: &Chain, base: &Header, json: &[u8]) -> Result<(Options, Vec<Outline>), Error> {
    let request: Request = parse(json)?;
    let options = Options {
        traces_transfers: request.trace_transfers.unwrap_or_default(),
        validates: request.validation.unwrap_or_default(),
        gives_full_transactions: request.return_full_transactions.unwrap_or_default(),
    };
    let mut outlines = Outlines { chain, base, list: Vec::new() };
    for block in blocks(&request.block_state_calls.unwrap_or_default())? {
        if let Some(number) = block.block_overrides.as_ref().and_then(|fields| fields.number) {
            outlines.fill_up_to(number)?;
        }
        outlines.push(block)?;
    }
    Ok((options, outlines.list))
}

fn blocks<'a>(unread: &[&'a RawValue]) -> Result<Vec<BlockRequest<'a>>, Error> {
    if unread.is_empty() {
        return Err(Error::request("empty input"));
    }
    if unread.len() > MAX_BLOCKS {
        return Err(too_many_blocks());
    }
    let mut total = 0;
    let read = |block: &&'a RawValue| {
        let block: BlockRequest = parse(block.get().as_bytes())?;
        let calls = block.calls.as_ref().map_or(0, Vec::len);
        total += calls;
        if calls > MAX_BLOCK_CALLS {
            return Err(Violation::Limit.because(format_args!("too many calls in block: {calls} > {MAX_BLOCK_CALLS}")));
        }
        if total > MAX_CALLS {
            return Err(Violation::Limit.because(format_args!("too many calls: {total} > {MAX_CALLS}")));
        }
        Ok(block)
    };
    unread.iter().map(read).collect()
}

struct Outlines<'a> {
    chain: &'a Chain,
    base: &'a Header,
    list: Vec<Outline>,
}

impl Outlines<'_> {
    fn last_number(&self) -> u64 {
        self.list.last().map_or(self.base.number, |last| last.number)
    }

    /// Adds empty blocks, so that the next has this number.
    fn fill_up_to(&mut self, number: U256) -> Result<(), Error> {
        let last = self.last_number();
        if number <= U256::from(last) {
            let words = format_args!("block numbers must be in order: {number} <= {last}");
            return Err(Violation::BlockNumber.because(words));
        }
        (last + 1..number.saturating_to()).try_for_each(|_| self.push(BlockRequest::default()))
    }

    fn push(&mut self, block: BlockRequest) -> Result<(), Error> {
        if self.list.len() == MAX_BLOCKS {
            return Err(too_many_blocks());
        }
        let mut fields = block.block_overrides.unwrap_or_default();
        let number = self.last_number() + 1;
        let last_time = self.list.last().map_or(self.base.timestamp, |last| last.timestamp);
        let timestamp = fields.time.unwrap_or(last_time.saturating_add(BLOCK_SECS));
        if timestamp <= last_time {
            let words = format_args!("block timestamps must be in order: {timestamp} <= {last_time}");
            return Err(Violation::BlockTimestamp.because(words));
        }
        let rules = self.chain.rules_on(self.base, number, timestamp)?;
        let spec = spec(rules.fork).ok_or(UnknownRules::LaterFork)?;
        let overrides = Overrides::new(spec, block.state_overrides.unwrap_or_default(), fields.block_hash.take())?;
        let calls = block.calls.iter().flatten().map(|call| parse(call.get().as_bytes())).collect::<Result<_, _>>()?;
        self.list.push(Outline { number, timestamp, rules, fields, overrides, calls });
        Ok(())
    }
}

fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, Error> {
    serde_json::from_slice(json).map_err(|error| Error::request(format_args!("invalid argument 0: {error}")))
}

fn too_many_blocks() -> Error {
    Violation::Limit.because("too many blocks")
}
