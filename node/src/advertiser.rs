//! Keeps the node findable, and remembers its peers.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use parp_core::advert::{ADVERT_LIFETIME, Advert, Offer};
use parp_core::limits::MAX_ADDRESSES;
use parp_net::host::{StoreError, now_ms, now_secs};
use parp_net::{Multiaddr, Presence};
use tokio::time::{Instant, sleep, sleep_until};

use crate::context::Context;
use crate::startup;

const RENEWAL: Duration = Duration::from_secs(ADVERT_LIFETIME / 3);
const REMEMBERED_PEERS: usize = 16;
const REMEMBER_PAUSE: Duration = Duration::from_secs(5);

/// Publishes the advert once the stake is proven, when it changes, and before it expires.
pub(crate) async fn advertise(context: &Context) {
    let (mut presence, mut changes) = (context.net.presence(), context.net.directory().changes());
    let mut published: Option<Offer> = None;
    let mut renew_at = Instant::now() + RENEWAL;
    loop {
        let renewing = Instant::now() >= renew_at;
        if renewing {
            renew_at = Instant::now() + RENEWAL;
            let window =
                startup::proof_window(context.backend(), &context.head(), context.deployment().deposits()).await;
            context.proof_window.store(window, Ordering::Relaxed);
        }
        let addresses = addresses(&context.config.external_addresses, &presence.borrow_and_update());
        let addresses: Vec<Bytes> = addresses.iter().map(|address| address.to_vec().into()).collect();
        let news = published.as_ref().is_none_or(|offer| offer.addresses != addresses);
        if addresses.is_empty() || !context.entry().is_some_and(|entry| entry.is_active()) {
            published = None;
        } else if news || renewing {
            let offer = Offer {
                addresses,
                prices: context.config.prices,
                proof_window: context.proof_window.load(Ordering::Relaxed),
                sequence: now_ms().max(published.map_or(0, |offer| offer.sequence + 1)),
                expiry: now_secs() + ADVERT_LIFETIME,
            };
            match Advert::sign(context.deployment(), &context.config.key, &offer) {
                Ok(advert) => context.net.advertise(&advert, news).await,
                Err(error) => tracing::error!(%error, "cannot advertise: give fewer or shorter --external-address"),
            }
            published = Some(offer);
        }
        tokio::select! {
            Ok(()) = presence.changed() => {}
            () = changes.next() => {}
            () = sleep_until(renew_at) => {}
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
