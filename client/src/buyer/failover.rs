//! Asks one node after another, and a second one when the first is slow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::Address;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryFutureExt};
use parp_core::call::Call;
use parp_core::header::Header;
use parp_core::refusal::Reason;
use parp_core::verdict::Verified;
use tokio::time::timeout;

use super::is_light;
use super::purchase::{Failure, purchase};
use crate::Error;
use crate::context::Context;
use crate::peers::summary;
use crate::source::Opinion;

/// How long a read waits for a channel. Wallets give up after 10 s, and should get the reason first.
const CHANNEL_WAIT: Duration = Duration::from_secs(8);
/// The pauses before all nodes are asked again, when they only lag or are busy.
const PAUSES_MS: [u64; 4] = [50, 150, 400, 900];
/// The time that a heavy request has before it is paid for a second time.
const HEAVY_PATIENCE: Duration = Duration::from_secs(2);
/// Nodes that refuse light reads this close to the head are of no use, whatever their excuse.
const RECENT_BLOCKS: u64 = 4;

/// Gets the answers from whichever node gives them.
pub(super) async fn buy(context: &Arc<Context>, header: &Header, calls: &[Call]) -> Result<Vec<Verified>, Error> {
    let (began, mut pauses) = (Instant::now(), PAUSES_MS.into_iter().map(Duration::from_millis));
    let mut book = context.book.subscribe();
    loop {
        book.mark_unchanged();
        let mut asked = Vec::new();
        let failures = match ask_each(context, header, calls, &mut asked).await {
            Ok((_, answers)) => return Ok(answers),
            Err(failures) => failures,
        };
        let left = CHANNEL_WAIT.saturating_sub(began.elapsed());
        let pause = if context.book.best(&[]).is_none() {
            // The obstacle is no change of the book, so it is looked for again now and then.
            context.book.obstacle().is_none().then_some(left.min(Duration::from_millis(250)))
        } else if failures.is_empty() {
            Some(Duration::ZERO)
        } else {
            pauses.next().filter(|_| failures.iter().any(Failure::may_pass))
        };
        match pause.filter(|_| !left.is_zero()) {
            Some(pause) => _ = timeout(pause, book.changed()).await,
            None => {
                if is_inexcusable(context, header, calls, &failures) {
                    let channels = context.book.channels();
                    let useless = channels.iter().filter(|channel| asked.contains(&channel.parties.node));
                    useless.for_each(|channel| channel.live().record.was_of_no_use(context.moment()));
                }
                return Err(explain(context, header, failures));
            }
        }
    }
}

/// Whether every node has refused, to the end, what any node that serves can answer.
fn is_inexcusable(context: &Context, header: &Header, calls: &[Call], failures: &[Failure]) -> bool {
    let Ok(head) = context.heads.fresh(&context.peers) else { return false };
    // Some backends prove their head alone.
    let reach = if failures.iter().any(|failure| failure.is_refusal(Reason::Pruned)) { 0 } else { RECENT_BLOCKS };
    calls.iter().all(is_light)
        && head.number.abs_diff(header.number) <= reach
        && failures.iter().all(|failure| matches!(failure, Failure::Ask(_)))
}

/// Gets one node's word that has not been heard yet.
pub(crate) async fn consult(
    context: &Arc<Context>,
    header: &Header,
    call: Call,
    asked: &mut Vec<Address>,
) -> Result<Option<Opinion>, Error> {
    if asked.is_empty() && context.book.obstacle().is_none() {
        let mut book = context.book.subscribe();
        let _ =
            timeout(CHANNEL_WAIT, async { while context.book.best(&[]).is_none() && book.changed().await.is_ok() {} })
                .await;
    }
    match ask_each(context, header, &[call], asked).await {
        Ok((node, mut answers)) => Ok(answers.pop().map(|reply| Opinion { node, reply })),
        Err(failures) if failures.is_empty() && !asked.is_empty() => Ok(None),
        Err(failures) => Err(explain(context, header, failures)),
    }
}

