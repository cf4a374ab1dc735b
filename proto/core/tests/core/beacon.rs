//! The beacon follower's rules, on a chain whose keys are known. Mainnet's records are tested in `simulations/`.

use alloy_primitives::B256;
use parp_core::internals::beacon::synthetic::{Block, Chain};
use parp_core::internals::beacon::{
    Activation, Anchor, Bootstrap, Follower, Fork, News, Rejection, Settings, Spec, Update, api,
};
use parp_core::internals::network::{Heads, Network};
use parp_core::internals::presets::Preset;

const PERIOD: u64 = 8192;
/// Electra begins with period 1, and Gloas with period 9.
const FORKS: [(Fork, u64); 3] = [(Fork::Deneb, 0), (Fork::Electra, 256), (Fork::Gloas, 9 * 256)];

pub(crate) struct Stage {
    pub(crate) spec: Spec,
    pub(crate) bootstrap: Bootstrap,
    pub(crate) settings: Settings,
    pub(crate) follower: Follower,
    chain: Chain,
}

impl Stage {
    /// A follower at slot 32.
    pub(crate) fn new() -> Self {
        let forks = FORKS.map(|(fork, epoch)| Activation { fork, epoch, version: [fork as u8; 4].into() });
        let spec = Spec { forks: forks.into(), ..Preset::mainnet().beacon };
        let mut chain = Chain::new(spec.clone(), 0);
        let start = chain.propose(32, hash(32), None).unwrap();
        let settings = Settings::new(spec.clone(), start.checkpoint());
        let bootstrap = chain.bootstrap(&start).reduce(&spec).unwrap();
        Self { follower: Follower::new(settings.clone(), &bootstrap).unwrap(), spec, bootstrap, settings, chain }
    }

    /// A whole update for `slot`, with `finalized` as its final slot.
    pub(crate) fn update(&mut self, slot: u64, finalized: Option<u64>, signers: usize) -> Update {
        let finalized: Option<Block> = finalized.map(|slot| self.chain.propose(slot, hash(slot), None).unwrap());
        let block = self.chain.propose(slot, hash(slot), finalized.as_ref()).unwrap();
        self.chain.sign(&block, signers).unwrap().reduce(&self.spec).unwrap()
    }

    fn apply(&mut self, update: &Update) -> Result<News, Rejection> {
        self.follower.apply(update, self.spec.time_of(update.signature_slot))
    }

    fn advance(&mut self, slot: u64, finalized: Option<u64>) -> Result<News, Rejection> {
        let update = self.update(slot, finalized, 512);
        self.apply(&update)
    }
}

fn hash(slot: u64) -> B256 {
    alloy_primitives::keccak256(slot.to_be_bytes())
}

#[test]
fn two_thirds_move_the_head_and_one_fewer_do_not() {
    let mut stage = Stage::new();
    let (short, enough) = (stage.update(100, None, 341), stage.update(100, None, 342));
    assert_eq!(stage.apply(&short), Err(Rejection::TooFewSigners(341)));
    assert_eq!(stage.apply(&enough), Ok(News { head: true, finality: false, committee: true }));
    assert_eq!((stage.follower.head().hash, stage.follower.finalized().hash), (hash(100), hash(32)));
}

#[test]
fn neither_head_nor_finality_goes_back() {
    let mut stage = Stage::new();
    stage.advance(200, Some(128)).unwrap();
    assert_eq!(stage.advance(150, Some(64)), Ok(News::default()));
    assert_eq!(stage.advance(199, Some(160)), Ok(News { finality: true, ..News::default() }));
    assert_eq!((stage.follower.head().slot(), stage.follower.finalized().slot()), (200, 160));
}

#[test]
fn the_last_block_before_a_fork_is_signed_by_the_next_committee_under_the_old_fork() {
    let mut stage = Stage::new();
    assert_eq!(stage.advance(PERIOD - 1, None), Err(Rejection::UnknownCommittee(1)));
    stage.advance(100, Some(64)).unwrap();
    let last = stage.update(PERIOD - 1, None, 512);
    let under_electra = Update { signature_slot: PERIOD + 1, ..last.clone() };
    assert_eq!(stage.apply(&under_electra), Err(Rejection::Signature));
    assert!(stage.apply(&last).unwrap().head);
    // An Electra state holds a Deneb block as final.
    assert!(stage.advance(PERIOD + 5, Some(PERIOD - 64)).unwrap().finality);
}

#[test]
fn the_next_committee_is_wanted_from_the_middle_of_a_period() {
    let mut stage = Stage::new();
    let wanted = |stage: &Stage, slot| stage.follower.wanted_period(stage.spec.time_of(slot));
    assert_eq!([PERIOD / 2 - 1, PERIOD / 2, 5 * PERIOD].map(|slot| wanted(&stage, slot)), [None, Some(0), Some(0)]);
    stage.advance(100, Some(64)).unwrap();
    assert_eq!([PERIOD, 5 * PERIOD].map(|slot| wanted(&stage, slot)), [None, Some(1)]);
}

