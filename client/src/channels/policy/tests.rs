use std::time::Duration;

use alloy_primitives::Address;
use parp_contracts::Version;
use parp_core::internals::call::Call;
use parp_core::internals::channel::{Consent, State, Status, derive_parties};
use parp_core::internals::digest::Deployment;
use parp_core::internals::key::{Signature, seeded_key};
use parp_core::internals::prices::Prices;
use parp_core::registry::Entry;
use parp_net::Lottery;
use parp_net::runtime::Instant;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::closing::{self, Stake, Step};
use super::opening::{self, BadConsent, Candidate, Proposal, Vacancies};
use super::retirement::{Retirement, Review};
use super::{routing, topping};
use crate::channels::spending::{Limits, Spending};
use crate::channels::{Channel, ChannelState, Event, Moment};
use crate::config::Identity;
use crate::store::{ChannelRow, SavedSpending};

const BUDGET: u128 = 1_000_000;
const EXPIRY: u64 = 100;
const DEADLINE: u64 = 500;
const ABANDON_AFTER: Duration = Duration::from_secs(300);

fn node(number: u8) -> Address {
    Address::repeat_byte(number)
}

fn proven(status: Status) -> Event {
    Event::Proven { state: State { status, budget: BUDGET, paid: 0, deadline: DEADLINE }, block: 7, block_time: 0 }
}

fn after(mut channel: Channel, events: impl IntoIterator<Item = Event>) -> Channel {
    events.into_iter().for_each(|event| channel.on(event));
    channel
}

fn stored(number: u8, price: u64, spent: u128, lost: u128) -> Channel {
    stored_in(Version::V1, number, price, spent, lost)
}

fn stored_in(version: Version, number: u8, price: u64, spent: u128, lost: u128) -> Channel {
    let consent =
        Consent { budget: BUDGET, prices: Prices::at_level(price), expiry: EXPIRY, signature: Signature([0; 64]) };
    let row = ChannelRow { node: node(number), salt: 0, consent: Some(consent), spent, lost, retired: false };
    let identity = Identity { wallet: Address::ZERO, key: seeded_key(b"wallet") };
    Channel::new(&Deployment::new(1, Address::ZERO).with_version(version), &identity, &row, BUDGET, None)
}

fn bonded(number: u8, price: u64, spent: u128) -> Channel {
    after(stored(number, price, spent, 0), [proven(Status::Open), Event::Bound])
}

/// A bonded channel that can be topped up, with this many hundredths of its budget left.
fn lasting(number: u8, price: u64, left: u128) -> Channel {
    after(stored_in(Version::V2, number, price, BUDGET / 100 * (100 - left), 0), [proven(Status::Open), Event::Bound])
}

fn low(number: u8, price: u64) -> Channel {
    bonded(number, price, BUDGET / 5 * 4)
}

/// A channel whose node has been out of reach for this long, while others were not.
fn out(number: u8, secs: u64) -> Channel {
    let start = Instant::now();
    let moments = (0..=secs).map(|secs| start + Duration::from_secs(secs)).map(|now| Moment { now, others_up_at: now });
    after(bonded(number, 1, 0), moments.map(|moment| Event::Pinged { reached: false, moment }))
}

/// Has a request be under way.
fn charge(channel: &mut Channel) -> bool {
    let mut spending = Spending::resume(Limits { max_price_wei: 99, daily_wei: BUDGET }, &SavedSpending::default());
    let calls = [Call::Account(Address::ZERO)];
    channel.charge(&mut spending, &calls, 0).is_ok() || {
        spending.note_stored(&spending.snapshot());
        channel.charge(&mut spending, &calls, 0).is_ok()
    }
}

#[test]
fn a_channel_goes_through_the_papers_states_and_a_reorg_takes_it_back() {
    let story = [
        (Event::Bound, ChannelState::Unbonded),
        (proven(Status::Open), ChannelState::Unbonded),
        (Event::Bound, ChannelState::Bonded),
        (proven(Status::Open), ChannelState::Bonded),
        (Event::Forgotten, ChannelState::Unbonded),
        (Event::Bound, ChannelState::Bonded),
        (proven(Status::None), ChannelState::Unbonded),
        (proven(Status::Open), ChannelState::Unbonded),
        (Event::Retired, ChannelState::Unbonding),
        (proven(Status::Closing), ChannelState::Unbonding),
        (proven(Status::Closed), ChannelState::Idle),
        (proven(Status::Open), ChannelState::Unbonding),
    ];
    let mut channel = stored(1, 1, 0, 0);
    for (step, (event, state)) in story.into_iter().enumerate() {
        channel.on(event);
        assert_eq!(channel.state(), state, "step {step}");
    }
}

