//! Who may connect, and how much each peer, each IP prefix and all strangers together may ask for free.

mod inbound;

use std::collections::HashMap;
use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use alloy_primitives::Address;
use libp2p::core::transport::PortUse;
use libp2p::core::{ConnectedPoint, Endpoint};
use libp2p::swarm::{
    CloseConnection, ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandlerInEvent, ToSwarm, dummy,
};
use libp2p::{Multiaddr, PeerId};
use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use self::inbound::{Connection, Inbound, Origin};
use crate::rate::{Bucket, Rate};
use crate::runtime::Instant;

/// A token is about one cheap lookup. Following the head takes a few a block, and joining some hundred once.
const PEER_RATE: Rate = Rate { per_second: 100, burst: 1_000 };
const PREFIX_RATE: Rate = Rate { per_second: 200, burst: 3_000 };
const STRANGERS_RATE: Rate = Rate { per_second: 2_000, burst: 10_000 };
/// One payment favours a new identity with a full bucket, so the favoured have a limit for each prefix too.
const FAVOURED_PREFIX_RATE: Rate = Rate { per_second: 400, burst: 6_000 };
/// Gossip that is not new, from a peer that is excused for it. The burst is more than can wait for its check.
const USELESS_GOSSIP_RATE: Rate = Rate { per_second: 100, burst: 2_000 };
/// A new identity is free, so the handshake that it needs is charged to its prefix.
const CONNECTION_COST: u32 = 20;
/// A node takes thousands of clients. A client takes a few, which follow the head through it.
const NODE_CONNECTIONS: usize = 4_096;
const CLIENT_CONNECTIONS: usize = 32;
/// A prefix opens 16 circuits through a relay at once, and one more every two minutes.
const CIRCUIT_COST: u32 = 120;
const CIRCUITS_RATE: Rate = Rate { per_second: 1, burst: 16 * CIRCUIT_COST };
/// A prefix gets free proofs of 64 accounts, and of one more every 10 s.
const ACCOUNT_COST: u32 = 10;
const ACCOUNTS_RATE: Rate = Rate { per_second: 1, burst: 64 * ACCOUNT_COST };

const BAN: Duration = Duration::from_secs(60);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(8_192).unwrap();

#[derive(Debug, thiserror::Error)]
enum Denied {
    #[error("the peer is banned")]
    Banned,
    #[error("too many connections from this address range")]
    Prefix,
    #[error("only a staked node is dialled back")]
    DialBack,
}

struct PeerLimits {
    prefix: Option<Origin>,
    bucket: Bucket,
    gossip: Bucket,
    favoured: bool,
    staked: bool,
    /// The one account that it gets free proofs of.
    account: Option<Address>,
}

impl PeerLimits {
    fn new(prefix: Option<Origin>, now: Instant) -> Self {
        let (bucket, gossip) = (Bucket::full(PEER_RATE, now), Bucket::full(USELESS_GOSSIP_RATE, now));
        Self { prefix, bucket, gossip, favoured: false, staked: false, account: None }
    }
}

/// It is shared, since requests are charged by the tasks of their streams.
#[derive(Clone)]
pub(crate) struct Gate(Arc<Mutex<RateLimits>>);

