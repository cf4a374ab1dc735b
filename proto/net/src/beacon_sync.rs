//! Gets from peers what gossip does not bring of the beacon chain.

use std::time::Duration;

use futures::future::join_all;
use libp2p::PeerId;
use parp_core::internals::beacon::Rejection;
use parp_core::internals::free::{FreeReply, FreeRequest};
use rand::seq::SliceRandom;

use crate::runtime::{sleep, timeout};
use crate::{AskError, Backoff, Beacon, Net, Progress, ask_in_turn};

/// Peers that one question is put to at most.
const TRIES: usize = 6;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

impl Net {
    /// Fetches the bootstrap, the committees, and heads that were missed. It never returns.
    pub async fn catch_up(&self, beacon: &Beacon) {
        let slot = Duration::from_secs(beacon.settings().chain.slot_secs.get().into());
        let mut pauses = Backoff::new(SHORTEST_PAUSE, LONGEST_PAUSE.min(slot));
        let mut helpful = None;
        let mut has_progressed = true;
        loop {
            let is_stale = 2 * beacon.age_secs() > beacon.settings().max_age_secs.get().into();
            if let Some(request) = &beacon.wanted(is_stale) {
                match self.fetch(beacon, request, helpful, |reply| beacon.take(reply)).await {
                    Ok(peer) => {
                        pauses.reset();
                        helpful = peer;
                        has_progressed = true;
                        continue;
                    }
                    Err(Some(cause)) => beacon.note_refusal(request, cause),
                    Err(None) => {}
                }
            }
            // Heads that came before their committee were dropped.
            if beacon.follower().borrow().is_some() && (std::mem::take(&mut has_progressed) || is_stale) {
                let greetings = self.candidates(None).into_iter().take(2).map(|peer| self.greet(peer));
                let _ = timeout(LONGEST_PAUSE, join_all(greetings)).await;
            }
            sleep(pauses.advance()).await;
        }
    }

    /// Asks peers for one of the [`Beacon::missing_records`]. What nobody has stays missing.
    pub async fn fetch_record(&self, beacon: &Beacon, request: &FreeRequest) {
        if let Some(check) = beacon.record_checker(request) {
            let _ = self.fetch(beacon, request, None, check).await;
        }
    }

    /// The first peer whose reply `take` finds of use, or else what the last that replied has said.
    async fn fetch(
        &self,
        beacon: &Beacon,
        request: &FreeRequest,
        helpful: Option<PeerId>,
        take: impl Fn(FreeReply) -> Result<bool, Rejection>,
    ) -> Result<Option<PeerId>, Option<String>> {
        let take = &take;
        let progress = &Progress::expecting(request.largest_usual_reply());
        let ask = |peer| async move {
            match self.ask_watched(peer, request, progress).await.map(take) {
                Ok(Ok(true)) => Ok(peer),
                Ok(Err(rejection)) => {
                    if rejection.blames_sender() && !beacon.may_be_our_fault(rejection) {
                        self.ban(peer).await;
                    }
                    Err(Some(rejection.to_string()))
                }
                Err(error @ (AskError::Refused(_) | AskError::Malformed(_))) => Err(Some(error.to_string())),
                Ok(Ok(false)) | Err(_) => Err(None),
            }
        };
        let outcome = ask_in_turn(self.candidates(helpful), 1, progress, ask).await;
        outcome.map(|mut peers| peers.pop()).map_err(|causes| causes.into_iter().flatten().last())
    }

    /// Connected peers in no order, but for the one that helped last, and staked nodes before the rest.
    fn candidates(&self, helpful: Option<PeerId>) -> Vec<PeerId> {
        let mut peers: Vec<_> = self.presence().borrow().connected.clone().into_iter().collect();
        peers.shuffle(&mut rand::rng());
        peers.sort_by_cached_key(|&(peer, node)| {
            (Some(peer) != helpful, !node.is_some_and(|node| self.directory().is_staked(node)))
        });
        peers.into_iter().map(|(peer, _)| peer).take(TRIES).collect()
    }
}
