//! Reaching old blocks by what nodes prove: the network file's root, or hops through the EIP-2935 ring.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use alloy_primitives::B256;
use lru::LruCache;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::limits::MAX_HOPS;
use parp_core::internals::ring::{HOP_BLOCKS, RECORD_SPACING, RING_BLOCKS};
use parp_core::internals::verdict::Answer;

use super::Reader;
use crate::heads::Settled;

const RECENT: NonZeroUsize = NonZeroUsize::new(512).expect("not zero");
/// Nodes in a row whose answer brings little, before headers are walked.
const MAX_UNHELPFUL: usize = 4;
/// No two landmarks are nearer, so a year adds 640 at most.
const LANDMARK_SPACING: u64 = 4 * RECORD_SPACING;

/// Old blocks that are proven.
pub(super) struct Ancestors {
    /// By a descendant's hash and their number. One that is final has no descendant in its key.
    recent: LruCache<(Option<B256>, u64), Header>,
    /// Final blocks whose rings nodes record. They are stored, so no stretch of the chain is crossed twice.
    landmarks: BTreeMap<u64, Header>,
}

impl Ancestors {
    pub(super) fn new(landmarks: Vec<Header>) -> Self {
        let landmarks = landmarks.into_iter().map(|header| (header.number, header)).collect();
        Self { recent: LruCache::sparse(RECENT), landmarks }
    }

    pub(super) fn get(&mut self, head: &Header, number: u64) -> Option<Header> {
        [Some(head.hash()), None].into_iter().find_map(|descendant| self.recent.get(&(descendant, number)).cloned())
    }

    pub(super) fn note(&mut self, descendant: Option<B256>, header: &Header) {
        self.recent.put((descendant, header.number), header.clone());
    }

    /// Whether it has become a landmark.
    fn note_final(&mut self, header: &Header) -> bool {
        self.note(None, header);
        let near = header.number.saturating_sub(LANDMARK_SPACING - 1)..header.number + LANDMARK_SPACING;
        let is_landmark = header.number.is_multiple_of(RECORD_SPACING) && self.landmarks.range(near).next().is_none();
        self.landmarks.extend(is_landmark.then(|| (header.number, header.clone())));
        is_landmark
    }
}

/// How far nodes could lead.
pub(super) struct Reached {
    pub(super) header: Header,
    /// The nearest block below it from which some node says that it could go on.
    pub(super) next_record: Option<u64>,
}

impl Reader {
    /// The block with this number, if the network file's root covers it and a node proves that.
    pub(super) async fn historic(&self, head: &Header, number: u64) -> Option<Header> {
        let root = self.chain.history.filter(|root| number < root.blocks)?;
        let opinion = self.consult(head, Call::Historic { number, root }, &mut Vec::new()).await.ok()??;
        let Answer::Historic(header) = opinion.reply.answer() else { return None };
        self.ancestors.lock().note(None, header);
        Some(header.clone())
    }

    /// The oldest block that is known between block `number` and `head`.
    pub(super) fn landmark(&self, head: &Header, number: u64) -> Header {
        self.ancestors.lock().landmarks.range(number..head.number).next().map_or(head, |(_, header)| header).clone()
    }

    /// Hops from `at`, which is of the chain of `head`, toward block `number` for as long as nodes can.
    pub(super) async fn hop(&self, head: &Header, mut at: Header, number: u64) -> Reached {
        let mut asked = Vec::new();
        let mut bridge = None;
        while at.number > number && asked.len() < MAX_UNHELPFUL {
            let call = Call::Ancestor { number, hops: hops(at.number - number) };
            let Ok(Some(opinion)) = self.consult(&at, call, &mut asked).await else { break };
            let Answer::Ancestors { lineage, next_record } = opinion.reply.answer() else { break };
            for ancestor in lineage {
                self.remember(head, ancestor).await;
            }
            let reached = lineage.last().unwrap_or(&at).clone();
            if at.number - reached.number >= HOP_BLOCKS {
                asked.clear();
            }
            at = reached;
            bridge =
                [bridge, *next_record].into_iter().flatten().filter(|next| (number..at.number).contains(next)).max();
        }
        Reached { header: at, next_record: bridge }
    }

    /// Keeps a proven ancestor of `head`.
    pub(super) async fn remember(&self, head: &Header, ancestor: &Header) {
        // On a private chain `finalized` is only a depth that its founder has chosen, and may be small.
        let finalized = self.source.settled(head, Settled::Finalized);
        let last_final = finalized.zip(head.number.checked_sub(RECORD_SPACING)).map(|(one, other)| one.min(other));
        if last_final.is_none_or(|last| ancestor.number > last) {
            return self.ancestors.lock().note(Some(head.hash()), ancestor);
        }
        if self.ancestors.lock().note_final(ancestor) {
            self.source.keep_landmark(ancestor.clone()).await;
        }
    }
}

/// How many it takes over this many blocks. The last spans a whole ring, and the others end at records.
fn hops(blocks: u64) -> u32 {
    let hops = 1 + blocks.saturating_sub(RING_BLOCKS).div_ceil(HOP_BLOCKS);
    hops.min(MAX_HOPS.into()) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn enough_hops_are_bought_wherever_the_head_is_between_two_records() {
        for (head, distance) in
            (0..RECORD_SPACING).flat_map(|offset| [1, 8_191, 8_192, 50_000].map(|far| (offset, far)))
        {
            let head = 200 * RECORD_SPACING + head;
            let next = |at: &u64| (at - RING_BLOCKS).next_multiple_of(RECORD_SPACING).into();
            let stops = std::iter::successors(Some(head), next).take_while(|at| at - RING_BLOCKS > head - distance);
            assert!((stops.count() as u32) < hops(distance), "{distance} from {head}");
        }
        assert_eq!([1, 50_000, u64::MAX].map(hops), [1, 7, MAX_HOPS]);
    }
}
