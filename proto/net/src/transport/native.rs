//! QUIC, TCP and a WebSocket for browsers to call, with DNS, mDNS and UPnP where the network file allows them.

use std::io;

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::swarm::NetworkBehaviour;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::{Multiaddr, PeerId, Transport, mdns, quic, tcp, upnp};
use parp_core::internals::network::Discovery;

use super::guard::guarded;
use super::hooked::Inner;
use super::websocket::Listener;
use super::{HANDSHAKE_TIMEOUT, secure};
use crate::Config;
use crate::addresses::AddressPolicy;

/// Why no transport takes an address.
pub(crate) const UNSUPPORTED: &str = "it is not a TCP or QUIC address, or is a name and the network file has DNS off";

#[derive(NetworkBehaviour)]
pub(crate) struct LocalNetwork {
    upnp: Toggle<upnp::tokio::Behaviour>,
    mdns: Toggle<mdns::tokio::Behaviour>,
}

pub(crate) fn local_network(discovery: Discovery, peer: PeerId, is_node: bool) -> io::Result<LocalNetwork> {
    Ok(LocalNetwork {
        upnp: (is_node && discovery.upnp).then(upnp::tokio::Behaviour::default).into(),
        mdns: discovery.mdns.then(|| mdns::tokio::Behaviour::new(mdns::Config::default(), peer)).transpose()?.into(),
    })
}

/// The peers that an event has found.
pub(crate) fn neighbours(event: LocalNetworkEvent) -> Vec<(PeerId, Multiaddr)> {
    match event {
        LocalNetworkEvent::Mdns(mdns::Event::Discovered(found)) => found,
        _ => Vec::new(),
    }
}

pub(crate) fn swarm_config() -> libp2p::swarm::Config {
    libp2p::swarm::Config::with_tokio_executor()
}

pub(super) fn build(keypair: &Keypair, policy: &AddressPolicy, config: &Config) -> io::Result<Inner> {
    let sockets = || tcp::tokio::Transport::new(tcp::Config::default().nodelay(true));
    let websocket = secure(Listener::new(sockets(), config.certificate.clone()), keypair)?;
    let tcp = secure(sockets(), keypair)?.or_transport(websocket).map(|either, _| either.into_inner());
    let mut settings = quic::Config::new(keypair);
    settings.handshake_timeout = HANDSHAKE_TIMEOUT;
    // What a peer can make us buffer, and enough for a hundred megabits at 150 ms.
    (settings.max_stream_data, settings.max_connection_data) = (2 << 20, 4 << 20);
    // Room for all services' streams. quinn sets tables aside for them, which up to 224 take half the memory.
    settings.max_concurrent_stream_limit = 208;
    let quic = quic::tokio::Transport::new(settings).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let both = quic.or_transport(tcp).map(|either, _| either.into_inner());
    guarded(both.boxed(), policy, config.discovery.dns)
}

/// libp2p listens with `SO_REUSEPORT`, so two programs would share a port and each get half of the connections.
pub(crate) fn ensure_port_is_free(address: &Multiaddr) -> io::Result<()> {
    let mut parts = address.iter();
    match (parts.next(), parts.next()) {
        (Some(Protocol::Ip4(ip)), Some(Protocol::Tcp(port))) => std::net::TcpListener::bind((ip, port)).map(drop),
        _ => Ok(()),
    }
}
