//! Single transactions and their receipts.

use std::num::NonZeroUsize;
use std::time::Duration;

use alloy_consensus::Transaction as _;
use alloy_eips::BlockId;
use alloy_primitives::{B256, U64};
use alloy_rpc_types_eth::{Transaction, TransactionReceipt};
use bytes::Bytes;
use lru::LruCache;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Location};
use parp_core::internals::verdict::Answer;

use super::{Eth, RpcError, decode};
use crate::reader::{Opinion, ReadError};

/// Nodes whose word is taken where there is no proof: one alone could hide or swallow a transaction.
pub(super) const OPINIONS: usize = 2;
/// Nodes that are tried to get those opinions.
pub(super) const MAX_CONSULTED: usize = 4;
/// A whole list costs as much as ten of its items.
pub(super) const FEW_ITEMS: usize = 8;
/// A node sees a block a moment before the client trusts it. Wallets that are told "pending" then, and next see
/// that very block as the head, wait for one more, which an idle chain never makes.
const HEAD_WAIT: Duration = Duration::from_secs(2);
/// How far past the head a block may be, to be waited for.
const HEAD_WAIT_BLOCKS: u64 = 4;
/// Backends index the transactions of this many blocks at least, so nobody is blamed for not knowing an older one.
const INDEXED_BLOCKS: u64 = 1_000_000;
const MAX_PLACES: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

/// What was last learnt of each transaction's place.
pub(super) struct Places(LruCache<B256, Whereabouts>);

#[derive(Clone, Copy)]
enum Whereabouts {
    /// A reorg can move it, so it is checked again when used.
    Proven(Location),
    /// Nodes knew of no place up to the block with this hash.
    PendingAt(B256),
}

impl Default for Places {
    fn default() -> Self {
        Self(LruCache::new(MAX_PLACES))
    }
}

/// A transaction that is proven to be in a canonical block.
pub(super) struct Included {
    pub(super) header: Header,
    pub(super) index: u32,
    pub(super) raw: Bytes,
}

impl Eth {
    pub(super) async fn transaction_at(&self, block: BlockId, index: U64) -> Result<Option<Transaction>, RpcError> {
        let (Some(header), Ok(index)) = (self.header(block).await?, u32::try_from(index)) else { return Ok(None) };
        let raw = self.reader.transaction(&header, index).await?;
        Ok(raw.map(|raw| decode::transaction(&header, index as usize, &raw)).transpose()?)
    }

    pub(super) async fn transaction(&self, hash: B256) -> Result<Option<Transaction>, RpcError> {
        let head = self.reader.latest().await?;
        if let Some(Included { header, index, raw }) = self.find(&head, hash).await? {
            return Ok(Some(decode::transaction(&header, index as usize, &raw)?));
        }
        let Some(sent) = self.sent.lock().get(hash) else { return Ok(None) };
        let replaced = self.reader.account(&head, sent.signer()).await?.nonce > sent.nonce();
        Ok((!replaced).then(|| Transaction {
            effective_gas_price: Some(sent.max_fee_per_gas()),
            inner: sent,
            block_hash: None,
            block_number: None,
            block_timestamp: None,
            transaction_index: None,
        }))
    }

    pub(super) async fn receipt(&self, hash: B256) -> Result<Option<TransactionReceipt>, RpcError> {
        let head = self.reader.latest().await?;
        let Some(Included { header, index, raw }) = self.find(&head, hash).await? else { return Ok(None) };
        // The gas used and the logs' numbers depend on all the receipts before this one.
        let receipts = if (index as usize) < FEW_ITEMS {
            let facts = self.reader.facts(&header, &Vec::from_iter((0..=index).map(Call::Receipt))).await?;
            facts.into_iter().filter_map(|fact| fact.item().transpose()).collect::<Result<_, _>>()?
        } else {
            self.reader.receipts(&header).await?
        };
        let mut last = None;
        for outcome in decode::outcomes(&receipts).take(index as usize + 1) {
            last = Some(outcome?);
        }
        let outcome = last.filter(|last| last.index == index as usize).ok_or(ReadError::Unreadable("a receipt"))?;
        Ok(Some(outcome.receipt(self.reader.chain(), &header, &raw)?))
    }

