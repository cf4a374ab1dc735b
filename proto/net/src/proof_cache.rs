//! Headers and trie nodes by hash, from which any peer can serve the free headers and proofs.

use std::num::NonZeroUsize;
use std::sync::Arc;

use alloy_primitives::map::HashMap;
use alloy_primitives::{Address, B256};
use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Target;
use parp_core::internals::limits::MAX_TARGET_SLOTS;
use parp_core::internals::lookup::StateReader;
use parp_core::internals::registry::{Incomplete, Registry, Sample};
use parp_core::internals::trie::{Node, Nodes, Pool, ProofError};

use crate::node_cache::{NodeCache, Stay};

const HEADERS: NonZeroUsize = NonZeroUsize::new(4_096).unwrap();
const SLOTS_AT_ONCE: usize = MAX_TARGET_SLOTS;
/// A walk of the registry tells what is still missing, and takes long when that is large.
const SLOTS_BETWEEN_WALKS: usize = 4 * SLOTS_AT_ONCE;

/// Why state could not be proven.
#[derive(Debug, thiserror::Error)]
pub enum SyncError<E> {
    /// Proofs could not be had.
    #[error(transparent)]
    Fetch(E),
    /// The proofs that came do not show what was asked.
    #[error(transparent)]
    Proof(#[from] ProofError),
}

/// Recently used headers and trie nodes, and all the nodes that prove the registry.
pub struct ProofCache {
    headers: Mutex<LruCache<B256, Header>>,
    nodes: Mutex<NodeCache>,
    last_registry: Mutex<Arc<ProvenRegistry>>,
    /// What a proof of the whole registry had got when it failed, for the next to go on from.
    unfinished: Mutex<Pool>,
}

#[derive(Default)]
struct ProvenRegistry {
    storage_root: B256,
    registry: Arc<Registry>,
    nodes: Pool,
}

impl ProofCache {
    /// A cache that keeps this many trie nodes, of about 600 bytes each, beside the registry's.
    pub fn new(trie_nodes: NonZeroUsize) -> Self {
        Self {
            headers: LruCache::sparse(HEADERS).into(),
            nodes: NodeCache::new(trie_nodes).into(),
            last_registry: Mutex::default(),
            unfinished: Mutex::default(),
        }
    }

    /// The header with this hash. Nothing says that it is canonical.
    pub fn header(&self, hash: B256) -> Option<Header> {
        self.headers.lock().get(&hash).cloned()
    }

    /// Keeps a header.
    pub fn keep_header(&self, header: &Header) {
        self.headers.lock().put(header.hash(), header.clone());
    }

    /// As many as are here of a header and its ancestors, up to `count` in all.
    pub fn ancestry(&self, hash: B256, count: u32) -> Vec<Header> {
        std::iter::successors(self.header(hash), |child| {
            self.header(child.parent_hash).filter(|parent| child.follows(parent))
        })
        .take(count as usize)
        .collect()
    }

    /// The nodes of `fresh`, and then those that are kept here.
    pub fn nodes<'a>(&'a self, fresh: &'a Pool) -> impl Nodes + 'a {
        let last_registry = self.last_registry.lock().clone();
        move |hash| fresh.get(hash).or(last_registry.nodes.get(hash)).cloned().or_else(|| self.nodes.lock().get(hash))
    }

    /// The nodes that prove `targets` at `header`. It has `fetch` get the RLP of only what is not here: first accounts,
    /// whose proofs change with every block, then the slots that an unchanged storage root does not cover. What is
    /// fetched is kept as it is, so it must not be a slice of a larger message.
    pub async fn prove<E, F>(
        &self,
        header: &Header,
        targets: &[Target],
        fetch: impl Fn(Vec<Target>) -> F,
    ) -> Result<Pool, SyncError<E>>
    where
        F: Future<Output = Result<Vec<Bytes>, E>>,
    {
        self.prove_and_keep(header, targets, fetch, Stay::Lasting).await
    }

    /// Like [`Self::prove`], for state that is seldom asked for twice. Only the nodes that are used again soon stay.
    pub async fn prove_in_passing<E, F>(
        &self,
        header: &Header,
        targets: &[Target],
        fetch: impl Fn(Vec<Target>) -> F,
    ) -> Result<Pool, SyncError<E>>
    where
        F: Future<Output = Result<Vec<Bytes>, E>>,
    {
        self.prove_and_keep(header, targets, fetch, Stay::Passing).await
    }

    async fn prove_and_keep<E, F>(
        &self,
        header: &Header,
        targets: &[Target],
        fetch: impl Fn(Vec<Target>) -> F,
        stay: Stay,
    ) -> Result<Pool, SyncError<E>>
    where
        F: Future<Output = Result<Vec<Bytes>, E>>,
    {
        let mut fresh = Pool::default();
        let mut missing = self.missing(header, targets, &mut fresh);
        for _ in ["accounts", "slots"] {
            if missing.is_empty() {
                break;
            }
            let fetched = fetch(missing).await.map_err(SyncError::Fetch)?;
            let fetched = unknown(fetched, &fresh);
            let new: Vec<B256> = fetched.iter().map(Node::hash).collect();
            fresh.extend(fetched);
            missing = self.missing(header, targets, &mut fresh);
            self.nodes.lock().keep(new.into_iter().filter_map(|hash| fresh.get(hash)), stay);
        }
        if !missing.is_empty() {
            // Once more, for the cause.
            StateReader::new(header, &fresh).cover(targets)?;
        }
        Ok(fresh)
    }

