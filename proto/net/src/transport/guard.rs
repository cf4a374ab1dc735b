//! Holds every dial to the [`AddressPolicy`], whichever protocol has asked for it, and after its name is resolved.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, TransportEvent};
use libp2p::{Multiaddr, PeerId, Transport, TransportError, dns};

use crate::addresses::AddressPolicy;

type Inner = Boxed<(PeerId, StreamMuxerBox)>;
type Dial = Result<<Inner as Transport>::Dial, TransportError<io::Error>>;

tokio::task_local! {
    /// Whether the dial under way began with a seed. It carries that past the resolver.
    static IS_SEED: bool;
}

pub(super) fn guarded(sockets: Inner, policy: &AddressPolicy, resolve_names: bool) -> io::Result<Inner> {
    let checked = Hooked { inner: sockets, policy: policy.clone(), dial: check };
    let inner = if resolve_names { dns::tokio::Transport::system(checked)?.boxed() } else { checked.boxed() };
    Ok(Hooked { inner, policy: policy.clone(), dial: mark }.boxed())
}

fn mark(Hooked { inner, policy, .. }: &mut Hooked, address: Multiaddr, options: DialOpts) -> Dial {
    let is_seed = policy.is_seed(&address);
    Ok(IS_SEED.scope(is_seed, IS_SEED.sync_scope(is_seed, || inner.dial(address, options))?).boxed())
}

fn check(Hooked { inner, policy, .. }: &mut Hooked, address: Multiaddr, options: DialOpts) -> Dial {
    if IS_SEED.try_with(|is_seed| *is_seed).unwrap_or(false) {
        policy.note_seed(&address);
    } else if !policy.allows(&address) && !policy.is_neighbour(&address) {
        return Err(TransportError::Other(io::Error::other("it is a private address, and the network is public")));
    }
    inner.dial(address, options)
}

/// A transport whose dials go through a function.
struct Hooked {
    inner: Inner,
    policy: AddressPolicy,
    dial: fn(&mut Self, Multiaddr, DialOpts) -> Dial,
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