/// Asks the nodes that are not in `asked`, until one answers or all have failed. Each try is added to `asked`.
async fn ask_each(
    context: &Arc<Context>,
    header: &Header,
    calls: &[Call],
    asked: &mut Vec<Address>,
) -> Result<(Address, Vec<Verified>), Vec<Failure>> {
    let (mut purchases, mut failures, mut may_mend) = (FuturesUnordered::new(), Vec::new(), Vec::new());
    let (began, mut pause, mut passed_over) = (Instant::now(), Duration::from_millis(PAUSES_MS[0]), asked.clone());
    passed_over.extend(too_narrow(context, header, calls).ok_or_else(|| vec![Failure::OutsideWindows])?);
    loop {
        // If the second opinion always came from one node, two could hide a transaction for ever.
        let is_second_opinion = matches!(calls, [Call::Locate(_)]) && !asked.is_empty();
        let channel = if is_second_opinion { context.book.any(&passed_over) } else { context.book.best(&passed_over) };
        let patience = match &channel {
            Some(channel) if calls.iter().all(is_light) => channel.live().record.patience(),
            None if !may_mend.is_empty() => pause,
            _ => HEAVY_PATIENCE,
        };
        if let Some(channel) = &channel {
            let node = channel.parties.node;
            asked.push(node);
            passed_over.push(node);
            // A task of its own, so that it is judged and accounted for even when another node wins.
            let task = tokio::spawn(purchase(context.clone(), channel.clone(), header.clone(), calls.to_vec()));
            purchases.push(task.map_ok(move |outcome| (node, outcome)));
        }
        match (timeout(patience, purchases.next()).await, channel) {
            (Ok(Some(Ok((node, Ok(answers))))), _) => return Ok((node, answers)),
            (Ok(Some(Ok((node, Err(failure))))), _) => {
                may_mend.extend((failure.may_pass() && began.elapsed() < CHANNEL_WAIT).then_some(node));
                failures.push(failure);
            }
            (Ok(Some(Err(_)) | None), _) => return Err(failures),
            (Err(_), Some(channel)) => channel.live().record.avoid(Instant::now()),
            // Only slow nodes are left. They must not hold up a new try at those that lagged or were out of reach.
            (Err(_), None) => {
                passed_over.retain(|node| !may_mend.contains(node));
                may_mend.clear();
                pause = (2 * pause).min(HEAVY_PATIENCE);
            }
        }
    }
}

/// The nodes whose advertised proof window does not reach `header`, if these calls need its state. `None` if that
/// leaves no node to ask.
fn too_narrow(context: &Context, header: &Header, calls: &[Call]) -> Option<Vec<Address>> {
    let behind = context.heads.number().saturating_sub(header.number);
    if behind == 0 || !calls.iter().any(needs_state) {
        return Some(Vec::new());
    }
    let is_narrow = |node: &Address| {
        let advert = context.net.directory().advert(*node);
        advert.is_some_and(|advert| {
            advert.offer().proof_window < behind.saturating_add(context.config.network.head_lag())
        })
    };
    let narrow = Vec::from_iter(context.book.channels().iter().map(|channel| channel.parties.node).filter(is_narrow));
    if context.book.best(&narrow).is_some() || context.book.best(&[]).is_none() {
        return Some(narrow);
    }
    // So near the head a node may lag, or have the proof in its cache.
    (behind <= RECENT_BLOCKS).then(Vec::new)
}

fn needs_state(call: &Call) -> bool {
    matches!(call, Call::Account(_) | Call::Storage(..) | Call::Code(_) | Call::Touched(_))
}

fn explain(context: &Context, header: &Header, failures: Vec<Failure>) -> Error {
    let limit = failures
        .iter()
        .find_map(|failure| if let Failure::Limit(error) = failure { Some(error.clone()) } else { None });
    match limit {
        Some(error) => error,
        None if failures.iter().any(Failure::is_pruned) => Error::Pruned { number: header.number },
        None if failures.is_empty() => {
            context.book.obstacle().or_else(|| context.peers.isolation()).unwrap_or(Error::NoChannel)
        }
        None => Error::Unanswered(summary(&failures)),
    }
}
