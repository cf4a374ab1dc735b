//! Paid requests: take the voucher, build the claims, check them as a client would, and only then sign.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::digest::Deployment;
use parp_core::internals::limits::{MAX_ITEMS, MAX_RESPONSE_BYTES};
use parp_core::internals::refusal::{Reason, Refusal};
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::verdict;
use parp_core::key::Key;
use parp_net::{Net, PeerId};
use tokio::time::{Instant, timeout};

use super::outbox::Outbox;
use crate::channels::{Channels, Leeway};
use crate::prover::{Prover, is_hint, is_open_ended};
use crate::readiness::Readiness;

/// Within the swarm's own timeout, so that a slow backend ends in a refusal, whose price counts toward the next request.
const DEADLINE: Duration = Duration::from_secs(12);
/// What the price of a hint or a search pays for. Further time is metered as unpaid work, at this much for a read.
const PAID_TIME: Duration = Duration::from_millis(250);
const TIME_PER_READ: Duration = Duration::from_millis(4);
/// Checking more than this takes too long for an async task.
const INLINE_BYTES: usize = 64 << 10;
const INLINE_NODES: usize = 512;

/// How many paid requests were answered, and how many refused.
#[derive(Default)]
pub(crate) struct RequestCounts {
    pub(crate) answered: AtomicU64,
    pub(crate) refused: AtomicU64,
}

pub(crate) struct Paid {
    key: Key,
    net: Net,
    prover: Prover,
    without_runs: Prover,
    channels: Arc<Channels>,
    readiness: Readiness,
    counts: Arc<RequestCounts>,
    outbox: Outbox,
}

impl Paid {
    pub(crate) fn new(
        key: Key,
        net: Net,
        prover: Prover,
        channels: Arc<Channels>,
        readiness: Readiness,
        counts: Arc<RequestCounts>,
    ) -> Self {
        let without_runs = prover.without_runs();
        Self { key, net, prover, without_runs, channels, readiness, counts, outbox: Outbox::default() }
    }

    /// The reply, or none for a peer that has lost its connection for this request.
    pub(super) async fn answer(self: Arc<Self>, peer: PeerId, request: Bytes) -> Option<Bytes> {
        let outcome = match self.authenticate(request) {
            Ok(Some(request)) => self.serve(peer, request).await,
            Ok(None) => {
                self.net.ban(peer).await;
                return None;
            }
            Err(refusal) => Err(refusal),
        };
        let count = if outcome.is_ok() { &self.counts.answered } else { &self.counts.refused };
        count.fetch_add(1, Ordering::Relaxed);
        Some(outcome.unwrap_or_else(|refusal| {
            tracing::debug!(%peer, %refusal, "refused a paid request");
            // A peer that has paid once skips the rate limits, and must not get signatures checked for nothing.
            if !self.net.charge(peer, 1) {
                self.net.end_favour(peer);
            }
            refusal.encode()
        }))
    }

    /// `None` for a request that is malformed or forged.
    fn authenticate(&self, request: Bytes) -> Result<Option<Request>, Refusal> {
        let Ok(request) = Request::decode(request) else { return Ok(None) };
        self.readiness.check()?;
        let parties = self.channels.parties(request.voucher().channel)?;
        Ok(request.voucher().is_signed_by(self.net.deployment(), parties.session_key).then_some(request))
    }

    async fn serve(self: &Arc<Self>, peer: PeerId, request: Request) -> Result<Bytes, Refusal> {
        let too_slow = |_| Reason::Unavailable.because("the backend is too slow");
        let deadline = Instant::now() + DEADLINE;
        let mut payment = self.channels.begin(request.voucher().channel)?;
        let prover = if may_run(payment.leeway, request.calls())? { &self.prover } else { &self.without_runs };
        let header = timeout(DEADLINE, prover.header(request.block_hash())).await.map_err(too_slow)??;
        payment.take(&request)?;
        let began = Instant::now();
        let claims = tokio::time::timeout_at(deadline, prover.claims(&header, request.calls())).await;
        payment.note_overtime(overtime_reads(request.calls(), began.elapsed()));
        let claims = claims.map_err(too_slow)??;

        let bytes = size(&claims)?;
        let nodes = || claims.iter().flat_map(Claim::with_subclaims).flat_map(|claim| &claim.proof);
        let room = if bytes > INLINE_BYTES || nodes().count() > INLINE_NODES {
            let room = self
                .outbox
                .reserve(request.voucher().channel, bytes + nodes().map(|node| node.rlp().len()).sum::<usize>());
            Some(room.ok_or_else(|| Reason::Overloaded.because("too many large responses are on their way"))?)
        } else {
            None
        };
        let this = self.clone();
        let seal = move || seal(this.net.deployment(), &this.key, &header, &request, claims);
        let response = match room {
            Some(room) => room.hold(tokio::task::spawn_blocking(seal).await.map_err(|_| Reason::Unavailable)??),
            None => seal()?,
        };
        payment.keep().await?;
        self.net.favour(peer);
        Ok(response)
    }
}

