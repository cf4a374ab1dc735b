//! Keeps the node findable, and remembers its peers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parp_core::internals::advert::{ADVERT_LIFETIME, Advert, Offer, Service};
use parp_core::internals::call::LAST_KIND;
use parp_core::internals::limits::MAX_ADDRESSES;
use parp_host::{Database, StoreError};
use parp_net::runtime::{now_ms, now_secs};
use parp_net::{Multiaddr, Net, Presence, is_websocket};
use tokio::time::{Instant, sleep, sleep_until};

use crate::Config;
use crate::forks::Forks;
use crate::heads::Heads;
use crate::proof_window::ProofWindow;

const RENEWAL: Duration = Duration::from_secs(ADVERT_LIFETIME / 3);
/// They are kept a place, however many other addresses the machine has.
const MAX_WEBSOCKETS: usize = 4;
const REMEMBERED_PEERS: usize = 16;
const REMEMBER_PAUSE: Duration = Duration::from_secs(5);

/// Publishes the advert once the stake is proven and the proof window measured, when it changes, and before it expires.
pub(crate) async fn advertise(
    config: Arc<Config>,
    net: Net,
    heads: Arc<Heads>,
    mut window: ProofWindow,
    forks: Arc<Forks>,
    log_window: u64,
) {
    let mut presence = net.presence();
    let mut changes = net.directory().changes();
    let mut forks = forks.changes();
    let mut published: Option<Offer> = None;
    let mut renew_at = Instant::now() + RENEWAL;
    loop {
        let renewing = Instant::now() >= renew_at;
        if renewing {
            renew_at = Instant::now() + RENEWAL;
        }
        let addresses = presence.borrow_and_update().clone();
        let proof_window = *window.borrow_and_update();
        let addresses = self::addresses(&config.external_addresses, &addresses);
        let addresses: Vec<Bytes> = addresses.iter().map(|address| address.to_vec().into()).collect();
        let last_fork = forks.borrow_and_update().iter().max().cloned();
        let is_ready = !addresses.is_empty() && heads.own_entry().is_some_and(|entry| entry.is_active());
        let news = published.as_ref().is_none_or(|offer| {
            (&offer.addresses, Some(offer.proof_window), &offer.last_fork) != (&addresses, proof_window, &last_fork)
        });
        if !is_ready {
            published = None;
        } else if let Some(proof_window) = proof_window.filter(|_| news || renewing) {
            let offer = Offer {
                addresses,
                prices: config.prices,
                proof_window,
                sequence: now_ms().max(published.map_or(0, |offer| offer.sequence + 1)),
                expiry: now_secs() + ADVERT_LIFETIME,
                last_fork,
                // Its ends move with each block, which is no news.
                service: Service {
                    last_call_kind: LAST_KIND,
                    oldest: config.backend.oldest_blocks().await,
                    log_window,
                },
            };
            match Advert::sign(net.deployment(), &config.key, &offer) {
                Ok(advert) => net.advertise(&advert, news).await,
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

/// The addresses to advertise. Those that are given replace the found ones of their kind.
pub(crate) fn addresses(given: &[Multiaddr], presence: &Presence) -> Vec<Multiaddr> {
    let is_replaced = |found: &Multiaddr| given.iter().any(|given| is_websocket(given) == is_websocket(found));
    let all = given.iter().chain(presence.external.iter().filter(|found| !is_replaced(found)));
    let (websockets, others): (Vec<_>, Vec<_>) = all.partition(|address| is_websocket(address));
    let websockets = &websockets[..websockets.len().min(MAX_WEBSOCKETS)];
    let mut addresses = Vec::new();
    for address in others {
        let bare = parp_net::without_peer(address);
        if !addresses.contains(&bare) && addresses.len() < MAX_ADDRESSES - websockets.len() {
            addresses.push(bare);
        }
    }
    addresses.extend(websockets.iter().map(|address| parp_net::without_peer(address)));
    addresses
}

/// Stores some other nodes to start from, until the store fails.
pub(crate) async fn remember_peers(net: Net, database: Database) -> StoreError {
    let mut changes = net.directory().changes();
    loop {
        if let Err(error) = database.remember_peers(net.directory().sample_addresses(REMEMBERED_PEERS)).await {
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
            Presence { external: [5].into_iter().chain(1..100).map(address).collect(), ..Presence::default() };
        let found = addresses(&[], &presence);
        assert_eq!((found.len(), &found[0], &found[5]), (MAX_ADDRESSES, &address(5), &address(6)));
        let given = address(200).with_p2p(parp_net::PeerId::random()).unwrap();
        assert_eq!(addresses(&[given], &presence), [address(200)]);

        let socket = |port: u16| format!("/ip4/127.0.0.1/tcp/{port}/ws").parse::<Multiaddr>().unwrap();
        let presence = Presence { external: [presence.external, vec![socket(1)]].concat(), ..presence };
        assert_eq!(addresses(&[address(200)], &presence), [address(200), socket(1)]);
        assert_eq!(addresses(&[socket(2)], &presence), [&found[..MAX_ADDRESSES - 1], &[socket(2)]].concat());
    }
}
