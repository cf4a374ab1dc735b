//! How bytes reach other peers. A browser can do less than a native program.

#[cfg(not(target_family = "wasm"))]
mod guard;
#[cfg_attr(not(target_family = "wasm"), path = "native.rs")]
#[cfg_attr(target_family = "wasm", path = "browser.rs")]
mod platform;

use std::io;
use std::time::Duration;

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::{PeerId, Transport, noise, relay, yamux};

pub(crate) use self::platform::{LocalNetwork, ensure_port_is_free, local_network, neighbours, swarm_config};
use crate::addresses::AddressPolicy;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The platform's own transports, and circuits through relays.
pub(crate) fn build(
    keypair: &Keypair,
    circuits: relay::client::Transport,
    policy: &AddressPolicy,
    resolve_names: bool,
) -> io::Result<Boxed<(PeerId, StreamMuxerBox)>> {
    let circuits = circuits
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keypair).map_err(io::Error::other)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed();
    Ok(circuits
        .or_transport(platform::build(keypair, policy, resolve_names)?)
        .map(|either, _| either.into_inner())
        .boxed())
}
