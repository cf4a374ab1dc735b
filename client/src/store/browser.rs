//! The store in the entries that a page lends.

use std::sync::Arc;

use parp_core::internals::network::NetworkDetails;
use parp_net::runtime::now_secs;
use tokio::sync::Mutex;

use super::entries::Ledger;
use super::records::{Change, Saved};
use crate::Config;
use crate::error::StoreError;
use crate::host::Entries;

pub(super) struct Storage {
    entries: Arc<dyn Entries>,
    /// Held during a write, so that writes land in their order.
    ledger: Mutex<Ledger>,
}

impl Storage {
    pub(super) async fn open(config: &Config) -> Result<(Self, Saved), StoreError> {
        let entries = config.entries.clone().ok_or(StoreError::Unavailable)?;
        let all = entries.load().await.map_err(StoreError::Entries)?;
        let read =
            Ledger::read(all.into_iter().collect(), &config.network.deployment(), &config.identity(), now_secs());
        let (ledger, saved) = read.map_err(|damage| StoreError::Entries(damage.to_string()))?;
        Ok((Self { entries, ledger: ledger.into() }, saved))
    }

    pub(super) async fn write(&self, change: Change) -> Result<(), StoreError> {
        let mut ledger = self.ledger.lock().await;
        self.entries.write(ledger.apply(change)).await.map_err(StoreError::Entries)
    }
}
