//! How many blocks behind its head the backend proves state. Clients choose nodes by it.

use std::time::Duration;

use alloy_primitives::Address;
use parp_core::internals::call::Target;
use parp_core::internals::lookup::StateReader;
use parp_core::internals::trie::{Node, Pool};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::outage::Outage;
use crate::{Backend, BackendError};

/// The window of a backend that proves every block.
pub(crate) const ALL_BLOCKS: u64 = u64::MAX;
const CHECK: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(1);

/// None until it has been measured.
pub(crate) type ProofWindow = watch::Receiver<Option<u64>>;

/// Proves one account at depths below one head.
struct Gauge<'a> {
    backend: &'a Backend,
    head: u64,
    account: Address,
}

/// Keeps the proof window up to date. It grows after a sync, and a young chain outgrows it.
pub(crate) async fn follow(backend: Backend, account: Address, window: watch::Sender<Option<u64>>) {
    let mut outage = Outage::of("proof window");
    loop {
        let known = *window.borrow();
        sleep(if known.is_some() { CHECK } else { RETRY }).await;
        let measured = measure(&backend, account, known).await;
        if let Some(blocks) = outage.note(measured) {
            window.send_if_modified(|known| known.replace(blocks) != Some(blocks));
        }
    }
}

/// Measures the window, and fails rather than take an outage for its end. `known` stays if it is about right.
pub(crate) async fn measure(backend: &Backend, account: Address, known: Option<u64>) -> Result<u64, BackendError> {
    let gauge = Gauge { backend, head: backend.head().await?.number, account };
    // Some development chains have a genesis whose state root is not that of its proofs.
    let oldest = gauge.head.saturating_sub(1);
    if gauge.proves(oldest).await? {
        return Ok(ALL_BLOCKS);
    }
    // The head moves while it is measured, so the figure wavers by a block, which is not worth a new advert.
    if let Some(known) = known.filter(|known| *known < oldest)
        && gauge.proves(known - known / 16).await?
        && !gauge.proves((known + known / 16 + 1).min(oldest)).await?
    {
        return Ok(known);
    }
    let mut proven = 0;
    let mut unproven = oldest;
    while unproven - proven > 1 {
        let depth = proven.midpoint(unproven);
        if gauge.proves(depth).await? { proven = depth } else { unproven = depth }
    }
    if proven == 0 {
        gauge.prove_head().await?;
    }
    Ok(proven)
}

impl Gauge<'_> {
    async fn proves(&self, depth: u64) -> Result<bool, BackendError> {
        match self.prove(self.head - depth).await {
            Ok(()) => Ok(true),
            Err(error @ BackendError::Unreachable(_)) => Err(error),
            Err(error) if error.is_pruned() => Ok(false),
            // Unknown words are about the block only if the backend is well, and says them again.
            Err(_) => {
                self.prove_head().await?;
                match self.prove(self.head - depth).await {
                    Err(error @ BackendError::Unreachable(_)) => Err(error),
                    outcome => Ok(outcome.is_ok()),
                }
            }
        }
    }

    /// At the present head, since some backends prove no other.
    async fn prove_head(&self) -> Result<(), BackendError> {
        self.prove(self.backend.head().await?.number).await
    }

    async fn prove(&self, number: u64) -> Result<(), BackendError> {
        let header = self.backend.header_at(number.into()).await?;
        let nodes = self.backend.proofs(&header, vec![Target { account: self.account, slots: Vec::new() }]).await?;
        let nodes = Pool::from_iter(nodes.into_iter().map(Node::new));
        StateReader::new(&header, &nodes).account(self.account).map(drop).map_err(BackendError::malformed)
    }
}
