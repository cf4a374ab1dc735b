//! The swarm as the source of the Ethereum API.

use std::sync::Arc;

use alloy_primitives::{Address, B256};
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use parp_contracts::Version;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::evidence::{Evidence, Exchange};
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::search::Search;
use parp_core::internals::verdict::Verified;
use parp_net::runtime::Instant;
use tokio::sync::watch;

use crate::Error;
use crate::buyer::Buyer;
use crate::channels::Event;
use crate::heads::{Heads, Settled};
use crate::peers::Peers;
use crate::reader::{Opinion, SearchMethod, Searchers, Source};
use crate::status::Monitor;
use crate::store::{Change, Store};

pub(super) struct Swarm {
    pub(super) peers: Arc<Peers>,
    pub(super) heads: Arc<Heads>,
    pub(super) buyer: Arc<Buyer>,
    pub(super) monitor: Arc<Monitor>,
    pub(super) store: Arc<Store>,
    pub(super) stored_landmarks: Mutex<Vec<Header>>,
}

impl Source for Swarm {
    fn latest(&self) -> BoxFuture<'_, Result<Header, Error>> {
        self.heads.latest().boxed()
    }

    fn heads(&self) -> watch::Receiver<Option<Header>> {
        self.heads.subscribe()
    }

    fn settled(&self, latest: &Header, tag: Settled) -> Option<u64> {
        self.heads.settled(latest, tag)
    }

    fn trails_the_chain(&self) -> bool {
        self.monitor.config.network.head_lag() > 0
    }

    fn takes_subclaims(&self) -> bool {
        self.peers.net().deployment().version() > Version::V1
    }

    fn held_ancestor(&self, head: &Header, distance: u32) -> Option<Header> {
        self.peers.cache.ancestry(head.parent_hash, distance).into_iter().nth(distance.checked_sub(1)? as usize)
    }

    fn headers(&self, hash: B256, count: u32) -> BoxFuture<'_, Result<Vec<Header>, Error>> {
        self.peers.headers(hash, count).boxed()
    }

    fn read<'a>(&'a self, header: &'a Header, calls: Vec<Call>) -> BoxFuture<'a, Result<Vec<Verified>, Error>> {
        self.buyer.read(header, calls).boxed()
    }

    fn consult<'a>(
        &'a self,
        header: &'a Header,
        call: Call,
        asked: &'a mut Vec<Address>,
    ) -> BoxFuture<'a, Result<Option<Opinion>, Error>> {
        self.buyer.consult(header, call, asked).map_ok(|word| word.map(|(node, reply)| Opinion { node, reply })).boxed()
    }

    fn transaction_indexes(&self) -> Vec<(Address, Option<u64>)> {
        self.buyer.services().into_iter().map(|(node, service)| (node, service.oldest.indexed)).collect()
    }

    fn take_landmarks(&self) -> Vec<Header> {
        std::mem::take(&mut self.stored_landmarks.lock())
    }

    fn keep_landmark(&self, header: Header) -> BoxFuture<'_, ()> {
        // A write that fails stops the client by itself.
        self.store.write(Change::Landmark(header)).map(drop).boxed()
    }

    fn discredit(&self, node: Address) {
        self.buyer.blame(&[node], &Event::Denied(Instant::now()));
    }

    fn searchers(&self) -> Option<&dyn Searchers> {
        self.buyer.may_bond().then_some(self)
    }

    fn note_search(&self, method: SearchMethod) {
        let counts = &mut *self.monitor.log_searches.lock();
        *match method {
            SearchMethod::Exact => &mut counts.exact,
            SearchMethod::Bonded => &mut counts.bonded,
            SearchMethod::WithoutSecondOpinion => &mut counts.without_second_opinion,
        } += 1;
    }

    fn status(&self) -> serde_json::Value {
        serde_json::json!(self.monitor.status())
    }
}

impl Searchers for Swarm {
    fn search<'a>(
        &'a self,
        pinned: &'a Header,
        search: &'a Search,
        wanted: usize,
        asked: &'a mut Vec<Address>,
    ) -> BoxFuture<'a, Vec<Arc<Exchange>>> {
        self.buyer.search(pinned, search, wanted, asked).boxed()
    }

    fn dismiss(&self, exchange: Arc<Exchange>, evidence: Option<Evidence>) -> BoxFuture<'_, Result<(), Error>> {
        self.buyer.dismiss(exchange, evidence).boxed()
    }
}
