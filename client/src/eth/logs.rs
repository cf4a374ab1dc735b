//! Logs, from whole proven lists of receipts. The exact method skips a block only for its bloom, so it misses none.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_rpc_types_eth::{Filter, FilterBlockOption, Log};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::limits::{MAX_LOGS_TERMS, MAX_SEARCH_TERMS};
use parp_core::internals::search::LogFilter;
use serde_json::value::RawValue;

use super::error::{at_most, compute};
use super::transactions::{FEW_ITEMS, INLINE_BYTES};
use super::{Eth, RpcError, decode, json_list};
use crate::reader::{ReadError, SearchMethod};

const MAX_RANGE: usize = 10_000;
/// Blocks whose receipts one query pays for.
pub(super) const MAX_CANDIDATES: usize = 1000;
pub(super) const MAX_LOGS: usize = 10_000;
/// As JSON they take twice that, which a response has room for.
pub(super) const MAX_LOG_BYTES: usize = 12 << 20;
/// Blocks whose lists one request holds in memory at once.
pub(super) const PARALLEL_BLOCKS: usize = 8;
/// Blocks whose bloom matches, beyond which a search is bonded.
pub(super) const EXACT_BLOCKS: usize = 64;
/// What a log takes as JSON beside its topics and data, at most.
pub(super) const LOG_JSON_BYTES: usize = 400;

/// The logs of one search so far, by block.
pub(super) struct Found {
    from: u64,
    blocks: BTreeMap<u64, Vec<Log>>,
    count: usize,
    bytes: usize,
}

impl Found {
    /// For a search that begins at block `from`.
    pub(super) fn since(from: u64) -> Self {
        Self { from, blocks: BTreeMap::new(), count: 0, bytes: 0 }
    }

    /// Adds the next block that was read.
    pub(super) fn add(&mut self, number: u64, logs: Vec<Log>) -> Result<(), RpcError> {
        // No range is smaller than one block, so the first with logs is given whole.
        let is_further = self.count > 0 && !logs.is_empty();
        self.count += logs.len();
        self.bytes += weight(&logs);
        if is_further && (self.count > MAX_LOGS || self.bytes > MAX_LOG_BYTES) {
            let cause = format!("query returned more than {MAX_LOGS} results or {MAX_LOG_BYTES} bytes");
            return Err(self.refusal(cause, number));
        }
        self.blocks.insert(number, logs);
        Ok(())
    }

    pub(super) fn blocks_read(&self) -> usize {
        self.blocks.len()
    }

    pub(super) fn forget_from(&mut self, number: u64) {
        for logs in self.blocks.split_off(&number).into_values() {
            self.count -= logs.len();
            self.bytes -= weight(&logs);
        }
    }

    pub(super) fn take(&mut self, number: u64) -> Vec<Log> {
        self.blocks.remove(&number).unwrap_or_default()
    }

    /// The error for a search that would have worked had it ended before block `number`.
    pub(super) fn refusal(&self, cause: String, number: u64) -> RpcError {
        RpcError::Range { cause, from: self.from, to: number - 1 }
    }

    fn into_json(self) -> Result<Box<RawValue>, RpcError> {
        let logs = || self.blocks.values().flatten();
        let bytes = logs().map(|log| LOG_JSON_BYTES + 3 * size_of_val(log.topics()) + 2 * log.data().data.len());
        json_list(logs().map(Ok), bytes.sum())
    }
}

impl Eth {
    pub(super) async fn logs(&self, filter: Filter) -> Result<Box<RawValue>, RpcError> {
        check_terms(&filter)?;
        let found = match filter.block_option {
            FilterBlockOption::AtBlockHash(hash) => {
                let header = self.state_header(Some(hash.into())).await?;
                self.exact_logs(header.number, vec![header], &filter).await?
            }
            FilterBlockOption::Range { from_block, to_block } => {
                let head = self.reader.latest().await?;
                let [from, to] = [from_block, to_block].map(|tag| self.number(&head, tag.unwrap_or_default()));
                self.logs_in(&head, from?, to?, &filter).await?
            }
        };
        if found.bytes <= INLINE_BYTES { found.into_json() } else { compute(|| found.into_json()).await? }
    }

