//! What is known of the nodes: the proven registry, and the adverts and attestations that it vouches for.

use std::collections::HashSet;
use std::sync::Arc;

use alloy_primitives::Address;
use alloy_primitives::map::{AddressMap, AddressSet};
use libp2p::{Multiaddr, PeerId};
use parking_lot::Mutex;
use parp_core::internals::advert::{ADVERT_LIFETIME, Advert, Service};
use parp_core::internals::free::FreeReply;
use parp_core::internals::limits::{CLOCK_SKEW_SECS, MAX_GREETING_ITEMS};
use parp_core::internals::quorum::{Attestation, Committee};
use parp_core::internals::registry::Registry;
use rand::seq::IteratorRandom;
use tokio::sync::watch;

use crate::addresses::{AddressPolicy, websocket_url};
use crate::admission::Admission;
use crate::clock::{Clock, Lateness};
use crate::draw::{Draw, Lottery};
use crate::rate::{Bucket, Rate};
use crate::runtime::{Instant, now_ms, now_secs};
use crate::{Beacon, identity};

const GREETING_ADVERTS: usize = 16;
/// A development chain can mine dozens of blocks a second.
const MEMBER_RATE: Rate = Rate { per_second: 50, burst: 100 };
const OTHER_SIGNER_RATE: Rate = Rate { per_second: 1, burst: 10 };

/// Whose heads a peer keeps and passes on.
#[derive(Debug, Clone)]
pub enum Trust {
    /// Those of staked nodes, and of this committee before any stake is proven.
    Quorum(Committee),
    /// Those of the beacon chain's sync committees.
    Beacon(Arc<Beacon>),
}

/// The nodes of the network. Only stakers have entries, so its size is paid for in deposits.
pub struct Directory {
    own: Option<Address>,
    registry: watch::Sender<Option<Arc<Registry>>>,
    adverts: watch::Sender<AddressMap<Listed>>,
    attestations: watch::Sender<AddressMap<Attestation>>,
    signers: Mutex<Signers>,
    beacon: Option<Arc<Beacon>>,
    lottery: Lottery,
    draw: Mutex<Arc<Draw>>,
    lateness: Lateness,
    pub(crate) policy: AddressPolicy,
}

#[derive(Clone)]
struct Listed {
    advert: Advert,
    peer: PeerId,
}

#[derive(Default)]
struct Signers {
    /// Who has been in a committee. A peer with an older committee still needs their signatures, slashed or not.
    members: AddressSet,
    rates: AddressMap<Bucket>,
}

impl Directory {
    pub(crate) fn new(own: Option<Address>, trust: Option<Trust>, policy: AddressPolicy) -> Self {
        let mut directory = Self {
            own,
            registry: Default::default(),
            adverts: Default::default(),
            attestations: Default::default(),
            signers: Mutex::default(),
            beacon: None,
            lottery: Lottery(rand::random::<[u8; 32]>().into()),
            draw: Mutex::default(),
            lateness: Lateness::default(),
            policy,
        };
        match trust {
            Some(Trust::Quorum(committee)) => directory.expect_committee(&committee),
            Some(Trust::Beacon(beacon)) => directory.beacon = Some(beacon),
            None => {}
        }
        directory
    }

    /// What is verified of the beacon chain, on a network whose heads come from it.
    pub fn beacon(&self) -> Option<&Beacon> {
        self.beacon.as_deref()
    }

    /// Whether any peer has spoken of this network's heads.
    pub fn has_heard_of_heads(&self) -> bool {
        self.beacon().map_or_else(|| !self.attestations.borrow().is_empty(), Beacon::has_had_a_reply)
    }

    /// The registry as it was last proven, once it has been.
    pub fn registry(&self) -> Option<Arc<Registry>> {
        self.registry.borrow().clone()
    }

    /// Takes a newly proven registry, and drops the adverts of nodes that have no stake in it.
    pub fn set_registry(&self, registry: Arc<Registry>) {
        if self.registry().is_some_and(|known| Arc::ptr_eq(&known, &registry)) {
            return;
        }
        if let Some(committee) = registry.committee() {
            self.expect_committee(&committee);
        }
        *self.draw.lock() = self.lottery.draw(&registry, self.own).into();
        self.registry.send_replace(Some(registry));
        self.signers.lock().rates.retain(|node, _| self.is_staked(*node));
        self.adverts.send_modify(|adverts| adverts.retain(|node, _| self.is_staked(*node)));
    }

    /// What orders the nodes for this run.
    pub fn lottery(&self) -> Lottery {
        self.lottery
    }

    /// The nodes that this peer looks for.
    pub fn draw(&self) -> Arc<Draw> {
        self.draw.lock().clone()
    }

