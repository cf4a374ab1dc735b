//! Builds claims from what the backend gives. Values come from the proofs alone.

mod find;
mod hints;
mod lineage;
mod lists;
mod logs;
mod pending;
mod recent;
mod search;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use alloy_consensus::EMPTY_OMMER_ROOT_HASH;
use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256, KECCAK256_EMPTY, U256, keccak256};
use bytes::Bytes;
use futures::future::try_join_all;
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::{Call, Location, Target};
use parp_core::internals::chain::Chain;
use parp_core::internals::lookup::{StateReader, lookup};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::response::Claim;
use parp_core::internals::trie::Pool;
use parp_net::{ProofCache, SyncError};
use tokio::sync::Semaphore;

use self::hints::Hint;
use self::lists::Lists;
use self::recent::Places;
pub(crate) use self::recent::RECENT_BLOCKS;
use crate::history::History;
use crate::index::LogIndex;
use crate::{Backend, BackendError};

/// About 12 MB.
const TRIE_NODES: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
/// At most 24 MB, at 24 KB a contract.
const CODES: NonZeroUsize = NonZeroUsize::new(1_024).unwrap();
/// About 6 MB: more than 50 million gas can read.
const SLOTS: NonZeroUsize = NonZeroUsize::new(1 << 15).unwrap();
/// Each hint can be 128 proofs and 3 MB of code.
const MAX_HINTS: usize = 16;
/// Calls that are run for hints at once. Each has a thread, which mostly waits for the backend.
const RUNS_AT_ONCE: usize = 8;

/// A block's hash, an account, and one of its slots.
type SlotAt = (B256, Address, B256);

/// The backend, behind caches that hold only what has passed a check.
#[derive(Clone)]
pub struct Prover {
    backend: Backend,
    cache: Arc<ProofCache>,
    codes: Arc<Mutex<LruCache<B256, Bytes>>>,
    lists: Arc<Lists>,
    places: Arc<Places>,
    /// Without it, a hint has only a call's sender and recipient.
    chain: Option<Arc<Chain>>,
    runs: Arc<Semaphore>,
    /// What runs have read, so that a later page of a hint need not fetch the earlier ones again.
    slots: Arc<Mutex<LruCache<SlotAt, U256>>>,
    /// Without it, older blocks are proven only by state that the backend has.
    history: Option<Arc<History>>,
    index: Option<Arc<LogIndex>>,
}

