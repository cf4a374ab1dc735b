//! Which inbound connections there is room for, and which makes way for a new one.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use libp2p::multiaddr::Protocol;
use libp2p::swarm::ConnectionId;
use libp2p::{Multiaddr, PeerId};

use crate::addresses::{ip_of, is_circuit};

/// A carrier's NAT puts many phones behind one range.
const CONNECTIONS_PER_ORIGIN: usize = 512;
const HANDSHAKES_PER_ORIGIN: usize = 64;
/// With this many handshakes under way, an origin gets only [`SCARCE_HANDSHAKES`].
const MANY_HANDSHAKES: usize = 256;
const SCARCE_HANDSHAKES: usize = 2;
const MAX_HANDSHAKES: usize = 1_024;
/// Further ones, for origins that a paying or staked peer has come from.
const RESERVED_HANDSHAKES: usize = 256;

/// What one party can be taken to control.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Origin {
    /// A /24 or a /48. Loopback addresses each stand alone.
    Range(IpAddr),
    /// All who come through this relay, since it hides their addresses.
    Relay(PeerId),
}

impl Origin {
    pub(super) fn of(local: &Multiaddr, remote: &Multiaddr) -> Option<Self> {
        if is_circuit(local) {
            return local
                .iter()
                .find_map(|part| if let Protocol::P2p(relay) = part { Some(Self::Relay(relay)) } else { None });
        }
        Some(Self::Range(match ip_of(remote)? {
            ip if ip.is_loopback() => ip,
            IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() & !0xff).into(),
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 80 << 80).into(),
        }))
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no room for another connection")]
pub(super) struct Full;

pub(super) struct Inbound {
    capacity: usize,
    handshakes: HashMap<ConnectionId, Option<Origin>>,
    /// Oldest first.
    open: Vec<Connection>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Connection {
    pub(super) id: ConnectionId,
    pub(super) peer: PeerId,
    pub(super) origin: Option<Origin>,
}

impl Inbound {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self { capacity, handshakes: HashMap::new(), open: Vec::new() }
    }

    pub(super) fn begin_handshake(
        &mut self,
        id: ConnectionId,
        origin: Option<Origin>,
        is_known: bool,
    ) -> Result<(), Full> {
        let all = self.handshakes.len();
        let own = self.handshakes.values().filter(|other| **other == origin).count();
        let share = if all < MANY_HANDSHAKES { HANDSHAKES_PER_ORIGIN } else { SCARCE_HANDSHAKES };
        if own >= share || all >= MAX_HANDSHAKES + if is_known { RESERVED_HANDSHAKES } else { 0 } {
            return Err(Full);
        }
        self.handshakes.insert(id, origin);
        Ok(())
    }

    /// Takes a connection, and names the one that must go for it: the oldest stranger's of the most crowded origin.
    /// A newcomer cannot show yet that it pays, so it gets in before any stranger who has had the time to.
    pub(super) fn open(
        &mut self,
        new: Connection,
        is_favoured: impl Fn(PeerId) -> bool,
    ) -> Result<Option<Connection>, Full> {
        self.handshakes.remove(&new.id);
        let is_origin_full =
            self.open.iter().filter(|other| other.origin == new.origin).count() >= CONNECTIONS_PER_ORIGIN;
        let mut evicted = None;
        if is_origin_full || self.open.len() >= self.capacity {
            let may_go =
                |other: &&Connection| !is_favoured(other.peer) && (!is_origin_full || other.origin == new.origin);
            let strangers = Vec::from_iter(self.open.iter().filter(may_go).copied());
            let mut crowds = HashMap::<_, usize>::new();
            strangers.iter().for_each(|stranger| *crowds.entry(stranger.origin).or_default() += 1);
            let victim = strangers.into_iter().rev().max_by_key(|stranger| crowds[&stranger.origin]).ok_or(Full)?;
            self.forget(victim.id);
            evicted = Some(victim);
        }
        self.open.push(new);
        Ok(evicted)
    }

    pub(super) fn forget(&mut self, id: ConnectionId) {
        self.handshakes.remove(&id);
        self.open.retain(|connection| connection.id != id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(ip: &str) -> Option<Origin> {
        Origin::of(&Multiaddr::empty(), &Multiaddr::from(ip.parse::<IpAddr>().unwrap()))
    }

    fn connection(id: usize, ip: &str) -> Connection {
        Connection { id: ConnectionId::new_unchecked(id), peer: PeerId::random(), origin: origin(ip) }
    }

    #[test]
    fn neighbours_share_a_prefix() {
        let same = |a, b| origin(a) == origin(b);
        assert!(
            same("192.0.2.1", "192.0.2.200")
                && same("192.0.2.1", "::ffff:192.0.2.9")
                && same("2001:db8:1::1", "2001:db8:1:2::")
        );
        assert!(
            !same("192.0.2.1", "192.0.3.1")
                && !same("2001:db8:1::1", "2001:db8:2::1")
                && !same("127.0.0.2", "127.0.0.3")
        );
    }

    #[test]
    fn all_who_come_through_one_relay_share_its_limits() {
        let relay = PeerId::random();
        let circuit = format!("/ip4/192.0.2.1/tcp/1/p2p/{relay}/p2p-circuit").parse().unwrap();
        assert_eq!(Origin::of(&circuit, &Protocol::P2p(PeerId::random()).into()), Some(Origin::Relay(relay)));
    }

    #[test]
    fn an_origin_has_a_limit_of_connections_which_closing_frees() {
        let mut inbound = Inbound::with_capacity(4_096);
        assert!((0..CONNECTIONS_PER_ORIGIN).all(|id| inbound.open(connection(id, "192.0.2.1"), |_| true) == Ok(None)));
        assert_eq!(inbound.open(connection(1_000, "192.0.2.1"), |_| true), Err(Full));
        assert_eq!(inbound.open(connection(1_001, "198.51.100.1"), |_| true), Ok(None));
        inbound.forget(ConnectionId::new_unchecked(0));
        assert_eq!(inbound.open(connection(1_002, "192.0.2.1"), |_| true), Ok(None));
    }

    #[test]
    fn a_full_node_evicts_the_oldest_stranger_of_the_largest_crowd_and_nobody_who_pays() {
        let mut inbound = Inbound::with_capacity(4);
        let ips = ["192.0.2.1", "198.51.100.1", "192.0.2.2", "192.0.2.3"];
        let [payer, lone, older, newer] = std::array::from_fn(|id| connection(id, ips[id]));
        let mut open = |new| inbound.open(new, |peer| peer == payer.peer);
        assert!([payer, lone, older, newer].into_iter().all(|new| open(new) == Ok(None)));
        assert_eq!(open(connection(4, "203.0.113.1")), Ok(Some(older)));
        assert_eq!(open(connection(5, "203.0.114.1")), Ok(Some(lone)));
    }

    #[test]
    fn half_open_connections_need_hundreds_of_origins_to_fill_the_slots_and_never_shut_out_a_customer() {
        let mut inbound = Inbound::with_capacity(1);
        let mut ids = (0..).map(ConnectionId::new_unchecked);
        let mut begin = |ip: &str, is_known| inbound.begin_handshake(ids.next().unwrap(), origin(ip), is_known).is_ok();
        let fill = |range: &u32| {
            (0..100).filter(|_| begin(&format!("11.{}.{}.1", range / 256, range % 256), false)).count() > 0
        };
        assert_eq!((0..1_000).take_while(fill).count(), 388);
        assert!(!begin("192.0.2.1", false) && begin("192.0.2.1", true));
    }
}
