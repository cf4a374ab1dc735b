//! The wires between peers. Each node is reached only through a UDP relay, which delays, loses and cuts.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

/// QUIC sends no larger datagram here.
const DATAGRAM: usize = 2_048;

/// The state of all wires. Peers are told apart by their IP addresses. It is cheap to clone.
#[derive(Clone)]
pub struct Links(Arc<Mutex<Wires>>);

struct Wires {
    delay: Range<Duration>,
    loss: f64,
    cut_off: HashSet<IpAddr>,
    random: StdRng,
    counts: Datagrams,
}

/// What became of the datagrams so far.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Datagrams {
    pub delivered: u64,
    pub lost: u64,
    pub cut: u64,
}

impl Links {
    /// Wires with a one-way `delay`, which lose this fraction of their datagrams.
    pub fn new(delay: Range<Duration>, loss: f64, seed: u64) -> Self {
        let (cut_off, counts) = Default::default();
        Self(Arc::new(Wires { delay, loss, cut_off, random: StdRng::seed_from_u64(seed), counts }.into()))
    }

    /// From now on these peers reach only each other. With none, the swarm is whole.
    pub fn cut_off(&self, peers: impl IntoIterator<Item = IpAddr>) {
        self.0.lock().cut_off = peers.into_iter().collect();
    }

    /// What became of the datagrams so far.
    pub fn datagrams(&self) -> Datagrams {
        self.0.lock().counts
    }

    /// Relays to `node` for as long as `tasks` runs, and returns the address that leads there.
    pub(super) async fn relay_to(&self, node: SocketAddr, tasks: &mut JoinSet<()>) -> io::Result<SocketAddr> {
        let front = Arc::new(UdpSocket::bind((node.ip(), 0)).await?);
        let address = front.local_addr()?;
        let links = self.clone();
        tasks.spawn(async move {
            if let Err(error) = links.relay(front, node).await {
                tracing::error!(%error, "a relay has failed");
            }
        });
        Ok(address)
    }

    async fn relay(&self, front: Arc<UdpSocket>, node: SocketAddr) -> io::Result<()> {
        let mut backs = HashMap::new();
        let mut returning = JoinSet::new();
        let mut buffer = [0; DATAGRAM];
        loop {
            let (length, peer) = front.recv_from(&mut buffer).await?;
            let back = match backs.entry(peer) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    // On the peer's own IP address, so that the node's limits by address work as they would.
                    let back = Arc::new(UdpSocket::bind((peer.ip(), 0)).await?);
                    returning.spawn(self.clone().relay_back(back.clone(), front.clone(), peer));
                    new.insert(back)
                }
            };
            self.carry(&buffer[..length], peer.ip(), back, node);
        }
    }

    async fn relay_back(self, back: Arc<UdpSocket>, front: Arc<UdpSocket>, peer: SocketAddr) {
        let mut buffer = [0; DATAGRAM];
        while let Ok((length, node)) = back.recv_from(&mut buffer).await {
            self.carry(&buffer[..length], node.ip(), &front, peer);
        }
    }

    fn carry(&self, datagram: &[u8], from: IpAddr, by: &Arc<UdpSocket>, to: SocketAddr) {
        let Some(delay) = self.0.lock().fate(from, to.ip()) else { return };
        let socket = by.clone();
        let datagram = datagram.to_vec();
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            let _ = socket.send_to(&datagram, to).await;
        });
    }
}

impl Wires {
    /// The datagram's delay, if it arrives.
    fn fate(&mut self, from: IpAddr, to: IpAddr) -> Option<Duration> {
        if self.cut_off.contains(&from) != self.cut_off.contains(&to) {
            self.counts.cut += 1;
            None
        } else if self.random.random_bool(self.loss) {
            self.counts.lost += 1;
            None
        } else {
            self.counts.delivered += 1;
            Some(self.random.random_range(self.delay.clone()))
        }
    }
}
