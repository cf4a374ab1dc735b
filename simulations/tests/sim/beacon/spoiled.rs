//! A real object of each fork, with one field spoiled, is rejected for that field's own reason.

use alloy_primitives::B256;
use parp_core::internals::beacon::{Bootstrap, CommitteeProof, Finality, Follower, Fork, Rejection, Settings, Update};
use parp_core::internals::presets::Preset;

use super::recorded::{Recorded, mainnet, time_of};

/// Capella, Deneb, Electra and Fulu.
const SETS: [&str; 4] = ["helios/", "light_client/deneb/", "zk_data/1600/", "nimbus/"];

type Spoil<T> = (&'static str, fn(&mut T), Rejection);

fn flip(hash: &mut B256) {
    hash[7] ^= 1;
}

fn finality(update: &mut Update) -> &mut Finality {
    update.finality.as_mut().unwrap()
}

fn committee(update: &mut Update) -> &mut CommitteeProof {
    update.next_committee.as_mut().unwrap()
}

fn swap_keys(proof: &mut CommitteeProof) {
    proof.keys = [&proof.keys[48..96], &proof.keys[..48], &proof.keys[96..]].concat().into();
}

/// Leaves the first `count` members as signers.
fn signed_by(update: &mut Update, count: usize) {
    update.signers.fill(0);
    (0..count).for_each(|place| update.signers[place / 8] |= 1 << (place % 8));
}

#[test]
fn bootstraps() {
    let spoils: [Spoil<Bootstrap>; 11] = [
        ("slot", |it| it.block.beacon.slot += 1, Rejection::WrongCheckpoint),
        ("proposer", |it| it.block.beacon.proposer_index += 1, Rejection::WrongCheckpoint),
        ("parent", |it| flip(&mut it.block.beacon.parent_root), Rejection::WrongCheckpoint),
        ("state", |it| flip(&mut it.block.beacon.state_root), Rejection::WrongCheckpoint),
        ("body", |it| flip(&mut it.block.beacon.body_root), Rejection::WrongCheckpoint),
        ("hash", |it| flip(&mut it.block.hash), Rejection::ExecutionBranch),
        ("branch", |it| flip(&mut it.block.branch[5]), Rejection::ExecutionBranch),
        ("order of keys", |it| swap_keys(&mut it.committee), Rejection::CommitteeBranch),
        ("number of keys", |it| it.committee.keys.truncate(512 * 48), Rejection::CommitteeBranch),
        ("committee's branch", |it| flip(&mut it.committee.branch[0]), Rejection::CommitteeBranch),
        ("no branch", |it| it.committee.branch.clear(), Rejection::CommitteeBranch),
    ];
    for set in SETS {
        let Some(recorded) = Recorded::load(&[set]) else { return };
        let start = &recorded.bootstraps[0];
        for (name, spoil, reason) in spoils {
            let mut spoiled = start.object.clone();
            spoil(&mut spoiled);
            assert_eq!(Follower::new(start.settings(), &spoiled).err(), Some(reason), "{set} {name}");
        }
    }
}

#[test]
fn updates() {
    let spoils: [Spoil<Update>; 22] = [
        ("slot", |it| it.attested.beacon.slot -= 1, Rejection::Signature),
        ("proposer", |it| it.attested.beacon.proposer_index += 1, Rejection::Signature),
        ("parent", |it| flip(&mut it.attested.beacon.parent_root), Rejection::Signature),
        ("state", |it| flip(&mut it.attested.beacon.state_root), Rejection::FinalityBranch),
        ("body", |it| flip(&mut it.attested.beacon.body_root), Rejection::ExecutionBranch),
        ("hash", |it| flip(&mut it.attested.hash), Rejection::ExecutionBranch),
        ("branch", |it| flip(&mut it.attested.branch[0]), Rejection::ExecutionBranch),
        ("short branch", |it| it.attested.branch.truncate(4), Rejection::ExecutionBranch),
        ("finalized slot", |it| finality(it).block.beacon.slot -= 1, Rejection::FinalityBranch),
        ("finalized state", |it| flip(&mut finality(it).block.beacon.state_root), Rejection::FinalityBranch),
        ("finality branch", |it| flip(&mut finality(it).branch[2]), Rejection::FinalityBranch),
        ("long finality branch", |it| finality(it).branch.push(B256::ZERO), Rejection::FinalityBranch),
        ("finalized hash", |it| flip(&mut finality(it).block.hash), Rejection::FinalizedExecutionBranch),
        ("finalized branch", |it| flip(&mut finality(it).block.branch[7]), Rejection::FinalizedExecutionBranch),
        ("finalized later", |it| finality(it).block.beacon.slot = u64::MAX, Rejection::SlotOrder),
        ("keys", |it| swap_keys(committee(it)), Rejection::CommitteeBranch),
        ("committee's branch", |it| flip(&mut committee(it).branch[4]), Rejection::CommitteeBranch),
        ("one signer", |it| it.signers[0] ^= 1, Rejection::Signature),
        ("under two thirds", |it| signed_by(it, 341), Rejection::TooFewSigners(341)),
        ("signature", |it| it.signature[40] ^= 1, Rejection::Signature),
        ("early signature", |it| it.signature_slot = it.attested.slot(), Rejection::SlotOrder),
        ("late signature", |it| it.signature_slot += 6, Rejection::FromTheFuture),
    ];
    for set in SETS {
        let Some(recorded) = Recorded::load(&[set]) else { return };
        let (mut follower, update) = (recorded.bootstraps[0].follower(), &recorded.updates[0].object);
        let before = follower.head().clone();
        let now = time_of(update);
        for (name, spoil, reason) in spoils {
            let mut spoiled = update.clone();
            spoil(&mut spoiled);
            assert_eq!(follower.apply(&spoiled, now), Err(reason), "{set} {name}");
        }
        let next_period = Update { signature_slot: update.signature_slot + 8192, ..update.clone() };
        let unknown = Rejection::UnknownCommittee(mainnet().period_of(next_period.signature_slot));
        assert_eq!(follower.apply(&next_period, time_of(&next_period)), Err(unknown), "{set}");
        let age_secs = 14 * 24 * 3600 + 1;
        let too_late = mainnet().time_of(before.slot()) + age_secs;
        assert_eq!(follower.apply(update, too_late), Err(Rejection::Expired { age_secs }), "{set}");
        assert_eq!(follower.head(), &before, "{set}");
        assert!(follower.apply(update, now).unwrap().committee, "{set}");
    }
}

#[test]
fn a_signature_holds_only_on_its_own_chain_and_fork() {
    let Some(recorded) = Recorded::load(&["nimbus/"]) else { return };
    let start = &recorded.bootstraps[0];
    let update = &recorded.updates[0].object;
    let spoils: [fn(&mut Settings); 2] = [
        |settings| settings.chain.genesis_validators_root = Preset::hoodi().beacon.genesis_validators_root,
        |settings| settings.chain.forks.retain(|entry| entry.fork != Fork::Fulu),
    ];
    for spoil in spoils {
        let mut settings = start.settings();
        spoil(&mut settings);
        let mut follower = Follower::new(settings, &start.object).unwrap();
        assert_eq!(follower.apply(update, time_of(update)), Err(Rejection::Signature));
    }
}
