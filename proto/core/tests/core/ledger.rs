//! An honest client and an honest node, with a network that reorders and loses, and a client that crashes.

use alloy_primitives::B256;
use parp_core::internals::ledger::{CannotPay, ClientLedger, NodeLedger};
use parp_core::internals::refusal::Standing;
use parp_core::internals::request::Voucher;
use parp_core::key::Signature;
use rand::Rng;
use rand::rngs::StdRng;

use crate::fixture::seeded;

const BUDGET: u128 = 600;
const MAX_UNANSWERED: u128 = 120;

fn voucher(amount: u128) -> Voucher {
    Voucher { channel: B256::ZERO, amount, request: B256::ZERO, signature: Signature([0; 64]) }
}

#[derive(Clone, Copy)]
enum Stage {
    Sent(u128),
    Admitted,
    Answered,
    Refused(Option<Standing>),
}

struct Flight {
    price: u128,
    stage: Stage,
    /// Whether the client still waits. The node goes on either way.
    awaited: bool,
}

#[derive(Default)]
struct Run {
    client: ClientLedger,
    stored: ClientLedger,
    node: NodeLedger,
    flights: Vec<Flight>,
    highest_signed: u128,
    /// The prices of the answers that the node sent.
    worked: u128,
    crashes: u32,
    losses: u32,
    underpaid: u32,
}

impl Run {
    fn send(&mut self, price: u128) {
        if let Ok(amount) = self.client.charge(price, BUDGET, MAX_UNANSWERED) {
            assert!(amount <= BUDGET && self.client.lost() + self.client.under_way() <= MAX_UNANSWERED);
            self.highest_signed = self.highest_signed.max(amount);
            self.flights.push(Flight { price, stage: Stage::Sent(amount), awaited: true });
        }
    }

    fn advance(&mut self, rng: &mut StdRng) {
        let Flight { price, stage, awaited } = self.flights.swap_remove(rng.random_range(0..self.flights.len()));
        let stage = match stage {
            Stage::Sent(_) if rng.random_ratio(1, 10) => Stage::Refused(None),
            Stage::Sent(amount) if self.node.admit(&voucher(amount), price) => Stage::Admitted,
            Stage::Sent(_) => {
                self.underpaid += 1;
                Stage::Refused(self.node.standing())
            }
            Stage::Admitted if rng.random_ratio(1, 10) => {
                self.node.refund(price);
                Stage::Refused(None)
            }
            Stage::Admitted => {
                self.worked += price;
                Stage::Answered
            }
            _ if !awaited => return,
            Stage::Answered => return self.client.answered(price),
            Stage::Refused(standing) => {
                self.client.refused(price);
                standing.map(|standing| self.client.catch_up(&standing));
                return;
            }
        };
        self.flights.push(Flight { price, stage, awaited });
    }

    fn lose(&mut self, rng: &mut StdRng) {
        let Some(at) = self.flights.iter().position(|flight| flight.awaited) else { return };
        self.client.unanswered(self.flights[at].price);
        self.flights[at].awaited = false;
        self.losses += 1;
        if matches!(self.flights[at].stage, Stage::Sent(_)) && rng.random() {
            self.flights.swap_remove(at);
        }
    }

    fn crash(&mut self) {
        self.client = ClientLedger::resume(self.stored.spent(), self.stored.lost());
        self.flights.iter_mut().for_each(|flight| flight.awaited = false);
        self.crashes += 1;
    }

    fn play(seed: u64, losses: bool, crashes: bool) -> Self {
        let mut run = Self::default();
        let rng = &mut seeded(seed);
        for _ in 0..300 {
            match rng.random_range(0..100) {
                0..25 => run.send(rng.random_range(0..10)),
                25..28 if losses => run.lose(rng),
                28 if crashes => run.crash(),
                29..33 => run.stored = run.client,
                _ if !run.flights.is_empty() => run.advance(rng),
                _ => {}
            }
            assert!(run.worked <= run.node.served && run.node.served <= run.node.amount(), "seed {seed}");
            assert!(run.node.amount().max(run.client.spent()) <= run.highest_signed, "seed {seed}");
        }
        while !run.flights.is_empty() {
            run.advance(rng);
        }
        assert_eq!((run.client.under_way(), run.node.served), (0, run.worked), "seed {seed}");
        run
    }
}

#[test]
fn in_any_order_of_answers_and_refusals_both_sides_agree_and_nothing_is_underpaid() {
    for seed in 0..300 {
        let run = Run::play(seed, false, false);
        assert!(run.worked > 0);
        assert_eq!((run.client.spent(), run.client.lost(), run.underpaid), (run.worked, 0, 0), "seed {seed}");
    }
}

#[test]
fn with_losses_the_client_overpays_by_no_more_than_it_counts_as_lost() {
    let mut losses = 0;
    for seed in 0..300 {
        let run = Run::play(seed, true, false);
        assert!((run.worked..=run.worked + run.client.lost()).contains(&run.client.spent()), "seed {seed}");
        assert!(run.client.lost() <= MAX_UNANSWERED && run.underpaid == 0, "seed {seed}");
        losses += run.losses;
    }
    assert!(losses > 1_000, "{losses}");
}

#[test]
fn after_any_crashes_one_refusal_is_enough_to_be_served_again() {
    let (mut crashes, mut behind) = (0, 0);
    for seed in 0..1_000 {
        let mut run = Run::play(seed, true, true);
        if seed % 2 == 0 {
            run.crash();
        }
        let amount = run.client.charge(1, u128::MAX, u128::MAX).unwrap();
        if !run.node.admit(&voucher(amount), 1) {
            run.client.refused(1);
            run.client.catch_up(&run.node.standing().unwrap());
            let amount = run.client.charge(1, u128::MAX, u128::MAX).unwrap();
            assert!(amount == run.worked + 1 && run.node.admit(&voucher(amount), 1), "seed {seed}");
            behind += 1;
        }
        crashes += run.crashes;
    }
    assert!(crashes > 1_000 && behind > 50, "{crashes} crashes, {behind} behind");
}

#[test]
fn a_node_that_refuses_and_then_claims_the_amount_uses_up_the_bound() {
    let mut client = ClientLedger::default();
    for _ in 0..3 {
        let amount = client.charge(10, BUDGET, 30).unwrap();
        client.refused(10);
        assert_eq!(client.catch_up(&Standing { served: u128::MAX, voucher: voucher(amount) }), 10);
    }
    assert_eq!((client.spent(), client.charge(10, BUDGET, 30)), (30, Err(CannotPay::Unanswered)));
}

#[test]
fn the_budget_is_spent_to_the_last_wei_and_a_voucher_pays_once() {
    let mut client = ClientLedger::resume(90, 0);
    let mut node = NodeLedger::default();
    assert_eq!(
        [11, 10, 1].map(|price| client.charge(price, 100, 100)),
        [Err(CannotPay::Budget), Ok(100), Err(CannotPay::Budget)]
    );
    assert_eq!([10, 10, 0].map(|price| node.admit(&voucher(10), price)), [true, false, true]);
}