#[test]
fn a_channel_that_another_device_has_opened_with_its_own_budget_is_to_be_adopted() {
    let keeps_consent = |version, budget| {
        let state = State { status: Status::Open, budget, ..State::default() };
        after(stored_in(version, 1, 1, 0, 0), [Event::Proven { state, block: 7, block_time: 0 }]).consent().is_some()
    };
    let budgets = [BUDGET - 1, BUDGET, BUDGET + 1];
    assert_eq!(budgets.map(|budget| keeps_consent(Version::V1, budget)), [false, true, false]);
    assert_eq!(budgets.map(|budget| keeps_consent(Version::V2, budget)), [false, true, true]);
}

#[test]
fn a_channel_is_empty_for_good_once_no_opening_can_come() {
    let now = Instant::now();
    let consent = stored(1, 1, 0, 0).consent().unwrap();
    let sent = || {
        after(stored(1, 1, 0, 0), [Event::Consented { consent, due: Some(now + ABANDON_AFTER) }, proven(Status::None)])
    };
    assert!(!stored(1, 1, 0, 0).is_empty_for_good(now, EXPIRY + 1), "the chain is not read yet");
    assert!(!sent().is_empty_for_good(now, EXPIRY) && !bonded(1, 1, 0).is_empty_for_good(now, EXPIRY + 1));
    assert!(sent().is_empty_for_good(now, EXPIRY + 1) && sent().is_empty_for_good(now + ABANDON_AFTER, 0));
    assert!(
        [Event::NonceUsed, proven(Status::Closed)]
            .into_iter()
            .all(|event| after(sent(), [event]).is_empty_for_good(now, 0))
    );
}

#[test]
fn a_request_goes_to_the_cheapest_channel_that_works_and_has_budget() {
    let now = Instant::now();
    let failing = after(bonded(1, 1, 0), [Event::Overtaken(now)]);
    let channels = [failing, low(2, 2), bonded(3, 9, 0), bonded(4, 5, 0), stored(5, 1, 0, 0)];
    let mut asked = Vec::new();
    while let Some(channel) = routing::best(&channels, &asked, now) {
        asked.push(channel.node());
    }
    assert_eq!(asked, [4, 3, 2, 1].map(node));

    let random = &mut StdRng::seed_from_u64(1);
    let seconds = (0..50).filter_map(|_| routing::any(&channels, &[node(4)], now, random)).map(Channel::node);
    assert_eq!(std::collections::BTreeSet::from_iter(seconds), [2, 3].map(node).into());
}

#[test]
fn a_low_channel_and_one_that_is_out_get_a_stand_in_up_to_a_limit() {
    let table = [
        (vec![], 2, vec![]),
        (vec![bonded(1, 1, 0), bonded(2, 1, 0)], 0, vec![1, 2]),
        (vec![bonded(1, 1, 0), low(2, 1)], 1, vec![1]),
        (vec![lasting(1, 1, 0), after(lasting(2, 1, 0), [Event::TopUpRefused])], 1, vec![1]),
        (vec![out(1, 20), out(2, 21)], 1, vec![1, 2]),
        (vec![out(1, 21), out(2, 21), out(3, 21)], 1, vec![1, 2, 3]),
    ];
    for (channels, missing, taken) in table {
        let taken = taken.into_iter().map(node).collect();
        assert_eq!(opening::vacancies(&channels, 2, true, ABANDON_AFTER), Vacancies { missing, taken });
    }
}

#[test]
fn a_top_up_waits_for_company_while_a_channel_as_good_has_budget() {
    let now = Instant::now();
    let table = [
        (vec![lasting(1, 10, 21)], vec![]),
        (vec![lasting(1, 10, 20)], vec![(1, 80)]),
        (vec![lasting(1, 10, 20), lasting(2, 11, 21)], vec![]),
        (vec![lasting(1, 10, 20), lasting(2, 12, 21)], vec![(1, 80)]),
        (vec![lasting(1, 10, 20), after(lasting(2, 10, 99), [Event::Overtaken(now)])], vec![(1, 80)]),
        (vec![lasting(1, 10, 20), lasting(2, 10, 10), lasting(3, 10, 99)], vec![(2, 90), (1, 80)]),
        (vec![low(1, 10), after(lasting(2, 10, 0), [Event::TopUpRefused])], vec![]),
        (vec![after(lasting(1, 10, 0), [Event::Retired])], vec![]),
    ];
    for (row, (channels, expected)) in table.into_iter().enumerate() {
        let due = topping::due(&channels, now);
        let due = Vec::from_iter(due.iter().map(|raise| (raise.channel.node()[0], raise.wei() * 100 / BUDGET)));
        assert_eq!(due, expected, "row {row}");
    }
}

