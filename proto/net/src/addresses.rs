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

    /// The addresses of an advert that this peer may dial, and can.
    pub(crate) fn dialable(&self, advert: &Advert) -> Vec<Multiaddr> {
        self.allowed(advert).into_iter().filter(suits_this_platform).collect()
    }

    /// The addresses of an advert that some peer may dial.
    pub(crate) fn allowed(&self, advert: &Advert) -> Vec<Multiaddr> {
        let all = advert.offer().addresses.iter().filter_map(|bytes| Multiaddr::try_from(bytes.to_vec()).ok());
        all.filter(|address| self.allows(address)).collect()
    }

    /// Those of them that the DHT passes on. One is for browsers, which walk it too.
    pub(crate) fn routed(&self, advert: &Advert) -> Vec<Multiaddr> {
        let all = self.allowed(advert);
        let for_browsers = all.iter().find(|address| suits_browsers(address));
        let chosen = for_browsers.into_iter().chain(all.iter().filter(|address| !is_websocket(address)));
        let mut room = ROUTED_BYTES;
        let fits = |address: &&Multiaddr| room.checked_sub(address.len()).inspect(|left| room = *left).is_some();
        chosen.filter(fits).take(ROUTED_ADDRESSES).cloned().collect()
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

/// Whether the address, or that of its relay, is a WebSocket's.
pub fn is_websocket(address: &Multiaddr) -> bool {
    address.iter().any(|part| matches!(part, Protocol::Ws(_) | Protocol::Wss(_)))
}

/// Whether it is a WebSocket's with TLS.
pub fn is_secure_websocket(address: &Multiaddr) -> bool {
    is_websocket(address) && address.iter().any(|part| matches!(part, Protocol::Tls | Protocol::Wss(_)))
}

/// Whether a browser can dial it, or the relay that it names.
pub(crate) fn suits_browsers(address: &Multiaddr) -> bool {
    websocket_url(&address.iter().take_while(|part| *part != Protocol::P2pCircuit).collect()).is_some()
}

/// The URL at which a page may reach this address. Without TLS that is on its own machine only.
pub(crate) fn websocket_url(address: &Multiaddr) -> Option<String> {
    let parts = Vec::from_iter(address.iter().filter(|part| !matches!(part, Protocol::P2p(_))));
    let [host, Protocol::Tcp(port), rest @ ..] = &parts[..] else { return None };
    let (scheme, path) = match rest {
        [Protocol::Tls, Protocol::Ws(path)] | [Protocol::Wss(path)] => ("wss", path),
        [Protocol::Ws(path)] if ip_of(address).is_some_and(|ip| ip.is_loopback()) => ("ws", path),
        _ => return None,
    };
    let host = match host {
        Protocol::Ip4(ip) => ip.to_string(),
        Protocol::Ip6(ip) => format!("[{ip}]"),
        Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) if is_host_name(name) => name.to_string(),
        _ => return None,
    };
    path.starts_with('/').then(|| format!("{scheme}://{host}:{port}{path}"))
}

/// In a URL, other text could bring its own host or port, and a last label that is a number makes an IP address.
fn is_host_name(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
        && name.rsplit('.').next().is_some_and(|last| last.starts_with(char::is_alphabetic))
}

/// A browser has nothing but WebSocket. Native programs leave it alone, since they have faster ways.
pub(crate) fn suits_this_platform(address: &Multiaddr) -> bool {
    if cfg!(target_family = "wasm") { suits_browsers(address) } else { !is_websocket(address) }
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
    fn a_page_dials_tls_or_its_own_machine_and_a_name_stays_a_name() {
        let url = |text: &str| websocket_url(&text.parse().unwrap());
        assert_eq!(url("/ip4/127.0.0.1/tcp/9596/ws").unwrap(), "ws://127.0.0.1:9596/");
        assert_eq!(url("/ip6/2a01::1/tcp/443/wss").unwrap(), "wss://[2a01::1]:443/");
        assert_eq!(url("/dns4/a-1.example/tcp/443/tls/x-parity-ws/%2Fparp").unwrap(), "wss://a-1.example:443/parp");
        let refused = "/ip4/11.0.0.1/tcp/1/ws /dns4/localhost/tcp/1/ws /ip4/11.0.0.1/tcp/1 /dns4/10.0.0.1/tcp/1/wss \
                       /dns4/0x0a000001/tcp/1/wss /dns4/a@10.0.0.1:22#a/tcp/1/wss /dnsaddr/a.example/tcp/1/wss \
                       /ip4/11.0.0.1/tcp/1/x-parity-wss/@10.0.0.1 /ip4/11.0.0.1/tcp/1/wss/p2p-circuit";
        assert_eq!(refused.split_whitespace().find_map(url), None);
        assert!(suits_browsers(&"/ip4/11.0.0.1/tcp/1/wss/p2p-circuit".parse().unwrap()));
    }

    #[test]
    fn the_dht_passes_on_few_and_short_addresses() {
        let long: Multiaddr = format!("/dns/{}/tcp/1", "a".repeat(300)).parse().unwrap();
        let [plain, secure]: [Multiaddr; 2] =
            ["ws", "tls/ws"].map(|end| format!("/ip4/11.0.0.1/tcp/2/{end}").parse().unwrap());
        let addresses = [long, at("127.0.0.1"), plain].into_iter();
        let addresses = addresses.chain((1..9).map(|last| at(&format!("11.0.0.{last}")))).chain([secure.clone()]);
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
        assert_eq!(routed, [secure, at("11.0.0.1"), at("11.0.0.2"), at("11.0.0.3")]);
    }
}
