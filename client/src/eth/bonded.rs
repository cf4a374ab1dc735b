//! Wide searches for logs. Two nodes say which blocks may match, and all that either has marked are read and proven.
//!
//! What a node lists is only its word. It counts for nothing but that a block is left unread, and that its stake bonds.

use std::ops::RangeInclusive;
use std::sync::Arc;

use alloy_rpc_types_eth::Filter;
use futures::{StreamExt, TryStreamExt, stream};
use parp_core::header::Header;
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::listing::Listing;
use parp_core::internals::search::{Listed, Search};

use super::error::compute;
use super::logs::{Found, MAX_CANDIDATES, PARALLEL_BLOCKS, terms_of};
use super::{Eth, RpcError};
use crate::reader::{ReadError, SearchMethod, Searchers};

const OPINIONS: usize = 2;
/// The most that one request costs, in reads. A wider search takes several.
const PAGE_READS: u32 = 512;
/// Blocks without a match that one node alone may mark, beyond what its filters' false positives account for.
const EMPTY_MARKS: usize = 64;
/// A filter takes one key in 65,536 for another. Twice as many are allowed for.
const KEYS_PER_FALSE_MARK: usize = 1 << 15;

/// One node's answer for a page.
#[derive(Clone)]
struct Word {
    exchange: Arc<Exchange>,
    blocks: Arc<[Listed]>,
}

/// A node to give up, with the evidence against it if there is any.
type Dismissal = (usize, Option<Evidence>);

/// The blocks of one request.
struct Page<'a> {
    eth: &'a Eth,
    head: &'a Header,
    filter: &'a Filter,
    search: Search,
    first: u64,
}

impl Eth {
    /// The logs in these blocks of the chain of `head`. `None` if two nodes cannot be had to bond that.
    pub(super) async fn bonded_logs(
        &self,
        searchers: &dyn Searchers,
        head: &Header,
        numbers: RangeInclusive<u64>,
        filter: &Filter,
    ) -> Result<Option<Found>, RpcError> {
        let terms = terms_of(filter);
        let (from, to) = numbers.into_inner();
        let pages = (to - from + 1).div_ceil(terms.blocks_for(PAGE_READS).into());
        let page_blocks = (to - from + 1).div_ceil(pages);
        let mut found = Found::since(from);
        for first in (from..=to).step_by(page_blocks as usize) {
            let search = Search { blocks: page_blocks.min(to - first + 1) as u32, filter: terms.clone() };
            if !(Page { eth: self, head, filter, search, first }).read_into(searchers, &mut found).await? {
                tracing::warn!("the second opinion is missing for a wide search for logs, so it is not bonded");
                self.reader.source().note_search(SearchMethod::WithoutSecondOpinion);
                return Ok(None);
            }
        }
        self.reader.source().note_search(SearchMethod::Bonded);
        Ok(Some(found))
    }
}

impl Word {
    fn of(exchange: Arc<Exchange>) -> Option<Self> {
        let listing = Listing::of(&exchange, 0)?;
        let blocks = (0..).map_while(|place| listing.get(place)).collect();
        Some(Self { exchange, blocks })
    }

    /// Building evidence hashes the whole list several times.
    async fn evidence(
        &self,
        build: impl FnOnce(Listing<'_>) -> Option<Evidence> + Send + 'static,
    ) -> Result<Option<Evidence>, RpcError> {
        let exchange = self.exchange.clone();
        compute(move || build(Listing::of(&exchange, 0)?)).await
    }
}

impl Page<'_> {
    /// Replaces nodes until two agree with all that is read. Whether there were enough.
    async fn read_into(&self, searchers: &dyn Searchers, found: &mut Found) -> Result<bool, RpcError> {
        let pinned = self.header(self.search.blocks as usize - 1).await?;
        let mut asked = Vec::new();
        let mut words = Vec::new();
        loop {
            let answers = searchers.search(&pinned, &self.search, OPINIONS - words.len(), &mut asked).await;
            words.extend(answers.into_iter().filter_map(Word::of));
            let [first, second] = &words[..] else { return Ok(false) };
            let dismissals = self.read([first, second], found).await?;
            if dismissals.is_empty() {
                return Ok(true);
            }
            found.forget_from(self.first);
            for (index, evidence) in dismissals.into_iter().rev() {
                searchers.dismiss(words.remove(index).exchange, evidence).await?;
            }
        }
    }

