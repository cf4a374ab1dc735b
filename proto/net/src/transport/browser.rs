//! WebSocket, on which a browser can only dial.

use std::convert::Infallible;
use std::io;

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::Boxed;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
pub(crate) use libp2p::swarm::dummy::Behaviour as LocalNetwork;
use libp2p::{Multiaddr, PeerId, Transport, noise, websocket_websys, yamux};
use parp_core::internals::network::Discovery;

use super::HANDSHAKE_TIMEOUT;
use crate::addresses::AddressPolicy;

pub(crate) fn local_network(_: Discovery, _: PeerId, _is_node: bool) -> io::Result<LocalNetwork> {
    Ok(LocalNetwork)
}

pub(crate) fn neighbours(event: Infallible) -> Vec<(PeerId, Multiaddr)> {
    match event {}
}

pub(crate) fn swarm_config() -> libp2p::swarm::Config {
    libp2p::swarm::Config::with_wasm_executor()
}

/// The browser resolves names itself, and has its own rules for private addresses.
pub(crate) fn build(
    keypair: &Keypair,
    _: &AddressPolicy,
    _resolve_names: bool,
) -> io::Result<Boxed<(PeerId, StreamMuxerBox)>> {
    Ok(websocket_websys::Transport::default()
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keypair).map_err(io::Error::other)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed())
}

pub(crate) fn ensure_port_is_free(_: &Multiaddr) -> io::Result<()> {
    Err(io::Error::other("a browser cannot listen"))
}
