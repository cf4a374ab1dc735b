//! What a client keeps across restarts.
//!
//! A channel is stored before its opening is sent, and a lie before the read goes on. What a channel has
//! served may be a few reads behind, since a node can show the client's own signature for the rest. What may have been
//! signed, and what gas may have cost, is never behind.

#[cfg(any(test, target_family = "wasm"))]
mod entries;
#[cfg_attr(not(target_family = "wasm"), path = "sqlite.rs")]
#[cfg_attr(target_family = "wasm", path = "browser.rs")]
mod platform;
mod records;
#[cfg(test)]
mod tests;

use tokio::sync::watch;

pub(crate) use self::records::{Change, ChannelRow, PastSpending, Saved, SavedAllowance, SavedGas, SavedSpending};
use crate::{Config, Error};

pub(crate) struct Store {
    storage: platform::Storage,
    failure: watch::Sender<Option<Error>>,
}

impl Store {
    pub(crate) async fn open(config: &Config) -> Result<(Self, Saved), Error> {
        let (storage, saved) = platform::Storage::open(config).await.map_err(|error| Error::Store(error.into()))?;
        Ok((Self { storage, failure: watch::Sender::default() }, saved))
    }

    /// Returns once the change would outlast a crash.
    pub(crate) async fn write(&self, change: Change) -> Result<(), Error> {
        let outcome = self.storage.write(change).await.map_err(|error| Error::Store(error.into()));
        outcome.inspect_err(|error| _ = self.failure.send_replace(Some(error.clone())))
    }

    /// Waits for a write that fails. A client must not go on as if that had been made.
    pub(crate) async fn failure(&self) -> Error {
        first_error(&self.failure).await
    }
}

/// Waits until there is an error.
pub(crate) async fn first_error(failure: &watch::Sender<Option<Error>>) -> Error {
    let mut failure = failure.subscribe();
    loop {
        if let Some(error) = failure.borrow_and_update().clone() {
            return error;
        }
        let _ = failure.changed().await;
    }
}
