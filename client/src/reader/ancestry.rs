//! Finding older blocks from a trusted one.
//!
//! Every lookup starts from a header that its caller holds. Of blocks that are not final, all that is remembered is
//! which descends from which, so a reorg leaves nothing stale.

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;

use alloy_primitives::B256;
use lru::LruCache;
use parp_core::header::Header;
use parp_core::internals::chain::Fork;
use parp_core::internals::limits::MAX_HEADERS;
use parp_core::internals::ring::{self, RECORD_SPACING, RING_BLOCKS};

use super::history::Reached;
use super::{ReadError, Reader};

/// The blocks of one request for headers, and between two linked blocks.
const STRIDE: u64 = MAX_HEADERS as u64;
/// Up to here free headers are about as quick as a paid jump.
const MIN_JUMP: u64 = 4 * STRIDE;
/// Blocks that one lookup passes by parent hash: 128 requests.
const MAX_WALK: u64 = 16_384;
/// Blocks that one lookup passes by jumps: 123 requests.
const MAX_DEPTH: u64 = 1_000_000;
const MAX_LINKS: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");

/// For blocks whose number is a multiple of [`STRIDE`], the hash of the block that many earlier.
pub(super) struct Links(LruCache<B256, B256>);

impl Links {
    pub(super) fn new() -> Self {
        Self(LruCache::new(MAX_LINKS))
    }
}

/// A block that is known to be an ancestor of where the lookup began.
#[derive(Clone, Copy)]
struct Place {
    number: u64,
    hash: B256,
}

impl Reader {
    /// The block with this number in the chain that ends at `head`. `None` beyond `head`.
    pub(crate) async fn ancestor(&self, head: &Header, number: u64) -> Result<Option<Header>, ReadError> {
        if number >= head.number {
            return Ok((number == head.number).then(|| head.clone()));
        }
        if let Some(known) = self.ancestors.lock().get(head, number) {
            return Ok(Some(known));
        }
        if head.number - number <= STRIDE {
            return self.walk(head.clone(), number).await.map(Some);
        }
        let distance = Some(head.number - number).filter(|distance| *distance <= MIN_JUMP);
        let held = distance.and_then(|distance| self.source.held_ancestor(head, distance as u32));
        if let Some(header) = held.filter(|header| header.number == number) {
            return Ok(Some(header));
        }
        if let Some(header) = self.historic(head, number).await {
            return Ok(Some(header));
        }
        let header = self.far_ancestor(head, number).await?;
        self.remember(head, &header).await;
        Ok(Some(header))
    }

    /// Hops where nodes have records, and walks the headers where they have none.
    async fn far_ancestor(&self, head: &Header, number: u64) -> Result<Header, ReadError> {
        let mut at = self.landmark(head, number);
        let mut may_walk = MAX_WALK;
        loop {
            let Reached { header, next_record } = self.hop(head, at, number).await;
            at = header;
            // A made-up record would have every few headers paid for with another request.
            let is_near = |next: &u64| next.is_multiple_of(RECORD_SPACING) && at.number - next <= may_walk;
            let Some(next) = next_record.filter(is_near) else { break };
            may_walk -= at.number - next;
            at = self.walk(at, next).await?;
            self.remember(head, &at).await;
        }
        // Nodes of the first release know no hops, but one with archive state answers a plain read.
        while (MIN_JUMP + 1..=MAX_DEPTH).contains(&(at.number - number))
            && let Some(older) = self.jump(&at, number.max(at.number.saturating_sub(RING_BLOCKS))).await
        {
            at = older;
        }
        if at.number - number > may_walk {
            return Err(ReadError::TooFarBack(number));
        }
        self.walk(at, number).await
    }

