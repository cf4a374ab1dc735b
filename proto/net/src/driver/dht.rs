//! Kademlia. A record's key is a node's address, and its value that node's advert.

use std::collections::HashMap;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use libp2p::PeerId;
use libp2p::kad::store::RecordStore;
use libp2p::kad::{self, GetClosestPeersError, GetRecordOk, InboundRequest, QueryId, QueryResult, Record, RecordKey};
use parp_core::internals::advert::Advert;
use tokio::sync::{mpsc, oneshot};

use super::{Driver, Unchecked};
use crate::behaviour::Topic;
use crate::identity;

#[derive(Default)]
pub(super) struct Queries {
    records: HashMap<QueryId, mpsc::Sender<Bytes>>,
    closest: HashMap<QueryId, oneshot::Sender<Vec<PeerId>>>,
    /// This node's advert, while the routing table has nobody to put it to.
    unput: Option<Advert>,
}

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
        for address in identity::addresses(advert) {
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

    pub(super) fn unroute_unstaked(&mut self) {
        let routed = self.routing_table();
        let kad = &mut self.swarm.behaviour_mut().kad;
        for peer in routed {
            if !identity::node_of(peer).is_some_and(|node| self.directory.is_staked(node)) {
                kad.remove_peer(&peer);
            }
        }
        kad.store_mut()
            .retain(|key, _| Address::try_from(key.as_ref()).is_ok_and(|node| self.directory.is_staked(node)));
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
                self.check(Unchecked { source, id: None, topic: Topic::Adverts, bytes: record.value.into() });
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
