//! Which rules a block has, and which forks a peer cannot follow.

use alloy_primitives::B256;
use parp_core::header::Header;
use parp_core::internals::beacon::{self, Checkpoint, Settings};
use parp_core::internals::chain::{Blobs, Chain, Fork, UnknownRules};
use parp_core::internals::fork_warning::ForkWarning;
use parp_core::internals::network::{Heads, Network};
use parp_core::internals::presets::Preset;
use parp_core::internals::schedule::AnnouncedFork;

fn header(timestamp: u64, is_amsterdam: bool) -> Header {
    let zero = Some(B256::ZERO);
    let fields = alloy_consensus::Header {
        timestamp,
        base_fee_per_gas: Some(1),
        withdrawals_root: zero,
        blob_gas_used: Some(0),
        excess_blob_gas: Some(0),
        parent_beacon_block_root: zero,
        requests_hash: zero,
        block_access_list_hash: zero.filter(|_| is_amsterdam),
        slot_number: is_amsterdam.then_some(1),
        ..Default::default()
    };
    Header::from_fields(&fields).unwrap()
}

/// A file of Hoodi from before Gloas had a date.
pub(crate) fn old_hoodi(checkpoint_slot: u64) -> Network {
    let Preset { mut chain, mut beacon, .. } = Preset::hoodi();
    chain.forks.pop();
    beacon.forks.pop();
    let heads = Heads::Beacon(Settings::new(beacon, Checkpoint { slot: checkpoint_slot, root: B256::ZERO }));
    Network { chain, heads, ..Network::parse(crate::network::FILE.as_bytes()).unwrap() }
}

#[test]
fn a_header_is_believed_over_the_schedule_and_an_override_moves_along_it() {
    let (undated, mut dated) = (Chain::always(1, Fork::Osaka), Chain::always(1, Fork::Osaka));
    dated.schedule(Fork::Amsterdam, 100);
    for (chain, time, is_amsterdam, overridden, fork) in [
        (&dated, 99, false, 99, Ok(Fork::Osaka)),
        (&dated, 99, false, 100, Ok(Fork::Amsterdam)),
        (&dated, 100, true, 100, Ok(Fork::Amsterdam)),
        (&dated, 100, true, 99, Ok(Fork::Osaka)),
        // The fork was put off, and Bpo2 has the calls of Osaka.
        (&dated, 150, false, 150, Ok(Fork::Bpo2)),
        (&undated, 100, true, 200, Ok(Fork::Amsterdam)),
        (&undated, 100, true, 99, Err(UnknownRules::UndatedFork)),
    ] {
        let rules = chain.rules_on(&header(time, is_amsterdam), 1, overridden);
        assert_eq!(rules.map(|rules| rules.fork), fork, "{time} as {overridden}");
    }
    dated.announced.extend(AnnouncedFork::new("heze", 200));
    assert!(dated.rules_on(&header(150, true), 1, 199).is_ok());
    assert_eq!(dated.rules_on(&header(150, true), 1, 200), Err(UnknownRules::LaterFork));
}

#[test]
fn blob_limits_change_between_forks_and_amsterdam_keeps_them() {
    let customary = |max: u16| Blobs::customary(max.try_into().unwrap()).unwrap();
    let mainnet = Preset::mainnet().chain;
    let mut same = mainnet.clone();
    for (max, time) in [(9, 1_764_798_551), (15, 1_765_290_071), (21, 1_767_747_671)] {
        same.schedule_blobs(customary(max), time);
    }
    assert_eq!(same, mainnet);

    let mut chain = Chain::always(1, Fork::Osaka);
    chain.schedule(Fork::Amsterdam, 200);
    chain.schedule_blobs(customary(33), 100);
    chain.schedule_blobs(customary(48), 300);
    let max_at = |time| chain.rules(1, time).blobs.unwrap().max_blob_count;
    assert_eq!([99, 100, 200, 300].map(max_at), [9, 33, 33, 48]);
    assert_eq!(Blobs::customary(u16::MAX.try_into().unwrap()), None);
}

#[test]
fn a_file_has_the_oldest_format_that_holds_it() {
    let version = |change: fn(&mut Chain)| {
        let mut network = old_hoodi(u64::from(u32::MAX));
        change(&mut network.chain);
        let read = Network::parse(network.to_toml().as_bytes()).unwrap();
        assert_eq!(read.chain, network.chain);
        read.version
    };
    assert_eq!(version(|_| {}), 1);
    assert_eq!(version(|chain| chain.schedule(Fork::Amsterdam, 5)), 2);
    assert_eq!(version(|chain| chain.announced.extend(AnnouncedFork::new("heze", 5))), 2);
}

#[test]
fn an_old_file_of_a_public_chain_learns_of_the_forks_after_its_checkpoint() {
    let has_gloas = |slot| {
        let Heads::Beacon(settings) = Network::parse(old_hoodi(slot).to_toml().as_bytes()).unwrap().heads else {
            panic!("it has a quorum")
        };
        settings.chain.start_of(beacon::Fork::Gloas).is_some()
    };
    // A later checkpoint without the fork shows that its date has moved.
    assert_eq!([143_616 * 32 - 1, 143_616 * 32].map(has_gloas), [true, false]);
}

#[test]
fn a_warning_says_when_and_what_helps() {
    let mut network = old_hoodi(0);
    let gloas = 1_797_361_944;
    let warning = |network: &Network, name, time, now| {
        ForkWarning::of(network, &AnnouncedFork::new(name, time), now).map(|warning| warning.to_string())
    };
    let says = |text: Option<String>, words: [&str; 2]| {
        assert!(text.as_ref().is_some_and(|text| words.iter().all(|words| text.contains(words))), "{text:?}")
    };
    says(warning(&network, "GLOAS", gloas, gloas - 90_000), ["begins in 1 d 1 h", "newer network file"]);
    network = Network::parse(network.to_toml().as_bytes()).unwrap();
    assert_eq!(warning(&network, "gloas", gloas, gloas), None);
    says(warning(&network, "gloas", gloas + 384, gloas), ["begins in", "newer network file"]);
    says(warning(&network, "heze", gloas, gloas), ["\"heze\" has begun", "Upgrade PARP"]);
    assert!(["", "a b", "x.io", "<b>", &"a".repeat(33)].iter().all(|name| AnnouncedFork::new(name, 1).is_none()));
}
