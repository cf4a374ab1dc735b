//! Builds claims from what the backend gives. Values come from the proofs alone.

mod hints;
mod lists;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use alloy_consensus::EMPTY_OMMER_ROOT_HASH;
use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256, KECCAK256_EMPTY, keccak256};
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
use crate::{Backend, BackendError};

/// About 20 MB.
const TRIE_NODES: NonZeroUsize = NonZeroUsize::new(1 << 15).unwrap();
/// At most 24 MB, at 24 KB a contract.
const CODES: NonZeroUsize = NonZeroUsize::new(1_024).unwrap();
/// Each hint can be 128 proofs and 3 MB of code.
const MAX_HINTS: usize = 16;
/// Calls that are run for hints at once. Each has a thread, which mostly waits for the backend.
const RUNS_AT_ONCE: usize = 8;

/// The backend, behind caches that hold only what has passed a check.
#[derive(Clone)]
pub struct Prover {
    backend: Backend,
    cache: Arc<ProofCache>,
    codes: Arc<Mutex<LruCache<B256, Bytes>>>,
    lists: Arc<Lists>,
    /// Without it, a hint has only a call's sender and recipient.
    chain: Option<Arc<Chain>>,
    runs: Arc<Semaphore>,
}

impl Prover {
    /// A prover with empty caches.
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            cache: ProofCache::new(TRIE_NODES).into(),
            codes: Arc::new(LruCache::sparse(CODES).into()),
            lists: Arc::default(),
            chain: None,
            runs: Semaphore::new(RUNS_AT_ONCE).into(),
        }
    }

    /// Has it run calls under this chain's rules, to find what they touch.
    pub fn executing(self, chain: Chain) -> Self {
        Self { chain: Some(chain.into()), ..self }
    }

    /// A prover with the same caches, and a [`Backend::lane`] of its own.
    pub(crate) fn lane(&self, at_once: usize) -> Self {
        Self { backend: self.backend.lane(at_once), ..self.clone() }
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
        let (state, hints, transactions, receipts) = tokio::try_join!(
            self.state(header, calls),
            self.touched(header, calls),
            self.list_and_nodes(header, calls, Call::Transactions),
            self.list_and_nodes(header, calls, Call::Receipts),
        )?;
        let claim = async |(call, hint): (&Call, Option<Hint>)| {
            let shown = |mut nodes: &Pool| match lookup(header, call, &mut nodes) {
                Some(Ok(shown)) => Ok(Claim::from(shown)),
                _ => Err(Refusal::from(BackendError::malformed("a proof shows nothing"))),
            };
            match call {
                Call::Account(_) | Call::Storage(..) => shown(&state.0),
                Call::Code(account) => {
                    Ok(Claim { value: state.1.get(account).cloned().unwrap_or_default(), ..shown(&state.0)? })
                }
                Call::Transaction(_) => shown(&transactions.1),
                Call::Receipt(_) => shown(&receipts.1),
                Call::Transactions => Ok(Claim::of_list(transactions.0.to_vec())),
                Call::Receipts => Ok(Claim::of_list(receipts.0.to_vec())),
                Call::Withdrawals => Ok(Claim::of_list(self.list(header, call).await?.to_vec())),
                Call::Ommers if header.ommers_hash == EMPTY_OMMER_ROOT_HASH => {
                    Ok(Claim::of_value(vec![alloy_rlp::EMPTY_LIST_CODE]))
                }
                Call::Ommers => Ok(Claim::of_value(self.backend.ommers(header).await.map_err(lacking)?)),
                Call::Touched(_) => self.hint(header, hint.ok_or(Reason::Unavailable)?).await,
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
        let nodes = self.prove(header, &targets(calls)).await?;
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

fn within_limits(calls: &[Call]) -> Result<(), Refusal> {
    if calls.iter().filter(|call| matches!(call, Call::Touched(_))).count() > MAX_HINTS {
        return Err(Reason::TooLarge.because(format_args!("a request may ask for {MAX_HINTS} hints")));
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