    /// The share of the network's stake whose adverts were found, as far as the draw tells.
    pub fn share_found(&self) -> f64 {
        let now = now_secs();
        self.draw()
            .share(|node| self.adverts.borrow().get(&node).is_some_and(|listed| listed.advert.offer().expiry > now))
    }

    /// What the arrival of heads says of this machine's clock.
    pub fn clock(&self) -> Clock {
        self.beacon().map_or_else(|| self.lateness.clock(), Beacon::clock)
    }

    /// Where a node may be dialled, by its advert.
    pub(crate) fn addresses(&self, peer: PeerId) -> Vec<Multiaddr> {
        let advert = identity::node_of(peer).and_then(|node| self.advert(node));
        advert.map(|advert| self.policy.dialable(&advert)).unwrap_or_default()
    }

    /// Whether an advert has an address that this peer can dial. For a browser many have none.
    pub fn can_dial(&self, advert: &Advert) -> bool {
        !self.policy.dialable(advert).is_empty()
    }

    /// Where a browser reaches a node with no relay.
    pub(crate) fn websocket_addresses(&self, peer: PeerId) -> Vec<Multiaddr> {
        let advert = identity::node_of(peer).and_then(|node| self.advert(node));
        let all = advert.map(|advert| self.policy.allowed(&advert)).unwrap_or_default();
        all.into_iter().filter(|address| websocket_url(address).is_some()).collect()
    }

    /// The staked nodes whose adverts have not expired.
    pub(crate) fn current_peers(&self) -> HashSet<PeerId> {
        let now = now_secs();
        let adverts = self.adverts.borrow();
        let current =
            adverts.iter().filter(|(node, listed)| listed.advert.offer().expiry > now && self.is_staked(**node));
        current.map(|(_, listed)| listed.peer).collect()
    }

    /// Accepts attestations from these nodes from now on.
    fn expect_committee(&self, committee: &Committee) {
        let mut signers = self.signers.lock();
        for member in committee.members() {
            if signers.members.insert(member.node) {
                signers.rates.remove(&member.node);
            }
        }
    }

    /// Whether the node has a proven stake, leaving or not.
    pub fn is_staked(&self, node: Address) -> bool {
        self.registry.borrow().as_ref().and_then(|registry| registry.get(node)).is_some_and(|entry| entry.stake > 0)
    }

    /// Whether the node has a proven stake, or was in a committee. The second is known before any proof is.
    pub fn is_vouched_for(&self, node: Address) -> bool {
        self.is_staked(node) || self.signers.lock().members.contains(&node)
    }

    /// The newest advert of a staked node.
    pub fn advert(&self, node: Address) -> Option<Advert> {
        self.adverts.borrow().get(&node).map(|listed| listed.advert.clone())
    }

    /// What that advert says that the node answers.
    pub fn service(&self, node: Address) -> Option<Service> {
        self.adverts.borrow().get(&node).map(|listed| listed.advert.offer().service)
    }

    /// The adverts that have not expired.
    pub fn adverts(&self) -> Vec<Advert> {
        let now = now_secs();
        self.adverts
            .borrow()
            .values()
            .map(|listed| &listed.advert)
            .filter(|advert| advert.offer().expiry > now)
            .cloned()
            .collect()
    }

    /// The peer id of a node that has advertised.
    pub fn peer(&self, node: Address) -> Option<PeerId> {
        self.adverts.borrow().get(&node).map(|listed| listed.peer)
    }

    /// Full addresses of up to `count` other nodes, to start from another time.
    pub fn sample_addresses(&self, count: usize) -> Vec<Multiaddr> {
        let adverts = self.adverts.borrow();
        let others = adverts.values().filter(|listed| Some(listed.advert.node()) != self.own);
        let full = |listed: &Listed| {
            let peer = listed.peer;
            self.policy.dialable(&listed.advert).into_iter().filter_map(move |address| address.with_p2p(peer).ok())
        };
        others.choose_multiple(&mut rand::rng(), count).into_iter().flat_map(full).collect()
    }

    /// Each signer's newest attestation.
    pub fn attestations(&self) -> watch::Receiver<AddressMap<Attestation>> {
        self.attestations.subscribe()
    }

    /// Follows changes of the registry and the adverts.
    pub fn changes(&self) -> Changes {
        Changes(self.adverts.subscribe())
    }

    pub(crate) fn watch_registry(&self) -> watch::Receiver<Option<Arc<Registry>>> {
        self.registry.subscribe()
    }

