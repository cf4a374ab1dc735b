//! One reader's place in the chain, behind a filter or a subscription: it misses and repeats nothing.

use std::collections::VecDeque;
use std::time::Duration;

use alloy_eips::BlockNumberOrTag;
use alloy_primitives::B256;
use alloy_rpc_types_eth::{Filter, Log};
use futures::{StreamExt, stream};
use parp_core::header::Header;
use parp_net::runtime::Instant;

use super::logs::{self, EXACT_BLOCKS, Found, MAX_LOG_BYTES, MAX_LOGS, PARALLEL_BLOCKS};
use super::{Eth, RpcError};
use crate::reader::ReadError;

/// The deepest reorg that is followed: two epochs, after which Ethereum's blocks are final.
const MAX_REORG: usize = 64;
/// New blocks in one step. The rest come with the next.
const MAX_STEP: u64 = 256;
/// A step starts on no more blocks after this long, since a wallet that gives up on a poll would have it all bought again.
const STEP_TIME: Duration = Duration::from_secs(3);
/// Logs that are kept to be shown again as removed, since nodes may forget a block that was reorganised away.
const MAX_KEPT_BYTES: usize = 64 << 10;

/// A block that the reader has passed.
struct Passed {
    header: Header,
    /// The logs that it was shown. `None` once they were dropped for room.
    logs: Option<Vec<Log>>,
}

/// What happened since the last step.
#[derive(Default)]
pub(super) struct Changes {
    /// New blocks, oldest first.
    pub(super) headers: Vec<Header>,
    /// Removed logs, newest first, and then new ones.
    pub(super) logs: Vec<Log>,
}

pub(super) struct Follower {
    /// `None` for a reader of blocks only.
    filter: Option<Filter>,
    /// Consecutive blocks, oldest first.
    trail: VecDeque<Passed>,
}

impl Follower {
    /// Begins after the present head.
    pub(super) async fn new(eth: &Eth, filter: Option<Filter>) -> Result<Self, RpcError> {
        if let Some(filter) = &filter {
            logs::check_terms(filter)?;
            if filter.get_block_hash().is_some() {
                return Err(RpcError::params("a filter that follows the chain cannot have a blockHash"));
            }
            if filter.get_from_block().zip(filter.get_to_block()).is_some_and(|(from, to)| from > to) {
                return Err(RpcError::params("invalid block range params"));
            }
        }
        let head = eth.reader.latest().await?;
        // The blocks before it only serve to find where a reorg began.
        let before = eth.reader.range(&head, head.number.saturating_sub(MAX_REORG as u64)..=head.number).await;
        let headers = before.unwrap_or_else(|_| vec![head]);
        Ok(Self {
            filter,
            trail: headers.into_iter().map(|header| Passed { header, logs: Some(Vec::new()) }).collect(),
        })
    }

    /// Begins after this block instead. What was shown of a block that a reorg has dropped since cannot be taken back.
    pub(super) async fn go_back_to(&mut self, eth: &Eth, place: B256) -> Result<(), RpcError> {
        let head = eth.reader.latest().await?;
        let header = eth.reader.canonical(&head, place).await?.ok_or(RpcError::LostTrack)?;
        let before = eth.reader.range(&head, header.number.saturating_sub(MAX_REORG as u64)..=header.number).await;
        self.trail =
            before.unwrap_or_else(|_| vec![header]).into_iter().map(|header| Passed { header, logs: None }).collect();
        Ok(())
    }

    pub(super) fn place(&self) -> B256 {
        self.trail.back().map(|passed| passed.header.hash()).unwrap_or_default()
    }

    pub(super) fn filter(&self) -> Option<&Filter> {
        self.filter.as_ref()
    }