impl Prover {
    /// A prover with empty caches.
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            cache: ProofCache::new(TRIE_NODES).into(),
            codes: Arc::new(LruCache::sparse(CODES).into()),
            lists: Arc::default(),
            places: Arc::default(),
            chain: None,
            runs: Semaphore::new(RUNS_AT_ONCE).into(),
            slots: Arc::new(LruCache::sparse(SLOTS).into()),
            history: None,
            index: None,
        }
    }

    /// Has it run calls under this chain's rules, to find what they touch.
    pub fn executing(self, chain: Chain) -> Self {
        Self { chain: Some(chain.into()), ..self }
    }

    pub(crate) fn remembering(self, history: Arc<History>, index: Option<Arc<LogIndex>>) -> Self {
        Self { history: Some(history), index, ..self }
    }

    pub(crate) fn history(&self) -> Result<&History, Refusal> {
        self.history.as_deref().ok_or_else(|| Reason::Pruned.into())
    }

    /// A prover with the same caches, and a [`Backend::lane`] of its own.
    pub(crate) fn lane(&self, at_once: usize) -> Self {
        Self { backend: self.backend.lane(at_once), ..self.clone() }
    }

    /// A prover with the same caches, which runs no call for a hint.
    pub(crate) fn without_runs(&self) -> Self {
        Self { chain: None, ..self.clone() }
    }

    pub(crate) fn backend(&self) -> &Backend {
        &self.backend
    }

    pub(crate) fn cache(&self) -> &ProofCache {
        &self.cache
    }

    /// The header with this hash.
    pub async fn header(&self, hash: B256) -> Result<Header, Refusal> {
        if let Some(header) = self.cache.header(hash) {
            return Ok(header);
        }
        match self.backend.header(hash).await {
            Err(BackendError::Missing) => Err(Reason::UnknownBlock.into()),
            outcome => Ok(outcome.inspect(|header| self.cache.keep_header(header))?),
        }
    }

    /// The nodes that prove `targets`, for slots that the cache is likely to have.
    pub(crate) async fn prove_familiar(&self, header: &Header, targets: &[Target]) -> Result<Pool, Refusal> {
        self.cache.prove(header, targets, |missing| self.backend.proofs(header, missing)).await.map_err(unproven)
    }

    /// The nodes that prove `targets`. An account that must be fetched brings its slots along, to save a round trip.
    async fn prove(&self, header: &Header, targets: &[Target]) -> Result<Pool, Refusal> {
        let whole = |missing: Target| {
            let asked = targets.iter().find(|target| missing.slots.is_empty() && target.account == missing.account);
            asked.cloned().unwrap_or(missing)
        };
        let fetch = |missing: Vec<Target>| self.backend.proofs(header, missing.into_iter().map(whole).collect());
        self.cache.prove(header, targets, fetch).await.map_err(unproven)
    }

    /// One claim for each call. They are yet to be checked.
    pub async fn claims(&self, header: &Header, calls: &[Call]) -> Result<Vec<Claim>, Refusal> {
        within_limits(calls)?;
        self.index.iter().for_each(|index| index.note_paid_request());
        let ((nodes, code), hints) = tokio::try_join!(self.state(header, calls), self.touched(header, calls))?;
        let claim = async |(call, hint): (&Call, Option<Hint>)| {
            match call {
                Call::Account(_) | Call::Storage(..) => shown(header, call, &nodes),
                Call::Code(account) => {
                    Ok(Claim { value: code.get(account).cloned().unwrap_or_default(), ..shown(header, call, &nodes)? })
                }
                Call::Transaction(_) | Call::Receipt(_) => self.item(header, call).await,
                Call::Transactions | Call::Receipts | Call::Withdrawals => {
                    Ok(Claim::of_list(self.list(header, call).await?.items.clone()))
                }
                Call::Ommers if header.ommers_hash == EMPTY_OMMER_ROOT_HASH => {
                    Ok(Claim::of_value(vec![alloy_rlp::EMPTY_LIST_CODE]))
                }
                Call::Ommers => Ok(Claim::of_value(self.backend.ommers(header).await.map_err(lacking)?)),
                Call::Touched(_) => self.hint(header, hint.ok_or(Reason::Unavailable)?).await,
                Call::Hint(_) => self.hint_by_subclaims(header, hint.ok_or(Reason::Unavailable)?).await,
                // Boxed, or each light read would take the memory of the largest.
                Call::Find(find) => Box::pin(self.find(header, find)).await,
                Call::Ancestor { number, hops } => Box::pin(self.ancestors(header, *number, *hops)).await,
                Call::Historic { number, root } => Box::pin(self.historic(*number, root)).await,
                Call::Pending(account) => Box::pin(self.pending(header, *account)).await,
                Call::Search(search) => Box::pin(self.search(header, search)).await,
                Call::Logs(filter) => Box::pin(self.logs(header, filter)).await,
                Call::Locate(hash) => {
                    Ok(Claim::of_value(self.backend.locate(*hash).await?.map(Location::encode).unwrap_or_default()))
                }
                Call::Send(transaction) => match self.backend.send(transaction).await {
                    Err(BackendError::Refused { message, .. }) if !message.is_empty() => Ok(Claim::of_value(message)),
                    outcome => Ok(outcome.map(|()| Claim::default())?),
                },
            }
        };
        try_join_all(calls.iter().zip(hints).map(claim)).await
    }

    /// The nodes for all the calls about state, and the code that they ask for.
    async fn state(&self, header: &Header, calls: &[Call]) -> Result<(Pool, AddressMap<Bytes>), Refusal> {
        let targets = targets(calls);
        // Most balances are one user's, whereas a contract's code and slots are read by many.
        let nodes = if calls.iter().all(|call| matches!(call, Call::Account(_))) {
            let fetch = |missing| self.backend.proofs(header, missing);
            self.cache.prove_in_passing(header, &targets, fetch).await.map_err(unproven)?
        } else {
            self.prove(header, &targets).await?
        };
        let accounts =
            calls.iter().filter_map(|call| if let Call::Code(account) = call { Some(*account) } else { None });
        let code = self.code(header, &nodes, accounts.collect(), &[]).await?;
        Ok((nodes, code))
    }

    /// The code of those accounts that have any, unless its hash is `known`.
    async fn code(
        &self,
        header: &Header,
        nodes: &Pool,
        accounts: Vec<Address>,
        known: &[B256],
    ) -> Result<AddressMap<Bytes>, Refusal> {
        let (mut found, mut missing) = (AddressMap::default(), AddressMap::default());
        for account in accounts {
            let hash = StateReader::new(header, nodes).account(account).map_err(BackendError::malformed)?.code_hash;
            if hash != KECCAK256_EMPTY && !known.contains(&hash) {
                match self.codes.lock().get(&hash) {
                    Some(code) => drop(found.insert(account, code.clone())),
                    None => drop(missing.insert(account, hash)),
                }
            }
        }
        let accounts: Vec<Address> = missing.keys().copied().collect();
        for ((account, hash), code) in
            missing.into_iter().zip(self.backend.code(header, &accounts).await.map_err(lacking)?)
        {
            if keccak256(&code) != hash {
                return Err(BackendError::malformed("code does not match its hash").into());
            }
            self.codes.lock().put(hash, code.clone());
            found.insert(account, code);
        }
        Ok(found)
    }
}

