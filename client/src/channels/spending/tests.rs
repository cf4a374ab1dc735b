use alloy_primitives::Address;
use parp_core::internals::refusal::Standing;
use parp_core::internals::request::Voucher;
use parp_core::key::Signature;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const LIMITS: Limits = Limits { max_price_wei: 50, daily_wei: 3_000 };
const BUDGET: u128 = 10_000;
const DAY: u64 = 86_400;

/// A client, its store, and what its nodes hold.
struct Run {
    spending: Spending,
    ledgers: [ClientLedger; 3],
    levels: [u64; 3],
    under_way: Vec<(usize, u128)>,
    writing: Option<(SavedSpending, [ClientLedger; 3])>,
    store: (SavedSpending, [ClientLedger; 3]),
    best_vouchers: [u128; 3],
    signed_today: u128,
    now: u64,
}

fn id(channel: usize) -> B256 {
    B256::with_last_byte(channel as u8)
}

impl Run {
    fn new(levels: [u64; 3]) -> Self {
        Self {
            spending: Spending::resume(LIMITS, &SavedSpending::default()),
            ledgers: Default::default(),
            levels,
            under_way: Vec::new(),
            writing: None,
            store: Default::default(),
            best_vouchers: [0; 3],
            signed_today: 0,
            now: DAY,
        }
    }

    fn sign(&mut self, channel: usize, reads: usize) -> Result<Charge, Declined> {
        let terms = Terms { channel: id(channel), prices: Prices::at_level(self.levels[channel]), budget: BUDGET };
        let calls = vec![Call::Account(Address::ZERO); reads];
        let charge = self.spending.charge(terms, &mut self.ledgers[channel], &calls, self.now)?;
        self.signed_today += charge.amount.saturating_sub(self.best_vouchers[channel]);
        self.best_vouchers[channel] = charge.amount.max(self.best_vouchers[channel]);
        self.under_way.push((channel, charge.price));
        Ok(charge)
    }

    fn buy(&mut self, channel: usize, reads: usize) -> Result<Charge, Declined> {
        match self.sign(channel, reads) {
            Err(Declined::NotStored) => {
                self.save();
                self.sign(channel, reads)
            }
            outcome => outcome,
        }
    }

    fn end_request(&mut self, how: fn(&mut ClientLedger, u128)) {
        if let Some((channel, price)) = self.under_way.pop() {
            how(&mut self.ledgers[channel], price);
        }
    }

    fn begin_save(&mut self) {
        self.writing.get_or_insert((self.spending.snapshot(), self.ledgers));
    }

    fn end_save(&mut self) {
        if let Some(written) = self.writing.take() {
            self.spending.note_stored(&written.0);
            self.store = written;
        }
    }

    fn save(&mut self) {
        self.end_save();
        self.begin_save();
        self.end_save();
    }

    fn kill(&mut self) {
        self.spending = Spending::resume(LIMITS, &self.store.0);
        self.ledgers = self.store.1.map(|ledger| ClientLedger::resume(ledger.spent(), ledger.lost()));
        self.under_way.clear();
        self.writing = None;
    }
}

#[test]
fn a_refused_voucher_is_spent_and_pays_for_the_next_request() {
    let mut run = Run::new([40; 3]);
    for channel in [0, 1, 0, 1] {
        assert_eq!(run.buy(channel, 30), Ok(Charge { price: 1_200, amount: 1_200 }));
        run.end_request(ClientLedger::refused);
    }
    assert_eq!((run.buy(2, 30), run.spending.today(DAY)), (Err(Declined::DailyLimit), 2_400));
    run.now += DAY;
    assert!(run.buy(2, 30).is_ok());
}

#[test]
fn a_kill_costs_an_allowance_that_later_reads_use_and_a_stop_costs_nothing() {
    let mut run = Run::new([1; 3]);
    run.buy(0, 1).unwrap();
    run.kill();
    assert_eq!([run.spending.today(DAY), run.spending.signed_at_most(id(0))], [1 + ALLOWANCE_READS; 2]);
    assert!(run.sign(0, 200).is_ok() && run.spending.today(DAY) == 1 + ALLOWANCE_READS);

    let mut run = Run::new([1; 3]);
    run.buy(0, 1).unwrap();
    run.spending.end_allowance(id(0));
    run.save();
    run.kill();
    assert_eq!([run.spending.today(DAY), run.spending.signed_at_most(id(0))], [1; 2]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_nodes_do_and_whenever_the_client_dies_no_more_is_signed_than_the_limits_allow(
        levels in prop::array::uniform3(0..70u64),
        steps in prop::collection::vec((0..40, 0..3usize, 1..6usize), 0..400),
    ) {
        let mut run = Run::new(levels);
        for (step, channel, reads) in steps {
            match step {
                0..12 => drop(run.buy(channel, reads)),
                12..18 => drop(run.sign(channel, reads)),
                18..24 => run.end_request(ClientLedger::answered),
                24..27 => run.end_request(ClientLedger::refused),
                27..29 => run.end_request(ClientLedger::unanswered),
                29..31 => {
                    // A node can show any voucher that it has, and claim to have served anything.
                    let amount = run.best_vouchers[channel] / reads as u128;
                    let voucher = Voucher { channel: id(channel), amount, request: B256::ZERO, signature: Signature([0; 64]) };
                    run.ledgers[channel].catch_up(&Standing { served: u128::MAX, voucher });
                }
                31..33 => run.begin_save(),
                33..35 => run.end_save(),
                35 => run.spending.end_allowance(id(channel)),
                36 if reads == 1 => (run.now, run.signed_today) = (run.now + DAY, 0),
                _ => run.kill(),
            }
            prop_assert!(run.signed_today <= LIMITS.daily_wei.min(run.spending.today(run.now)));
            for (channel, best) in run.best_vouchers.into_iter().enumerate() {
                prop_assert!(best <= BUDGET.min(run.spending.signed_at_most(id(channel))));
                prop_assert!(best == 0 || u128::from(levels[channel]) <= LIMITS.max_price_wei);
            }
        }
    }
}

#[test]
fn the_present_rate_is_that_of_yesterday_and_today() {
    let past = PastSpending { since_secs: 0, wei: 1_000, last_day: DailyTotal { day: 4, wei: 100 } };
    let saved = SavedSpending { total: DailyTotal { day: 5, wei: 50 }, past, allowances: Vec::new() };
    let mut spending = Spending::resume(Limits { max_price_wei: 1, daily_wei: 1 }, &saved);
    for (day, expected) in [(5, Some(3 * DAY_SECS)), (6, Some(9 * DAY_SECS)), (7, None)] {
        let noon = day * DAY_SECS + DAY_SECS / 2;
        spending.turn_to(noon);
        assert_eq!((spending.usage(noon).in_all, spending.usage(noon).time_for(300)), (1_050, expected), "day {day}");
    }
}