    /// What of `targets` is not here. `fresh` becomes the nodes on their paths, which could be evicted during a fetch.
    fn missing(&self, header: &Header, targets: &[Target], fresh: &mut Pool) -> Vec<Target> {
        let mut reader = StateReader::new(header, self.nodes(fresh));
        let missing = |target: &Target| {
            let Ok(account) = reader.account(target.account) else {
                return Some(Target { account: target.account, slots: Vec::new() });
            };
            let slots: Vec<B256> =
                target.slots.iter().copied().filter(|slot| reader.slot(&account, *slot).is_err()).collect();
            (!slots.is_empty()).then_some(Target { account: target.account, slots })
        };
        let missing = targets.iter().filter_map(missing).collect();
        let used = reader.into_used();
        *fresh = used;
        missing
    }

    /// Proves the registry at `header`, fetching only the paths that changed since the last time.
    pub async fn registry<E, F>(
        &self,
        header: &Header,
        deposits: Address,
        fetch: impl Fn(Vec<Target>) -> F,
    ) -> Result<Arc<Registry>, SyncError<E>>
    where
        F: Future<Output = Result<Vec<Bytes>, E>>,
    {
        self.registry_or_sample(header, deposits, None, fetch).await
    }

    /// Like [`Self::registry`], and reads only `sample` of a large one.
    pub async fn registry_or_sample<E, F>(
        &self,
        header: &Header,
        deposits: Address,
        sample: Option<&Sample>,
        fetch: impl Fn(Vec<Target>) -> F,
    ) -> Result<Arc<Registry>, SyncError<E>>
    where
        F: Future<Output = Result<Vec<Bytes>, E>>,
    {
        let mut fresh = self.prove(header, &[Target { account: deposits, slots: Vec::new() }], &fetch).await?;
        let account = StateReader::new(header, &fresh).account(deposits)?;
        let known = self.last_registry.lock().clone();
        if known.storage_root == account.storage_root && known.registry.is_whole() {
            return Ok(known.registry.clone());
        }
        if sample.is_none() {
            fresh.extend(std::mem::take(&mut *self.unfinished.lock()).nodes().cloned());
        }
        loop {
            let mut reader = StateReader::new(header, self.nodes(&fresh));
            let outcome = Registry::read(&mut reader, &account, sample);
            let used = reader.into_used();
            let mut slots = match outcome {
                Ok(registry) => return Ok(self.keep_registry(account.storage_root, registry, used)),
                Err(Incomplete::Malformed) => return Err(ProofError::Malformed.into()),
                Err(Incomplete::Slots(slots)) => slots,
            };
            slots.truncate(SLOTS_BETWEEN_WALKS);
            for slots in slots.chunks(SLOTS_AT_ONCE) {
                match self.prove(header, &[Target { account: deposits, slots: slots.into() }], &fetch).await {
                    Ok(proven) => fresh.extend(proven.nodes().cloned()),
                    Err(error) => {
                        if sample.is_none() {
                            *self.unfinished.lock() = used;
                        }
                        return Err(error);
                    }
                }
            }
        }
    }

    /// Takes the trie nodes that proved the registry in an earlier run. They count only where a root leads to them.
    pub fn restore_registry(&self, nodes: Pool) {
        *self.unfinished.lock() = nodes;
    }

    /// The trie nodes that prove the registry.
    pub fn registry_nodes(&self) -> Vec<Node> {
        self.last_registry.lock().nodes.nodes().cloned().collect()
    }

    fn keep_registry(&self, storage_root: B256, registry: Registry, nodes: Pool) -> Arc<Registry> {
        let mut last = self.last_registry.lock();
        // Those who follow the registry tell a change by its address.
        let registry =
            if *last.registry == registry && !registry.is_whole() { last.registry.clone() } else { registry.into() };
        *last = Arc::new(ProvenRegistry { storage_root, registry: registry.clone(), nodes });
        registry
    }
}

/// Every proof starts at the root, so half of its bytes are usually known, and need not be hashed again.
fn unknown(fetched: Vec<Bytes>, known: &Pool) -> Vec<Node> {
    // A node nearly always ends in a hash, which finds it faster than all of its bytes would.
    let end = |rlp: &Bytes| rlp.last_chunk::<32>().copied();
    let known: HashMap<_, &Bytes> = known.nodes().map(|node| (end(node.rlp()), node.rlp())).collect();
    fetched.into_iter().filter(|rlp| known.get(&end(rlp)) != Some(&rlp)).map(Node::new).collect()
}