    /// Which way to go, and whether to refuse, is decided before any receipt is paid for.
    async fn logs_in(&self, head: &Header, from: u64, to: u64, filter: &Filter) -> Result<Found, RpcError> {
        if from > to {
            return Err(RpcError::params("invalid block range params"));
        }
        if to > head.number {
            return Err(RpcError::params("block range extends beyond current head block"));
        }
        let is_too_long = to - from >= MAX_RANGE as u64;
        let candidates = |enough| self.reader.select(head, from..=to, |header| may_match(header, filter), enough);
        let mut lack = "";
        if let Some(searchers) = self.reader.source().searchers() {
            let few = if is_too_long { None } else { Some(candidates(EXACT_BLOCKS).await?) };
            if let Some(headers) = few.filter(|headers| headers.len() <= EXACT_BLOCKS) {
                return self.exact_logs(from, headers, filter).await;
            }
            match self.bonded_logs(searchers, head, from..=to, filter).await? {
                Some(found) => return Ok(found),
                None => lack = ", and the second opinion that would bond it is missing",
            }
        }
        if is_too_long {
            let cause = format!("query exceeds max block range {MAX_RANGE}{lack}");
            return Err(RpcError::Range { cause, from, to: from + MAX_RANGE as u64 - 1 });
        }
        let headers = candidates(MAX_CANDIDATES).await?;
        if headers.len() > MAX_CANDIDATES {
            let cause = format!("query has more than {MAX_CANDIDATES} blocks whose bloom matches{lack}");
            return Err(RpcError::Range { cause, from, to: from + MAX_CANDIDATES as u64 - 1 });
        }
        self.exact_logs(from, headers, filter).await
    }

    /// Reads all these blocks of a search that begins at `from`.
    async fn exact_logs(&self, from: u64, candidates: Vec<Header>, filter: &Filter) -> Result<Found, RpcError> {
        let read =
            |header: Header| async move { self.block_logs(&header, filter).await.map(|logs| (header.number, logs)) };
        let mut blocks = stream::iter(candidates).map(read).buffered(PARALLEL_BLOCKS);
        let mut found = Found::since(from);
        while let Some((number, logs)) = blocks.try_next().await? {
            found.add(number, logs)?;
        }
        self.reader.source().note_search(SearchMethod::Exact);
        Ok(found)
    }

    /// One block's logs that match the filter's addresses and topics.
    pub(super) async fn block_logs(&self, header: &Header, filter: &Filter) -> Result<Vec<Log>, ReadError> {
        if !may_match(header, filter) {
            return Ok(Vec::new());
        }
        let receipts = self.receipts_for(header, filter).await?;
        // Decoded logs take ten times the room, so only the receipts are held until their transactions have come.
        let mut found = Vec::new();
        for outcome in decode::outcomes(&receipts) {
            found.extend(Some(outcome?).filter(|outcome| outcome.has_log(|log| filter.matches(log))));
        }
        let is_known =
            |outcome: &decode::Outcome| self.reader.known(header, &Call::Transaction(outcome.index as u32)).is_some();
        let transactions = if found.iter().filter(|outcome| !is_known(outcome)).count() <= FEW_ITEMS {
            let calls: Vec<_> = found.iter().map(|outcome| Call::Transaction(outcome.index as u32)).collect();
            let facts = self.reader.facts(header, &calls).await?;
            facts.into_iter().map(|fact| fact.item()).collect::<Result<Vec<_>, _>>()?
        } else {
            let all = self.reader.transactions(header).await?;
            found.iter().map(|outcome| all.get(outcome.index).cloned()).collect()
        };
        let mut complete = Vec::new();
        for (outcome, raw) in found.iter().zip(transactions) {
            let transaction_hash = Some(decode::hash(&raw.ok_or(ReadError::Unreadable("a receipt"))?));
            complete.extend(
                outcome.logs(header, |log| filter.matches(log)).into_iter().map(|log| Log { transaction_hash, ..log }),
            );
        }
        Ok(complete)
    }

    /// The block's receipts. The matching transactions come along for the cache, where a false subclaim slashes.
    async fn receipts_for(&self, header: &Header, filter: &Filter) -> Result<Arc<[Bytes]>, ReadError> {
        let terms = terms_of(filter);
        let saves_a_request = terms.size() <= MAX_LOGS_TERMS
            && self.reader.source().takes_subclaims()
            && self.reader.known(header, &Call::Receipts).is_none();
        let [receipts] =
            self.reader.each(header, [if saves_a_request { Call::Logs(terms) } else { Call::Receipts }]).await?;
        receipts.list()
    }
}

pub(super) fn terms_of(filter: &Filter) -> LogFilter {
    let topics = filter.topics.each_ref().map(|topics| topics.iter().copied().collect());
    LogFilter::new(filter.address.iter().copied(), topics)
}

pub(super) fn may_match(header: &Header, filter: &Filter) -> bool {
    !header.logs_bloom.is_zero() && filter.matches_bloom(header.logs_bloom)
}

pub(super) fn check_terms(filter: &Filter) -> Result<(), RpcError> {
    at_most(filter.address.len(), MAX_SEARCH_TERMS, "addresses in a filter")?;
    filter
        .topics
        .iter()
        .try_for_each(|topics| at_most(topics.len(), MAX_SEARCH_TERMS, "topics in one position of a filter"))
}

/// The memory that logs take.
pub(super) fn weight(logs: &[Log]) -> usize {
    logs.iter().map(|log| size_of::<Log>() + size_of_val(log.topics()) + log.data().data.len()).sum()
}
