//! Every recorded chain verifies.

use std::collections::BTreeMap;

use alloy_primitives::B256;
use parp_core::internals::beacon::{Anchor, Bootstrap, Follower, Fork};

use super::recorded::{Entry, Recorded, mainnet, time_of, typed};

/// Follows from the first bootstrap through all updates from its period on. Returns the periods of the first and last.
fn follow(parts: &[&str]) -> Option<(u64, u64, Follower)> {
    let recorded = Recorded::load(parts)?;
    let spec = mainnet();
    let start = recorded.bootstraps.iter().min_by_key(|entry| entry.object.block.slot()).unwrap();
    let first = spec.period_of(start.object.block.slot());
    let mut follower = start.follower();
    let mut newest = start.object.block.clone();
    for entry in recorded.updates.iter().filter(|entry| spec.period_of(entry.object.signature_slot) >= first) {
        let update = &entry.object;
        let now = time_of(&entry.object);
        assert_eq!(follower.verify(update, now).and(follower.apply(update, now)).err(), None, "{}", entry.file);
        if update.attested.slot() > newest.slot() {
            newest = update.attested.clone();
        }
        assert_eq!(follower.head(), &newest, "{}", entry.file);
        assert!(update.finality.iter().all(|finality| finality.block.slot() <= follower.finalized().slot()));
    }
    Some((first, spec.period_of(follower.head().slot()), follower))
}

#[test]
fn each_set_leads_from_its_checkpoint_to_its_last_update() {
    let sets: [(&[&str], _, _); 6] = [
        (&["helios/"], 862, 867),
        (&["light_client/capella/"], 820, 820),
        (&["light_client/deneb/"], 1250, 1251),
        (&["precompile_identity/", "period_store/"], 1573, 1574),
        (&["zk_data/"], 1600, 1602),
        (&["nimbus/"], 1711, 1711),
    ];
    for (parts, first, last) in sets {
        let Some((from, to, _)) = follow(parts) else { return };
        assert_eq!((from, to), (first, last), "{parts:?}");
    }
}

#[test]
fn sixty_committees_hand_over_and_end_at_an_independent_bootstrap() {
    let Some((first, last, follower)) = follow(&["eth_getBalance1/", "trusted_block1/"]) else { return };
    assert_eq!((first, last), (1347, 1406));
    let bootstrap = Recorded::load(&["trusted_block1/"]).unwrap().bootstraps.remove(0).object;
    let named = Recorded::load(&["start_period_1393_"]).unwrap().updates.pop().unwrap().object.next_committee.unwrap();
    assert_eq!(named.keys, bootstrap.committee.keys);
    assert_eq!(follower.wanted_period(mainnet().time_of(bootstrap.block.slot())), None);
}

#[test]
fn a_checkpoint_in_deneb_leads_into_electra() {
    let Some((first, last, follower)) = follow(&["eth_call_electra/", "eth_blockNumber_electra/"]) else { return };
    let forks = [first, last].map(|period| mainnet().fork_of(period * 8192).unwrap());
    assert_eq!((first, last, forks), (1421, 1422, [Fork::Deneb, Fork::Electra]));
    assert_eq!(follower.finalized().slot(), 11_651_008);
}

#[test]
fn the_finalized_block_of_fulu_is_the_recorded_execution_block() {
    let Some((.., follower)) = follow(&["nimbus/"]) else { return };
    let block = super::recorded::json(&super::recorded::folder().unwrap().join("nimbus/block_0x17a2d23.json"));
    assert_eq!(follower.finalized().hash, typed::<B256>(&block.get("result").unwrap_or(&block)["hash"]));
}

#[test]
fn a_stored_anchor_goes_on_where_the_follower_stopped() {
    let Some(recorded) = Recorded::load(&["helios/"]) else { return };
    let start = &recorded.bootstraps[0];
    let mut follower = recorded.bootstraps[0].follower();
    let (before, after) = recorded.updates.split_at(3);
    before.iter().for_each(|entry| _ = follower.apply(&entry.object, time_of(&entry.object)).unwrap());

    let mut resumed = Follower::resume(start.settings(), Anchor::decode(follower.anchor().unwrap().encode()).unwrap());
    let now = time_of(&after[after.len() - 1].object);
    assert_eq!(resumed.wanted_period(now), Some(864));
    for entry in before[2..].iter().chain(after) {
        resumed.apply(&entry.object, now).unwrap();
    }
    assert_eq!(resumed.head().slot(), 7_109_431);
}

/// Here a signature is checked against whichever object names its committee, so that those before a bootstrap are too.
#[test]
fn every_object_agrees_with_the_index() {
    let Some(recorded) = Recorded::load(&[""]) else { return };
    let spec = mainnet();
    let mut committees = BTreeMap::new();
    for entry in &recorded.bootstraps {
        committees.insert(spec.period_of(entry.follower().head().slot()), &entry.object.committee);
    }
    for Entry { file, facts, object: update } in &recorded.updates {
        assert_eq!(update.attested.beacon.root(), typed::<B256>(&facts["blockRoot"]), "{file}");
        assert_eq!(update.signer_count(), typed::<usize>(&facts["participants"]), "{file}");
        assert_eq!(update.check_proofs(&spec), Ok(()), "{file}");
        let verified = committees.get(&spec.period_of(update.signature_slot)).map(|&committee| {
            let stored = Bootstrap { block: update.attested.clone(), committee: committee.clone() }.encode();
            let follower = Follower::resume(recorded.bootstraps[0].settings(), Anchor::decode(stored).unwrap());
            follower.verify(update, time_of(update))
        });
        assert_eq!(verified, (facts["signature"] == "ok").then_some(Ok(())), "{file}");
        committees.extend(update.next_committee.iter().map(|next| (spec.period_of(update.attested.slot()) + 1, next)));
    }
    assert_eq!((recorded.bootstraps.len(), recorded.updates.len()), (17, 116));
}
