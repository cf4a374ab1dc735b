//! The WebSocket on which browsers reach a node.

use std::pin::Pin;
use std::task::{Context, Poll};

use libp2p::core::transport::{DialOpts, ListenerId, TransportEvent};
use libp2p::websocket::{self, tls};
use libp2p::{Multiaddr, Transport, TransportError, tcp};
use tokio::sync::watch;

use crate::certificate::Certificate;

/// What one message can make a node buffer. A peer sends one Noise frame in each, which has 64 KiB at most.
const MAX_MESSAGE_BYTES: usize = 128 << 10;

type Sockets = websocket::Config<tcp::tokio::Transport>;

/// libp2p's WebSocket transport, which takes up a renewed certificate and dials nothing.
pub(super) struct Listener {
    sockets: Sockets,
    certificate: Option<watch::Receiver<tls::Config>>,
}

impl Listener {
    pub(super) fn new(tcp: tcp::tokio::Transport, certificate: Option<Certificate>) -> Self {
        let mut sockets = Sockets::new(tcp);
        sockets.set_max_data_size(MAX_MESSAGE_BYTES);
        let certificate = certificate.map(|certificate| certificate.subscribe());
        certificate.iter().for_each(|certificate| _ = sockets.set_tls_config(certificate.borrow().clone()));
        Self { sockets, certificate }
    }
}

impl Transport for Listener {
    type Output = <Sockets as Transport>::Output;
    type Error = <Sockets as Transport>::Error;
    type ListenerUpgrade = <Sockets as Transport>::ListenerUpgrade;
    type Dial = <Sockets as Transport>::Dial;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<Self::Error>> {
        self.sockets.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.sockets.remove_listener(id)
    }

    fn dial(&mut self, address: Multiaddr, _: DialOpts) -> Result<Self::Dial, TransportError<Self::Error>> {
        Err(TransportError::MultiaddrNotSupported(address))
    }

    fn poll(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, Self::Error>> {
        let Self { sockets, certificate } = self.get_mut();
        if let Some(renewed) = certificate.as_mut().filter(|certificate| certificate.has_changed().unwrap_or(false)) {
            sockets.set_tls_config(renewed.borrow_and_update().clone());
        }
        Pin::new(sockets).poll(task)
    }
}
