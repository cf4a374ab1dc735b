//! A browser's store and the SQLite one must give back the same after the same changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use alloy_primitives::{Address, B256};
use parp_core::header::Header;
use parp_core::internals::call::Call;
use parp_core::internals::channel::Consent;
use parp_core::internals::evidence::{Evidence, Exchange, Offence};
use parp_core::internals::key::seeded_key;
use parp_core::internals::ledger::DailyTotal;
use parp_core::internals::network::{Heads, Network, NetworkDetails};
use parp_core::internals::prices::Prices;
use parp_core::internals::request::Request;
use parp_core::internals::response::{Claim, Response};
use parp_core::internals::trie::Node;
use parp_net::runtime::now_secs;

use super::entries::{Ledger, Unreadable};
use super::*;

const NETWORK: &str = r#"
    version = 1
    name = "test"
    chain = { id = 1337, forks = [] }
    contracts = { fraud_proofs = "0x0000000000000000000000000000000000000001", unbonding_delay_secs = 9, dispute_window_secs = 9 }
    [heads.stake_quorum]
    max_age_secs = 30
    safe_depth = 1
    finalized_depth = 2
    [heads.stake_quorum.checkpoint]
    number = 1
    hash = "0x0000000000000000000000000000000000000000000000000000000000000002"
    time = 3
    committee = [{ node = "0x0000000000000000000000000000000000000003", stake = "1 ether" }]
"#;

fn config() -> Config {
    Config::new(Network::parse(NETWORK.as_bytes()).unwrap(), seeded_key(b"wallet"))
}

fn read(config: &Config, entries: &BTreeMap<String, String>) -> Result<(Ledger, Saved), Unreadable> {
    Ledger::read(entries.clone(), &config.network.deployment(), &config.identity(), now_secs())
}

/// Every kind of change, and among them those that must have no effect.
fn story(config: &Config) -> Vec<Change> {
    let deployment = config.network.deployment();
    let node = seeded_key(b"node");
    let header = Header::from_fields(&Default::default()).unwrap();
    let parties = |salt| config.identity().channel(&deployment, node.address(), salt).0;
    let row = |salt, spent| {
        let consent = Consent::sign(&deployment, &node, &parties(salt), 1 << 70, Prices::at_level(7), 9);
        ChannelRow { node: node.address(), salt, consent: Some(consent), spent, lost: spent / 2, retired: spent > 0 }
    };
    let [lie, other] = [1, 2].map(|amount| {
        let request = Request::sign(&deployment, &node, parties(1).id(), amount, header.hash(), vec![Call::Receipts]);
        let response = Response::sign(&deployment, &node, &request, 0, header.hash(), vec![Claim::default()]);
        Arc::new(Exchange { parties: parties(1), header: header.clone(), request, response })
    });
    let evidence = |exchange| Box::new(Evidence::of_terms(exchange, Offence::Amount));
    let day = |day| DailyTotal { day, wei: u128::MAX - u128::from(day) };
    let spending = SavedSpending {
        total: day(2),
        past: PastSpending { since_secs: 0, wei: 5, last_day: day(1) },
        allowances: vec![SavedAllowance { channel: B256::repeat_byte(1), signed_at_most: 8, counted: 6 }],
    };
    let Heads::StakeQuorum(quorum) = config.network.heads.clone() else { unreachable!() };
    let [kept, dropped] = ["kept", "dropped"].map(|rlp| Node::new(rlp.as_bytes()));
    vec![
        Change::Checkpoint(quorum.checkpoint),
        Change::Landmark(header.clone()),
        Change::Peers(vec!["/ip4/127.0.0.1/tcp/1/ws".parse().unwrap()]),
        Change::Registry { added: vec![dropped.clone()], removed: vec![] },
        Change::Registry { added: vec![kept], removed: vec![dropped.hash()] },
        Change::Recovered,
        Change::Channel(row(5, 0).into()),
        Change::ChannelEnded { parties: parties(5), was_opened: true },
        Change::ChannelEnded { parties: parties(2), was_opened: true },
        Change::ChannelEnded { parties: parties(9), was_opened: false },
        Change::Channel(ChannelRow { consent: None, ..row(1, 0) }.into()),
        Change::Channel(row(1, 0).into()),
        Change::Amounts(vec![row(1, 1 << 69), row(5, 1)], spending),
        Change::Gas(SavedGas { spent: day(3), wasted: day(4), in_all: 7 }),
        Change::Distrusted { node: node.address(), until: 1 },
        Change::Distrusted { node: Address::ZERO, until: 1 << 40 },
        Change::Case(other.clone(), other.response.encode().unwrap(), Some(evidence(&other).into())),
        Change::Case(lie.clone(), lie.response.encode().unwrap(), None),
        Change::Evidence(other.clone(), evidence(&other)),
        Change::CaseEnded(other.clone()),
        Change::Evidence(lie.clone(), evidence(&lie)),
        Change::CaseEnded(lie),
    ]
}

#[tokio::test]
async fn entries_hold_what_sqlite_holds_after_each_change() {
    let folder = tempfile::tempdir().unwrap();
    let config = Config { data_dir: folder.path().into(), ..config() };
    let shown = |mut saved: Saved| {
        saved.spending.past.since_secs = 0;
        format!("{saved:#?}")
    };
    let mut entries = BTreeMap::new();
    for (step, change) in story(&config).into_iter().enumerate() {
        Store::open(&config).await.unwrap().0.write(change.clone()).await.unwrap();
        for (key, text) in read(&config, &entries).unwrap().0.apply(change) {
            entries.remove(&key);
            entries.extend(text.map(|text| (key, text)));
        }
        let in_sqlite = shown(Store::open(&config).await.unwrap().1);
        assert_eq!(shown(read(&config, &entries).unwrap().1), in_sqlite, "after step {step}");
    }
    assert!(entries.keys().all(|key| !key.starts_with("case")), "an ended case leaves nothing behind");
}

#[test]
fn a_newer_or_damaged_ledger_is_refused_and_never_taken_for_an_empty_one() {
    let refusal = |json: &str| read(&config(), &[("ledger".into(), json.into())].into()).err();
    assert_eq!(refusal(r#"{"version":2}"#), Some(Unreadable::Newer(2)));
    for json in ["", "{}", r#"{"version":1}"#] {
        assert_eq!(refusal(json), Some(Unreadable::Damaged("ledger".into())));
    }
}