    pub(crate) fn admit_advert(&self, advert: &Advert) -> Admission {
        let node = advert.node();
        let offer = advert.offer();
        let now = now_secs();
        if !self.is_staked(node) {
            return Admission::Unstaked;
        }
        let current = (now + 1..=now + ADVERT_LIFETIME + CLOCK_SKEW_SECS).contains(&offer.expiry);
        let admitted = self.adverts.send_if_modified(|adverts| {
            let known = adverts.get(&node).map(|listed| listed.advert.offer());
            let newer = known.is_none_or(|known| known.sequence < offer.sequence || known.expiry <= now);
            let admitted = current && newer && self.within_rate(node);
            if admitted {
                adverts.insert(node, Listed { advert: advert.clone(), peer: identity::peer_of(advert.public_key()) });
            }
            admitted
        });
        if admitted { Admission::New } else { Admission::Stale }
    }

    pub(crate) fn admit_attestation(&self, attestation: &Attestation) -> Admission {
        let signer = attestation.signer();
        if !self.is_vouched_for(signer) {
            return Admission::Unstaked;
        }
        let admitted = self.attestations.send_if_modified(|newest| {
            let newer = newest.get(&signer).is_none_or(|known| known.time_ms() < attestation.time_ms());
            let is_early = attestation.time_ms() > now_ms() + 1000 * CLOCK_SKEW_SECS;
            if newer && (is_early || newest.contains_key(&signer)) && self.signers.lock().members.contains(&signer) {
                self.lateness.note(signer, attestation.time_ms());
            }
            let admitted = newer && !is_early && self.within_rate(signer);
            if admitted {
                newest.insert(signer, attestation.clone());
            }
            admitted
        });
        if admitted { Admission::New } else { Admission::Stale }
    }

    /// The newest heads in their wire form, members' first.
    pub(crate) fn newest_heads(&self) -> Vec<bytes::Bytes> {
        if let Some(beacon) = self.beacon() {
            return beacon.newest();
        }
        let mut attestations: Vec<Attestation> = self.attestations.borrow().values().cloned().collect();
        let signers = self.signers.lock();
        attestations.sort_by_key(|vote| std::cmp::Reverse((signers.members.contains(&vote.signer()), vote.time_ms())));
        attestations.iter().take(MAX_GREETING_ITEMS).map(Attestation::encode).collect()
    }

    /// The reply to a hello: the newest heads, and our own advert with some others.
    pub fn greeting(&self) -> FreeReply {
        let attestations = self.newest_heads();
        let listed = self.adverts.borrow();
        let now = now_secs();
        let own = self.own.and_then(|own| listed.get(&own));
        let others = listed.values().filter(|listed| Some(listed.advert.node()) != self.own);
        let chosen = own.into_iter().chain(others.choose_multiple(&mut rand::rng(), GREETING_ADVERTS));
        let adverts = chosen.map(|listed| &listed.advert).filter(|advert| advert.offer().expiry > now);
        FreeReply::Greeting { attestations, adverts: adverts.map(Advert::encode).collect() }
    }

    fn within_rate(&self, signer: Address) -> bool {
        let has_left = self.registry().is_some() && !self.is_staked(signer);
        let mut signers = self.signers.lock();
        let now = Instant::now();
        let rate = if signers.members.contains(&signer) && !has_left { MEMBER_RATE } else { OTHER_SIGNER_RATE };
        signers.rates.entry(signer).or_insert_with(|| Bucket::full(rate, now)).take(1, now)
    }
}

/// Tells when the directory's nodes have changed.
pub struct Changes(watch::Receiver<AddressMap<Listed>>);

impl Changes {
    /// Waits until the registry or an advert has changed since the last call.
    pub async fn next(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

#[cfg(test)]
mod tests {
    use parp_core::header::Header;
    use parp_core::internals::digest::Deployment;
    use parp_core::internals::key::seeded_key;
    use parp_core::registry::Entry;

    use super::*;

    #[test]
    fn a_slashed_member_is_still_heard_and_cannot_flood() {
        let key = seeded_key(b"member");
        let directory = Directory::new(None, None, AddressPolicy::new(&[]));
        let deployment = Deployment::new(1, Address::ZERO);
        let header = Header::from_fields(&Default::default()).unwrap();
        let heads = Vec::from_iter((0..200).map(|time| Attestation::sign(&deployment, &key, header.clone(), time)));
        let admitted_with = |stake, heads: &[Attestation]| {
            let entry =
                Entry { node: key.address(), owner: Address::ZERO, stake, unbonded_at: None, slashed: stake == 0 };
            directory.set_registry(Arc::new([entry].into_iter().collect()));
            heads.iter().filter(|head| directory.admit_attestation(head) == Admission::New).count() as u64
        };
        assert_eq!(admitted_with(1, &heads[..50]), 50);
        let began = Instant::now();
        let admitted = admitted_with(0, &heads[50..]);
        assert!((10..=10 + began.elapsed().as_secs()).contains(&admitted), "{admitted}");
    }
}
