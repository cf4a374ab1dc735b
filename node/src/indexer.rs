//! Builds the index of logs in the background: each new block, and then back through the window.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parp_core::header::Header;
use parp_core::internals::refusal::{Reason, Refusal};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::BackendError;
use crate::index::{LogIndex, Place};
use crate::outage::Outage;
use crate::prover::Prover;

/// While paid requests come, it rests this many times as long as it has worked. So it takes a twentieth at most.
const REST: u32 = 19;
const LONGEST_REST: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// After so many failures in a row, the block is left for the next pass.
const TRIES: u32 = 3;
/// Between two passes over the whole window, each of which reads all its rows.
const PASS_PAUSE: Duration = Duration::from_secs(5);
/// Clients are about to ask for the receipts of this many of the newest blocks.
const FRESH_BLOCKS: u64 = 16;
/// Rows outlast the window by this much, since a client's head may lag.
const SPARE_BLOCKS: u64 = 64;

pub(crate) struct Indexer {
    pub(crate) index: Arc<LogIndex>,
    pub(crate) prover: Prover,
    pub(crate) heads: watch::Receiver<Header>,
}

impl Indexer {
    pub(crate) async fn run(self) {
        tokio::join!(self.follow_heads(), self.pass_over_window());
    }

    /// The oldest block that is to have a row.
    fn floor(&self) -> u64 {
        self.heads.borrow().number.saturating_sub(self.index.window.saturating_add(SPARE_BLOCKS))
    }

    /// Indexes from each new head down to a block that has a row, which after a reorg is where the forks meet.
    async fn follow_heads(&self) {
        let mut heads = self.heads.clone();
        let mut outage = Outage::of_index();
        while heads.changed().await.is_ok() {
            let head = Place::of(&heads.borrow_and_update());
            let catch_up = async {
                let mut next = Some(head);
                while let Some(at) = next.filter(|at| head.number - at.number < FRESH_BLOCKS) {
                    if !self.index.walk(at, at.number, None).await?.is_missing {
                        return Ok(self.index.drop_before(self.floor()).await?);
                    }
                    let header = self.prover.header(at.hash).await?;
                    next = Place::before(&header);
                    self.prover.index_block(&self.index, header, true).await?;
                }
                self.index.has_gap.fetch_or(next.is_some(), Ordering::Relaxed);
                Ok::<_, Refusal>(())
            };
            if outage.note(catch_up.await).is_none() {
                self.index.has_gap.store(true, Ordering::Relaxed);
            }
        }
    }

    /// At the start, and whenever a gap has shown. It also finds what a crash or the disk has spoilt.
    async fn pass_over_window(&self) {
        let mut outage = Outage::of_index();
        loop {
            let began = Instant::now();
            self.pass(&mut outage).await;
            // A pass over a short window takes no time, and one over a long window must not run all the time.
            sleep(PASS_PAUSE.min(began.elapsed() * REST)).await;
            let mut heads = self.heads.clone();
            while !self.index.has_gap.swap(false, Ordering::Relaxed) {
                heads.mark_unchanged();
                let _ = timeout(RETRY, heads.changed()).await;
            }
        }
    }

    async fn pass(&self, outage: &mut Outage) {
        let head = Place::of(&self.heads.borrow());
        let mut next = Some(head);
        let mut failures = 0;
        while let Some(at) = next.filter(|at| at.number >= self.floor()) {
            self.index.covered.store(head.number - at.number, Ordering::Relaxed);
            let began = Instant::now();
            let step = self.step(at, failures >= TRIES).await;
            // The backend has nothing older, or has left this fork.
            if step.as_ref().is_err_and(|refusal| matches!(refusal.reason, Reason::Pruned | Reason::UnknownBlock)) {
                return;
            }
            match outage.note(step) {
                Some(place) => (next, failures) = (place, 0),
                None => {
                    failures += 1;
                    sleep(RETRY).await;
                }
            }
            if self.index.is_node_busy.swap(false, Ordering::Relaxed) {
                sleep(LONGEST_REST.min(began.elapsed() * REST)).await;
            }
        }
        self.index.covered.store(u64::MAX, Ordering::Relaxed);
    }

    /// Passes over rows from `at` on, or else indexes that block. Returns where to go on.
    async fn step(&self, at: Place, skips: bool) -> Result<Option<Place>, Refusal> {
        let walk = self.index.walk(at, self.floor(), None).await?;
        if !walk.blocks.is_empty() {
            return Ok(walk.next);
        }
        let header = self.prover.backend().header(at.hash).await.map_err(|error| match error {
            BackendError::Missing => Reason::UnknownBlock.into(),
            error => Refusal::from(error),
        })?;
        let next = Place::before(&header);
        if !skips {
            self.prover.index_block(&self.index, header, false).await?;
        }
        Ok(next)
    }
}