    /// Reads the marked blocks, up to the first that shows a node to be at fault.
    async fn read(&self, words: [&Word; OPINIONS], found: &mut Found) -> Result<Vec<Dismissal>, RpcError> {
        let pairs = || words[0].blocks.iter().zip(words[1].blocks.iter());
        if let Some(place) = pairs().rposition(|(one, other)| one.hash != other.hash) {
            return self.forgers(words, place).await;
        }
        let mut agreed = pairs().enumerate().filter(|(_, (one, other))| one.is_marked && other.is_marked);
        if let Some((place, _)) = agreed.nth(MAX_CANDIDATES.saturating_sub(found.blocks_read())) {
            let cause = format!("query has more than {MAX_CANDIDATES} blocks that may match");
            return Err(found.refusal(cause, self.first + place as u64));
        }
        let marked = pairs().enumerate().filter(|(_, (one, other))| one.is_marked || other.is_marked);
        let marked = Vec::from_iter(marked.map(|(place, _)| place));
        // The way to the oldest passes the others, which would else each pay for it.
        if let Some(oldest) = marked.first() {
            self.header(*oldest).await?;
        }
        let read = |place| async move {
            let header = self.header(place).await?;
            let logs = self.eth.block_logs(&header, self.filter).await?;
            Ok::<_, ReadError>((place, header, logs))
        };
        let mut blocks = stream::iter(marked).map(read).buffered(PARALLEL_BLOCKS);
        let false_positives = self.search.blocks as usize * self.search.filter.size() / KEYS_PER_FALSE_MARK;
        let mut empty_marks = [0; OPINIONS];
        while let Some((place, header, logs)) = blocks.try_next().await? {
            if header.hash() != words[0].blocks[place].hash {
                return self.forgers(words, place).await;
            }
            match words.iter().position(|word| !word.blocks[place].is_marked) {
                Some(hider) if !logs.is_empty() => {
                    let receipts = self.eth.reader.receipts(&header).await?;
                    let evidence = words[hider].evidence(move |listing| listing.hidden_log(place, &header, &receipts));
                    return Ok(vec![(hider, evidence.await?)]);
                }
                Some(other) => {
                    let marker = 1 - other;
                    empty_marks[marker] += 1;
                    if empty_marks[marker] >= EMPTY_MARKS + false_positives {
                        return Ok(vec![(marker, None)]);
                    }
                }
                None => found.add(header.number, logs)?,
            }
        }
        Ok(Vec::new())
    }

    /// Those that have listed a false hash at `place`, of which there is at least one.
    async fn forgers(&self, words: [&Word; OPINIONS], place: usize) -> Result<Vec<Dismissal>, RpcError> {
        let hash = self.header(place).await?.hash();
        let mut forgers = Vec::new();
        for (index, word) in words.into_iter().enumerate().filter(|(_, word)| word.blocks[place].hash != hash) {
            let (child, header) = self.first_true_after(word, place).await?;
            forgers.push((index, word.evidence(move |listing| listing.broken_chain(child, &header)).await?));
        }
        Ok(forgers)
    }

    /// A block whose hash is listed truly while its parent's is not. The last is always true.
    async fn first_true_after(&self, word: &Word, mut forged: usize) -> Result<(usize, Header), ReadError> {
        let mut sound = word.blocks.len() - 1;
        // Where two lists first differ, the very next block is the one.
        let mut tried = forged + 1;
        while sound - forged > 1 {
            if self.header(tried).await?.hash() == word.blocks[tried].hash {
                sound = tried
            } else {
                forged = tried
            }
            tried = forged.midpoint(sound);
        }
        Ok((sound, self.header(sound).await?))
    }

    /// The proven block at a place of the lists.
    async fn header(&self, place: usize) -> Result<Header, ReadError> {
        let number = self.first + place as u64;
        self.eth.reader.ancestor(self.head, number).await?.ok_or(ReadError::NoHeader(number))
    }
}
