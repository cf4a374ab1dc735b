//! Kademlia. A record's key is a node's address, and its value that node's advert.

use std::collections::HashMap;
use std::time::Duration;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use libp2p::kad::store::RecordStore;
use libp2p::kad::{self, GetClosestPeersError, GetRecordOk, InboundRequest, QueryId, QueryResult, Record, RecordKey};
use libp2p::{Multiaddr, PeerId};
use parp_core::internals::advert::Advert;
use tokio::sync::{mpsc, oneshot};

use super::news::Via;
use super::{Driver, Unchecked};
use crate::addresses::without_peer;
use crate::runtime::Instant;
use crate::topic::Topic;
use crate::{Backoff, identity};

#[derive(Default)]
pub(super) struct Queries {
    records: HashMap<QueryId, mpsc::Sender<Bytes>>,
    closest: HashMap<QueryId, oneshot::Sender<Vec<PeerId>>>,
    /// This node's advert, while the routing table has nobody to put it to.
    unput: Option<Advert>,
    /// When to put it again, after no peer has taken it, and how often that has happened in a row.
    put_again_at: Option<Instant>,
    failed_puts: u32,
}

const PUT_PAUSES: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(120));

fn record(advert: &Advert) -> Record {
    Record::new(RecordKey::new(&advert.node()), advert.encode().into())
}

impl Driver {
    /// The only way into the routing table and the record store. The advert's stake is proven.
    pub(super) fn route(&mut self, advert: &Advert) {
        let peer = identity::peer_of(advert.public_key());
        // The registry may have changed while the advert was in the queue.
        if peer == self.peer() || !self.directory.is_staked(advert.node()) {
            return;
        }
        let kad = &mut self.swarm.behaviour_mut().kad;
        kad.remove_peer(&peer);
        for address in self.directory.policy.routed(advert) {
            kad.add_address(&peer, address);
        }
        if kad.mode() == kad::Mode::Server {
            // A full store costs only this copy of the record.
            let _ = kad.store_mut().put(record(advert));
        } else {
            self.forestall_bootstrap();
        }
        if let Some(own) = self.queries.unput.take() {
            self.put(&own);
        }
    }

    /// While its table is small, Kademlia answers each new route with a walk to every bucket, and that cannot be
    /// turned off. A client has no use for it, and would dial most of the nodes. A walk of our own takes its place,
    /// and each of its steps is ended before it can begin.
    fn forestall_bootstrap(&mut self) {
        let kad = &mut self.swarm.behaviour_mut().kad;
        if kad.kbuckets().map(|bucket| bucket.num_entries()).sum::<usize>() <= kad::K_VALUE.get()
            && let Ok(id) = kad.bootstrap()
        {
            self.end_query(id);
        }
    }

    fn end_query(&mut self, id: QueryId) {
        if let Some(mut query) = self.swarm.behaviour_mut().kad.query_mut(&id) {
            query.finish();
        }
    }

    pub(super) fn tend_dht(&mut self) {
        self.unroute_the_gone();
        if self.queries.put_again_at.take_if(|time| *time <= Instant::now()).is_some()
            && let Some(own) = identity::node_of(self.peer()).and_then(|own| self.directory.advert(own))
        {
            self.put(&own);
        }
    }

    /// Drops the nodes whose stake or advert has ended.
    pub(super) fn unroute_the_gone(&mut self) {
        let routed = self.routing_table();
        let current = self.directory.current_peers();
        let kad = &mut self.swarm.behaviour_mut().kad;
        routed.iter().filter(|peer| !current.contains(peer)).for_each(|peer| drop(kad.remove_peer(peer)));
        let is_current = |node| self.directory.peer(node).is_some_and(|peer| current.contains(&peer));
        kad.store_mut().retain(|key, _| Address::try_from(key.as_ref()).is_ok_and(is_current));
    }

    pub(super) fn routing_table(&mut self) -> Vec<PeerId> {
        let buckets = self.swarm.behaviour_mut().kad.kbuckets();
        buckets.flat_map(|bucket| bucket.iter().map(|entry| *entry.node.key.preimage()).collect::<Vec<_>>()).collect()
    }

    pub(super) fn put(&mut self, advert: &Advert) {
        self.queries.unput = self.swarm.behaviour_mut().kad.kbuckets().next().is_none().then(|| advert.clone());
        if let Err(error) = self.swarm.behaviour_mut().kad.put_record(record(advert), kad::Quorum::One) {
            tracing::warn!(%error, "could not put the advert into the DHT");
        }
    }

    pub(super) fn get(&mut self, node: Address, found: mpsc::Sender<Bytes>) {
        let id = self.swarm.behaviour_mut().kad.get_record(RecordKey::new(&node));
        self.queries.records.insert(id, found);
    }

    pub(super) fn closest(&mut self, key: B256, reply: oneshot::Sender<Vec<PeerId>>) {
        let id = self.swarm.behaviour_mut().kad.get_closest_peers(key.to_vec());
        self.queries.closest.insert(id, reply);
    }

    pub(super) fn on_dht_event(&mut self, event: kad::Event) {
        match event {
            kad::Event::InboundRequest { request: InboundRequest::PutRecord { source, record: Some(record), .. } } => {
                self.check(Unchecked { source, via: Via::Dht, topic: Topic::Adverts, bytes: record.value.into() });
            }
            // Kademlia adds whatever address a dial has used, which may be a private one that the user gave.
            kad::Event::RoutingUpdated { peer, addresses, .. } => {
                let advert = identity::node_of(peer).and_then(|node| self.directory.advert(node));
                let routed = advert.map(|advert| self.directory.policy.routed(&advert)).unwrap_or_default();
                let is_routed =
                    |address: &Multiaddr| routed.iter().any(|own| without_peer(own) == without_peer(address));
                for extra in addresses.iter().filter(|address| !is_routed(address)) {
                    self.swarm.behaviour_mut().kad.remove_address(&peer, extra);
                }
            }
            kad::Event::OutboundQueryProgressed { id, result, step, .. } => {
                self.on_query_step(id, result);
                if step.last {
                    self.queries.records.remove(&id);
                }
            }
            _ => {}
        }
    }

    fn on_query_step(&mut self, id: QueryId, result: QueryResult) {
        match result {
            QueryResult::GetRecord(Ok(GetRecordOk::FoundRecord(found))) => {
                let sent = self.queries.records.get(&id).map(|records| records.try_send(found.record.value.into()));
                if let Some(Err(mpsc::error::TrySendError::Closed(_))) = sent {
                    self.end_query(id);
                }
            }
            QueryResult::PutRecord(Ok(_)) => self.queries.failed_puts = 0,
            QueryResult::PutRecord(Err(error)) => {
                tracing::debug!(%error, "no peer has taken the advert");
                self.queries.put_again_at = Some(Instant::now() + PUT_PAUSES.nth(self.queries.failed_puts));
                self.queries.failed_puts = self.queries.failed_puts.saturating_add(1);
            }
            QueryResult::Bootstrap(_) if self.swarm.behaviour().kad.mode() == kad::Mode::Client => self.end_query(id),
            QueryResult::GetClosestPeers(
                Ok(kad::GetClosestPeersOk { peers, .. }) | Err(GetClosestPeersError::Timeout { peers, .. }),
            ) => {
                let peers = peers.into_iter().map(|peer| peer.peer_id).collect();
                self.queries.closest.remove(&id).map(|reply| reply.send(peers));
            }
            _ => {}
        }
    }
}
