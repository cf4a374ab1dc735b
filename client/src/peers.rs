//! The free services of other peers, and this client's own for them.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use parking_lot::Mutex;
use parp_core::header::Header;
use parp_core::internals::call::Target;
use parp_core::internals::free::{FreeReply, FreeRequest};
use parp_core::internals::limits::MAX_HEADERS;
use parp_core::internals::lookup::{Account, StateReader};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::registry::{Registry, Sample};
use parp_core::internals::trie::Pool;
use parp_net::{AskError, Backoff, Directory, Inbox, Net, PeerId, Progress, ProofCache, SyncError, ask_in_turn};
use rand::seq::SliceRandom;

use crate::Error;

const TRIE_NODES: NonZeroUsize = NonZeroUsize::new(4_096).unwrap();
/// Peers that one question is put to at most.
const TRIES: usize = 8;
const RETRIES: u32 = 3;
const RETRY_PAUSES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(1));

pub(crate) struct Peers {
    net: Net,
    pub(crate) cache: ProofCache,
    last_helpful: Mutex<Option<PeerId>>,
}

impl Peers {
    pub(crate) fn new(net: Net) -> Self {
        Self { net, cache: ProofCache::new(TRIE_NODES), last_helpful: Mutex::default() }
    }

    pub(crate) fn net(&self) -> &Net {
        &self.net
    }

    pub(crate) fn directory(&self) -> &Directory {
        self.net.directory()
    }

    /// Whether it has the whole registry, and has found the nodes of half of the stake.
    pub(crate) fn has_seen_enough(&self) -> bool {
        self.directory().registry().is_some_and(|registry| registry.is_whole()) && self.directory().share_found() >= 0.5
    }

    /// Whom to ask, in order: connected nodes, other connected peers, and nodes that are yet to be dialled.
    pub(crate) fn candidates(&self) -> Vec<PeerId> {
        let directory = self.net.directory();
        let connected = self.net.presence().borrow().connected.clone();
        let mut ranked: Vec<(u8, PeerId)> = connected
            .iter()
            .map(|(peer, node)| (if node.is_some_and(|node| directory.is_vouched_for(node)) { 1 } else { 2 }, *peer))
            .collect();
        if ranked.len() < TRIES {
            let advertised = directory.adverts().into_iter().filter_map(|advert| directory.peer(advert.node()));
            ranked.extend(advertised.filter(|peer| !connected.contains_key(peer)).map(|peer| (3, peer)));
        }
        ranked.shuffle(&mut rand::rng());
        let last_helpful = *self.last_helpful.lock();
        ranked.sort_by_key(|&(rank, peer)| (rank, Some(peer) != last_helpful));
        ranked.into_iter().map(|(_, peer)| peer).take(TRIES).collect()
    }

    /// Asks one peer after another until `enough` replies pass `accept`. Fails only if none does.
    pub(crate) async fn ask<T>(
        &self,
        request: &FreeRequest,
        enough: usize,
        accept: impl Fn(FreeReply) -> Option<T>,
    ) -> Result<Vec<T>, Vec<AskError>> {
        let accept = &accept;
        let progress = &Progress::expecting(request.largest_usual_reply());
        let ask = |peer| async move {
            let unverified = || AskError::Refused(Reason::Unavailable.because("the reply does not verify"));
            let answer = accept(self.net.ask_watched(peer, request, progress).await?).ok_or_else(unverified)?;
            *self.last_helpful.lock() = Some(peer);
            Ok(answer)
        };
        ask_in_turn(self.candidates(), enough, progress, ask).await
    }

    /// The error for a question that no peer answered.
    pub(crate) fn unanswered(&self, errors: &[AskError]) -> Error {
        self.isolation().unwrap_or_else(|| Error::Unanswered(summary(errors)))
    }

    /// Why no peer is connected, if none is.
    pub(crate) fn isolation(&self) -> Option<Error> {
        let presence = self.net.presence();
        let presence = presence.borrow();
        let causes: Vec<String> =
            presence.seed_errors.iter().take(3).map(|(seed, cause)| format!("{seed}: {cause}")).collect();
        // A peer of another network takes the connection, and nothing else.
        let alone = presence.connected.is_empty() || !self.net.directory().has_heard_of_heads() && !causes.is_empty();
        alone.then(|| Error::NoPeer(if causes.is_empty() { "none has answered yet".into() } else { causes.join("; ") }))
    }

    pub(crate) async fn headers(&self, hash: B256, count: u32) -> Result<Vec<Header>, Error> {
        let count = count.clamp(1, MAX_HEADERS);
        let known = self.cache.ancestry(hash, count);
        if !known.is_empty() {
            return Ok(known);
        }
        let accept = |reply| if let FreeReply::Headers(headers) = reply { Some(headers) } else { None };
        match self.ask_patiently(&FreeRequest::Headers(hash, count), accept).await {
            Ok(headers) => {
                headers.iter().for_each(|header| self.cache.keep_header(header));
                Ok(headers)
            }
            Err(errors)
                if errors.iter().any(|error| is_refusal(error, Reason::UnknownBlock)) && !any_overloaded(&errors) =>
            {
                Ok(Vec::new())
            }
            Err(errors) => Err(self.unanswered(&errors)),
        }
    }

