//! A loopback address of its own for each peer.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use parp_net::{Multiaddr, Protocol};

/// Who a loopback address is for.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub enum Role {
    Node = 1,
    Client,
    Stranger,
}

impl Role {
    /// The IP address of the peer with this role and number.
    pub fn ip(self, index: usize) -> IpAddr {
        Ipv4Addr::new(127, self as u8, (index / 250) as u8, (index % 250) as u8 + 1).into()
    }

    /// Where that peer listens. It is QUIC, which dials from the listening socket and so from the same address.
    pub fn listen(self, index: usize) -> Vec<Multiaddr> {
        vec![quic((self.ip(index), 0).into())]
    }
}

pub(crate) fn quic(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Udp(address.port())).with(Protocol::QuicV1)
}
