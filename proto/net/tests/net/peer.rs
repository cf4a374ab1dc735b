//! A peer as a program would run it, and waiting for what it does.

use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Address;
use parp_core::internals::advert::{ADVERT_LIFETIME, Advert, Offer};
use parp_core::internals::digest::Deployment;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::key::seeded_key;
use parp_core::internals::prices::Prices;
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::registry::{Entry, Registry};
use parp_core::key::Key;
use parp_net::runtime::now_secs;
use parp_net::{Config, Inbox, Multiaddr, Net, PeerId};
use tokio::task::JoinSet;

pub(crate) const TCP: &str = "/ip4/127.0.0.1/tcp/0";
pub(crate) const QUIC: &str = "/ip4/127.0.0.1/udp/0/quic-v1";

/// Runs `async fn name(listen: &str)` as a test on each transport.
macro_rules! on_both_transports {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn tcp() {
                $crate::peer::in_time(super::$name($crate::peer::TCP)).await;
            }

            #[tokio::test]
            async fn quic() {
                $crate::peer::in_time(super::$name($crate::peer::QUIC)).await;
            }
        }
    )*};
}
pub(crate) use on_both_transports;

/// The limit only ends a test that hangs, so it is far above what a busy machine needs.
pub(crate) async fn in_time<T>(body: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(90), body).await.expect("the test hangs")
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        let mut ticks = tokio::time::interval(Duration::from_millis(10));
        while !holds().await {
            ticks.tick().await;
        }
    };
    assert!(tokio::time::timeout(Duration::from_secs(45), poll).await.is_ok(), "it never came true that {what}");
}

pub(crate) fn deployment() -> Deployment {
    Deployment::new(1337, Address::repeat_byte(1))
}

pub(crate) fn key(number: u8) -> Key {
    seeded_key(&[number])
}

pub(crate) fn registry(staked: impl IntoIterator<Item = u8>) -> Arc<Registry> {
    let entry = |number| Entry {
        node: key(number).address(),
        owner: Address::ZERO,
        stake: 1,
        unbonded_at: None,
        slashed: false,
    };
    Arc::new(staked.into_iter().map(entry).collect())
}

pub(crate) fn offer(sequence: u64, addresses: &[Multiaddr]) -> Offer {
    let addresses = addresses.iter().map(|address| address.to_vec().into()).collect();
    Offer {
        addresses,
        prices: Prices::at_level(1),
        proof_window: 1,
        sequence,
        expiry: now_secs() + ADVERT_LIFETIME,
        last_fork: None,
        service: Default::default(),
    }
}

/// A node has a number and a client none.
pub(crate) fn config(number: Option<u8>, listen: &str, seeds: &[&Peer]) -> Config {
    Config {
        serving_key: number.map(key),
        listen: vec![listen.parse().unwrap()],
        seeds: seeds.iter().map(|seed| seed.address()).collect(),
        ..Config::new(deployment())
    }
}

/// What a peer tells in a hello.
#[derive(Clone, Copy)]
pub(crate) enum Manner {
    Talkative,
    /// Nothing, so that what others know of it has come another way.
    Silent,
}

pub(crate) struct Peer {
    pub(crate) net: Net,
    key: Option<Key>,
    _tasks: JoinSet<()>,
}

impl Peer {
    /// A peer whose requests the test answers itself.
    pub(crate) async fn bare(config: Config) -> (Self, Inbox) {
        Self::trusting(config, None).await
    }

    /// Like [`Self::bare`], with a source of heads.
    pub(crate) async fn trusting(config: Config, trust: Option<parp_net::Trust>) -> (Self, Inbox) {
        let mut tasks = JoinSet::new();
        let key = config.serving_key.clone();
        let (net, inbox) = Net::start_trusting(config, trust, &mut tasks).await.unwrap();
        (Self { net, key, _tasks: tasks }, inbox)
    }

    /// A peer that echoes paid requests, answers hellos and reports, and refuses the rest.
    pub(crate) async fn start(config: Config, registry: &Arc<Registry>, manner: Manner) -> Self {
        let (mut peer, mut inbox) = Self::bare(config).await;
        let net = peer.net.clone();
        net.directory().set_registry(registry.clone());
        peer._tasks.spawn(async move {
            loop {
                let free = tokio::select! {
                    Some(paid) = inbox.paid.recv() => {
                        let _ = paid.reply.send(paid.request);
                        continue;
                    }
                    Some(free) = inbox.favoured.recv() => free,
                    Some(free) = inbox.strangers.recv() => free,
                    else => return,
                };
                let _ = free.reply.send(match (free.request, manner) {
                    (FreeRequest::Hello, Manner::Talkative) => net.directory().greeting().encode(),
                    (FreeRequest::Hello | FreeRequest::Report(_), _) => FreeReply::Done.encode(),
                    _ => Refusal::from(Reason::Pruned).encode(),
                });
            }
        });
        peer
    }

    pub(crate) fn id(&self) -> PeerId {
        self.net.peer()
    }

    pub(crate) fn address(&self) -> Multiaddr {
        self.net.addresses().remove(0)
    }

    pub(crate) fn advert(&self, sequence: u64) -> Advert {
        let offer = offer(sequence, &self.net.presence().borrow().listening);
        Advert::sign(self.net.deployment(), self.key.as_ref().unwrap(), &offer).unwrap()
    }

    pub(crate) fn is_connected(&self, peer: PeerId) -> bool {
        self.net.presence().borrow().connected.contains_key(&peer)
    }

    pub(crate) fn knows(&self, number: u8) -> bool {
        self.net.directory().advert(key(number).address()).is_some()
    }
}
