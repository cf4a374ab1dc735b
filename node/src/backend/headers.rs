//! Headers, read without their blocks where the backend can do that: a block's body may be pruned, or large.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_eips::BlockNumberOrTag;
use alloy_primitives::{B256, U64};
use alloy_rpc_types_eth as rpc;
use parp_core::header::Header;
use serde_json::{Value, json};

use super::Backend;
use crate::BackendError;

/// What has been seen of `eth_getHeaderBy*`, which Besu and older clients lack.
#[derive(Default)]
pub(super) struct HeaderMethods {
    have_answered: AtomicBool,
    are_missing: AtomicBool,
}

/// A header as far as this release knows its fields.
pub(crate) struct KnownFields {
    /// Its hash is the block's only if it `is_whole`. Its number, time and fees hold in any fork.
    pub(crate) header: Header,
    pub(crate) is_whole: bool,
}

impl KnownFields {
    fn of(header: &rpc::Header) -> Result<Self, BackendError> {
        let known = Header::from_fields(&header.inner).map_err(BackendError::malformed)?;
        Ok(Self { is_whole: known.hash() == header.hash, header: known })
    }

    fn whole(self) -> Result<Header, BackendError> {
        let cause = "a header does not match its hash, so it may be of a fork that is newer than this release";
        self.is_whole.then_some(self.header).ok_or_else(|| BackendError::malformed(cause))
    }
}

impl Backend {
    pub(crate) async fn head(&self) -> Result<Header, BackendError> {
        self.header_at(BlockNumberOrTag::Latest).await
    }

    pub(crate) async fn header(&self, hash: B256) -> Result<Header, BackendError> {
        let header = self.read_header(["eth_getHeaderByHash", "eth_getBlockByHash"], json!(hash)).await?.whole()?;
        if header.hash() == hash { Ok(header) } else { Err(BackendError::malformed("it is another block")) }
    }
}

impl Backend {
    pub(crate) async fn header_at(&self, number: BlockNumberOrTag) -> Result<Header, BackendError> {
        self.fields_at(number).await?.whole()
    }

    /// The headers with these numbers, of which there is at least one. Each is the parent of the next.
    pub(crate) async fn header_chain(&self, numbers: Range<u64>) -> Result<Vec<Header>, BackendError> {
        // This also finds out which method the backend has.
        let mut headers = vec![self.header_at(numbers.start.into()).await?];
        let is_bare = self.header_methods.have_answered.load(Ordering::Relaxed)
            && !self.header_methods.are_missing.load(Ordering::Relaxed);
        let params = |number| if is_bare { json!([U64::from(number)]) } else { json!([U64::from(number), false]) };
        let method = if is_bare { "eth_getHeaderByNumber" } else { "eth_getBlockByNumber" };
        let first = numbers.start;
        for header in self.request_each(method, &Vec::from_iter(numbers.skip(1).map(params))).await? {
            headers.push(KnownFields::of(&header)?.whole()?);
        }
        if headers[0].number == first && headers.array_windows().all(|[parent, child]| child.follows(parent)) {
            return Ok(headers);
        }
        Err(BackendError::malformed(format_args!("the blocks from {first} on are no chain")))
    }

    /// The head for all that moves money, which must go on in a fork that this release does not know.
    pub(crate) async fn head_in_any_fork(&self) -> Result<KnownFields, BackendError> {
        self.fields_at(BlockNumberOrTag::Latest).await
    }

    async fn fields_at(&self, number: BlockNumberOrTag) -> Result<KnownFields, BackendError> {
        self.read_header(["eth_getHeaderByNumber", "eth_getBlockByNumber"], json!(number)).await
    }

    async fn read_header(
        &self,
        [bare, with_body]: [&'static str; 2],
        block: Value,
    ) -> Result<KnownFields, BackendError> {
        let HeaderMethods { have_answered, are_missing } = &*self.header_methods;
        let from_block = || self.request::<rpc::Header>(with_body, json!([block, false]));
        let header = if are_missing.load(Ordering::Relaxed) {
            // Another client may take its place.
            let is_gone = |error: &BackendError| matches!(error, BackendError::Unreachable(_));
            from_block().await.inspect_err(|error| _ = are_missing.fetch_and(!is_gone(error), Ordering::Relaxed))?
        } else {
            match self.request::<rpc::Header>(bare, json!([block])).await {
                Ok(header) => {
                    have_answered.store(true, Ordering::Relaxed);
                    header
                }
                Err(error) if have_answered.load(Ordering::Relaxed) && !error.is_unknown_method() => return Err(error),
                // A gateway refuses a method in its own way, so any failure counts if the block can be had.
                Err(error) => {
                    let header = from_block().await?;
                    are_missing.store(error.is_unknown_method() || block == "latest", Ordering::Relaxed);
                    header
                }
            }
        };
        KnownFields::of(&header)
    }
}
