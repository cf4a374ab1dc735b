//! The parameters of Ethereum's public chains. They say nothing of a deployment of PARP on any of them.

use std::num::NonZeroU16;

use alloy_primitives::{B256, b256};

use crate::internals::beacon::{self, Spec};
use crate::internals::chain::{Activation, Chain, Fork};

const SLOT_SECS: NonZeroU16 = NonZeroU16::new(12).expect("not zero");
const SLOTS_PER_EPOCH: NonZeroU16 = NonZeroU16::new(32).expect("not zero");
const EPOCHS_PER_PERIOD: NonZeroU16 = NonZeroU16::new(256).expect("not zero");

/// A public chain, with its execution and its beacon side.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preset {
    /// Its usual name, in lower case.
    pub name: &'static str,
    /// Its id and execution forks.
    pub chain: Chain,
    /// Its beacon chain.
    pub beacon: Spec,
}

impl Preset {
    /// Mainnet, Sepolia and Hoodi.
    pub fn all() -> [Self; 3] {
        [Self::mainnet(), Self::sepolia(), Self::hoodi()]
    }

    /// The preset with this chain id.
    pub fn of_chain(id: u64) -> Option<Self> {
        Self::all().into_iter().find(|preset| preset.chain.id == id)
    }

    /// Ethereum.
    pub fn mainnet() -> Self {
        let blocks = [
            (Fork::Homestead, 1_150_000),
            (Fork::TangerineWhistle, 2_463_000),
            (Fork::SpuriousDragon, 2_675_000),
            (Fork::Byzantium, 4_370_000),
            (Fork::Petersburg, 7_280_000),
            (Fork::Istanbul, 9_069_000),
            (Fork::Berlin, 12_244_000),
            (Fork::London, 12_965_000),
            (Fork::Paris, 15_537_394),
        ];
        let times = [1_681_338_455, 1_710_338_135, 1_746_612_311, 1_764_798_551, 1_765_290_071, 1_767_747_671];
        let root = b256!("4b363db94e286120d76eb905340fdd4e54bfe9f06bf33ff6cf5ad27f511bfe95");
        let forks = [(194_048, 0x0300_0000), (269_568, 0x0400_0000), (364_032, 0x0500_0000), (411_392, 0x0600_0000)];
        Self { name: "mainnet", chain: chain(1, &blocks, &times), beacon: spec(1_606_824_023, root, &forks) }
    }

    /// The test chain Sepolia.
    pub fn sepolia() -> Self {
        let blocks = [(Fork::London, 0), (Fork::Paris, 1_450_409)];
        let times =
            [1_677_557_088, 1_706_655_072, 1_741_159_776, 1_760_427_360, 1_761_017_184, 1_761_607_008, 1_791_294_816];
        let root = b256!("d8ea171f3c94aea21ebc42a1ed61052acf3f9209c00e4efbaaddac09ed9b8078");
        let forks = [
            (56_832, 0x9000_0072),
            (132_608, 0x9000_0073),
            (222_464, 0x9000_0074),
            (272_640, 0x9000_0075),
            (353_024, 0x9000_0076),
        ];
        Self { name: "sepolia", chain: chain(11_155_111, &blocks, &times), beacon: spec(1_655_733_600, root, &forks) }
    }

    /// The test chain Hoodi.
    pub fn hoodi() -> Self {
        let times = [0, 0, 1_742_999_832, 1_761_677_592, 1_762_365_720, 1_762_955_544, 1_797_361_944];
        let root = b256!("212f13fc4df078b6cb7db228f1c8307566dcecf900867401a92023d7ba99cb5f");
        let forks =
            [(0, 0x4000_0910), (0, 0x5000_0910), (2_048, 0x6000_0910), (50_688, 0x7000_0910), (143_616, 0x8000_0910)];
        Self { name: "hoodi", chain: chain(560_048, &[], &times), beacon: spec(1_742_213_400, root, &forks) }
    }
}

/// `times` are those of the forks from Shanghai on.
fn chain(id: u64, blocks: &[(Fork, u64)], times: &[u64]) -> Chain {
    let by_block = blocks.iter().map(|&(fork, block)| Activation { fork, block, time: 0, blobs: None });
    let timed = [Fork::Shanghai, Fork::Cancun, Fork::Prague, Fork::Osaka, Fork::Bpo1, Fork::Bpo2, Fork::Amsterdam];
    let by_time = timed.into_iter().zip(times).map(|(fork, &time)| Activation { fork, block: 0, time, blobs: None });
    Chain::new(id, by_block.chain(by_time).collect())
}

/// `forks` are the epochs and versions from Capella on.
fn spec(genesis_time: u64, genesis_validators_root: B256, forks: &[(u64, u32)]) -> Spec {
    let activation = |(fork, &(epoch, version)): (_, &(u64, u32))| beacon::Activation {
        fork,
        epoch,
        version: version.to_be_bytes().into(),
    };
    Spec {
        genesis_time,
        genesis_validators_root,
        slot_secs: SLOT_SECS,
        slots_per_epoch: SLOTS_PER_EPOCH,
        epochs_per_period: EPOCHS_PER_PERIOD,
        forks: beacon::Fork::ALL.iter().copied().zip(forks).map(activation).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times and the epochs come from different sources, so a slip in either shows.
    #[test]
    fn both_sides_of_each_chain_fork_at_the_same_moment() {
        for Preset { name, chain, beacon } in Preset::all() {
            let twins = [Fork::Shanghai, Fork::Cancun, Fork::Prague, Fork::Osaka, Fork::Amsterdam];
            for (fork, twin) in twins.into_iter().zip(&beacon.forks) {
                let time = chain.forks.iter().find(|entry| entry.fork == fork).unwrap().time;
                assert_eq!(time.max(beacon.genesis_time), beacon.time_of(32 * twin.epoch), "{name} {fork:?}");
            }
            assert!(chain.forks.iter().all(|entry| entry.time.saturating_sub(beacon.genesis_time) % (32 * 12) == 0));
        }
    }
}