    /// Asks nodes where a transaction is, until a place is proven or enough of them know of none.
    pub(super) async fn find(&self, head: &Header, hash: B256) -> Result<Option<Included>, RpcError> {
        let remembered = self.places.lock().0.get(&hash).copied();
        match remembered {
            Some(Whereabouts::PendingAt(block)) if block == head.hash() => return Ok(None),
            Some(Whereabouts::Proven(place)) if let Some(included) = self.prove(head, hash, place).await? => {
                return Ok(Some(included));
            }
            _ => {}
        }
        let included = self.ask_for_place(head, hash).await?;
        // Behind the chain a new head comes with each slot, and until then a wallet's polls have one answer.
        if included.is_none() && self.reader.source().trails_the_chain() {
            self.places.lock().0.put(hash, Whereabouts::PendingAt(head.hash()));
        }
        Ok(included)
    }

    async fn ask_for_place(&self, head: &Header, hash: B256) -> Result<Option<Included>, RpcError> {
        let mut may_wait = !self.reader.source().trails_the_chain();
        let mut asked = Vec::new();
        let mut denials = 0;
        let mut heard = Vec::new();
        let mut unanswered = RpcError::NobodyToAsk;
        let mut unproven = None;
        for _ in 0..MAX_CONSULTED {
            let Opinion { node, reply } = match self.reader.source().consult(head, Call::Locate(hash), &mut asked).await
            {
                Ok(None) => break,
                Ok(Some(opinion)) => opinion,
                Err(error) => {
                    unanswered = error.into();
                    continue;
                }
            };
            if let Answer::Located(Some(place)) = reply.answer() {
                if may_wait && (1..=HEAD_WAIT_BLOCKS).contains(&place.number.saturating_sub(head.number)) {
                    may_wait = false;
                    self.wait_for_block(place.number).await;
                }
                let newest = self.reader.latest().await?;
                match self.prove(&newest, hash, *place).await {
                    Ok(Some(included)) => {
                        if head.number.checked_sub(place.number).is_some_and(|age| age < INDEXED_BLOCKS) {
                            let mistaken = heard.iter().filter(|(_, said)| said != reply.answer());
                            mistaken.for_each(|(node, _)| self.reader.source().discredit(*node));
                        }
                        return Ok(Some(included));
                    }
                    // A place past the head says that there is none up to it.
                    Ok(None) => denials += usize::from(place.number > newest.number),
                    Err(error) => unproven = Some(error),
                }
            } else {
                denials += 1;
            }
            heard.push((node, reply.answer().clone()));
            // Outvoted, a place that cannot be proven counts for nothing: one liar could turn every poll into an error.
            if denials == OPINIONS {
                return Ok(None);
            }
        }
        match unproven {
            Some(error) => Err(error.into()),
            None if !heard.is_empty() => Ok(None),
            None => Err(unanswered),
        }
    }

    /// The transaction at `place`, if it has this hash.
    async fn prove(&self, head: &Header, hash: B256, place: Location) -> Result<Option<Included>, ReadError> {
        let Some(header) = self.reader.ancestor(head, place.number).await? else { return Ok(None) };
        let raw = self.reader.transaction(&header, place.index).await?;
        let Some(raw) = raw.filter(|raw| decode::hash(raw) == hash) else { return Ok(None) };
        self.places.lock().0.put(hash, Whereabouts::Proven(place));
        Ok(Some(Included { header, index: place.index, raw }))
    }

    async fn wait_for_block(&self, number: u64) {
        let mut heads = self.reader.source().heads();
        let reached = heads.wait_for(|head| head.as_ref().is_some_and(|head| head.number >= number));
        // If the block does not come, the transaction is pending.
        let _ = parp_net::runtime::timeout(HEAD_WAIT, reached).await;
    }
}