impl Gate {
    pub(crate) fn new(is_node: bool) -> Self {
        Self(Arc::new(RateLimits::new(is_node).into()))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, RateLimits> {
        self.0.lock()
    }
}

pub(crate) struct RateLimits {
    peers: HashMap<PeerId, PeerLimits>,
    is_node: bool,
    inbound: Inbound,
    /// Connections that have made way, and are yet to be closed.
    evicted: Vec<Connection>,
    circuits_by_prefix: LruCache<Origin, Bucket>,
    prefixes: LruCache<Origin, Bucket>,
    favoured_prefixes: LruCache<Origin, Bucket>,
    accounts_by_prefix: LruCache<Origin, Bucket>,
    /// A client that connects again is not counted again.
    counted_accounts: LruCache<(Origin, Address), ()>,
    strangers: Bucket,
    banned: LruCache<PeerId, Instant>,
}

impl RateLimits {
    fn new(is_node: bool) -> Self {
        Self {
            peers: HashMap::new(),
            is_node,
            inbound: Inbound::with_capacity(if is_node { NODE_CONNECTIONS } else { CLIENT_CONNECTIONS }),
            evicted: Vec::new(),
            circuits_by_prefix: LruCache::sparse(REMEMBERED),
            prefixes: LruCache::sparse(REMEMBERED),
            favoured_prefixes: LruCache::sparse(REMEMBERED),
            accounts_by_prefix: LruCache::sparse(REMEMBERED),
            counted_accounts: LruCache::sparse(REMEMBERED),
            strangers: Bucket::full(STRANGERS_RATE, Instant::now()),
            banned: LruCache::sparse(REMEMBERED),
        }
    }

    /// Charges a connected peer. One that pays or is staked shares no limit with strangers,
    /// so that a flood of them cannot starve it.
    pub(crate) fn allows(&mut self, peer: PeerId, cost: u32, now: Instant) -> bool {
        let Some(&PeerLimits { prefix, favoured, .. }) = self.peers.get(&peer) else { return false };
        if !self.charge_peer(peer, cost, now) {
            false
        } else if favoured {
            let full = || Bucket::full(FAVOURED_PREFIX_RATE, now);
            prefix.is_none_or(|prefix| self.favoured_prefixes.get_or_insert_mut(prefix, full).take(cost, now))
        } else {
            prefix.is_none_or(|prefix| self.charge_prefix(prefix, cost, now)) && self.strangers.take(cost, now)
        }
    }

    /// Whether a connected peer gets free proofs of `account`. A client needs those of its own wallet, and no more.
    pub(crate) fn allows_account(&mut self, peer: PeerId, account: Address, now: Instant) -> bool {
        let Some(own) = self.peers.get_mut(&peer) else { return false };
        if let Some(first) = own.account {
            return first == account;
        }
        if let Some(prefix) = own.prefix.filter(|prefix| self.counted_accounts.get(&(*prefix, account)).is_none()) {
            let bucket = self.accounts_by_prefix.get_or_insert_mut(prefix, || Bucket::full(ACCOUNTS_RATE, now));
            if !bucket.take(ACCOUNT_COST, now) {
                return false;
            }
            self.counted_accounts.put((prefix, account), ());
        }
        own.account = Some(account);
        true
    }

    /// Whether a gossip message is worth its check. It is charged until [`Self::gossip_was_new`].
    pub(crate) fn allows_gossip(&mut self, peer: PeerId, now: Instant) -> bool {
        self.peers.get_mut(&peer).is_none_or(|own| own.gossip.take(1, now))
    }

    pub(crate) fn gossip_was_new(&mut self, peer: PeerId) {
        if let Some(own) = self.peers.get_mut(&peer) {
            own.gossip.give_back(1);
        }
    }

    /// Charges the peer's own limit alone.
    pub(crate) fn charge_peer(&mut self, peer: PeerId, cost: u32, now: Instant) -> bool {
        self.peers.get_mut(&peer).is_some_and(|own| own.bucket.take(cost, now))
    }

    pub(crate) fn set_favoured(&mut self, peer: PeerId, favoured: bool) {
        if let Some(own) = self.peers.get_mut(&peer) {
            own.favoured = favoured;
        }
    }

    pub(crate) fn set_staked(&mut self, peer: PeerId, staked: bool) {
        self.set_favoured(peer, staked);
        self.peers.entry(peer).and_modify(|own| own.staked = staked);
    }

    pub(crate) fn is_staked(&self, peer: PeerId) -> bool {
        self.peers.get(&peer).is_some_and(|own| own.staked)
    }

