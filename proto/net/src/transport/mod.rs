//! How bytes reach other peers. A browser can do less than a native program.

#[cfg(not(target_family = "wasm"))]
mod guard;
mod hooked;
#[cfg_attr(not(target_family = "wasm"), path = "native.rs")]
#[cfg_attr(target_family = "wasm", path = "browser.rs")]
mod platform;
#[cfg_attr(not(target_family = "wasm"), path = "websocket_listener.rs")]
#[cfg_attr(target_family = "wasm", path = "websocket_dialer.rs")]
mod websocket;

use std::io;
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::transport::DialOpts;
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::{Multiaddr, Transport, TransportError, noise, relay, yamux};

use self::hooked::{Dial, Hooked, Inner};
pub(crate) use self::platform::{
    LocalNetwork, UNSUPPORTED, ensure_port_is_free, local_network, neighbours, swarm_config,
};
use crate::Config;
use crate::addresses::{AddressPolicy, suits_this_platform};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The platform's own transports, and circuits through relays.
pub(crate) fn build(
    keypair: &Keypair,
    circuits: relay::client::Transport,
    policy: &AddressPolicy,
    config: &Config,
) -> io::Result<Inner> {
    let both = secure(circuits, keypair)?.or_transport(platform::build(keypair, policy, config)?);
    let inner = both.map(|either, _| either.into_inner()).boxed();
    Ok(Hooked { inner, policy: policy.clone(), dial: dial_if_suitable }.boxed())
}

/// The DHT gives addresses of every kind. A circuit that is meant for browsers would load its relay for nothing.
fn dial_if_suitable(hooked: &mut Hooked, address: Multiaddr, options: DialOpts) -> Dial {
    if suits_this_platform(&address) {
        hooked.inner.dial(address, options)
    } else {
        Err(TransportError::MultiaddrNotSupported(address))
    }
}

/// Puts Noise and yamux on a stream of bytes.
fn secure<T>(bytes: T, keypair: &Keypair) -> io::Result<Inner>
where
    T: Transport<Output: AsyncRead + AsyncWrite + Send + Unpin, Error: Send + Sync> + Send + Unpin + 'static,
    T::Dial: Send,
    T::ListenerUpgrade: Send,
{
    Ok(bytes
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keypair).map_err(io::Error::other)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE_TIMEOUT)
        .boxed())
}