/// Whether hints get their runs. Only a request that must go beyond the channel's leeway is refused.
fn may_run(leeway: Leeway, calls: &[Call]) -> Result<bool, Refusal> {
    if leeway == Leeway::Spent && calls.iter().any(|call| is_open_ended(call) && !is_hint(call)) {
        return Err(Reason::Overloaded.because("the channel's requests have taken longer than they pay for"));
    }
    Ok(leeway == Leeway::Full)
}

/// What open-ended calls have taken beyond their price, in account reads.
fn overtime_reads(calls: &[Call], taken: Duration) -> u32 {
    let open_ended = calls.iter().filter(|call| is_open_ended(call)).count() as u32;
    let overtime = if open_ended == 0 { Duration::ZERO } else { taken.saturating_sub(PAID_TIME * open_ended) };
    overtime.div_duration_f32(TIME_PER_READ) as u32
}

/// The bytes of the values and items. A refusal is free, so what cannot fit is refused before it is hashed.
fn size(claims: &[Claim]) -> Result<usize, Reason> {
    let claims = || claims.iter().flat_map(Claim::with_subclaims);
    let items = || claims().flat_map(|claim| &claim.items);
    let bytes = claims().map(|claim| &claim.value).chain(items()).map(Bytes::len).sum();
    if bytes <= MAX_RESPONSE_BYTES && items().count() <= MAX_ITEMS { Ok(bytes) } else { Err(Reason::TooLarge) }
}

/// The only place where a node signs a response.
fn seal(
    deployment: &Deployment,
    key: &Key,
    header: &Header,
    request: &Request,
    claims: Vec<Claim>,
) -> Result<Bytes, Refusal> {
    if header.hash() != request.block_hash() || claims.len() != request.calls().len() {
        return Err(Reason::Unavailable.into());
    }
    for (call, claim) in request.calls().iter().zip(&claims) {
        if let Err(fault) = verdict::check(header, call, claim) {
            tracing::warn!(block = %header.hash(), %fault, "the backend's answer fails its check, and is not signed");
            return Err(Reason::Unavailable.because(format_args!("the backend's answer fails its check: {fault}")));
        }
    }
    let response = Response::sign(deployment, key, request, request.voucher().amount, header.hash(), claims);
    let encoded = if request.takes_packed_items() { response.encode_packed() } else { response.encode() };
    encoded.map_err(|error| Reason::TooLarge.because(error))
}

#[cfg(test)]
mod tests {
    use alloy_primitives::{Address, B256};
    use parp_core::internals::key::seeded_key;

    use super::*;

    #[test]
    fn only_claims_that_pass_the_clients_check_are_signed() {
        let deployment = Deployment::new(1, Address::ZERO);
        let key = seeded_key(b"node");
        let empty = Header::from_fields(&alloy_consensus::Header::default()).unwrap();
        let sealed = |block_hash, claims| {
            let request = Request::sign(
                &deployment,
                &key,
                B256::ZERO,
                1,
                block_hash,
                vec![Call::Account(Address::ZERO), Call::Receipts],
            );
            seal(&deployment, &key, &empty, &request, claims).is_ok()
        };
        let nothing = Claim::default;
        assert!(sealed(empty.hash(), vec![nothing(), nothing()]));
        assert!(!sealed(B256::ZERO, vec![nothing(), nothing()]));
        assert!(!sealed(empty.hash(), vec![nothing()]));
        assert!(!sealed(empty.hash(), vec![Claim::of_value("account"), nothing()]));
        assert!(!sealed(empty.hash(), vec![nothing(), Claim::of_list(vec!["receipt".into()])]));
    }

    #[test]
    fn a_long_run_for_one_hints_price_is_metered_and_a_slow_backend_is_not() {
        let hints = |count| vec![Call::Hint(Bytes::new()); count];
        let second = Duration::from_secs(1);
        assert_eq!([1, 4].map(|count| overtime_reads(&hints(count), second)), [187, 0]);
        assert_eq!(overtime_reads(&[Call::Receipts], 9 * second), 0);
    }

    #[test]
    fn without_leeway_a_hint_is_short_and_only_what_cannot_be_cut_is_refused() {
        let outcomes = |call: Call| {
            let calls = [Call::Receipts, call];
            [Leeway::Full, Leeway::NoRuns, Leeway::Spent].map(|leeway| may_run(leeway, &calls).ok())
        };
        assert_eq!(outcomes(Call::Hint(Bytes::new())), [Some(true), Some(false), Some(false)]);
        assert_eq!(outcomes(Call::Pending(Address::ZERO)), [Some(true), Some(false), None]);
    }

    #[test]
    fn one_list_asked_for_many_times_is_too_large() {
        let list = Claim::of_list(vec![vec![0; 1 << 20].into()]);
        assert_eq!(size(&vec![list.clone(); 2]), Ok(2 << 20));
        assert_eq!(size(&vec![list; 17]), Err(Reason::TooLarge));
    }
}
