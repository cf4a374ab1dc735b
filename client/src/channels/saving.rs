//! Writes what the channels have spent, and the peers to start from.

use std::time::{Duration, Instant};

use parp_net::host::StoreError;
use tokio::time::sleep;

use crate::Error;
use crate::context::Context;
use crate::store::ChannelRow;

const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// A wallet that polls would have the disk synced every second, for less than this many account reads.
const TRIFLE_READS: u128 = 32;
const TRIFLE_INTERVAL: Duration = Duration::from_secs(15);
const REMEMBERED_NODES: usize = 8;
const REMEMBER_INTERVAL: Duration = Duration::from_secs(300);

pub(crate) async fn save_amounts(context: &Context) -> Result<(), StoreError> {
    let _turn = context.saving.lock().await;
    write_amounts(context).await
}

/// Returns once the allowances that are granted now are in the store. Concurrent requests share one write.
pub(crate) async fn save_allowances(context: &Context) -> Result<(), StoreError> {
    let _turn = context.saving.lock().await;
    let is_stored = context.spending.lock().is_stored();
    if is_stored { Ok(()) } else { write_amounts(context).await }
}

async fn write_amounts(context: &Context) -> Result<(), StoreError> {
    for retired in context.book.channels().iter().filter(|channel| channel.live().retired) {
        context.spending.lock().end_allowance(retired.id);
    }
    let snapshot = context.spending.lock().snapshot();
    context.store.save_amounts(rows(context), snapshot.clone()).await?;
    context.spending.lock().note_stored(&snapshot);
    Ok(())
}

pub(crate) async fn remember_peers(context: &Context) -> Result<(), StoreError> {
    context.store.remember_peers(context.net.directory().sample_addresses(REMEMBERED_NODES)).await
}

/// Saves amounts and peers as they change.
pub(crate) async fn save_regularly(context: &Context) -> Result<(), Error> {
    let (mut saved, mut remembered) = ((Vec::new(), Instant::now()), (0, Instant::now()));
    loop {
        sleep(SAVE_INTERVAL).await;
        let rows = rows(context);
        if is_due(&saved.0, &rows, saved.1.elapsed()) {
            save_amounts(context).await?;
            saved = (rows, Instant::now());
        }
        let known = context.net.directory().adverts().len().min(REMEMBERED_NODES);
        if known > remembered.0 || remembered.1.elapsed() > REMEMBER_INTERVAL {
            remember_peers(context).await?;
            remembered = (known, Instant::now());
        }
    }
}

fn rows(context: &Context) -> Vec<ChannelRow> {
    context.book.channels().iter().map(|channel| channel.row()).collect()
}

fn is_due(saved: &[ChannelRow], rows: &[ChannelRow], since: Duration) -> bool {
    let is_trifle = |(saved, row): (&ChannelRow, &ChannelRow)| {
        let most = TRIFLE_READS * u128::from(row.consent.map_or(0, |consent| consent.prices.level()));
        *saved == ChannelRow { spent: saved.spent, ..*row } && row.spent.abs_diff(saved.spent) <= most
    };
    saved != rows && (since >= TRIFLE_INTERVAL || saved.len() != rows.len() || !saved.iter().zip(rows).all(is_trifle))
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use parp_core::call::Prices;
    use parp_core::channel::{Consent, Parties};
    use parp_core::digest::Deployment;
    use parp_core::key::Key;

    use super::*;

    #[test]
    fn only_a_few_paid_reads_may_wait_and_not_for_long() {
        let (deployment, key) = (Deployment::new(1, Address::ZERO), Key::from_seed(b"node"));
        let (parties, _) = Parties::derive(&deployment, &key, key.address(), 0);
        let consent = Some(Consent::sign(&deployment, &key, &parties, 1_000, Prices::at_level(10), 0));
        let row = ChannelRow { node: key.address(), salt: 0, consent, spent: 0, lost: 0, retired: false };
        let due = |now: ChannelRow, secs| is_due(std::slice::from_ref(&row), &[now], Duration::from_secs(secs));
        assert!(!due(row.clone(), 99));
        assert!(!due(ChannelRow { spent: 320, ..row }, 14));
        assert!(due(ChannelRow { spent: 10, ..row }, 15));
        assert!(due(ChannelRow { spent: 321, ..row }, 1));
        assert!(due(ChannelRow { spent: 10, lost: 10, ..row }, 1));
        assert!(due(ChannelRow { retired: true, ..row }, 1));
        assert!(is_due(&[], &[row], Duration::ZERO));
    }
}