    /// The block with this hash, if the chain that ends at `head` has it.
    pub(crate) async fn canonical(&self, head: &Header, hash: B256) -> Result<Option<Header>, ReadError> {
        if hash == head.hash() {
            return Ok(Some(head.clone()));
        }
        let Some(claimed) = self.source.headers(hash, 1).await?.pop() else { return Ok(None) };
        Ok(self.ancestor(head, claimed.number).await?.filter(|header| header.hash() == hash))
    }

    /// The blocks with these numbers, up to `head`, oldest first.
    pub(crate) async fn range(&self, head: &Header, numbers: RangeInclusive<u64>) -> Result<Vec<Header>, ReadError> {
        self.select(head, numbers, |_| true, usize::MAX).await
    }

    /// The blocks of [`Self::range`] that are `wanted`. The search ends early once it has more than `enough`.
    pub(crate) async fn select(
        &self,
        head: &Header,
        numbers: RangeInclusive<u64>,
        wanted: impl Fn(&Header) -> bool,
        enough: usize,
    ) -> Result<Vec<Header>, ReadError> {
        let oldest = *numbers.start();
        let newest = head.number.min(*numbers.end());
        if oldest > newest {
            return Ok(Vec::new());
        }
        let mut at = self.ancestor(head, newest).await?.ok_or(ReadError::NoHeader(newest))?;
        let mut found = Vec::from_iter(wanted(&at).then(|| at.clone()));
        while at.number > oldest && found.len() <= enough {
            for header in self.page(Place { number: at.number - 1, hash: at.parent_hash }, oldest).await? {
                found.extend(wanted(&header).then(|| header.clone()));
                at = header;
            }
        }
        found.reverse();
        Ok(found)
    }

    /// Reads an older block's hash from the state at `from`. A failure only means that the headers are walked.
    async fn jump(&self, from: &Header, number: u64) -> Option<Header> {
        if self.chain.rules(from.number, from.timestamp).fork < Fork::Prague {
            return None;
        }
        let hash = self.fact(from, ring::hash_of(number)).await.ok()?.slot().ok()?;
        if hash.is_zero() {
            return None;
        }
        self.page(Place { number, hash: hash.into() }, number).await.ok()?.pop()
    }

    async fn walk(&self, from: Header, number: u64) -> Result<Header, ReadError> {
        if from.number == number {
            return Ok(from);
        }
        let mut at = Place { number: from.number - 1, hash: from.parent_hash };
        while at.number > number {
            let stop = number.max((at.number - 1) / STRIDE * STRIDE);
            let whole_stride = at.number - stop == STRIDE;
            let linked = if whole_stride { self.links.lock().0.get(&at.hash).copied() } else { None };
            let hash = match linked {
                Some(hash) => hash,
                None => self.descend(at, stop).await?,
            };
            if whole_stride {
                self.links.lock().0.put(at.hash, hash);
            }
            at = Place { number: stop, hash };
        }
        self.page(at, number).await?.pop().ok_or(ReadError::NoHeader(number))
    }

    /// The hash of block `number`, by way of every header after it.
    async fn descend(&self, mut at: Place, number: u64) -> Result<B256, ReadError> {
        while at.number > number {
            let oldest = self.page(at, number + 1).await?.pop().ok_or(ReadError::NoHeader(at.number))?;
            at = Place { number: oldest.number - 1, hash: oldest.parent_hash };
        }
        Ok(at.hash)
    }

    /// At least one header, from `at` back to `oldest` at most, newest first.
    async fn page(&self, at: Place, oldest: u64) -> Result<Vec<Header>, ReadError> {
        let count = STRIDE.min(at.number - oldest + 1);
        let mut headers = self.source.headers(at.hash, count as u32).await?;
        headers.truncate(count as usize);
        let begins = headers.first().is_some_and(|first| (first.number, first.hash()) == (at.number, at.hash));
        let linked = headers.array_windows().all(|[child, parent]| child.follows(parent));
        if begins && linked { Ok(headers) } else { Err(ReadError::NoHeader(at.number)) }
    }
}
