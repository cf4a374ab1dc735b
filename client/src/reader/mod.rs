//! Proven chain data, from the cache where it is there and from the nodes where it is not.

mod ancestry;
mod cache;
mod history;
mod source;

use std::sync::Arc;

use alloy_consensus::{EMPTY_OMMER_ROOT_HASH, EMPTY_ROOT_HASH};
use alloy_primitives::{Address, B256, U256};
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::chain::Chain;
use parp_core::internals::lookup::Account;
use parp_core::internals::verdict::Answer;

use self::ancestry::Links;
use self::cache::Cache;
pub(crate) use self::cache::Fact;
use self::history::Ancestors;
pub use self::source::{Opinion, SearchMethod, Searchers, Source};
use crate::Error;

/// About 40,000 accounts and slots, or 40 mainnet blocks with their receipts.
const CACHE_BYTES: usize = 12 << 20;

/// Why proven data could not be had.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// There is no head, or no node gave a valid answer.
    #[error(transparent)]
    Source(#[from] Error),
    /// The block is beyond what one lookup may walk.
    #[error(
        "block {0} exists, but is too far behind the head to be proven: no node has the records that lead to it. A newer network file may help"
    )]
    TooFarBack(u64),
    /// The chain of headers could not be followed.
    #[error("block {0} exists, but cannot be proven: no peer serves its header")]
    NoHeader(u64),
    /// The bytes are the chain's, and of a form that this version does not know.
    #[error("the block holds {0} that this version of the client cannot read")]
    Unreadable(&'static str),
    /// The source broke its promise of one fitting answer for each call.
    #[error("an answer does not fit its call")]
    Mismatch,
}

/// Reads the chain through a [`Source`], and remembers what was proven.
pub(crate) struct Reader {
    source: Arc<dyn Source>,
    chain: Chain,
    cache: Mutex<Cache>,
    links: Mutex<Links>,
    ancestors: Mutex<Ancestors>,
}

impl Reader {
    pub(crate) fn new(source: Arc<dyn Source>, chain: Chain) -> Self {
        let ancestors = Ancestors::new(source.take_landmarks()).into();
        Self { source, chain, cache: Cache::new(CACHE_BYTES).into(), links: Links::new().into(), ancestors }
    }

    pub(crate) fn source(&self) -> &dyn Source {
        &*self.source
    }

    pub(crate) fn chain(&self) -> &Chain {
        &self.chain
    }

    pub(crate) async fn latest(&self) -> Result<Header, ReadError> {
        Ok(self.source.latest().await?)
    }

    /// The answer to `call`, if it can be had without asking anyone.
    pub(crate) fn known(&self, header: &Header, call: &Call) -> Option<Fact> {
        implied(header, call).or_else(|| self.cache.lock().get(header.hash(), call))
    }

    /// Hashes of cached code, the last used first.
    pub(crate) fn known_code(&self) -> Vec<B256> {
        self.cache.lock().recent_code()
    }

    /// Hashes of blocks whose receipts are cached, the last learnt first.
    pub(crate) fn known_receipts(&self) -> Vec<B256> {
        self.cache.lock().recent_receipts()
    }

    /// [`Source::consult`], which also keeps whatever the answer proves.
    pub(crate) async fn consult(
        &self,
        header: &Header,
        call: Call,
        asked: &mut Vec<Address>,
    ) -> Result<Option<Opinion>, Error> {
        let Some(opinion) = self.source.consult(header, call, asked).await? else { return Ok(None) };
        self.cache.lock().learn(&opinion.reply);
        if let Answer::Found { lineage, .. } | Answer::Ancestors { lineage, .. } = opinion.reply.answer() {
            lineage.iter().for_each(|ancestor| self.ancestors.lock().note(Some(header.hash()), ancestor));
        }
        Ok(Some(opinion))
    }