    /// The trie nodes that prove `targets`: the PARP contracts' state, and the wallet's account.
    pub(crate) async fn prove(&self, header: &Header, targets: &[Target]) -> Result<Pool, Error> {
        self.cache.prove(header, targets, |missing| self.fetch(header, missing)).await.map_err(cause_of)
    }

    /// The proven account of the client's own wallet.
    pub(crate) async fn account(&self, header: &Header, account: Address) -> Result<Account, Error> {
        let nodes = self.prove(header, &[Target { account, slots: Vec::new() }]).await?;
        StateReader::new(header, &nodes).account(account).map_err(Error::unproven)
    }

    pub(crate) async fn registry(&self, header: &Header, sample: Option<&Sample>) -> Result<Arc<Registry>, Error> {
        let deposits = self.net.deployment().deposits();
        self.cache
            .registry_or_sample(header, deposits, sample, |missing| self.fetch(header, missing))
            .await
            .map_err(cause_of)
    }

    async fn fetch(&self, header: &Header, targets: Vec<Target>) -> Result<Vec<Bytes>, Error> {
        let accept = |reply| {
            let FreeReply::Nodes(nodes) = reply else { return None };
            let pool: Pool = nodes.into_iter().collect();
            let mut reader = StateReader::new(header, &pool);
            reader.cover(&targets).ok()?;
            Some(reader.into_used().nodes().map(|node| Bytes::copy_from_slice(node.rlp())).collect())
        };
        self.ask_patiently(&FreeRequest::Proofs(header.hash(), targets.clone()), accept)
            .await
            .map_err(|errors| self.unanswered(&errors))
    }

    /// Waits out rate limits, which a long walk of headers or a large registry runs into.
    async fn ask_patiently<T>(
        &self,
        request: &FreeRequest,
        accept: impl Fn(FreeReply) -> Option<T>,
    ) -> Result<T, Vec<AskError>> {
        let mut pauses = (0..RETRIES).map(|retry| RETRY_PAUSES.nth(retry));
        loop {
            match self.ask(request, 1, &accept).await {
                Ok(mut accepted) => return Ok(accepted.remove(0)),
                Err(errors) => match pauses.next().filter(|_| any_overloaded(&errors)) {
                    Some(pause) => parp_net::runtime::sleep(pause).await,
                    None => return Err(errors),
                },
            }
        }
    }

    /// Serves other clients what this one has already, so that they can follow the head through it.
    pub(crate) async fn serve(&self, mut inbox: Inbox) {
        loop {
            let inbound = tokio::select! {
                Some(inbound) = inbox.favoured.recv() => inbound,
                Some(inbound) = inbox.strangers.recv() => inbound,
                else => return,
            };
            let reply = self.answer(inbound.request);
            let _ =
                inbound.reply.send(reply.map_or_else(|reason| Refusal::from(reason).encode(), |reply| reply.encode()));
        }
    }

    fn answer(&self, request: FreeRequest) -> Result<FreeReply, Reason> {
        match request {
            FreeRequest::Hello => Ok(self.net.directory().greeting()),
            // Unavailable, since a client's not having a block says nothing about the chain.
            FreeRequest::Headers(hash, count) => Some(self.cache.ancestry(hash, count))
                .filter(|found| !found.is_empty())
                .map(FreeReply::Headers)
                .ok_or(Reason::Unavailable),
            FreeRequest::Proofs(hash, targets) if targets.iter().all(|target| self.is_impersonal(target)) => {
                let header = self.cache.header(hash).ok_or(Reason::Unavailable)?;
                let none = Pool::default();
                let mut reader = StateReader::new(&header, self.cache.nodes(&none));
                reader.cover(&targets).map_err(|_| Reason::Unavailable)?;
                Ok(FreeReply::Nodes(reader.into_used().nodes().cloned().collect()))
            }
            other => self.net.directory().beacon().and_then(|beacon| beacon.answer(&other)).ok_or(Reason::Unavailable),
        }
    }

    /// Having the proof of a wallet or a channel would tell a stranger whose client this is.
    fn is_impersonal(&self, target: &Target) -> bool {
        let deployment = self.net.deployment();
        target.account == deployment.deposits() || target.account == deployment.channels() && target.slots.is_empty()
    }
}

fn cause_of(error: SyncError<Error>) -> Error {
    match error {
        SyncError::Fetch(error) => error,
        SyncError::Proof(error) => Error::unproven(error),
    }
}

fn is_refusal(error: &AskError, reason: Reason) -> bool {
    matches!(error, AskError::Refused(refusal) if refusal.reason == reason)
}

fn any_overloaded(errors: &[AskError]) -> bool {
    errors.iter().any(|error| is_refusal(error, Reason::Overloaded))
}

/// The different reasons, each once.
pub(crate) fn summary(reasons: &[impl ToString]) -> String {
    let reasons: std::collections::BTreeSet<String> = reasons.iter().map(ToString::to_string).collect();
    Vec::from_iter(reasons).join("; ")
}
