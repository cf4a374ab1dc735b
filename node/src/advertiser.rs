//! Keeps the node findable, remembers its peers, and tells its operator what stands in the way of earning.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use parp_core::advert::{ADVERT_LIFETIME, Advert, Offer};
use parp_core::limits::MAX_ADDRESSES;
use parp_core::units::format_wei;
use parp_net::host::{StoreError, now_ms, now_secs};
use parp_net::{Multiaddr, Presence, Reachability};
use tokio::time::{Instant, sleep, sleep_until};

use crate::context::Context;
use crate::startup;

const RENEWAL: Duration = Duration::from_secs(ADVERT_LIFETIME / 3);
const REMEMBERED_PEERS: usize = 16;
const REMEMBER_PAUSE: Duration = Duration::from_secs(5);
const HEALTH_CHECK: Duration = Duration::from_secs(30);
/// A large fraud proof and some closes.
const GAS_RESERVE: u64 = 5_000_000;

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

fn addresses(given: &[Multiaddr], presence: &Presence) -> Vec<Bytes> {
    let found = presence.external.iter().chain(&presence.listening).filter(|_| given.is_empty());
    let mut addresses = Vec::new();
    for address in given.iter().chain(found) {
        let bare: Multiaddr = address.iter().filter(|part| part.tag() != "p2p").collect();
        let bytes = Bytes::from(bare.to_vec());
        if !addresses.contains(&bytes) && addresses.len() < MAX_ADDRESSES {
            addresses.push(bytes);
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

/// Warns of each trouble when it begins.
pub(crate) async fn warn_operator(context: &Context) {
    let node = context.config.key.address();
    let (mut last_standing, mut was_hidden, mut was_low) = (None, false, false);
    loop {
        let standing = match context.entry() {
            Some(entry) if entry.slashed => Some("the node was slashed, and serves no more"),
            Some(entry) if entry.is_active() => None,
            Some(_) => Some("the node is leaving or has left, and takes no new channels"),
            None => Some("the node has no proven stake, so no client will use it: have its owner stake it"),
        };
        if let Some(trouble) = standing.filter(|_| standing != last_standing) {
            tracing::warn!(%node, "{trouble}");
        }
        let hidden = context.net.presence().borrow().reachability == Reachability::Private;
        if hidden && !was_hidden {
            tracing::warn!("no other node can dial this one: forward its ports, or give --external-address");
        }
        (last_standing, was_hidden) = (standing, hidden);

        if let Ok((balance, fees)) = tokio::try_join!(context.backend().balance(node), context.backend().fees()) {
            let reserve = fees.cost(GAS_RESERVE);
            if balance < reserve && !was_low {
                let (balance, advised) = (format_wei(balance), format_wei(reserve));
                tracing::warn!(%node, %balance, %advised, "the serving key is low on gas for disputes and reports: send it ether");
            }
            was_low = balance < reserve;
        }
        sleep(HEALTH_CHECK).await;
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
        assert_eq!(
            (found.len(), &found[0][..], &found[5][..]),
            (MAX_ADDRESSES, address(5).as_ref(), address(6).as_ref())
        );
        let given = address(200).with_p2p(parp_net::PeerId::random()).unwrap();
        assert_eq!(addresses(&[given], &presence), [address(200).to_vec()]);
    }
}
