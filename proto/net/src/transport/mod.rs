//! How bytes reach other peers. A browser can do less than a native program.

#[cfg_attr(not(target_family = "wasm"), path = "native.rs")]
#[cfg_attr(target_family = "wasm", path = "browser.rs")]
mod platform;

use std::time::Duration;

pub(crate) use self::platform::{LocalNetwork, build, ensure_port_is_free, local_network, neighbours, swarm_config};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
