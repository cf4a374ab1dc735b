//! Keeps the node findable, and remembers its peers.

use std::time::Duration;

use bytes::Bytes;
use parp_core::advert::{ADVERT_LIFETIME, Advert, Offer};
use parp_core::limits::MAX_ADDRESSES;
use parp_net::host::{StoreError, now_ms, now_secs};
use parp_net::{Multiaddr, Presence};
use tokio::time::{Instant, sleep, sleep_until};

use crate::context::Context;
use crate::outage::Outage;
use crate::proof_window;

const RENEWAL: Duration = Duration::from_secs(ADVERT_LIFETIME / 3);
const WINDOW_CHECK: Duration = Duration::from_secs(60);
const WINDOW_RETRY: Duration = Duration::from_secs(1);
const REMEMBERED_PEERS: usize = 16;
const REMEMBER_PAUSE: Duration = Duration::from_secs(5);

/// Publishes the advert once the stake is proven and the proof window measured, when it changes, and before it expires.
pub(crate) async fn advertise(context: &Context) {
    let (mut presence, mut changes) = (context.net.presence(), context.net.directory().changes());
    let (mut window, mut forks) = (context.proof_window.subscribe(), context.forks.subscribe());
    let mut published: Option<Offer> = None;
    let mut renew_at = Instant::now() + RENEWAL;
    loop {
        let renewing = Instant::now() >= renew_at;
        if renewing {
            renew_at = Instant::now() + RENEWAL;
        }
        let (addresses, proof_window) = (presence.borrow_and_update().clone(), *window.borrow_and_update());
        let addresses = self::addresses(&context.config.external_addresses, &addresses);
        let addresses: Vec<Bytes> = addresses.iter().map(|address| address.to_vec().into()).collect();
        let last_fork = forks.borrow_and_update().iter().max().cloned();
        let is_ready = !addresses.is_empty() && context.entry().is_some_and(|entry| entry.is_active());
        let news = published.as_ref().is_none_or(|offer| {
            (&offer.addresses, Some(offer.proof_window), &offer.last_fork) != (&addresses, proof_window, &last_fork)
        });
        if !is_ready {
            published = None;
        } else if let Some(proof_window) = proof_window.filter(|_| news || renewing) {
            let offer = Offer {
                addresses,
                prices: context.config.prices,
                proof_window,
                sequence: now_ms().max(published.map_or(0, |offer| offer.sequence + 1)),
                expiry: now_secs() + ADVERT_LIFETIME,
                last_fork,
            };
            match Advert::sign(context.deployment(), &context.config.key, &offer) {
                Ok(advert) => context.net.advertise(&advert, news).await,
                Err(error) => tracing::error!(%error, "cannot advertise: give fewer or shorter --external-address"),
            }
            published = Some(offer);
        }
        tokio::select! {
            Ok(()) = presence.changed() => {}
            Ok(()) = window.changed() => {}
            Ok(()) = forks.changed() => {}
            () = changes.next() => {}
            () = sleep_until(renew_at) => {}
        }
    }
}

/// Keeps the proof window up to date. It grows after a sync, and a young chain outgrows it.
pub(crate) async fn follow_proof_window(context: &Context) {
    let mut outage = Outage::of("proof window");
    loop {
        let known = *context.proof_window.borrow();
        sleep(if known.is_some() { WINDOW_CHECK } else { WINDOW_RETRY }).await;
        let measured = proof_window::measure(context.backend(), context.deployment().deposits(), known).await;
        if let Some(window) = outage.note(measured) {
            context.proof_window.send_if_modified(|known| known.replace(window) != Some(window));
        }
    }
}

/// The addresses to advertise.
pub(crate) fn addresses(given: &[Multiaddr], presence: &Presence) -> Vec<Multiaddr> {
    let found = presence.external.iter().chain(&presence.listening).filter(|_| given.is_empty());
    let mut addresses = Vec::new();
    for address in given.iter().chain(found) {
        let bare: Multiaddr = address.iter().filter(|part| part.tag() != "p2p").collect();
        if !addresses.contains(&bare) && addresses.len() < MAX_ADDRESSES {
            addresses.push(bare);
        }
    }
    addresses
}

/// Stores some other nodes to start from, until the store fails.
pub(crate) async fn remember_peers(context: &Context) -> StoreError {
    let mut changes = context.net.directory().changes();
    loop {
        if let Err(error) =
            context.database.remember_peers(context.net.directory().sample_addresses(REMEMBERED_PEERS)).await
        {
            return error;
        }
        changes.next().await;
        sleep(REMEMBER_PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn given_addresses_replace_the_found_ones() {
        let address = |port: u16| format!("/ip4/127.0.0.1/tcp/{port}").parse::<Multiaddr>().unwrap();
        let presence =
            Presence { external: vec![address(5)], listening: (1..100).map(address).collect(), ..Presence::default() };
        let found = addresses(&[], &presence);
        assert_eq!((found.len(), &found[0], &found[5]), (MAX_ADDRESSES, &address(5), &address(6)));
        let given = address(200).with_p2p(parp_net::PeerId::random()).unwrap();
        assert_eq!(addresses(&[given], &presence), [address(200)]);
    }
}