    /// Whether a connected peer may open a circuit through this relay.
    pub(crate) fn allows_circuit(&mut self, peer: PeerId, now: Instant) -> bool {
        let Some(prefix) = self.peers.get(&peer).and_then(|own| own.prefix) else { return false };
        self.circuits_by_prefix.get_or_insert_mut(prefix, || Bucket::full(CIRCUITS_RATE, now)).take(CIRCUIT_COST, now)
    }

    pub(crate) fn is_favoured(&self, peer: PeerId) -> bool {
        self.peers.get(&peer).is_some_and(|own| own.favoured)
    }

    pub(crate) fn ban(&mut self, peer: PeerId) {
        self.banned.put(peer, Instant::now() + BAN);
    }

    fn charge_prefix(&mut self, prefix: Origin, cost: u32, now: Instant) -> bool {
        self.prefixes.get_or_insert_mut(prefix, || Bucket::full(PREFIX_RATE, now)).take(cost, now)
    }

    fn begin_handshake(&mut self, id: ConnectionId, origin: Option<Origin>) -> Result<(), ConnectionDenied> {
        if origin.is_some_and(|origin| !self.charge_prefix(origin, CONNECTION_COST, Instant::now())) {
            return Err(ConnectionDenied::new(Denied::Prefix));
        }
        let is_known = origin.is_some_and(|origin| self.favoured_prefixes.contains(&origin));
        self.inbound.begin_handshake(id, origin, is_known).map_err(ConnectionDenied::new)
    }

    fn accept(&mut self, new: Connection) -> Result<dummy::ConnectionHandler, ConnectionDenied> {
        let handler = self.admit(new.peer)?;
        let is_favoured = |peer| self.peers.get(&peer).is_some_and(|own| own.favoured);
        self.evicted.extend(self.inbound.open(new, is_favoured).map_err(ConnectionDenied::new)?);
        Ok(handler)
    }

    fn admit(&self, peer: PeerId) -> Result<dummy::ConnectionHandler, ConnectionDenied> {
        match self.banned.peek(&peer) {
            Some(until) if Instant::now() < *until => Err(ConnectionDenied::new(Denied::Banned)),
            _ => Ok(dummy::ConnectionHandler),
        }
    }
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        self.lock().begin_handshake(id, Origin::of(local, remote))
    }

