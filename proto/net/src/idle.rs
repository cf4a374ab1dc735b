//! Hangs up on peers that were dialled and are of no more use.
//!
//! libp2p's own idle timeout never ends a connection that has a gossip stream, as most of ours do. Left
//! alone, every walk of the DHT would add connections, until each peer had one to every node.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use libp2p::PeerId;
use parking_lot::Mutex;

use crate::runtime::Instant;

/// Longer than any request, and than the pause between a client's pings on a channel.
const IDLE: Duration = Duration::from_secs(25);
pub(crate) const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// When each peer that this one dialled was last of use. Clones share that.
#[derive(Clone)]
pub(crate) struct Dialled {
    used_at: Arc<Mutex<HashMap<PeerId, Instant>>>,
    /// How many stay however idle they are.
    kept: usize,
}

impl Dialled {
    pub(crate) fn keeping(kept: usize) -> Self {
        Self { used_at: Arc::default(), kept }
    }

    pub(crate) fn add(&self, peer: PeerId, now: Instant) {
        self.used_at.lock().insert(peer, now);
    }

    pub(crate) fn remove(&self, peer: PeerId) {
        self.used_at.lock().remove(&peer);
    }

    pub(crate) fn touch(&self, peer: PeerId, now: Instant) {
        self.used_at.lock().entry(peer).and_modify(|used_at| *used_at = now);
    }

    /// The peers to hang up on. Those of the gossip mesh stay, and of the others the staked come first.
    pub(crate) fn idle(&self, mesh: &HashSet<PeerId>, is_staked: impl Fn(PeerId) -> bool, now: Instant) -> Vec<PeerId> {
        let mut peers: Vec<_> = self.used_at.lock().iter().map(|(peer, used_at)| (*peer, now - *used_at)).collect();
        peers.sort_by_cached_key(|(peer, unused)| (!is_staked(*peer), !mesh.contains(peer), *unused));
        let spare = peers.into_iter().skip(self.kept);
        spare.filter(|(peer, unused)| *unused > IDLE && !mesh.contains(peer)).map(|(peer, _)| peer).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_unused_outside_the_mesh_and_beyond_the_few_to_keep_goes() {
        let [stranger, meshed, busy, older, newer, inbound] = [(); 6].map(|()| PeerId::random());
        let start = Instant::now();
        let dialled = Dialled::keeping(3);
        [stranger, meshed, busy, older, newer].into_iter().for_each(|peer| dialled.add(peer, start));
        let idle = |dialled: &Dialled, now| dialled.idle(&[meshed].into(), |peer| peer != stranger, now);
        assert!(idle(&dialled, start + IDLE).is_empty());

        dialled.touch(newer, start + IDLE / 2);
        dialled.touch(busy, start + 2 * IDLE);
        dialled.touch(inbound, start);
        assert_eq!(idle(&dialled, start + 2 * IDLE), [older, stranger]);
    }
}
