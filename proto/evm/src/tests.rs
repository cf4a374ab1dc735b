//! What a node makes of a stranger's plan, and the fork ids of the public chains.

use alloy_consensus::transaction::Recovered;
use alloy_consensus::{Signed, TxEnvelope, TxLegacy};
use alloy_primitives::{Address, B256, Bytes, Signature, U256};
use parp_core::header::Header;
use parp_core::internals::call::Execution;
use parp_core::internals::chain::{Chain, Fork};
use parp_core::internals::lookup::Account;
use parp_core::internals::presets::Preset;
use serde_json::json;

use crate::state::Empty;
use crate::{Error, ForkConfigs, Lineage, Need, Replay, Series, Simulation, State};

const GAS_LIMIT: u64 = 30_000_000;

struct Unknown;

impl State for Unknown {
    fn account(&mut self, _: Address) -> Option<Option<Account>> {
        None
    }

    fn code(&mut self, _: Address) -> Option<Bytes> {
        None
    }

    fn slot(&mut self, _: Address, _: B256) -> Option<U256> {
        None
    }

    fn block_hash(&mut self, _: u64) -> Option<B256> {
        None
    }
}

fn chain() -> Chain {
    Chain::always(1, Fork::Osaka)
}

fn header(change: impl FnOnce(&mut alloy_consensus::Header)) -> Header {
    let mut fields = alloy_consensus::Header {
        gas_limit: GAS_LIMIT,
        base_fee_per_gas: Some(0),
        withdrawals_root: Some(B256::ZERO),
        blob_gas_used: Some(0),
        excess_blob_gas: Some(0),
        ..Default::default()
    };
    change(&mut fields);
    Header::from_fields(&fields).unwrap()
}

fn parent() -> Header {
    header(|_| {})
}

/// The plan of deployments with these inputs, each by a sender of its own and with a third of the block's gas.
fn replay(change: impl FnOnce(&mut alloy_consensus::Header), inputs: &[Vec<u8>]) -> Execution {
    let child = header(|fields| {
        fields.number = 1;
        fields.parent_hash = parent().hash();
        change(fields);
    });
    let deployment = |(input, sender): (&Vec<u8>, u8)| {
        let fields = TxLegacy { gas_limit: GAS_LIMIT / 3, input: input.clone().into(), ..TxLegacy::default() };
        let signed = TxEnvelope::from(Signed::new_unhashed(fields, Signature::test_signature()));
        Recovered::new_unchecked(signed, Address::repeat_byte(sender))
    };
    Replay::new(&chain(), child, inputs.iter().zip(1..).map(deployment).collect()).unwrap().execution().unwrap()
}

fn at_node(execution: &Execution) -> Result<Simulation, Error> {
    Simulation::of_execution(&chain(), &parent(), execution)
}

fn senders_asked_for(execution: &Execution) -> Vec<u8> {
    let needs = at_node(execution).unwrap().output(&mut Unknown).outcome.unwrap_err().needs;
    (1..10).filter(|sender| needs.contains(&Need::Account(Address::repeat_byte(*sender)))).collect()
}

#[test]
fn a_run_goes_on_past_calls_that_fail_for_missing_state() {
    let calls = [1, 2, 3].map(|sender| json!({ "calls": [{ "from": Address::repeat_byte(sender), "value": "0x1" }] }));
    let series = Series::new(&chain(), &parent(), json!({ "blockStateCalls": calls }).to_string().into()).unwrap();
    assert_eq!(senders_asked_for(&series.execution().unwrap()), [1, 2, 3]);
}

