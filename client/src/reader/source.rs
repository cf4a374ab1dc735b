//! Where the Ethereum API gets trusted heads and verified answers.

use std::sync::Arc;

use alloy_primitives::{Address, B256};
use futures::future::BoxFuture;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::search::Search;
use parp_core::internals::verdict::Verified;
use tokio::sync::watch;

use crate::Error;
use crate::heads::Settled;

/// One node's word on what has no proof.
#[derive(Debug, Clone)]
pub struct Opinion {
    /// Whose it is.
    pub node: Address,
    /// What it says.
    pub reply: Verified,
}

/// How a search for logs was made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SearchMethod {
    /// Every block that may match was read.
    Exact,
    /// Two nodes have said which to read.
    Bonded,
    /// It was to be bonded, and could not be.
    WithoutSecondOpinion,
}

/// The nodes that bond searches for logs with their stakes.
pub trait Searchers: Send + Sync {
    /// Paid. The valid exchanges with `wanted` nodes that are not in `asked`, or fewer. It adds those that it tries.
    fn search<'a>(
        &'a self,
        pinned: &'a Header,
        search: &'a Search,
        wanted: usize,
        asked: &'a mut Vec<Address>,
    ) -> BoxFuture<'a, Vec<Arc<Exchange>>>;

    /// Gives up the node of this exchange, and has it slashed if there is evidence.
    fn dismiss(&self, exchange: Arc<Exchange>, evidence: Option<Evidence>) -> BoxFuture<'_, Result<(), Error>>;
}

/// The swarm, or a stand-in for a chain that has no PARP contracts.
pub trait Source: Send + Sync + 'static {
    /// The trusted head, if it is fresh.
    fn latest(&self) -> BoxFuture<'_, Result<Header, Error>>;

    /// Follows the head, through reorgs too. It may skip blocks.
    fn heads(&self) -> watch::Receiver<Option<Header>>;

    /// The number of the block that a tag stands for, if that is known yet.
    fn settled(&self, latest: &Header, tag: Settled) -> Option<u64>;

    /// Whether nodes have a block for a whole slot or two before it becomes the head here.
    fn trails_the_chain(&self) -> bool {
        false
    }

    /// Whether a false subclaim costs a node its stake, as a false claim does.
    fn takes_subclaims(&self) -> bool {
        false
    }

    /// Free. A header and some of its ancestors, newest first and `count` at most, or none if no peer knows the
    /// hash. Nothing says that they are canonical.
    fn headers(&self, hash: B256, count: u32) -> BoxFuture<'_, Result<Vec<Header>, Error>>;

    /// The ancestor that is this many blocks back, if all the headers on the way are at hand.
    fn held_ancestor(&self, _head: &Header, _distance: u32) -> Option<Header> {
        None
    }

    /// Paid. One answer for each call, in order.
    fn read<'a>(&'a self, header: &'a Header, calls: Vec<Call>) -> BoxFuture<'a, Result<Vec<Verified>, Error>>;

    /// Paid. Puts an unproven call to a node that is not in `asked`, and adds it there. `None` once all are that
    /// answer such a call.
    fn consult<'a>(
        &'a self,
        header: &'a Header,
        call: Call,
        asked: &'a mut Vec<Address>,
    ) -> BoxFuture<'a, Result<Option<Opinion>, Error>>;

    /// The nodes that can be asked, each with the oldest block whose transactions it says that it can find.
    fn transaction_indexes(&self) -> Vec<(Address, Option<u64>)> {
        Vec::new()
    }

    /// Notes that a node has denied a transaction, which is now proven to be in a block that the node had.
    fn discredit(&self, _node: Address) {}

    /// The old blocks that earlier runs have kept. It gives them once.
    fn take_landmarks(&self) -> Vec<Header> {
        Vec::new()
    }

    /// Keeps a final block for later runs.
    fn keep_landmark(&self, _header: Header) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// `None` if searches for logs must be exact.
    fn searchers(&self) -> Option<&dyn Searchers> {
        None
    }

    /// Counts a search for logs.
    fn note_search(&self, _method: SearchMethod) {}

    /// The result of `parp_status`.
    fn status(&self) -> serde_json::Value;
}
