//! What a transaction offers for its gas, at first and while it waits. Clients and nodes share this rule.
//!
//! An offer rises for a reason that the chain or a pool gives, and never because time has passed.

use crate::internals::header::Header;
use crate::internals::units::GWEI;

/// Blocks that could have had a transaction and did not, before it offers more. The first may be older than it.
pub const PATIENCE_BLOCKS: u64 = 3;
/// A tip may rise to this even if the market's tip and the base fee are next to nothing.
const LOWEST_TIP_LIMIT: u128 = 2 * GWEI;

/// What gas costs at a block, in wei.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Market {
    /// The number of the newest block.
    pub block: u64,
    /// That block's base fee.
    pub base_fee: u128,
    /// The tip that a backend suggests.
    pub tip: u128,
}

impl Market {
    /// The market at the newest block.
    pub fn at(head: &Header, tip: u128) -> Self {
        Self { block: head.number, base_fee: head.base_fee_per_gas.unwrap_or_default().into(), tip }
    }

    /// What a unit of gas costs now.
    pub fn price(self) -> u128 {
        self.base_fee.saturating_add(self.tip)
    }

    /// What this much gas costs now.
    pub fn cost(self, gas: u64) -> u128 {
        self.price().saturating_mul(gas.into())
    }

    /// Those who relay a transaction can drop it, so being passed over must not raise a tip without end.
    fn tip_limit(self) -> u128 {
        self.tip.saturating_mul(4).max(self.base_fee).max(LOWEST_TIP_LIMIT)
    }
}

/// What a transaction offers for a unit of gas, in wei.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bid {
    /// The most that it pays, base fee and tip together.
    pub max_fee: u128,
    /// The most that the block's builder gets.
    pub tip: u128,
    /// The newest block when it was made.
    pub block: u64,
}

/// What is known of the last bid for a nonce.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LastBid {
    /// There is none.
    None,
    /// It waits in a pool.
    Pending(Bid),
    /// It may be in a pool, and another transaction is to take its place.
    Superseded(Bid),
    /// A pool wants more: it is full, or has another transaction with this nonce.
    Underpriced(Bid),
}

/// The bid to send now, for no more than `ceiling` a unit of gas. It is the last one unchanged, or one that a pool
/// takes in its place. `None` if there is no last one and the ceiling is below the base fee.
pub fn bid(market: Market, last: LastBid, ceiling: u128) -> Option<Bid> {
    let (last, wanted_tip) = match last {
        LastBid::None => return (ceiling >= market.base_fee).then(|| fitted(market, market.tip.max(1), 0, ceiling)),
        LastBid::Pending(last) if market.block < last.block.saturating_add(PATIENCE_BLOCKS) => (last, 0),
        LastBid::Superseded(last) => (last, replacing(last.tip)),
        LastBid::Pending(last) | LastBid::Underpriced(last) => {
            (last, last.tip.saturating_mul(2).max(market.tip_limit() / 16))
        }
    };
    let least_tip = replacing(last.tip);
    let tip = match wanted_tip.min(market.tip_limit()) {
        // No limit on the tip holds here, or the transaction would be stuck. The base fee has doubled each time.
        _ if last.max_fee < market.base_fee => least_tip,
        tip if tip >= least_tip => tip,
        _ => return Some(last),
    };
    let next = fitted(market, tip.max(market.tip), replacing(last.max_fee), ceiling);
    let is_of_use = next.max_fee >= replacing(last.max_fee).max(market.base_fee) && next.tip >= least_tip;
    Some(if is_of_use { next } else { last })
}

fn fitted(market: Market, tip: u128, least_max_fee: u128, ceiling: u128) -> Bid {
    // Twice the base fee outlasts six full blocks.
    let wanted = market.base_fee.saturating_mul(2).saturating_add(tip).max(least_max_fee);
    // Just below the ceiling a bid could not be replaced any more, so it takes all of it.
    let max_fee = if replacing(wanted) > ceiling { ceiling } else { wanted };
    Bid { max_fee, tip: tip.min(max_fee), block: market.block }
}

/// A pool replaces a transaction only for a tenth more on both fees.
fn replacing(fee: u128) -> u128 {
    fee.saturating_add(fee / 10 + 1)
}

/// What a node says when its backend has accepted a transaction, and its pool does not have it.
pub const HELD_BACK: &str = "the backend's pool is full, and the transaction is underpriced";

/// Whether a backend's refusal, or a node's, means that its pool wants a higher bid.
pub fn says_underpriced(refusal: &str) -> bool {
    let words = refusal.to_lowercase();
    ["underpriced", "replace", "pool is full", "feetoolow"].iter().any(|phrase| words.contains(phrase))
}
