//! Which addresses may be dialled and passed on.
//!
//! On a public network no stranger may send a peer to a private address, where it would find the peer's own machine or
//! home. A development network has no other kind.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use lru::LruCache;
use parking_lot::Mutex;
use parp_core::internals::advert::Advert;

const NEIGHBOURS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// Of one node in the routing table, so that a reply with twenty nodes and a record fits Kademlia's 16 KiB.
const ROUTED_ADDRESSES: usize = 4;
const ROUTED_BYTES: usize = 256;

/// Clones share their state.
#[derive(Clone)]
pub(crate) struct AddressPolicy(Arc<Mutex<Evidence>>);

struct Evidence {
    seeds: Vec<Multiaddr>,
    /// Found by mDNS.
    neighbours: LruCache<Multiaddr, ()>,
    /// A seed or a staked node is at a public address.
    has_public_peer: bool,
    has_private_seed: bool,
    /// All that a peer has to go by while no seed has an address.
    seems_public: bool,
}

impl AddressPolicy {
    /// `seeds` are those that the user gave.
    pub(crate) fn new(seeds: &[Multiaddr]) -> Self {
        let policy = Self(Arc::new(Mutex::new(Evidence {
            seeds: seeds.iter().map(without_peer).collect(),
            neighbours: LruCache::sparse(NEIGHBOURS),
            has_public_peer: false,
            has_private_seed: false,
            seems_public: seeds.iter().any(|seed| ip_of(seed).is_none()),
        })));
        seeds.iter().for_each(|seed| policy.note_seed(seed));
        policy
    }

    pub(crate) fn is_public_network(&self) -> bool {
        let known = self.0.lock();
        known.has_public_peer || known.seems_public && !known.has_private_seed
    }

    /// Takes an address that the user gave, or that such a name has resolved to.
    pub(crate) fn note_seed(&self, address: &Multiaddr) {
        match ip_of(address).map(is_public_ip) {
            Some(true) => self.0.lock().has_public_peer = true,
            Some(false) => self.0.lock().has_private_seed = true,
            None => {}
        }
    }

    pub(crate) fn note_staked_node(&self, reached_at: &Multiaddr) {
        self.0.lock().has_public_peer |= is_public(reached_at);
    }

    /// A machine in a home has a public IPv6 address too, so only IPv4 counts.
    pub(crate) fn note_listening(&self, address: &Multiaddr) {
        self.0.lock().seems_public |= is_public(address) && ip_of(address).is_some_and(|ip| ip.is_ipv4());
    }

    pub(crate) fn note_neighbour(&self, address: &Multiaddr) {
        self.0.lock().neighbours.put(without_peer(address), ());
    }

    pub(crate) fn is_seed(&self, address: &Multiaddr) -> bool {
        self.0.lock().seeds.contains(&without_peer(address))
    }

    #[cfg(not(target_family = "wasm"))]
    pub(crate) fn is_neighbour(&self, address: &Multiaddr) -> bool {
        self.0.lock().neighbours.contains(&without_peer(address))
    }

    /// Whether an address from a stranger may be dialled. A name is judged once it is resolved.
    pub(crate) fn allows(&self, address: &Multiaddr) -> bool {
        ip_of(address).is_none_or(is_public_ip) || !self.is_public_network()
    }

    /// The addresses of an advert that may be dialled.
    pub(crate) fn dialable(&self, advert: &Advert) -> Vec<Multiaddr> {
        let all = advert.offer().addresses.iter().filter_map(|bytes| Multiaddr::try_from(bytes.to_vec()).ok());
        all.filter(|address| self.allows(address)).collect()
    }

    /// Those of them that the DHT passes on.
    pub(crate) fn routed(&self, advert: &Advert) -> Vec<Multiaddr> {
        let mut room = ROUTED_BYTES;
        let fits = |address: &Multiaddr| room.checked_sub(address.len()).inspect(|left| room = *left).is_some();
        self.dialable(advert).into_iter().filter(fits).take(ROUTED_ADDRESSES).collect()
    }
}

