//! The digests, calls and storage layouts that Rust assumes are those of the compiled contracts.

use alloy_primitives::{Address, B256};
use alloy_sol_types::SolCall;
use parp_contracts::{Contract, Version, channels, deposits};
use parp_core::internals::call::Call;
use parp_core::internals::channel::{Action, Consent, MAX_BUDGET, Parties, State, Status, derive_parties};
use parp_core::internals::evidence::{Evidence, Offence};
use parp_core::internals::key::seeded_key;
use parp_core::internals::lookup::StateReader;
use parp_core::internals::prices::Prices;
use parp_core::internals::registry::{Entry, Incomplete, Registry};
use parp_core::internals::request::{Request, Voucher};
use parp_core::internals::trie::Pool;
use parp_core::key::Key;
use parp_core::units::ETHER;

use crate::evm::{DISPUTE_WINDOW, Evm, OWNER, START, UNBONDING_DELAY};
use crate::fixture::{Block, CAST, NOBODY, header, on_terms};

fn channel(salt: u64) -> (Parties, Key) {
    derive_parties(&CAST.deployment, &CAST.wallet, CAST.node.address(), salt)
}

fn opening(salt: u64, budget: u128) -> (Parties, Consent) {
    let parties = channel(salt).0;
    (parties, Consent::sign(&CAST.deployment, &CAST.node, &parties, budget, Prices::at_level(1), START))
}

fn voucher(salt: u64, amount: u128) -> Voucher {
    let (parties, key) = channel(salt);
    *Request::sign(&CAST.deployment, &key, parties.id(), amount, B256::ZERO, vec![Call::Ommers]).voucher()
}

fn act(evm: &mut Evm, from: Address, action: Action) -> Result<(), &'static str> {
    evm.send(from, CAST.deployment.channels(), action.value(), &action.input()).map(drop)
}

/// The state from the slot, which must also be what the contract itself says.
fn state(evm: &mut Evm, parties: &Parties) -> State {
    let state = State::from_slot(evm.slot(CAST.deployment.channels(), parties.slot()));
    let output =
        evm.simulate(CAST.deployment.channels(), &channels::channelsOfCall { ids: vec![parties.id()] }.abi_encode());
    assert_eq!(State::from(channels::channelsOfCall::abi_decode_returns(&output.unwrap()).unwrap().remove(0)), state);
    state
}

#[test]
fn a_channel_is_opened_redeemed_disputed_and_settled() {
    let evm = &mut Evm::new();
    let parties = channel(0).0;
    let budget = MAX_BUDGET;
    assert_eq!(state(evm, &parties), State::default());
    let mut step = |time, from, action, status, paid, deadline| {
        evm.set_time(time);
        act(evm, from, action).unwrap();
        assert_eq!(state(evm, &parties), State { status, budget, paid, deadline });
    };
    let wallet = parties.wallet;
    let deadline = START + DISPUTE_WINDOW;
    step(START, wallet, Action::Open(vec![opening(0, budget)]), Status::Open, 0, 0);
    step(START, NOBODY, Action::Redeem(parties, voucher(0, 5)), Status::Open, 5, 0);
    step(START, wallet, Action::StartClose(parties, 6), Status::Closing, 6, deadline);
    step(START + 9, NOBODY, Action::Dispute(parties, voucher(0, budget)), Status::Closing, budget, deadline + 9);
    step(deadline + 9, NOBODY, Action::Settle(parties), Status::Closed, budget, deadline + 9);
}

#[test]
fn channels_open_together_and_close_at_once() {
    let evm = &mut Evm::new();
    let wallet = CAST.wallet.address();
    let node = CAST.node.address();
    let [a, b, c] = [0, 1, u64::MAX].map(|salt| channel(salt).0);
    act(evm, wallet, Action::Open(vec![opening(0, 10), opening(1, 20), opening(u64::MAX, 30)])).unwrap();
    let release = CAST.node.sign(CAST.deployment.release(c.id(), 3));
    assert_eq!(act(evm, node, Action::CloseByNode(a, Some(voucher(1, 7)))), Err("ForgedVoucher"));
    assert_eq!(act(evm, wallet, Action::CloseByRelease(c, 2, release)), Err("NoConsent"));

    act(evm, node, Action::CloseByNode(a, Some(voucher(0, 7)))).unwrap();
    act(evm, node, Action::CloseByNode(b, None)).unwrap();
    act(evm, wallet, Action::CloseByRelease(c, 3, release)).unwrap();
    let closed = |(budget, paid)| State { status: Status::Closed, budget, paid, deadline: 0 };
    assert_eq!([a, b, c].map(|parties| state(evm, &parties)), [(10, 7), (20, 0), (30, 3)].map(closed));
}