#[test]
fn a_plan_leaves_out_the_earliest_transactions_that_do_not_fit() {
    let inputs = [vec![], vec![0; 500_000], vec![0; 500_000], vec![]];
    let Simulation::Replay(replay) = at_node(&replay(|_| {}, &inputs)).unwrap() else { panic!("it is another plan") };
    let execution = replay.execution().unwrap();
    assert!((500_000..501_500).contains(&execution.plan.len()));
    // The large one is no valid deployment, so it reads nothing.
    assert_eq!(senders_asked_for(&execution), [1, 4]);

    let padded = format!(r#"{{ "blockStateCalls": [{{}}] {} }}"#, " ".repeat(1 << 20));
    assert_eq!(Series::new(&chain(), &parent(), padded.into()).unwrap().execution(), None);
}

#[test]
fn a_replay_gets_no_more_gas_than_the_next_block_could_have() {
    let burners = vec![vec![0xfe]; 9];
    let attempt = at_node(&replay(|_| {}, &burners)).unwrap().output(&mut Empty);
    assert!(matches!(attempt.outcome, Ok(Err(Error::Failed(_)))) && attempt.gas_spent < GAS_LIMIT + 100_000);

    assert!(at_node(&replay(|fields| fields.gas_limit += GAS_LIMIT / 1024, &burners)).is_ok());
    assert!(at_node(&replay(|fields| fields.gas_limit += GAS_LIMIT / 1024 + 1, &burners)).is_err());
    assert!(at_node(&replay(|fields| fields.parent_hash = B256::ZERO, &burners)).is_err());
    let extreme = replay(|fields| (fields.excess_blob_gas, fields.timestamp) = (Some(u64::MAX), u64::MAX), &[vec![]]);
    assert_eq!(at_node(&extreme).unwrap().output(&mut Empty).outcome, Ok(Ok(())));
}

#[test]
fn a_damaged_plan_is_refused_or_run_and_never_panics() {
    let calls = json!([{ "blockOverrides": { "number": "0x2" }, "calls": [{ "data": "0x5f5f55", "gas": "0xffff" }] }]);
    let series = Series::new(&chain(), &parent(), json!({ "blockStateCalls": calls }).to_string().into()).unwrap();
    let read = |plan: Vec<u8>| at_node(&Execution { plan: plan.into(), ..Execution::default() });
    for plan in [series.execution().unwrap().plan, replay(|_| {}, &[vec![0x5f], vec![]]).plan] {
        for place in 0..plan.len() {
            assert!(place == 0 || read(plan[..place].to_vec()).is_err());
            for byte in [0, b'f', 0xff] {
                let mut damaged = plan.to_vec();
                damaged[place] = byte;
                read(damaged).into_iter().for_each(|simulation| drop(simulation.output(&mut Empty)));
            }
        }
        let padded = [&plan[..], &vec![b' '; 1 << 20]].concat();
        assert!(read(padded).unwrap_err().to_string().contains("a plan has at most"));
    }
}

/// The ids are those of geth's own tests.
#[test]
fn the_public_chains_have_their_fork_ids() {
    let ids = |preset: Preset, timestamp| {
        let head = header(|fields| (fields.number, fields.timestamp) = (30_000_000, timestamp));
        let lineage = Lineage::of_public(preset.chain.id).unwrap();
        let configs = json!(ForkConfigs::new(&preset.chain, &lineage, &head).unwrap());
        json!(["current", "next", "last"].map(|which| &configs[which]["forkId"]))
    };
    assert_eq!(ids(Preset::mainnet(), 1_764_798_550), json!(["0xc376cf8b", "0x5167e2a6", "0x07c9462e"]));
    assert_eq!(ids(Preset::mainnet(), 1_767_747_671), json!(["0x07c9462e", null, null]));
    assert_eq!(ids(Preset::sepolia(), 1_761_607_008), json!(["0x268956b6", "0x6c1d9423", "0x6c1d9423"]));
    assert_eq!(ids(Preset::hoodi(), 1_742_212_800)[0], "0xbef71d30");
    assert_eq!(ids(Preset::hoodi(), 1_762_955_544)[0], "0x23aa1351");
}

#[test]
fn a_fork_without_a_date_has_no_config() {
    let amsterdam = header(|fields| {
        fields.parent_beacon_block_root = Some(B256::ZERO);
        fields.requests_hash = Some(B256::ZERO);
        fields.block_access_list_hash = Some(B256::ZERO);
        fields.slot_number = Some(1);
    });
    let error = ForkConfigs::new(&chain(), &Lineage::new(&chain(), &parent()), &amsterdam).unwrap_err();
    assert!(error.to_string().contains("does not have the date"));
}