/// Whether the work of a call depends on more than its price does.
pub(crate) fn is_open_ended(call: &Call) -> bool {
    is_hint(call) || matches!(call, Call::Ancestor { .. } | Call::Historic { .. } | Call::Pending(_) | Call::Search(_))
}

pub(crate) fn is_hint(call: &Call) -> bool {
    matches!(call, Call::Touched(_) | Call::Hint(_))
}

fn shown(header: &Header, call: &Call, mut nodes: &Pool) -> Result<Claim, Refusal> {
    lookup(header, call, &mut nodes)
        .and_then(Result::ok)
        .map(Claim::from)
        .ok_or_else(|| BackendError::malformed("a proof shows nothing").into())
}

fn within_limits(calls: &[Call]) -> Result<(), Refusal> {
    if calls.iter().filter(|call| is_open_ended(call)).count() > MAX_HINTS {
        return Err(Reason::TooLarge.because(format_args!("a request may ask for {MAX_HINTS} hints or searches")));
    }
    // Another call could get the request refused, and so unpaid, after the transaction has gone out.
    if calls.len() > 1 && calls.iter().any(|call| matches!(call, Call::Send(_))) {
        return Err(Reason::Rejected.because("a request that sends a transaction may ask nothing else"));
    }
    Ok(())
}

/// The accounts that the calls are about, each once and with all its slots.
fn targets(calls: &[Call]) -> Vec<Target> {
    let mut accounts = BTreeMap::<Address, Vec<B256>>::new();
    for call in calls {
        match *call {
            Call::Account(account) | Call::Code(account) => drop(accounts.entry(account).or_default()),
            Call::Storage(account, slot) => accounts.entry(account).or_default().push(slot),
            _ => {}
        }
    }
    accounts.into_iter().map(|(account, slots)| Target { account, slots }).collect()
}

/// For a failure about a block whose header the node has.
fn lacking(error: BackendError) -> Refusal {
    match error {
        _ if error.is_pruned() => Reason::Pruned.into(),
        _ if error.is_unknown_block() => Reason::UnknownBlock.into(),
        _ => error.into(),
    }
}

fn unproven(error: SyncError<BackendError>) -> Refusal {
    match error {
        SyncError::Fetch(error) => lacking(error),
        SyncError::Proof(error) => BackendError::malformed(error).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slots_of_one_account_share_a_target() {
        let a = Address::repeat_byte(1);
        let b = Address::repeat_byte(2);
        let slot = B256::repeat_byte;
        let calls =
            [Call::Storage(a, slot(1)), Call::Code(b), Call::Receipts, Call::Account(a), Call::Storage(a, slot(2))];
        assert_eq!(
            targets(&calls),
            [Target { account: a, slots: vec![slot(1), slot(2)] }, Target { account: b, slots: vec![] }]
        );
    }

    #[test]
    fn a_request_has_few_hints_and_a_transaction_goes_alone() {
        let refusal = |calls: &[Call]| within_limits(calls).err().map(|refusal| refusal.reason);
        let (send, hint) = (|| Call::Send(Bytes::new()), Call::Touched(Bytes::new()));
        assert_eq!(refusal(&vec![hint.clone(); MAX_HINTS]), None);
        assert_eq!(refusal(&vec![hint; MAX_HINTS + 1]), Some(Reason::TooLarge));
        assert_eq!(refusal(&[send()]), None);
        assert_eq!(refusal(&[send(), send()]), Some(Reason::Rejected));
        assert_eq!(refusal(&[Call::Receipts, send()]), Some(Reason::Rejected));
    }

    #[test]
    fn missing_state_is_told_from_a_failing_backend() {
        let reason = |message: &str| lacking(BackendError::Refused { message: message.into(), data: None }).reason;
        assert_eq!(reason("missing trie node 0xab (path ) not found"), Reason::Pruned);
        assert_eq!(reason("distance to target block exceeds maximum proof window"), Reason::Pruned);
        assert_eq!(reason("header for hash not found"), Reason::UnknownBlock);
        assert_eq!(reason("internal error"), Reason::Unavailable);
    }
}
