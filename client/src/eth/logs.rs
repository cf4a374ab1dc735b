//! Logs, from whole proven lists of receipts. Only its header's bloom lets a block be skipped, so none is missed.

use alloy_rpc_types_eth::{Filter, FilterBlockOption, Log};
use futures::{StreamExt, TryStreamExt, stream};
use parp_core::header::Header;
use parp_core::internals::call::Call;

use super::error::at_most;
use super::transactions::FEW_ITEMS;
use super::{Eth, RpcError, decode};
use crate::reader::ReadError;

const MAX_RANGE: usize = 10_000;
/// Blocks whose receipts one query pays for.
const MAX_CANDIDATES: usize = 1000;
/// Addresses, and also the topics of each position, as on geth.
const MAX_TERMS: usize = 1000;
pub(super) const MAX_LOGS: usize = 10_000;
/// As JSON they take twice that, which a response has room for.
pub(super) const MAX_LOG_BYTES: usize = 12 << 20;
/// Blocks whose lists one request holds in memory at once.
pub(super) const PARALLEL_BLOCKS: usize = 8;

impl Eth {
    pub(super) async fn logs(&self, filter: Filter) -> Result<Vec<Log>, RpcError> {
        check_terms(&filter)?;
        let (from, candidates) = self.candidates(&filter).await?;
        let filter = &filter;
        let read =
            |header: Header| async move { self.block_logs(&header, filter).await.map(|logs| (header.number, logs)) };
        let mut blocks = stream::iter(candidates).map(read).buffered(PARALLEL_BLOCKS);
        let mut logs = Vec::new();
        let mut bytes = 0;
        while let Some((number, more)) = blocks.try_next().await? {
            bytes += weight(&more);
            // No range is smaller than one block, so the first with logs is given whole.
            if !logs.is_empty() && !more.is_empty() && (logs.len() + more.len() > MAX_LOGS || bytes > MAX_LOG_BYTES) {
                let cause = format!("query returned more than {MAX_LOGS} results or {MAX_LOG_BYTES} bytes");
                return Err(RpcError::Range { cause, from, to: number - 1 });
            }
            logs.extend(more);
        }
        Ok(logs)
    }

    /// The first block's number, and the blocks that may have a matching log. All of this is decided before any receipt is paid for.
    async fn candidates(&self, filter: &Filter) -> Result<(u64, Vec<Header>), RpcError> {
        let (from, to) = match filter.block_option {
            FilterBlockOption::AtBlockHash(hash) => {
                return self.state_header(Some(hash.into())).await.map(|header| (header.number, vec![header]));
            }
            FilterBlockOption::Range { from_block, to_block } => (from_block, to_block),
        };
        let head = self.reader.latest().await?;
        let [from, to] = [from, to].map(|tag| self.number(&head, tag.unwrap_or_default()));
        let from = from?;
        let to = to?;
        if from > to {
            return Err(RpcError::params("invalid block range params"));
        }
        if to > head.number {
            return Err(RpcError::params("block range extends beyond current head block"));
        }
        if to - from >= MAX_RANGE as u64 {
            let cause = format!("query exceeds max block range {MAX_RANGE}");
            return Err(RpcError::Range { cause, from, to: from + MAX_RANGE as u64 - 1 });
        }
        let headers = self.reader.select(&head, from..=to, |header| may_match(header, filter), MAX_CANDIDATES).await?;
        if headers.len() > MAX_CANDIDATES {
            let cause = format!("query has more than {MAX_CANDIDATES} blocks whose bloom matches");
            return Err(RpcError::Range { cause, from, to: from + MAX_CANDIDATES as u64 - 1 });
        }
        Ok((from, headers))
    }

    /// One block's logs that match the filter's addresses and topics.
    pub(super) async fn block_logs(&self, header: &Header, filter: &Filter) -> Result<Vec<Log>, ReadError> {
        if !may_match(header, filter) {
            return Ok(Vec::new());
        }
        let mut found = Vec::new();
        for outcome in decode::outcomes(&self.reader.receipts(header).await?) {
            let outcome = outcome?;
            let logs = outcome.logs(header, |log| filter.matches(log));
            if !logs.is_empty() {
                found.push((outcome.index, logs));
            }
        }
        let transactions = if found.len() <= FEW_ITEMS {
            let calls: Vec<_> = found.iter().map(|(index, _)| Call::Transaction(*index as u32)).collect();
            let facts = self.reader.facts(header, &calls).await?;
            facts.into_iter().map(|fact| fact.item()).collect::<Result<Vec<_>, _>>()?
        } else {
            let all = self.reader.transactions(header).await?;
            found.iter().map(|(index, _)| all.get(*index).cloned()).collect()
        };
        let mut complete = Vec::new();
        for ((_, logs), raw) in found.into_iter().zip(transactions) {
            let transaction_hash = Some(decode::hash(&raw.ok_or(ReadError::Unreadable("a receipt"))?));
            complete.extend(logs.into_iter().map(|log| Log { transaction_hash, ..log }));
        }
        Ok(complete)
    }
}

fn may_match(header: &Header, filter: &Filter) -> bool {
    !header.logs_bloom.is_zero() && filter.matches_bloom(header.logs_bloom)
}

pub(super) fn check_terms(filter: &Filter) -> Result<(), RpcError> {
    at_most(filter.address.len(), MAX_TERMS, "addresses in a filter")?;
    filter.topics.iter().try_for_each(|topics| at_most(topics.len(), MAX_TERMS, "topics in one position of a filter"))
}

/// The memory that logs take.
pub(super) fn weight(logs: &[Log]) -> usize {
    logs.iter().map(|log| size_of::<Log>() + size_of_val(log.topics()) + log.data().data.len()).sum()
}
