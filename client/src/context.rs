//! What a client's tasks share.

use parp_core::digest::Deployment;
use parp_core::header::Header;
use parp_net::Net;
use parp_net::host::StoreError;
use tokio::sync::watch;

use crate::buyer::{Queue, Spending, Verdicts};
use crate::channels::Book;
use crate::heads::Heads;
use crate::peers::Peers;
use crate::reporter::Cases;
use crate::status::SpendingLog;
use crate::store::Store;
use crate::{Config, Error};

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) net: Net,
    pub(crate) peers: Peers,
    pub(crate) store: Store,
    pub(crate) heads: Heads,
    /// The newest head at which the registry is proven.
    pub(crate) proven: watch::Sender<Option<Header>>,
    pub(crate) book: Book,
    pub(crate) queue: Queue,
    pub(crate) spending: Spending,
    pub(crate) spending_log: SpendingLog,
    pub(crate) verdicts: Verdicts,
    pub(crate) cases: Cases,
    /// Why the client cannot go on.
    pub(crate) failure: watch::Sender<Option<Error>>,
}

impl Context {
    pub(crate) fn deployment(&self) -> &Deployment {
        self.net.deployment()
    }

    /// A client that cannot write its store must not go on as if it had.
    pub(crate) fn check_stored(&self, outcome: Result<(), StoreError>) {
        if let Err(error) = outcome {
            self.failure.send_replace(Some(error.into()));
        }
    }

    /// Whether a reorg is no longer expected to undo what block `number` did.
    pub(crate) fn is_final(&self, number: u64, head: &Header) -> bool {
        self.heads.settled(head, crate::source::Settled::Finalized).is_some_and(|finalized| number <= finalized)
    }
}
