//! Writes what the channels have spent, and the peers to start from.

use std::time::Duration;

use parp_net::Directory;
use parp_net::runtime::{Instant, sleep};

use super::{Channel, Channels};
use crate::Error;
use crate::store::{Change, ChannelRow, Store};

const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// A wallet that polls would have the disk synced every second, for less than this many account reads.
const UNSAVED_READS: u128 = 32;
const LONGEST_UNSAVED: Duration = Duration::from_secs(15);
const REMEMBERED_NODES: usize = 8;
const REMEMBER_INTERVAL: Duration = Duration::from_secs(300);

pub(crate) async fn remember_peers(store: &Store, directory: &Directory) -> Result<(), Error> {
    store.write(Change::Peers(directory.sample_addresses(REMEMBERED_NODES))).await
}

/// Saves amounts and peers as they change.
pub(crate) async fn save_regularly(store: &Store, channels: &Channels, directory: &Directory) -> Result<(), Error> {
    let mut saved = Vec::new();
    let mut saved_at = Instant::now();
    let mut remembered = 0;
    let mut remembered_at = Instant::now();
    loop {
        sleep(SAVE_INTERVAL).await;
        let rows = channels.read(|channels| Vec::from_iter(channels.iter().map(Channel::row)));
        if is_due(&saved, &rows, saved_at.elapsed()) {
            channels.save().await?;
            saved = rows;
            saved_at = Instant::now();
        }
        let known = directory.adverts().len().min(REMEMBERED_NODES);
        if known > remembered || remembered_at.elapsed() > REMEMBER_INTERVAL {
            remember_peers(store, directory).await?;
            remembered = known;
            remembered_at = Instant::now();
        }
    }
}

fn is_due(saved: &[ChannelRow], rows: &[ChannelRow], since: Duration) -> bool {
    let can_wait = |(saved, row): (&ChannelRow, &ChannelRow)| {
        let most = UNSAVED_READS * u128::from(row.consent.map_or(0, |consent| consent.prices.level()));
        *saved == ChannelRow { spent: saved.spent, ..*row } && row.spent.abs_diff(saved.spent) <= most
    };
    saved != rows && (since >= LONGEST_UNSAVED || saved.len() != rows.len() || !saved.iter().zip(rows).all(can_wait))
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use parp_core::internals::channel::{Consent, derive_parties};
    use parp_core::internals::digest::Deployment;
    use parp_core::internals::key::seeded_key;
    use parp_core::internals::prices::Prices;

    use super::*;

    #[test]
    fn only_a_few_paid_reads_may_wait_and_not_for_long() {
        let deployment = Deployment::new(1, Address::ZERO);
        let key = seeded_key(b"node");
        let (parties, _) = derive_parties(&deployment, &key, key.address(), 0);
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
