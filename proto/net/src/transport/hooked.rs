//! A transport whose dials go through a function.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, TransportEvent};
use libp2p::{Multiaddr, PeerId, Transport, TransportError};

use crate::addresses::AddressPolicy;

pub(super) type Inner = Boxed<(PeerId, StreamMuxerBox)>;
pub(super) type Dial = Result<<Inner as Transport>::Dial, TransportError<io::Error>>;

pub(super) fn private_address() -> TransportError<io::Error> {
    TransportError::Other(io::Error::other("it is a private address, and the network is public"))
}

pub(super) struct Hooked {
    pub(super) inner: Inner,
    pub(super) policy: AddressPolicy,
    pub(super) dial: fn(&mut Self, Multiaddr, DialOpts) -> Dial,
}

impl Transport for Hooked {
    type Output = <Inner as Transport>::Output;
    type Error = io::Error;
    type ListenerUpgrade = <Inner as Transport>::ListenerUpgrade;
    type Dial = <Inner as Transport>::Dial;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        self.inner.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.inner.remove_listener(id)
    }

    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Dial {
        (self.dial)(self, address, options)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut self.inner).poll(task)
    }
}
