//! A block's transactions, receipts and withdrawals: each fetched once, checked, and kept for a while.

use std::sync::{Arc, Weak};

use alloy_consensus::EMPTY_ROOT_HASH;
use alloy_primitives::B256;
use alloy_primitives::map::B256Map;
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::response::Claim;
use parp_core::internals::trie::{self, Pool};
use parp_net::WeighedLru;
use tokio::sync::OnceCell;

use super::{Prover, lacking, shown};
use crate::BackendError;

/// The larger lists of the four largest blocks that 60 million gas can make, or both of a hundred usual ones.
const KEPT_BYTES: usize = 64 << 20;
/// What a list takes beside its items.
const LIST_BYTES: usize = 256;
/// What an item takes beside its own bytes: its place in the list, and its share of the trie.
const ITEM_BYTES: usize = 256;
/// Hashing more than this takes too long for an async task.
const INLINE_BYTES: usize = 64 << 10;

/// A list that matches its root.
#[derive(Default)]
pub(super) struct List {
    pub(super) items: Vec<Bytes>,
    /// The whole trie, from the first time that one item is asked for.
    nodes: OnceCell<Pool>,
}

impl List {
    pub(super) fn bytes(&self) -> usize {
        self.items.iter().map(Bytes::len).sum()
    }

    /// Runs `work` on another thread if the list is long.
    pub(super) async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&[Bytes]) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        if self.bytes() <= INLINE_BYTES {
            return Ok(work(&self.items));
        }
        let list = self.clone();
        tokio::task::spawn_blocking(move || work(&list.items)).await.map_err(|_| Reason::Unavailable.into())
    }
}

/// By their roots.
pub(super) struct Lists {
    kept: Mutex<WeighedLru<B256, Arc<List>>>,
    turns: Mutex<B256Map<Weak<tokio::sync::Mutex<()>>>>,
}

impl Default for Lists {
    fn default() -> Self {
        Self { kept: WeighedLru::new(KEPT_BYTES).into(), turns: Mutex::default() }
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

    /// Its bytes count twice, since the trie's leaves hold them again.
    fn keep(&self, root: B256, list: Arc<List>) {
        let bytes = LIST_BYTES + ITEM_BYTES * list.items.len() + 2 * list.bytes();
        self.kept.lock().put(root, list, bytes);
    }
}

impl Prover {
    pub(crate) fn are_lists_nearly_full(&self) -> bool {
        self.lists.kept.lock().bytes() > KEPT_BYTES / 4 * 3
    }

    /// The claim for a call about one transaction or receipt.
    pub(super) async fn item(&self, header: &Header, call: &Call) -> Result<Claim, Refusal> {
        let whole = if let Call::Transaction(_) = call { Call::Transactions } else { Call::Receipts };
        let list = self.list(header, &whole).await?;
        let build = || list.work(|items| trie::list_nodes(items, 0..items.len() as u32));
        shown(header, call, list.nodes.get_or_try_init(build).await?)
    }

    pub(super) async fn list(&self, header: &Header, whole: &Call) -> Result<Arc<List>, Refusal> {
        let root = root_of(header, whole)?;
        // All who want one list wait for one fetch.
        let turn = self.lists.turn(root);
        let _turn = turn.lock().await;
        if let Some(list) = self.lists.kept.lock().get(&root) {
            return Ok(list.clone());
        }
        self.fetch_list(header, whole).await.inspect(|list| self.lists.keep(root, list.clone()))
    }

    /// Like [`Self::list`], past the cache.
    pub(super) async fn fetch_list(&self, header: &Header, whole: &Call) -> Result<Arc<List>, Refusal> {
        let root = root_of(header, whole)?;
        let list = match whole {
            _ if root == EMPTY_ROOT_HASH => return Ok(Arc::default()),
            Call::Transactions => self.backend.transactions(header).await,
            Call::Receipts => self.backend.receipts(header).await,
            _ => self.backend.withdrawals(header).await,
        };
        let list = Arc::new(List { items: list.map_err(lacking)?, nodes: OnceCell::new() });
        // That is how Besu says that it has pruned them: the header's list is not empty.
        if list.items.is_empty() {
            return Err(Reason::Pruned.into());
        }
        if list.work(trie::list_root).await? != root {
            return Err(BackendError::malformed("a list does not match its header").into());
        }
        Ok(list)
    }
}

fn root_of(header: &Header, whole: &Call) -> Result<B256, Refusal> {
    match whole {
        Call::Transactions => Ok(header.transactions_root),
        Call::Receipts => Ok(header.receipts_root),
        _ => header.withdrawals_root.ok_or_else(|| Reason::Rejected.because("the block is from before withdrawals")),
    }
}