#[test]
fn a_committee_named_without_finality_yields_to_one_named_with_it() {
    let mut stage = Stage::new();
    // The true committee signs a block of an abandoned fork, whose state has other keys.
    let abandoned = Chain::new(stage.spec.clone(), 1).propose(40, hash(40), None).unwrap();
    let mut update = stage.chain.sign(&abandoned, 512).unwrap();
    update.next_sync_committee = Chain::new(stage.spec.clone(), 1).sign(&abandoned, 1).unwrap().next_sync_committee;
    let abandoned = update.reduce(&stage.spec).unwrap();
    assert!(stage.apply(&abandoned).unwrap().committee);
    assert_eq!(
        (stage.advance(PERIOD + 5, None), stage.follower.doubted_period()),
        (Err(Rejection::Signature), Some(0))
    );

    assert!(stage.advance(200, Some(128)).unwrap().committee);
    assert_eq!((stage.apply(&abandoned), stage.follower.doubted_period()), (Ok(News::default()), None));
    assert!(stage.advance(PERIOD + 5, None).unwrap().head);
}

#[test]
fn old_committees_are_forgotten_and_a_long_lack_of_finality_leaves_no_anchor() {
    let mut stage = Stage::new();
    (0..2).for_each(|period| _ = stage.advance(period * PERIOD + 100, Some(64)).unwrap());
    let stored = Anchor::decode(stage.follower.anchor().unwrap().encode()).unwrap();
    assert_eq!(Follower::resume(stage.settings.clone(), stored).head(), stage.follower.finalized());
    stage.advance(2 * PERIOD + 100, Some(64)).unwrap();
    assert!(stage.follower.anchor().is_none());
    assert_eq!(stage.advance(500, Some(448)), Err(Rejection::UnknownCommittee(0)));
}

#[test]
fn gloas_is_entered_while_the_finalized_block_is_still_of_the_fork_before() {
    let mut stage = Stage::new();
    (0..9).for_each(|period| _ = stage.advance(period * PERIOD + 100, Some(period * PERIOD + 64)).unwrap());
    let before = stage.chain.propose(9 * PERIOD - 32, hash(1), None).unwrap();
    let after = stage.chain.propose(9 * PERIOD + 1, hash(2), Some(&before)).unwrap();
    let json = serde_json::to_value(stage.chain.sign(&after, 512).unwrap()).unwrap();
    assert_eq!(json["finalized_header"]["execution_block_hash"], hash(1).to_string());
    assert_eq!(json["finalized_header"]["execution_branch"][1], B256::ZERO.to_string());

    let update = serde_json::from_value::<api::Update>(json).unwrap().reduce(&stage.spec).unwrap();
    let mut padded = update.clone();
    padded.finality.as_mut().unwrap().block.branch.splice(..0, [B256::ZERO; 2]);
    assert_eq!(stage.apply(&padded), Err(Rejection::FinalizedExecutionBranch));
    assert_eq!(stage.apply(&update), Ok(News { head: true, finality: true, committee: true }));
    assert_eq!((stage.follower.head().hash, stage.follower.finalized().hash), (hash(2), hash(1)));

    let bootstrap = stage.chain.bootstrap(&after).reduce(&stage.spec).unwrap();
    assert_eq!(bootstrap.check(&stage.spec, after.checkpoint().root), Ok(()));
}

#[test]
fn a_proof_counts_only_in_the_fork_of_its_slot() {
    let mut stage = Stage::new();
    let mut update = stage.update(PERIOD, None, 512);
    (update.attested.beacon.slot, update.signature_slot) = (9 * PERIOD, 9 * PERIOD + 1);
    assert_eq!(stage.apply(&update), Err(Rejection::ExecutionBranch));

    stage.spec.forks.remove(0);
    let rejection = stage.spec.fork_of(5).unwrap_err();
    assert!(rejection == Rejection::UnknownFork(5) && !rejection.blames_sender());
}

#[test]
fn only_a_periods_own_committee_hands_it_over() {
    let mut stage = Stage::new();
    let own = stage.update(100, Some(64), 512);
    let later = stage.update(PERIOD + 100, None, 512);
    let hands_over = |update: &Update, period| update.hands_over(&stage.spec, period, &stage.bootstrap.committee.keys);
    assert_eq!(hands_over(&own, 0), Ok(true));
    assert_eq!([hands_over(&own, 1), hands_over(&later, 1)], [Ok(false); 2]);
    assert_eq!(hands_over(&Update { next_committee: None, ..own.clone() }, 0), Ok(false));
    assert_eq!(hands_over(&Update { next_committee: later.next_committee, ..own }, 0), Err(Rejection::CommitteeBranch));
}

#[test]
fn the_settings_are_written_and_read_with_the_network_file() {
    let stage = Stage::new();
    let network =
        Network { heads: Heads::Beacon(stage.settings), ..Network::parse(crate::network::FILE.as_bytes()).unwrap() };
    let text = network.to_toml();
    assert!(text.contains("[heads.beacon.checkpoint]\nslot = 32\n"), "{text}");
    assert_eq!(Network::parse(text.as_bytes()), Ok(network));
    let error = Network::parse(text.replace("slot_secs = 12", "slot_secs = 0").as_bytes()).unwrap_err();
    assert!(error.cause.contains("nonzero"), "{error}");
}
