//! The free services of other peers, and this client's own for them.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::B256;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use parp_core::call::Target;
use parp_core::free::{FreeReply, FreeRequest};
use parp_core::header::Header;
use parp_core::limits::MAX_HEADERS;
use parp_core::lookup::StateReader;
use parp_core::refusal::{Reason, Refusal};
use parp_core::registry::Registry;
use parp_core::trie::{Node, Pool};
use parp_net::{Archive, AskError, Directory, Inbox, Net, PeerId, SyncError};
use rand::seq::SliceRandom;

use crate::Error;

const TRIE_NODES: NonZeroUsize = NonZeroUsize::new(4_096).unwrap();
/// Peers that one question is put to at most.
const TRIES: usize = 8;
/// How long the first peer has before the next is asked too. It doubles twice, so that a busy swarm is not made busier.
const HEDGE: Duration = Duration::from_millis(400);

pub(crate) struct Peers {
    net: Net,
    pub(crate) archive: Archive,
    last_helpful: Mutex<Option<PeerId>>,
}

impl Peers {
    pub(crate) fn new(net: Net) -> Self {
        Self { net, archive: Archive::new(TRIE_NODES), last_helpful: Mutex::default() }
    }

    pub(crate) fn directory(&self) -> &Directory {
        self.net.directory()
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
        let mut candidates = self.candidates().into_iter();
        let ask = |peer| async move { (peer, self.net.ask(peer, request).await) };
        let mut asking: FuturesUnordered<_> = candidates.by_ref().take(enough).map(ask).collect();
        let (mut accepted, mut errors, mut hedge) = (Vec::new(), Vec::new(), HEDGE);
        while accepted.len() < enough {
            match tokio::time::timeout(hedge, asking.next()).await {
                Ok(None) => break,
                Ok(Some((peer, reply))) => match reply.map(&accept) {
                    Ok(Some(value)) => {
                        *self.last_helpful.lock() = Some(peer);
                        accepted.push(value);
                        continue;
                    }
                    Ok(None) => {
                        errors.push(AskError::Refused(Reason::Unavailable.because("the reply does not verify")))
                    }
                    Err(error) => errors.push(error),
                },
                // A second opinion is not worth waiting for a peer that hangs.
                Err(_) if !accepted.is_empty() && candidates.len() == 0 => break,
                Err(_) => hedge = (2 * hedge).min(4 * HEDGE),
            }
            asking.extend(candidates.next().map(ask));
        }
        if accepted.is_empty() { Err(errors) } else { Ok(accepted) }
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
        let known = self.archive.ancestry(hash, count);
        if !known.is_empty() {
            return Ok(known);
        }
        let accept = |reply| if let FreeReply::Headers(headers) = reply { Some(headers) } else { None };
        match self.ask_patiently(&FreeRequest::Headers(hash, count), accept).await {
            Ok(headers) => {
                headers.iter().for_each(|header| self.archive.keep_header(header));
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
        Ok(self.archive.prove(header, targets, |missing| self.fetch(header, missing)).await?)
    }

    pub(crate) async fn registry(&self, header: &Header) -> Result<Arc<Registry>, Error> {
        let deposits = self.net.deployment().deposits();
        Ok(self.archive.registry(header, deposits, |missing| self.fetch(header, missing)).await?)
    }

    async fn fetch(&self, header: &Header, targets: Vec<Target>) -> Result<Vec<Bytes>, Error> {
        let accept = |reply| {
            let FreeReply::Nodes(nodes) = reply else { return None };
            let pool: Pool = nodes.into_iter().collect();
            let mut reader = StateReader::new(header, &pool);
            reader.cover(&targets).ok()?;
            Some(reader.into_used().nodes().map(Node::rlp).cloned().collect())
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
        let mut pauses = [250, 500, 1000].map(Duration::from_millis).into_iter();
        loop {
            match self.ask(request, 1, &accept).await {
                Ok(mut accepted) => return Ok(accepted.remove(0)),
                Err(errors) => match pauses.next().filter(|_| any_overloaded(&errors)) {
                    Some(pause) => tokio::time::sleep(pause).await,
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
            FreeRequest::Headers(hash, count) => Some(self.archive.ancestry(hash, count))
                .filter(|found| !found.is_empty())
                .map(FreeReply::Headers)
                .ok_or(Reason::Unavailable),
            FreeRequest::Proofs(hash, targets) if targets.iter().all(|target| self.is_impersonal(target)) => {
                let (header, none) = (self.archive.header(hash).ok_or(Reason::Unavailable)?, Pool::default());
                let mut reader = StateReader::new(&header, self.archive.nodes(&none));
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

#[doc(hidden)]
impl From<SyncError<Error>> for Error {
    fn from(error: SyncError<Error>) -> Self {
        match error {
            SyncError::Fetch(error) => error,
            SyncError::Proof(error) => error.into(),
        }
    }
}

#[doc(hidden)]
impl From<parp_core::trie::ProofError> for Error {
    fn from(error: parp_core::trie::ProofError) -> Self {
        Self::Unanswered(error.to_string())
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