    /// Moves toward the head. If this fails or is cancelled, the follower stays where it was.
    pub(super) async fn step(&mut self, eth: &Eth) -> Result<Changes, RpcError> {
        let head = eth.reader.latest().await?;
        let shared = self.shared_with(eth, &head).await?;
        let mut changes = Changes::default();
        for passed in self.trail.range(shared..).rev() {
            let logs = match &passed.logs {
                Some(logs) => logs.clone(),
                None => self.logs(eth, &passed.header).await.map_err(|_| RpcError::LostTrack)?,
            };
            changes.logs.extend(logs.into_iter().rev().map(|log| Log { removed: true, ..log }));
        }

        let last = self.trail[shared - 1].header.number;
        let headers = eth.reader.range(&head, last + 1..=last + MAX_STEP).await?;
        let new = match self.bonded_logs(eth, &head, &headers).await {
            Some(mut found) => {
                headers.into_iter().map(|header| Passed { logs: Some(found.take(header.number)), header }).collect()
            }
            None => self.pass(eth, headers).await?,
        };
        self.trail.truncate(shared);
        for passed in new {
            changes.headers.push(passed.header.clone());
            changes.logs.extend(passed.logs.iter().flatten().cloned());
            self.trail.push_back(passed);
        }
        self.trim();
        Ok(changes)
    }

    /// How many blocks of the trail are in the chain that ends at `head`: at least one.
    async fn shared_with(&self, eth: &Eth, head: &Header) -> Result<usize, RpcError> {
        for (index, Passed { header, .. }) in self.trail.iter().enumerate().rev() {
            match eth.reader.ancestor(head, header.number).await {
                Ok(Some(found)) if found.hash() == header.hash() => return Ok(index + 1),
                Ok(_) => {}
                Err(ReadError::TooFarBack(_)) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Err(RpcError::LostTrack)
    }

    /// The logs of these blocks by a bonded search, if so many may match that `eth_getLogs` would make one.
    async fn bonded_logs(&self, eth: &Eth, head: &Header, headers: &[Header]) -> Option<Found> {
        let filter = self.filter.as_ref()?;
        let mut candidates =
            headers.iter().filter(|header| is_within(filter, header) && logs::may_match(header, filter));
        let numbers = candidates.next()?.number..=candidates.skip(EXACT_BLOCKS - 1).last()?.number;
        // Whatever has stopped it, the exact method can go on in smaller steps.
        eth.bonded_logs(eth.reader.source().searchers()?, head, numbers, filter).await.ok()?
    }

    /// Reads the logs of as many of these blocks as one result has room and time for. Only the first must succeed.
    async fn pass(&self, eth: &Eth, headers: Vec<Header>) -> Result<Vec<Passed>, ReadError> {
        let read = |header| async move { self.logs(eth, &header).await.map(|logs| (header, logs)) };
        let began = Instant::now();
        let in_time = headers.into_iter().take_while(move |_| began.elapsed() < STEP_TIME);
        let mut blocks = stream::iter(in_time).map(read).buffered(PARALLEL_BLOCKS);
        let mut passed = Vec::new();
        let mut count = 0;
        let mut bytes = 0;
        while let Some(block) = blocks.next().await {
            let (header, logs) = match block {
                Err(_) if !passed.is_empty() => break,
                block => block?,
            };
            count += logs.len();
            bytes += logs::weight(&logs);
            if !passed.is_empty() && (count > MAX_LOGS || bytes > MAX_LOG_BYTES) {
                break;
            }
            passed.push(Passed { header, logs: Some(logs) });
        }
        Ok(passed)
    }

    async fn logs(&self, eth: &Eth, header: &Header) -> Result<Vec<Log>, ReadError> {
        match &self.filter {
            Some(filter) if is_within(filter, header) => eth.block_logs(header, filter).await,
            _ => Ok(Vec::new()),
        }
    }

    fn trim(&mut self) {
        self.trail.drain(..self.trail.len().saturating_sub(MAX_REORG + 1));
        let mut bytes = 0;
        for passed in self.trail.iter_mut().rev() {
            bytes += passed.logs.as_deref().map_or(0, logs::weight);
            if bytes > MAX_KEPT_BYTES {
                passed.logs.take_if(|logs| !logs.is_empty());
            }
        }
    }
}

/// A tag moves with the chain, and so bounds nothing.
fn is_within(filter: &Filter, header: &Header) -> bool {
    let (from, to) = filter.block_option.as_range();
    let [from, to] = [from, to].map(|tag| tag.and_then(BlockNumberOrTag::as_number));
    (from.unwrap_or(0)..=to.unwrap_or(u64::MAX)).contains(&header.number)
}
