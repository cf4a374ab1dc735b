//! Has the prover hold each new block, and at the start those before it.

use parp_core::header::Header;
use parp_core::internals::refusal::Refusal;
use tokio::sync::watch;

use crate::prover::{Prover, RECENT_BLOCKS};

/// Whatever fails here is fetched when a client asks for it.
pub(crate) async fn run(prover: Prover, mut heads: watch::Receiver<Header>) {
    let mut held: Option<Header> = None;
    loop {
        let head = heads.borrow_and_update().clone();
        prover.cache().keep_header(&head);
        let outcome = hold_back_to(&prover, head.clone(), held.as_ref()).await.and(prover.hold_ring(&head).await);
        if let Err(refusal) = outcome {
            tracing::debug!(%refusal, "could not preload a recent block");
        }
        held = Some(head);
        if heads.changed().await.is_err() {
            return;
        }
    }
}

/// After a reorg the blocks below the last head are left out.
async fn hold_back_to(prover: &Prover, mut at: Header, held: Option<&Header>) -> Result<(), Refusal> {
    let oldest = held.map_or(0, |held| held.number + 1).max(at.number.saturating_sub(RECENT_BLOCKS));
    loop {
        prover.hold_block(&at).await?;
        // An older block must not push a newer one out.
        if at.number <= oldest || held.is_none() && prover.are_lists_nearly_full() {
            return Ok(());
        }
        at = prover.header(at.parent_hash).await?;
    }
}