fn candidate(number: u8, price_level: u64, stake: u128, faults: u32) -> Candidate {
    drawn(0, number, price_level, stake, faults)
}

fn drawn(seed: u64, number: u8, price_level: u64, stake: u128, faults: u32) -> Candidate {
    let entry = Entry { node: node(number), owner: Address::ZERO, stake, unbonded_at: None, slashed: false };
    let lot = Lottery(alloy_primitives::U256::from(seed).into()).lot(&entry);
    Candidate { node: node(number), price_level, lot, is_drawn: true, faults }
}

#[test]
fn three_small_stakes_that_undercut_by_a_wei_get_only_their_share() {
    let first = |seed| {
        let cheap = (1..=3).map(|number| drawn(seed, number, 999, 1, 0));
        let candidates = cheap.chain((4..=6).map(|number| drawn(seed, number, 1_000, 9, 0))).collect();
        opening::rank(candidates, &[], 1_000, Instant::now())[0].price_level
    };
    let wins = (0..1_000).filter(|seed| first(*seed) == 999).count();
    assert!((70..130).contains(&wins), "{wins}");
}

#[test]
fn a_node_that_was_only_shown_comes_after_those_that_were_drawn() {
    let shown = Candidate { is_drawn: false, ..candidate(1, 1, 1, 0) };
    assert_eq!(opening::rank(vec![shown, candidate(2, 9, 1, 0)], &[], 50, Instant::now())[0].node, node(2));
}

#[test]
fn nodes_are_chosen_by_debt_then_faults_then_price_then_stake() {
    let rank = |candidates, channels: &[Channel]| {
        Vec::from_iter(opening::rank(candidates, channels, 50, Instant::now()).iter().map(|chosen| chosen.node[0]))
    };
    let candidates = vec![
        candidate(1, 1, 1, 1),
        candidate(2, 9, 1, 0),
        candidate(3, 5, 1, 0),
        candidate(4, 50, 1, 0),
        candidate(5, 51, 1, 0),
    ];
    assert_eq!(rank(candidates, &[stored(4, 50, 1, 0)]), [4, 3, 2, 1]);

    let wins =
        (0..1_000).filter(|seed| rank(vec![drawn(*seed, 1, 1, 1, 0), drawn(*seed, 2, 1, 3, 0)], &[])[0] == 2).count();
    assert!((700..800).contains(&wins), "{wins}");
}

#[test]
fn a_consent_must_be_for_what_was_proposed() {
    let deployment = Deployment::new(1, Address::ZERO);
    let key = seeded_key(b"node");
    let (parties, _) = derive_parties(&deployment, &key, key.address(), 0);
    let check = |signer, budget, price, expiry| {
        let consent = Consent::sign(&deployment, signer, &parties, budget, Prices::at_level(price), expiry);
        Proposal { parties, budget: BUDGET, price_level: 5 }.check(&deployment, consent, 40).err()
    };
    let other = seeded_key(b"other");
    assert_eq!(check(&key, BUDGET, 5, 100), None);
    assert_eq!([check(&other, BUDGET, 5, 100), check(&key, 1, 5, 100)], [Some(BadConsent::OtherChannel); 2]);
    assert_eq!(
        [check(&key, BUDGET, 5, 99), check(&key, BUDGET, 6, 100)],
        [Some(BadConsent::EndsTooSoon), Some(BadConsent::Dearer)]
    );
}