#[test]
fn a_consent_holds_in_rust_exactly_when_it_opens() {
    let evm = &mut Evm::new();
    let (parties, consent) = opening(0, 10);
    for (parties, consent, good) in [
        (channel(1).0, consent, false),
        (parties, Consent { budget: 11, ..consent }, false),
        (parties, Consent { prices: Prices::at_level(2), ..consent }, false),
        (parties, Consent { expiry: START + 1, ..consent }, false),
        (parties, consent, true),
    ] {
        assert_eq!(consent.is_for(&CAST.deployment, &parties), good);
        assert_eq!(
            act(evm, parties.wallet, Action::Open(vec![(parties, consent)])),
            if good { Ok(()) } else { Err("NoConsent") }
        );
    }
}

#[test]
fn the_registry_is_read_from_storage_with_every_fate() {
    let evm = &mut Evm::new();
    let contract = CAST.deployment.deposits();
    let [rich, leaving, gone] = [b"a", b"b", b"c"].map(|seed| seeded_key(seed));
    [(&rich, 1 << 87), (&leaving, 2 * ETHER), (&gone, ETHER)]
        .into_iter()
        .for_each(|(key, stake)| evm.register(key, stake));
    evm.send(OWNER, contract, 0, &deposits::unbondCall { node: gone.address() }.abi_encode()).unwrap();
    evm.set_time(START + UNBONDING_DELAY);
    evm.send(OWNER, contract, 0, &deposits::withdrawCall { node: gone.address() }.abi_encode()).unwrap();
    evm.send(OWNER, contract, 0, &deposits::unbondCall { node: leaving.address() }.abi_encode()).unwrap();
    let lie = on_terms(Block::new().honest(vec![Call::Ommers]), 0, B256::ZERO);
    let report = Evidence::of_terms(&lie, Offence::Amount).report(&CAST.deployment, &CAST.session, NOBODY);
    evm.send(OWNER, CAST.deployment.fraud_proofs(), 0, &report).unwrap();
    // After a slash a top-up sets the reward debt, which shares a slot with the fate.
    evm.send(OWNER, contract, 1, &deposits::topUpCall { node: rich.address() }.abi_encode()).unwrap();

    let (account, nodes) = evm.snapshot(contract);
    let read = |nodes: &Pool| Registry::read(&mut StateReader::new(&header(Default::default()), nodes), &account, None);
    let entry = |key: &Key, stake, unbonded_at, slashed| Entry {
        node: key.address(),
        owner: OWNER,
        stake,
        unbonded_at,
        slashed,
    };
    let expected = [
        entry(&CAST.node, 0, None, true),
        entry(&rich, (1 << 87) + 1, None, false),
        entry(&leaving, 2 * ETHER, Some(START + 2 * UNBONDING_DELAY), false),
        entry(&gone, 0, Some(START + UNBONDING_DELAY), false),
    ];
    assert_eq!(read(&nodes).unwrap().entries(), expected);
    for hidden in nodes.nodes() {
        let rest = nodes.nodes().filter(|node| *node != hidden).cloned().collect();
        assert!(matches!(read(&rest), Err(Incomplete::Slots(slots)) if slots.len() == 1));
    }
}

#[test]
fn deployed_code_is_recognised_and_no_other() {
    let all = [Contract::Deposits, Contract::Channels, Contract::FraudProofs];
    for &version in Version::ALL {
        let evm = Evm::of(version);
        let code_of = |contract: Contract| evm.code(contract.address(CAST.deployment.fraud_proofs()));
        assert_eq!(Contract::FraudProofs.is_code(&code_of(Contract::FraudProofs)), version == Version::V1);
        for contract in all {
            let code = code_of(contract);
            assert_eq!(all.map(|other| version.is_code(other, &code)), all.map(|other| other == contract));
            assert!(!version.is_code(contract, &[&code[..], &[0]].concat()));
            // An opcode, its operand, and the end.
            for at in [0, 1, code.len() - 1] {
                let mut changed = code.clone();
                changed[at] ^= 1;
                assert!(!version.is_code(contract, &changed));
            }
        }
    }
}
