//! Bids, against the rules of geth's pool.

use parp_core::internals::fees::{Bid, LastBid, Market, PATIENCE_BLOCKS, bid};
use parp_core::units::GWEI;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const RICH: u128 = u128::MAX;

fn market(block: u64, base_gwei: u128) -> Market {
    Market { block, base_fee: base_gwei * GWEI, tip: GWEI }
}

/// Both fees must be higher, and by a tenth.
fn pool_replaces(old: Bid, new: Bid) -> bool {
    let outbids = |old: u128, new: u128| new > old && new >= old * 110 / 100;
    outbids(old.max_fee, new.max_fee) && outbids(old.tip, new.tip) && new.tip <= new.max_fee
}

#[test]
fn a_first_bid_is_what_the_sender_can_afford() {
    let first = |ceiling| bid(market(1, 120), LastBid::None, ceiling * GWEI).map(|bid| bid.max_fee / GWEI);
    assert_eq!([1_000, 250, 150, 120, 119].map(first), [Some(241), Some(250), Some(150), Some(120), None]);
}

#[test]
fn a_bid_rises_with_blocks_that_pass_it_over_and_only_so_far() {
    let first = bid(market(1, 1), LastBid::None, RICH).unwrap();
    let at = |last, block| bid(market(block, 1), LastBid::Pending(last), RICH).unwrap();
    assert_eq!([at(first, 1), at(first, PATIENCE_BLOCKS)], [first; 2]);
    assert_eq!(at(first, 1 + PATIENCE_BLOCKS).tip, 2 * GWEI);
    assert_eq!((2..1_000).fold(first, at).tip, 4 * GWEI);
}

#[test]
fn a_bid_keeps_up_with_ten_minutes_of_full_blocks() {
    let mut market = market(0, 1);
    let mut pooled = bid(market, LastBid::None, RICH).unwrap();
    while market.base_fee < 295 * GWEI {
        market = Market { block: market.block + 1, base_fee: market.base_fee * 9 / 8, ..market };
        let next = bid(market, LastBid::Pending(pooled), RICH).unwrap();
        assert!((next == pooled || pool_replaces(pooled, next)) && next.max_fee >= market.base_fee, "{next:?}");
        pooled = next;
    }
}

#[test]
fn a_full_pool_is_outbid_within_a_few_tries_even_from_nothing() {
    let calm = Market { block: 1, base_fee: 7, tip: 0 };
    let raise = |last: &Bid| bid(calm, LastBid::Underpriced(*last), RICH);
    assert_eq!(std::iter::successors(bid(calm, LastBid::None, RICH), raise).nth(5).unwrap().tip, 2 * GWEI);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_bid_is_never_refused_never_stuck_and_never_dear(
        ceiling in 1..2_000 * GWEI,
        steps in prop::collection::vec((0..3u64, 50..400u128, 0..3 * GWEI, 0..8), 1..60),
    ) {
        let mut market = Market { block: 0, base_fee: GWEI, tip: 0 };
        let mut pooled: Option<Bid> = None;
        let mut highest_base_fee = 0;
        for (blocks, percent, tip, event) in steps {
            let base_fee = if blocks == 0 { market.base_fee } else { market.base_fee * percent / 100 };
            market = Market { block: market.block + blocks, base_fee: base_fee.clamp(7, 3_000 * GWEI), tip };
            highest_base_fee = market.base_fee.max(highest_base_fee);
            let last = pooled.map_or(LastBid::None, match event {
                0 => LastBid::Superseded,
                1 => LastBid::Underpriced,
                _ => LastBid::Pending,
            });
            let Some(next) = bid(market, last, ceiling) else {
                prop_assert!(pooled.is_none() && ceiling < market.base_fee);
                continue;
            };
            prop_assert!(next.tip <= next.max_fee && next.max_fee <= ceiling);
            prop_assert!(pooled.is_none_or(|old| old == next || pool_replaces(old, next)), "{pooled:?} {next:?}");
            prop_assert!(next.max_fee >= market.base_fee || ceiling < market.base_fee, "{next:?} at {market:?}");
            prop_assert!(next.tip <= 2 * highest_base_fee.max(12 * GWEI));
            pooled = Some(next);
        }
    }
}
