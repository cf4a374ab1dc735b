//! The bytes that tell a node of more than one call. `docs/methods.md` describes them.

use alloy_primitives::Address;
use alloy_rlp::{Encodable, RlpDecodable, RlpEncodable};
use bytes::Bytes;
use parp_core::internals::call::Execution;
use parp_core::internals::limits::MAX_REQUEST_BYTES;

use crate::error::Error;

/// The rest of a request is for known code, and for the reads that go with a hint.
pub const MAX_PLAN_BYTES: usize = MAX_REQUEST_BYTES / 8 * 7;
/// A plan's kind, and the prefixes of two lists and a string.
const FRAMING_BYTES: usize = 16;
const SERIES: u8 = 1;
const REPLAY: u8 = 2;

pub(crate) enum Plan {
    /// The first parameter of `eth_simulateV1`.
    Series(Bytes),
    Replay(BlockPlan),
}

/// Transactions of the block that follows the one whose state is read.
#[derive(RlpEncodable, RlpDecodable)]
pub(crate) struct BlockPlan {
    pub(crate) header: Bytes,
    pub(crate) transactions: Vec<Sent>,
}

/// A signed transaction. The sender is named, so that a node need not recover it.
#[derive(RlpEncodable, RlpDecodable)]
pub(crate) struct Sent {
    pub(crate) sender: Address,
    pub(crate) raw: Bytes,
}

impl BlockPlan {
    /// Leaves out the transactions that do not fit, which costs only the hints of what they touch.
    pub(crate) fn fitting(header: Bytes, newest_first: impl Iterator<Item = Sent>) -> Self {
        let mut room = MAX_PLAN_BYTES - FRAMING_BYTES - header.len();
        let fits = |sent: &Sent| room.checked_sub(sent.length()).map(|left| room = left).is_some();
        let mut transactions = Vec::from_iter(newest_first.filter(fits));
        transactions.reverse();
        Self { header, transactions }
    }
}

impl Plan {
    pub(crate) fn decode(bytes: &Bytes) -> Result<Self, Error> {
        if bytes.len() > MAX_PLAN_BYTES {
            return Err(Error::request(format_args!("a plan has at most {MAX_PLAN_BYTES} bytes")));
        }
        match &bytes[..] {
            [SERIES, ..] => Ok(Self::Series(bytes.slice(1..))),
            [REPLAY, rlp @ ..] => alloy_rlp::decode_exact(rlp).map(Self::Replay).map_err(Error::request),
            _ => Err(Error::request("the plan is of an unknown kind")),
        }
    }

    /// What to ask hints for, unless the plan is too large.
    pub(crate) fn execution(&self) -> Option<Execution> {
        let plan = match self {
            Self::Series(json) => [&[SERIES], &json[..]].concat(),
            Self::Replay(block) => [vec![REPLAY], alloy_rlp::encode(block)].concat(),
        };
        (plan.len() <= MAX_PLAN_BYTES).then(|| Execution { plan: plan.into(), ..Execution::default() })
    }
}
