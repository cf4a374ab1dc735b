//! Holds every dial to the [`AddressPolicy`], whichever protocol has asked for it, and after its name is resolved.

use std::io;

use futures::FutureExt;
use libp2p::core::transport::DialOpts;
use libp2p::{Multiaddr, Transport, dns};

use super::hooked::{Dial, Hooked, Inner, private_address};
use crate::addresses::AddressPolicy;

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
        return Err(private_address());
    }
    inner.dial(address, options)
}
