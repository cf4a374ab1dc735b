//! What the host of a network file can change in the copy that a user keeps.

use alloy_primitives::{Address, B256};
use parp_core::internals::beacon::Settings;
use parp_core::internals::chain::Chain;
use parp_core::internals::history::HistoryRoot;
use parp_core::internals::network::{Heads, Network};
use parp_core::internals::presets::Preset;
use parp_core::internals::refresh::{Mismatch, refreshed, renewed};

use crate::network::FILE;
use crate::schedule::old_hoodi;

fn changed(network: &Network, change: impl FnOnce(&mut Network)) -> Network {
    let mut network = network.clone();
    change(&mut network);
    network
}

fn beacon(network: &mut Network) -> &mut Settings {
    let Heads::Beacon(settings) = &mut network.heads else { panic!("not beacon heads") };
    settings
}

/// A later file of Hoodi, and the time of the fork that it adds.
fn with_new_fork() -> (Network, u64) {
    let Preset { chain, beacon: spec, .. } = Preset::hoodi();
    let time = chain.forks.last().unwrap().time;
    let history = Some(HistoryRoot { blocks: 8_192, root: B256::repeat_byte(1) });
    let mut network = Network { chain: Chain { history, ..chain }, ..old_hoodi(2_000) };
    beacon(&mut network).chain = spec;
    (network, time)
}

#[test]
fn a_fork_is_taken_only_if_it_was_ahead_at_the_last_refresh() {
    let (kept, (mut fetched, time)) = (old_hoodi(1_000), with_new_fork());
    let mut taken = refreshed(&kept, &fetched, time - 1).unwrap();
    assert_eq!(taken.chain.forks, fetched.chain.forks);
    assert_eq!(beacon(&mut taken).chain, beacon(&mut fetched).chain);
    assert_eq!(Network::parse(taken.to_toml().as_bytes()).as_ref(), Ok(&taken));

    let of_execution = changed(&kept, |network| network.chain.forks.clone_from(&taken.chain.forks));
    let of_consensus = Network { heads: taken.heads.clone(), ..kept.clone() };
    for late in [of_execution, of_consensus] {
        assert_eq!(refreshed(&kept, &late, time), Err(Mismatch::PastFork));
    }
    assert_eq!(refreshed(&taken, &kept, time), Err(Mismatch::PastFork));
}

#[test]
fn the_checkpoint_and_the_root_come_only_with_a_renewal() {
    let (kept, (mut fetched, time)) = (old_hoodi(1_000), with_new_fork());
    let mut taken = refreshed(&kept, &fetched, time - 1).unwrap();
    assert_eq!((beacon(&mut taken).checkpoint.slot, taken.chain.history), (1_000, kept.chain.history));
    let mut taken = renewed(taken, &fetched);
    assert_eq!(beacon(&mut taken).checkpoint, beacon(&mut fetched).checkpoint);
    assert_eq!(taken.chain.history, fetched.chain.history);
}

#[test]
fn the_rules_of_trust_are_never_the_hosts() {
    let kept = Network::parse(FILE.as_bytes()).unwrap();
    let lax = FILE.replace("max_age_secs = 20", "max_age_secs = 99999").replace("safe_depth = 2", "safe_depth = 0");
    let lax = changed(&Network::parse(lax.as_bytes()).unwrap(), |network| network.discovery.upnp = true);
    assert_eq!(renewed(refreshed(&kept, &lax, 1_000).unwrap(), &lax), kept);
}

#[test]
fn another_chain_or_deployment_is_refused() {
    let kept = old_hoodi(1_000);
    let refusal = |change: fn(&mut Network)| refreshed(&kept, &changed(&kept, change), 0).unwrap_err();
    assert_eq!(refusal(|network| network.contracts.fraud_proofs = Address::ZERO), Mismatch::Contracts);
    assert_eq!(refusal(|network| network.contracts.dispute_window_secs += 1), Mismatch::Contracts);
    assert_eq!(refusal(|network| network.chain.id += 1), Mismatch::Chain);
    assert_eq!(refusal(|network| beacon(network).chain.genesis_time += 1), Mismatch::Chain);
    assert_eq!(refusal(|network| beacon(network).chain.genesis_validators_root = B256::ZERO), Mismatch::Chain);
    assert_eq!(refusal(|network| network.heads = Network::parse(FILE.as_bytes()).unwrap().heads), Mismatch::Chain);
}
