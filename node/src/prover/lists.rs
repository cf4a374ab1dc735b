//! A block's transactions, receipts and withdrawals: each fetched once, checked, and kept for a while.

use std::sync::{Arc, Weak};

use alloy_consensus::EMPTY_ROOT_HASH;
use alloy_primitives::B256;
use alloy_primitives::map::B256Map;
use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::trie::{self, Pool};

use super::{Prover, lacking};
use crate::BackendError;

/// Both lists of the two largest blocks that 60 million gas can make, or of a hundred usual ones.
const KEPT_BYTES: usize = 32 << 20;
/// What a list takes beside its items.
const LIST_BYTES: usize = 256;
/// Hashing more than this takes too long for an async task.
const INLINE_BYTES: usize = 64 << 10;

/// By their roots.
pub(super) struct Lists {
    kept: Mutex<LruCache<B256, Arc<[Bytes]>>>,
    kept_bytes: Mutex<usize>,
    turns: Mutex<B256Map<Weak<tokio::sync::Mutex<()>>>>,
}

impl Default for Lists {
    fn default() -> Self {
        Self { kept: LruCache::unbounded().into(), kept_bytes: 0.into(), turns: Mutex::default() }
    }
}

impl Lists {
    fn turn(&self, root: B256) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = self.turns.lock();
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(&root).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(root, Arc::downgrade(&turn));
        turn
    }

    fn keep(&self, root: B256, list: Arc<[Bytes]>) {
        let mut kept = self.kept.lock();
        let mut bytes = self.kept_bytes.lock();
        *bytes += weight(&list);
        *bytes -= kept.put(root, list).map_or(0, |old| weight(&old));
        while *bytes > KEPT_BYTES
            && let Some((_, oldest)) = kept.pop_lru()
        {
            *bytes -= weight(&oldest);
        }
    }
}

impl Prover {
    /// The list that `whole` names if a call needs it, and the nodes for the calls about its single items.
    pub(super) async fn list_and_nodes(
        &self,
        header: &Header,
        calls: &[Call],
        whole: Call,
    ) -> Result<(Arc<[Bytes]>, Pool), Refusal> {
        let index = |call: &Call| match (call, &whole) {
            (Call::Transaction(index), Call::Transactions) | (Call::Receipt(index), Call::Receipts) => Some(*index),
            _ => None,
        };
        let indices: Vec<u32> = calls.iter().filter_map(index).collect();
        if indices.is_empty() && !calls.contains(&whole) {
            return Ok(Default::default());
        }
        let list = self.list(header, &whole).await?;
        let nodes = if indices.is_empty() {
            Pool::default()
        } else {
            hash(&list, |list| trie::list_nodes(list, indices)).await?
        };
        Ok((list, nodes))
    }

    pub(super) async fn list(&self, header: &Header, whole: &Call) -> Result<Arc<[Bytes]>, Refusal> {
        let root = match whole {
            Call::Transactions => header.transactions_root,
            Call::Receipts => header.receipts_root,
            _ => header
                .withdrawals_root
                .ok_or_else(|| Reason::Rejected.because("the block is from before withdrawals"))?,
        };
        if root == EMPTY_ROOT_HASH {
            return Ok(Arc::default());
        }
        // All who want one list wait for one fetch.
        let turn = self.lists.turn(root);
        let _turn = turn.lock().await;
        if let Some(list) = self.lists.kept.lock().get(&root) {
            return Ok(list.clone());
        }
        let list = match whole {
            Call::Transactions => self.backend.transactions(header).await,
            Call::Receipts => self.backend.receipts(header).await,
            _ => self.backend.withdrawals(header).await,
        };
        let list: Arc<[Bytes]> = list.map_err(lacking)?.into();
        // That is how Besu says that it has pruned them: the header's list is not empty.
        if list.is_empty() {
            return Err(Reason::Pruned.into());
        }
        if hash(&list, trie::list_root).await? != root {
            return Err(BackendError::malformed("a list does not match its header").into());
        }
        self.lists.keep(root, list.clone());
        Ok(list)
    }
}

fn weight(list: &[Bytes]) -> usize {
    LIST_BYTES + size_of_val(list) + list.iter().map(Bytes::len).sum::<usize>()
}

async fn hash<T: Send + 'static>(
    list: &Arc<[Bytes]>,
    work: impl FnOnce(&[Bytes]) -> T + Send + 'static,
) -> Result<T, Refusal> {
    if weight(list) <= INLINE_BYTES {
        return Ok(work(list));
    }
    let list = list.clone();
    tokio::task::spawn_blocking(move || work(&list)).await.map_err(|_| Reason::Unavailable.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_kept_by_their_bytes_and_not_by_their_number() {
        let lists = Lists::default();
        let large: Arc<[Bytes]> = [vec![0; 7 << 20].into()].into();
        (0..9).for_each(|root| lists.keep(B256::repeat_byte(root), large.clone()));
        assert_eq!(lists.kept.lock().len(), 4);
        (9..200).for_each(|root| lists.keep(B256::repeat_byte(root), ["small".into()].into()));
        assert_eq!(lists.kept.lock().len(), 4 + 191);
    }
}
