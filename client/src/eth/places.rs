//! Finding a transaction by its hash. A place is proven, and that there is none is only the word of several nodes.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use lru::LruCache;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Find, Location};
use parp_core::internals::verdict::Answer;
use tokio::sync::Semaphore;

use super::{Eth, RpcError, decode};
use crate::reader::{Opinion, ReadError};

/// Nodes whose word is taken where there is no proof: one alone could hide or swallow a transaction.
pub(super) const OPINIONS: usize = 2;
/// Nodes that are tried to get those opinions.
pub(super) const MAX_CONSULTED: usize = 4;
/// A node sees a block a moment before the client trusts it. Wallets that are told "pending" then, and next see
/// that very block as the head, wait for one more, which an idle chain never makes.
const HEAD_WAIT: Duration = Duration::from_secs(2);
/// How far past the head a block may be, to be waited for.
const HEAD_WAIT_BLOCKS: u64 = 4;
/// Backends index the transactions of this many blocks at least, so nobody is blamed for not knowing an older one.
const INDEXED_BLOCKS: u64 = 1_000_000;
/// Two nodes' indexes count as equally long if they begin within this many blocks.
const INDEX_DRIFT: u64 = 1_024;
/// Searches under way that ask for their block's receipts. Further ones are likely to be about the same blocks.
const SEARCHES_WITH_RECEIPTS: usize = 4;
const MAX_PLACES: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

/// What was last learnt of each transaction's place.
pub(super) struct Places {
    known: LruCache<B256, Whereabouts>,
    searches: Arc<Semaphore>,
}

/// What a transaction is looked up for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Transaction,
    Receipt,
}

#[derive(Clone, Copy)]
enum Whereabouts {
    /// A reorg can move it, so it is checked again when used.
    Proven(Location),
    /// Nodes knew of no place up to the block with this hash.
    PendingAt(B256),
}

impl Default for Places {
    fn default() -> Self {
        Self { known: LruCache::new(MAX_PLACES), searches: Semaphore::new(SEARCHES_WITH_RECEIPTS).into() }
    }
}

/// A transaction that is proven to be in a canonical block.
pub(super) struct Included {
    pub(super) header: Header,
    pub(super) index: u32,
    pub(super) raw: Bytes,
}

impl Eth {
    /// Asks nodes where a transaction is, until a place is proven or enough of them know of none.
    pub(super) async fn find(&self, head: &Header, hash: B256, wanted: Wanted) -> Result<Option<Included>, RpcError> {
        let remembered = self.places.lock().known.get(&hash).copied();
        match remembered {
            Some(Whereabouts::PendingAt(block)) if block == head.hash() => return Ok(None),
            Some(Whereabouts::Proven(place)) if let Some(included) = self.prove(head, hash, place).await? => {
                return Ok(Some(included));
            }
            _ => {}
        }
        let included = self.ask_for_place(head, hash, wanted).await?;
        // Behind the chain a new head comes with each slot, and until then a wallet's polls have one answer.
        if included.is_none() && self.reader.source().trails_the_chain() {
            self.places.lock().known.put(hash, Whereabouts::PendingAt(head.hash()));
        }
        Ok(included)
    }

    async fn ask_for_place(&self, head: &Header, hash: B256, wanted: Wanted) -> Result<Option<Included>, RpcError> {
        let turn = self.places.lock().searches.clone().try_acquire_owned();
        let wants_receipts = wanted == Wanted::Receipt && turn.is_ok();
        let known_receipts = if wants_receipts { self.reader.known_receipts() } else { Vec::new() };
        let find = Call::Find(Find { hash, wants_receipts, known_receipts });
        let mut may_wait = !self.reader.source().trails_the_chain();
        let mut asked = Vec::new();
        let mut deniers = Vec::new();
        let mut heard = Vec::new();
        let mut unanswered = RpcError::NobodyToAsk;
        let mut unproven = None;
        for _ in 0..MAX_CONSULTED {
            let Some(mut passed_over) = self.not_to_ask(hash, &deniers, &asked) else { break };
            let known = passed_over.len();
            // A second opinion is most often another denial, and costs less this way.
            let call = if deniers.len() == 1 { Call::Locate(hash) } else { find.clone() };
            let opinion = self.reader.consult(head, call, &mut passed_over).await;
            asked.extend(passed_over.drain(known..));
            let Opinion { node, reply } = match opinion {
                Ok(None) => break,
                Ok(Some(opinion)) => opinion,
                Err(error) => {
                    unanswered = error.into();
                    continue;
                }
            };
            let (Answer::Located(said) | Answer::Found { place: said, .. }) = *reply.answer() else {
                return Err(ReadError::Mismatch.into());
            };
            heard.push((node, said));
            let Some(place) = said else {
                deniers.push(node);
                continue;
            };
            if may_wait && (1..=HEAD_WAIT_BLOCKS).contains(&place.number.saturating_sub(head.number)) {
                may_wait = false;
                self.wait_for_block(place.number).await;
            }
            // The answer has shown the way from the head that it was asked at.
            let newest = if place.number <= head.number { head.clone() } else { self.reader.latest().await? };
            match self.prove(&newest, hash, place).await {
                Ok(Some(included)) => {
                    self.discredit_the_mistaken(head, place, &heard);
                    return Ok(Some(included));
                }
                // A place past the head says that there is none up to it.
                Ok(None) => deniers.extend((place.number > newest.number).then_some(node)),
                Err(error) => unproven = Some(error),
            }
        }
        match unproven {
            // Outvoted, a place that cannot be proven counts for nothing: one liar could turn every poll into an error.
            Some(error) if deniers.len() < OPINIONS => Err(error.into()),
            _ if !heard.is_empty() => Ok(None),
            _ => Err(unanswered),
        }
    }