pub(crate) fn ip_of(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.to_canonical()),
        _ => None,
    }
}

pub(crate) fn is_public(address: &Multiaddr) -> bool {
    ip_of(address).is_some_and(is_public_ip)
}

pub(crate) fn is_circuit(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// The address without the peer id at its end. A relay's id stays.
pub fn without_peer(address: &Multiaddr) -> Multiaddr {
    let mut bare = address.clone();
    if let Some(Protocol::P2p(_)) = address.iter().last() {
        bare.pop();
    }
    bare
}

fn is_public_ip(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => {
            // This network, a carrier's NAT, protocol assignments, benchmarks, and multicast with all above it.
            let is_special = matches!(
                ip.octets(),
                [0, ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18..20, ..] | [224..=255, ..]
            );
            !(is_special || ip.is_loopback() || ip.is_private() || ip.is_link_local())
        }
        // Global unicast, without the ranges that wrap an IPv4 address.
        IpAddr::V6(ip) => matches!(ip.segments(), [0x2001, 1..=0xffff, ..] | [0x2000 | 0x2003..0x4000, ..]),
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use parp_core::Prices;
    use parp_core::internals::advert::Offer;
    use parp_core::internals::digest::Deployment;
    use parp_core::internals::key::seeded_key;

    use super::*;

    fn at(ip: &str) -> Multiaddr {
        Multiaddr::from(ip.parse::<IpAddr>().unwrap()).with(Protocol::Tcp(1))
    }

    #[test]
    fn a_public_network_allows_no_way_of_writing_a_private_address() {
        let policy = AddressPolicy::new(&[at("11.1.0.2"), at("192.168.1.5")]);
        let private = "127.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.169.254 100.64.0.1 224.0.0.1 \
                       255.255.255.255 ::1 :: fe80::1 fd00::1 ::ffff:10.0.0.1 2002:a00:1:: 64:ff9b::a00:1 2001::1 ff02::1";
        for ip in private.split_whitespace() {
            assert!(!policy.allows(&at(ip)), "{ip}");
        }
        assert!(["11.2.0.2", "100.128.0.1", "2a01:4f8::1", "2001:4860::1"].iter().all(|ip| policy.allows(&at(ip))));
        assert!(policy.is_seed(&at("192.168.1.5")) && !policy.is_seed(&at("192.168.1.6")));
    }

    #[test]
    fn a_network_is_private_until_something_shows_that_it_is_not() {
        let lab = AddressPolicy::new(&[at("10.0.0.1")]);
        lab.note_listening(&at("11.1.0.2"));
        lab.note_staked_node(&at("10.0.0.2"));
        assert!(!lab.is_public_network());
        lab.note_staked_node(&at("11.2.0.2"));
        assert!(lab.is_public_network());

        let named = AddressPolicy::new(&["/dnsaddr/parp.test".parse().unwrap()]);
        assert!(named.is_public_network());
        named.note_seed(&at("10.0.0.1"));
        assert!(!named.is_public_network());
    }

    #[test]
    fn the_dht_passes_on_few_and_short_addresses() {
        let long: Multiaddr = format!("/dns/{}/tcp/1", "a".repeat(300)).parse().unwrap();
        let addresses = [long, at("127.0.0.1")].into_iter().chain((1..9).map(|last| at(&format!("11.0.0.{last}"))));
        let offer = Offer {
            addresses: addresses.map(|address| address.to_vec().into()).collect(),
            prices: Prices::at_level(1),
            proof_window: 1,
            sequence: 1,
            expiry: 1,
            last_fork: None,
            service: Default::default(),
        };
        let advert = Advert::sign(&Deployment::new(1, Address::ZERO), &seeded_key(b"node"), &offer).unwrap();
        let routed = AddressPolicy::new(&[at("11.1.0.2")]).routed(&advert);
        assert_eq!(routed, ["11.0.0.1", "11.0.0.2", "11.0.0.3", "11.0.0.4"].map(at));
    }
}
