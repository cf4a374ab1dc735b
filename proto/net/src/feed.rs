//! Follows the news that a few nodes push, and so also notices when the link to them is dead.

use std::collections::HashMap;
use std::time::Duration;

use futures::future::join_all;
use libp2p::PeerId;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;

use crate::config::CONNECTED_NODES;
use crate::driver::Command;
use crate::requests::{HEARTBEAT, Service, next_in_feed, subscribe};
use crate::runtime::{Instant, timeout};
use crate::topic::Topic;
use crate::{AskError, Net, node_of};

const SILENCE: Duration = HEARTBEAT.saturating_mul(2);
/// How many silences a feed may wait behind a large reply from the same node.
const BUSY_SILENCES: usize = 5;
const RETRY: Duration = Duration::from_secs(1);
/// For a node of a release that has no feed.
const LONG_RETRY: Duration = Duration::from_secs(600);

/// Until when a node is left alone. None while it is followed.
type Taken = Mutex<HashMap<PeerId, Option<Instant>>>;

pub(crate) async fn run(net: Net) {
    // A node has gossip. It follows one feed only to notice that its address has changed.
    let is_node = node_of(net.peer()).is_some();
    let taken = Taken::default();
    let follow = async || {
        let mut presence = net.presence();
        loop {
            let is_wanted = !is_node || net.directory().policy.is_public_network();
            let Some(peer) = is_wanted.then(|| choose(&net, &taken)).flatten() else {
                let _ = timeout(RETRY, presence.changed()).await;
                continue;
            };
            let Err(error) = listen(&net, peer).await;
            let pause = if matches!(error, AskError::Foreign | AskError::Malformed(_)) { LONG_RETRY } else { RETRY };
            taken.lock().insert(peer, Some(Instant::now() + pause));
        }
    };
    join_all((0..if is_node { 1 } else { CONNECTED_NODES }).map(|_| follow())).await;
}

fn choose(net: &Net, taken: &Taken) -> Option<PeerId> {
    let nodes =
        Vec::from_iter(net.presence().borrow().connected.iter().filter_map(|(peer, node)| Some((*peer, (*node)?))));
    let mut taken = taken.lock();
    taken.retain(|_, until| until.is_none_or(|until| Instant::now() < until));
    let free =
        nodes.into_iter().filter(|(peer, node)| !taken.contains_key(peer) && net.directory().is_vouched_for(*node));
    let (peer, _) = free.choose(&mut rand::rng())?;
    taken.insert(peer, None);
    Some(peer)
}

async fn listen(net: &Net, peer: PeerId) -> Result<std::convert::Infallible, AskError> {
    let mut stream = unless_silent(net, peer, net.stream(Service::Feed, peer)).await?.ok_or(AskError::Unreachable)?;
    subscribe(&mut stream).await?;
    loop {
        let tagged = unless_silent(net, peer, next_in_feed(&mut stream)).await??;
        net.link().heard.note(peer);
        net.link().dialled.touch(peer, Instant::now());
        if let Some((topic, message)) = Topic::untag(&tagged) {
            net.link().received.inc();
            net.command(Command::Pushed(peer, topic, message)).await;
        }
    }
}

async fn unless_silent<T>(net: &Net, peer: PeerId, work: impl Future<Output = T>) -> Result<T, AskError> {
    let mut work = std::pin::pin!(work);
    for _ in 0..BUSY_SILENCES {
        if let Ok(outcome) = timeout(SILENCE, &mut work).await {
            return Ok(outcome);
        }
        if !net.link().heard.within(peer, HEARTBEAT) {
            break;
        }
    }
    net.command(Command::Doubt(peer)).await;
    Err(AskError::NoReply)
}