    /// After enough denials that is all nodes but one whose index reaches further back, or `None` if none does.
    fn not_to_ask(&self, hash: B256, deniers: &[Address], asked: &[Address]) -> Option<Vec<Address>> {
        if deniers.len() < OPINIONS {
            return Some(asked.into());
        }
        let indexes = self.reader.source().transaction_indexes();
        // What this client has just sent is in no old block.
        let longer = longer_index(&indexes, deniers, asked).filter(|_| self.sent.lock().get(hash).is_none())?;
        Some(indexes.iter().map(|(node, _)| *node).filter(|node| *node != longer).collect())
    }

    fn discredit_the_mistaken(&self, head: &Header, place: Location, heard: &[(Address, Option<Location>)]) {
        let Some(age) = head.number.checked_sub(place.number) else { return };
        let source = self.reader.source();
        for (node, _) in heard.iter().filter(|(_, said)| *said != Some(place)) {
            let oldest = oldest_indexed(&source.transaction_indexes(), *node).filter(|oldest| *oldest > 0);
            // An index moves on between two adverts. Whatever a node says, it must know what is recent.
            let is_too_old = oldest.is_some_and(|oldest| place.number < oldest.saturating_add(INDEX_DRIFT));
            let is_excused = age >= INDEXED_BLOCKS || age >= INDEX_DRIFT && is_too_old;
            if !is_excused {
                source.discredit(*node);
            }
        }
    }

    /// The transaction at `place`, if it has this hash.
    async fn prove(&self, head: &Header, hash: B256, place: Location) -> Result<Option<Included>, ReadError> {
        let Some(header) = self.reader.ancestor(head, place.number).await? else { return Ok(None) };
        let raw = self.reader.transaction(&header, place.index).await?;
        let Some(raw) = raw.filter(|raw| decode::hash(raw) == hash) else { return Ok(None) };
        self.places.lock().known.put(hash, Whereabouts::Proven(place));
        Ok(Some(Included { header, index: place.index, raw }))
    }

    async fn wait_for_block(&self, number: u64) {
        let mut heads = self.reader.source().heads();
        let reached = heads.wait_for(|head| head.as_ref().is_some_and(|head| head.number >= number));
        // If the block does not come, the transaction is pending.
        let _ = parp_net::runtime::timeout(HEAD_WAIT, reached).await;
    }
}

fn oldest_indexed(indexes: &[(Address, Option<u64>)], node: Address) -> Option<u64> {
    indexes.iter().find(|(other, _)| *other == node)?.1
}

/// The node to ask although `deniers` know of no place: the one that reaches furthest back, unless enough of them
/// reach as far. A node that does not say counts as reaching least far.
fn longer_index(indexes: &[(Address, Option<u64>)], deniers: &[Address], asked: &[Address]) -> Option<Address> {
    let unasked = indexes.iter().filter(|(node, _)| !asked.contains(node) && !deniers.contains(node));
    let (oldest, node) = unasked.filter_map(|(node, oldest)| Some(((*oldest)?, *node))).min()?;
    let reaches_as_far =
        |denier: &&Address| oldest_indexed(indexes, **denier).unwrap_or(u64::MAX) <= oldest.saturating_add(INDEX_DRIFT);
    (deniers.iter().filter(reaches_as_far).count() < OPINIONS).then_some(node)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn null_waits_for_the_nodes_that_reach_furthest() {
        let nodes = [0, 1, 2, 3].map(Address::repeat_byte);
        let next = |oldest: [Option<u64>; 4], denied: usize| {
            let indexes = Vec::from_iter(nodes.into_iter().zip(oldest));
            longer_index(&indexes, &nodes[..denied], &nodes[..denied]).map(|node| node[0])
        };
        let short = Some(2_000_000);
        assert_eq!(next([short, None, Some(9_000), Some(0)], 2), Some(3));
        // One that claims the longest index cannot hide a transaction alone.
        assert_eq!(next([Some(0), short, Some(0), short], 2), Some(2));
        assert_eq!(next([Some(0), short, Some(0), Some(0)], 3), None);
        assert_eq!(next([short, short, Some(1_999_900), None], 2), None);
        assert_eq!(next([None; 4], 2), None);
    }
}
