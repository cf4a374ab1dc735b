//! What `parp` and the project's simulations need beyond the stable API.

use std::sync::Arc;

use parp_net::Net;

#[cfg(all(feature = "cli", not(target_family = "wasm")))]
pub use crate::cli::main;
pub use crate::config::Tuning;
pub use crate::eth::Eth;
pub use crate::heads::Settled;
pub use crate::reader::{Opinion, SearchMethod, Searchers, Source};
use crate::{Client, Config};

/// The settings that no flag reaches.
pub trait Tunable {
    /// They take effect at the next start.
    fn tuning(&mut self) -> &mut Tuning;
}

impl Tunable for Config {
    fn tuning(&mut self) -> &mut Tuning {
        &mut self.tuning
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