    /// A node dials a stranger who is connected only if AutoNAT has asked it to, at any address that the stranger likes.
    fn handle_pending_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: Option<PeerId>,
        _: &[Multiaddr],
        _: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        let limits = self.lock();
        let is_stranger = |own: &PeerLimits| !own.staked && matches!(own.prefix, Some(Origin::Range(_)));
        if limits.is_node && peer.and_then(|peer| limits.peers.get(&peer)).is_some_and(is_stranger) {
            return Err(ConnectionDenied::new(Denied::DialBack));
        }
        Ok(Vec::new())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.lock().accept(Connection { id, peer, origin: Origin::of(local, remote) })
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        self.lock().admit(peer)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        let mut limits = self.lock();
        match event {
            FromSwarm::ConnectionEstablished(opened) => {
                let origin = match opened.endpoint {
                    ConnectedPoint::Dialer { address, .. } => Origin::of(address, address),
                    ConnectedPoint::Listener { local_addr, send_back_addr } => Origin::of(local_addr, send_back_addr),
                };
                let own = || PeerLimits::new(origin, Instant::now());
                limits.peers.entry(opened.peer_id).or_insert_with(own);
            }
            FromSwarm::ConnectionClosed(closed) => {
                limits.inbound.forget(closed.connection_id);
                if closed.remaining_established == 0 {
                    limits.peers.remove(&closed.peer_id);
                }
            }
            FromSwarm::ListenFailure(failure) => limits.inbound.forget(failure.connection_id),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, THandlerInEvent<Self>>> {
        let Some(Connection { id, peer, .. }) = self.lock().evicted.pop() else { return Poll::Pending };
        Poll::Ready(ToSwarm::CloseConnection { peer_id: peer, connection: CloseConnection::One(id) })
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use libp2p::multiaddr::Protocol;

    use super::*;

    fn address(ip: &str) -> Multiaddr {
        Multiaddr::from(ip.parse::<IpAddr>().unwrap()).with(Protocol::Tcp(1))
    }

    fn connect_peer(gate: &mut RateLimits, ip: &str, now: Instant) -> PeerId {
        let peer = PeerId::random();
        gate.peers.insert(peer, PeerLimits::new(Origin::of(&Multiaddr::empty(), &address(ip)), now));
        peer
    }

    #[test]
    fn strangers_meet_three_limits_and_a_favoured_peer_shares_none_of_them() {
        let mut gate = RateLimits::new(true);
        let now = Instant::now();
        let drain = |gate: &mut RateLimits, ip: &str| {
            let peer = connect_peer(gate, ip, now);
            (0..).take_while(|_| gate.allows(peer, 1, now)).count() as u32
        };
        assert_eq!(drain(&mut gate, "192.0.2.1"), PEER_RATE.burst);
        assert_eq!((0..9).map(|_| drain(&mut gate, "192.0.2.2")).sum::<u32>(), PREFIX_RATE.burst - PEER_RATE.burst);
        let elsewhere: u32 = (0..20).map(|net| drain(&mut gate, &format!("198.51.{net}.1"))).sum();
        assert_eq!(elsewhere, STRANGERS_RATE.burst - PREFIX_RATE.burst);

        let customer = connect_peer(&mut gate, "192.0.2.3", now);
        gate.set_favoured(customer, true);
        assert!(gate.allows(customer, PEER_RATE.burst, now) && !gate.allows(customer, 1, now));
    }

    #[test]
    fn new_identities_do_not_lift_the_limit_of_the_favoured() {
        let mut gate = RateLimits::new(true);
        let now = Instant::now();
        let mut is_served = |ip| {
            let peer = connect_peer(&mut gate, ip, now);
            gate.set_favoured(peer, true);
            gate.allows(peer, PEER_RATE.burst, now)
        };
        assert_eq!((0..100).filter(|_| is_served("192.0.2.1")).count(), 6);
        assert!(is_served("198.51.100.1"));
    }

    #[test]
    fn a_peer_gets_one_account_and_new_identities_get_few_more() {
        let mut gate = RateLimits::new(true);
        let now = Instant::now();
        let first = connect_peer(&mut gate, "192.0.2.1", now);
        assert_eq!(
            [0, 1, 0].map(|byte| gate.allows_account(first, Address::repeat_byte(byte), now)),
            [true, false, true]
        );
        let mut is_served = |ip, byte, secs| {
            let peer = connect_peer(&mut gate, ip, now);
            gate.allows_account(peer, Address::repeat_byte(byte), now + Duration::from_secs(secs))
        };
        assert_eq!((1..200).filter(|byte| is_served("192.0.2.2", *byte, 0)).count(), 63);
        assert!(is_served("192.0.2.3", 0, 0) && is_served("198.51.100.1", 200, 0));
        assert_eq!((100..200).filter(|byte| is_served("192.0.2.2", *byte, 60)).count(), 6);
    }

    #[test]
    fn new_identities_get_no_more_circuits() {
        let mut gate = RateLimits::new(true);
        let now = Instant::now();
        let mut calls = |ip| {
            let peer = connect_peer(&mut gate, ip, now);
            gate.allows_circuit(peer, now)
        };
        assert_eq!((0..100).filter(|_| calls("192.0.2.1")).count(), 16);
        assert!(calls("198.51.100.1"));
    }

    #[test]
    fn only_gossip_that_is_not_new_runs_out() {
        let mut gate = RateLimits::new(true);
        let now = Instant::now();
        let peer = connect_peer(&mut gate, "192.0.2.1", now);
        for _ in 0..10_000 {
            assert!(gate.allows_gossip(peer, now));
            gate.gossip_was_new(peer);
        }
        assert_eq!((0..10_000).filter(|_| gate.allows_gossip(peer, now)).count() as u32, USELESS_GOSSIP_RATE.burst);
    }
}
