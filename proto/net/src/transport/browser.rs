//! WebSocket, on which a browser can only dial.

use std::convert::Infallible;
use std::io;

use libp2p::core::transport::DialOpts;
use libp2p::identity::Keypair;
pub(crate) use libp2p::swarm::dummy::Behaviour as LocalNetwork;
use libp2p::{Multiaddr, PeerId, Transport};
use parp_core::internals::network::Discovery;

use super::hooked::{Dial, Hooked, Inner, private_address};
use super::secure;
use super::websocket::Dialer;
use crate::Config;
use crate::addresses::AddressPolicy;

/// Why no transport takes an address.
pub(crate) const UNSUPPORTED: &str = "a page needs a secure WebSocket, as in /dns4/node.example/tcp/9596/tls/ws, \
                                      and for a name a network file with DNS on";

pub(crate) fn local_network(_: Discovery, _: PeerId, _is_node: bool) -> io::Result<LocalNetwork> {
    Ok(LocalNetwork)
}

pub(crate) fn neighbours(event: Infallible) -> Vec<(PeerId, Multiaddr)> {
    match event {}
}

pub(crate) fn swarm_config() -> libp2p::swarm::Config {
    libp2p::swarm::Config::with_wasm_executor()
}

pub(super) fn build(keypair: &Keypair, policy: &AddressPolicy, config: &Config) -> io::Result<Inner> {
    let inner = secure(Dialer { resolves_names: config.discovery.dns }, keypair)?;
    Ok(Hooked { inner, policy: policy.clone(), dial: dial_if_allowed }.boxed())
}

/// The browser does not tell what a name resolves to. But a name is dialled with TLS only, so whatever a stranger
/// points it at gets no more than a handshake.
fn dial_if_allowed(Hooked { inner, policy, .. }: &mut Hooked, address: Multiaddr, options: DialOpts) -> Dial {
    if policy.is_seed(&address) || policy.allows(&address) {
        inner.dial(address, options)
    } else {
        Err(private_address())
    }
}

pub(crate) fn ensure_port_is_free(_: &Multiaddr) -> io::Result<()> {
    Err(io::Error::other("a browser cannot listen"))
}