#[test]
fn a_channel_is_given_up_only_for_a_reason() {
    let usual =
        Review { wanted: 2, fit_nodes: 9, ample_channels: 1, max_price_wei: Some(50), abandon_after: ABANDON_AFTER };
    let denying = |times| after(bonded(1, 1, 0), vec![Event::Denied(Instant::now()); times]);
    let losing = |wei| after(stored(1, 1, wei, wei), [proven(Status::Open)]);
    let table = [
        (usual, bonded(1, 50, 0), None),
        (Review { wanted: 0, ..usual }, bonded(1, 1, 0), Some(Retirement::Ordered)),
        (Review { wanted: 0, ..usual }, stored(1, 1, 0, 0), None),
        (usual, bonded(1, 51, 0), Some(Retirement::TooDear)),
        (Review { max_price_wei: None, ..usual }, bonded(1, 51, 0), None),
        (usual, out(1, 300), None),
        (usual, out(1, 301), Some(Retirement::OutOfService)),
        (usual, low(1, 1), None),
        (Review { ample_channels: 2, ..usual }, low(1, 1), Some(Retirement::Replaced)),
        (Review { fit_nodes: 1, ..usual }, low(1, 1), Some(Retirement::Replaced)),
        (Review { ample_channels: 2, ..usual }, lasting(1, 1, 0), None),
        (Review { ample_channels: 2, ..usual }, after(low(1, 1), [Event::LeftAlone]), None),
        (Review { wanted: 0, ..usual }, after(low(1, 1), [Event::LeftAlone]), Some(Retirement::Ordered)),
        (usual, after(stored(1, 1, 512 + 2_049, 2_049), [proven(Status::Open)]), None),
        (usual, denying(2), None),
        (usual, denying(3), Some(Retirement::HidesTransactions)),
        (usual, losing(2_048), None),
        (usual, losing(2_049), Some(Retirement::Unanswered)),
    ];
    for (row, (review, channel, expected)) in table.into_iter().enumerate() {
        assert_eq!(review.of(&channel, true), expected, "row {row}");
    }
    assert_eq!(usual.of(&bonded(1, 1, 0), false), Some(Retirement::NodeUnfit));
}

#[test]
fn a_close_waits_for_requests_and_a_slash_and_a_settlement_for_the_window() {
    let retired = || after(bonded(1, 1, 0), [Event::Retired]);
    let closing = || after(retired(), [proven(Status::Closing)]);
    let mut busy = bonded(1, 1, 0);
    assert!(charge(&mut busy));
    let table = [
        (bonded(1, 1, 0), Stake::Intact, 0, None),
        (bonded(1, 1, 0), Stake::Slashed, 0, Some(Step::Settle)),
        (retired(), Stake::Intact, 0, Some(Step::Close)),
        (retired(), Stake::AboutToBeSlashed, 0, None),
        (after(busy, [Event::Retired]), Stake::Intact, 0, None),
        (closing(), Stake::Intact, DEADLINE - 1, None),
        (closing(), Stake::Intact, DEADLINE, Some(Step::Settle)),
        (after(closing(), [proven(Status::Closed)]), Stake::Slashed, DEADLINE, None),
    ];
    for (row, (channel, stake, now, expected)) in table.into_iter().enumerate() {
        assert_eq!(closing::next_step(&channel, stake, now), expected, "row {row}");
    }
}

fn event() -> impl Strategy<Value = Event> {
    let on_chain = [Status::None, Status::Open, Status::Open, Status::Closing, Status::Closed].map(proven);
    prop::sample::select(
        [&on_chain[..], &[Event::Bound, Event::Bound, Event::Forgotten, Event::Retired, Event::NonceUsed]].concat(),
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn once_a_channel_may_be_closed_nothing_is_paid_on_it_again(events in prop::collection::vec(event(), 0..30)) {
        let mut channel = stored(1, 1, 0, 0);
        let mut may_be_closed = false;
        for event in events {
            channel.on(event);
            may_be_closed |= closing::next_step(&channel, Stake::Intact, u64::MAX).is_some();
            let is_routed = routing::best(std::slice::from_ref(&channel), &[], Instant::now()).is_some();
            prop_assert!(!may_be_closed || !is_routed && !charge(&mut channel.clone()) && channel.row().retired);
            prop_assert!(!is_routed || channel.on_chain().status == Status::Open);
        }
    }

    #[test]
    fn no_node_above_the_price_is_chosen_and_none_below_it_is_left_out(prices in prop::collection::vec(0..100u64, 0..20)) {
        let candidates = prices.iter().map(|price| candidate(1, *price, 1, 0)).collect();
        let ranked = opening::rank(candidates, &[], 50, Instant::now());
        let mut affordable = Vec::from_iter(prices.into_iter().filter(|price| *price <= 50));
        affordable.sort_unstable();
        prop_assert!(ranked.iter().map(|chosen| chosen.price_level).eq(affordable));
    }
}
