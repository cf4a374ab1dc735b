//! Puts one question to several peers in turn, without waiting long for a slow one.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::PeerId;

use crate::backoff::Backoff;
use crate::progress::Progress;

/// How long a peer has before the next is asked too. It grows, so that a busy swarm is not made busier.
const PATIENCE: Backoff = Backoff::new(Duration::from_millis(400), Duration::from_millis(1_600));

/// Asks `peers` in their order until `enough` have given an answer. It fails only if none has.
pub async fn ask_in_turn<T, E, F: Future<Output = Result<T, E>>>(
    peers: Vec<PeerId>,
    enough: usize,
    progress: &Progress,
    ask: impl Fn(PeerId) -> F,
) -> Result<Vec<T>, Vec<E>> {
    let mut waiting = peers.into_iter();
    let mut asking: FuturesUnordered<F> = waiting.by_ref().take(enough).map(&ask).collect();
    let mut answers = Vec::new();
    let mut errors = Vec::new();
    let mut delays = 0;
    while answers.len() < enough {
        match progress.wait(PATIENCE.nth(delays), asking.next()).await {
            Some(None) => break,
            Some(Some(Ok(answer))) => {
                answers.push(answer);
                continue;
            }
            Some(Some(Err(error))) => errors.push(error),
            // A second opinion is not worth waiting for a peer that hangs.
            None if !answers.is_empty() && waiting.len() == 0 => break,
            None => delays += 1,
        }
        asking.extend(waiting.next().map(&ask));
    }
    if answers.is_empty() { Err(errors) } else { Ok(answers) }
}