    /// One fact for each call. Those that are not known share one read.
    pub(crate) async fn facts(&self, header: &Header, calls: &[Call]) -> Result<Vec<Fact>, ReadError> {
        let known: Vec<_> = calls.iter().map(|call| self.known(header, call)).collect();
        let missing = calls.iter().zip(&known).filter(|(_, fact)| fact.is_none()).map(|(call, _)| call.clone());
        let missing: Vec<_> = missing.collect();
        let answers = if missing.is_empty() { Vec::new() } else { self.source.read(header, missing).await? };
        let mut cache = self.cache.lock();
        let mut fetched = answers.iter().map(|answer| cache.learn(answer));
        known.into_iter().map(|fact| fact.or_else(|| fetched.next()).ok_or(ReadError::Mismatch)).collect()
    }

    /// [`Self::facts`], for a fixed number of calls.
    pub(crate) async fn each<const N: usize>(&self, header: &Header, calls: [Call; N]) -> Result<[Fact; N], ReadError> {
        self.facts(header, &calls).await?.try_into().map_err(|_| ReadError::Mismatch)
    }

    async fn fact(&self, header: &Header, call: Call) -> Result<Fact, ReadError> {
        self.each(header, [call]).await.map(|[fact]| fact)
    }

    /// Answers with their proofs. The cache keeps no proofs, which are ten times the size of an entry.
    pub(crate) async fn proofs(&self, header: &Header, calls: Vec<Call>) -> Result<Vec<Answer>, ReadError> {
        let answers = self.source.read(header, calls).await?;
        let mut cache = self.cache.lock();
        answers.iter().for_each(|answer| drop(cache.learn(answer)));
        Ok(answers.iter().map(|answer| answer.answer().clone()).collect())
    }

    /// An account, which is empty when absent.
    pub(crate) async fn account(&self, header: &Header, address: Address) -> Result<Account, ReadError> {
        Ok(self.fact(header, Call::Account(address)).await?.account()?.unwrap_or_default())
    }

    pub(crate) async fn slot(&self, header: &Header, address: Address, key: B256) -> Result<U256, ReadError> {
        self.fact(header, Call::Storage(address, key)).await?.slot()
    }

    pub(crate) async fn code(&self, header: &Header, address: Address) -> Result<Bytes, ReadError> {
        self.fact(header, Call::Code(address)).await?.bytes()
    }

    pub(crate) async fn transaction(&self, header: &Header, index: u32) -> Result<Option<Bytes>, ReadError> {
        self.fact(header, Call::Transaction(index)).await?.item()
    }

    pub(crate) async fn transactions(&self, header: &Header) -> Result<Arc<[Bytes]>, ReadError> {
        self.fact(header, Call::Transactions).await?.list()
    }

    pub(crate) async fn receipts(&self, header: &Header) -> Result<Arc<[Bytes]>, ReadError> {
        self.fact(header, Call::Receipts).await?.list()
    }

    /// The RLP list of the block's ommers.
    pub(crate) async fn ommers(&self, header: &Header) -> Result<Bytes, ReadError> {
        self.fact(header, Call::Ommers).await?.bytes()
    }
}

/// What the header alone proves: that a list is empty.
fn implied(header: &Header, call: &Call) -> Option<Fact> {
    let (root, fact) = match call {
        Call::Transaction(_) => (header.transactions_root, Fact::Item(None)),
        Call::Receipt(_) => (header.receipts_root, Fact::Item(None)),
        Call::Transactions => (header.transactions_root, Fact::List(Arc::default())),
        Call::Receipts => (header.receipts_root, Fact::List(Arc::default())),
        Call::Withdrawals => (header.withdrawals_root.unwrap_or(EMPTY_ROOT_HASH), Fact::List(Arc::default())),
        Call::Ommers if header.ommers_hash == EMPTY_OMMER_ROOT_HASH => {
            return Some(Fact::Bytes(Bytes::from_static(&[alloy_rlp::EMPTY_LIST_CODE])));
        }
        _ => return None,
    };
    (root == EMPTY_ROOT_HASH).then_some(fact)
}
