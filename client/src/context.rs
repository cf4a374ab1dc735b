//! What a client's tasks share.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use parp_core::digest::Deployment;
use parp_core::header::Header;
use parp_net::Net;
use parp_net::host::StoreError;
use tokio::sync::watch;

use crate::buyer::{Queue, Verdicts};
use crate::channels::spending::Spending;
use crate::channels::{Book, GasAccount, Moment};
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
    pub(crate) spending: Mutex<Spending>,
    /// Held while spending is written, so that an older snapshot never lands on a newer one.
    pub(crate) saving: tokio::sync::Mutex<()>,
    pub(crate) gas: Mutex<GasAccount>,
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

    /// A head that is signed shows that other nodes work.
    pub(crate) fn moment(&self) -> Moment {
        let now = Instant::now();
        Moment { now, others_up_at: now.checked_sub(Duration::from_millis(self.heads.age_ms())).unwrap_or(now) }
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
