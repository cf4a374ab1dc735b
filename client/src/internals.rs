//! What `parp`, the npm package and the project's simulations need beyond the stable API.

use std::sync::Arc;

use parp_net::Net;

#[cfg(all(feature = "cli", not(target_family = "wasm")))]
pub use crate::cli::main;
pub use crate::client::PageClient;
pub use crate::config::{MAX_CHANNELS, Tuning, parse_budget};
pub use crate::eth::{Eth, Subscription};
pub use crate::heads::Settled;
pub use crate::host::{Entries, OutsideWallet};
pub use crate::reader::{Opinion, SearchMethod, Searchers, Source};
use crate::{Client, Config};

/// The settings that no flag reaches.
pub trait Tunable {
    /// They take effect at the next start.
    fn tuning(&mut self) -> &mut Tuning;

    /// Has this wallet fund the channels in place of the key.
    fn set_outside_wallet(&mut self, wallet: Arc<dyn OutsideWallet>);

    /// Keeps the store in these.
    #[cfg(target_family = "wasm")]
    fn set_entries(&mut self, entries: Arc<dyn Entries>);
}

impl Tunable for Config {
    fn tuning(&mut self) -> &mut Tuning {
        &mut self.tuning
    }

    fn set_outside_wallet(&mut self, wallet: Arc<dyn OutsideWallet>) {
        self.outside_wallet = Some(wallet);
    }

    #[cfg(target_family = "wasm")]
    fn set_entries(&mut self, entries: Arc<dyn Entries>) {
        self.entries = Some(entries);
    }
}

/// The parts of a running client.
pub trait ClientParts {
    /// Its place in the swarm.
    fn net(&self) -> &Net;

    /// Where it gets heads and answers.
    fn source(&self) -> Arc<dyn Source>;
}

impl ClientParts for Client {
    fn net(&self) -> &Net {
        &self.net
    }

    fn source(&self) -> Arc<dyn Source> {
        self.source.clone()
    }
}
