//! What tells a chain from others beside its rules: its first block, the forks in its id, and its deposit contract.

use alloy_eips::eip2124::ForkHash;
use alloy_eips::eip6110::MAINNET_DEPOSIT_CONTRACT_ADDRESS;
use alloy_primitives::{Address, B256, address, b256};
use parp_core::header::Header;
use parp_core::internals::chain::Chain;

const MAINNET: u64 = 1;
const SEPOLIA: u64 = 11_155_111;
const HOODI: u64 = 560_048;

/// What the fork id of EIP-2124 is made of, before the forks that begin at a time.
#[derive(Debug, Clone)]
pub struct Lineage {
    genesis_hash: B256,
    pub(crate) genesis_time: u64,
    fork_blocks: Vec<u64>,
}

impl Lineage {
    /// That of a public chain. Its id counts forks that changed no rule of execution, and not the merge itself.
    pub fn of_public(chain_id: u64) -> Option<Self> {
        let (genesis_hash, genesis_time, fork_blocks) = match chain_id {
            MAINNET => (
                b256!("d4e56740f876aef8c010b86a40d5f56745a118d0906a34e69aec8c0db1cb8fa3"),
                0,
                vec![
                    1_150_000, 1_920_000, 2_463_000, 2_675_000, 4_370_000, 7_280_000, 9_069_000, 9_200_000, 12_244_000,
                    12_965_000, 13_773_000, 15_050_000,
                ],
            ),
            SEPOLIA => (
                b256!("25a5cc106eea7138acab33231d7160d69cb777ee0c2c553fcddf5138993e6dd9"),
                1_633_267_481,
                vec![1_735_371],
            ),
            HOODI => (b256!("bbe312868b376a3001692a646dd2d7d1e4406380dfd86b98aa8a34d1557c971b"), 1_742_212_800, vec![]),
            _ => return None,
        };
        Some(Self { genesis_hash, genesis_time, fork_blocks })
    }

    /// That of a chain whose schedule lists every fork.
    pub fn new(chain: &Chain, genesis: &Header) -> Self {
        let mut fork_blocks = Vec::from_iter(chain.forks.iter().map(|entry| entry.block).filter(|block| *block > 0));
        fork_blocks.sort_unstable();
        fork_blocks.dedup();
        Self { genesis_hash: genesis.hash(), genesis_time: genesis.timestamp, fork_blocks }
    }

    /// The id once the forks at these rising times have begun.
    pub(crate) fn fork_id(&self, times: impl Iterator<Item = u64>) -> [u8; 4] {
        let forks = self.fork_blocks.iter().copied().chain(times.filter(|time| *time > self.genesis_time));
        forks.fold(ForkHash::from(self.genesis_hash), |id, fork| id + fork).0
    }
}

/// Zero on a private chain, as on a geth whose genesis names none.
pub(crate) fn deposit_contract(chain_id: u64) -> Address {
    match chain_id {
        MAINNET | HOODI => MAINNET_DEPOSIT_CONTRACT_ADDRESS,
        SEPOLIA => address!("7f02c3e3c98b133055b8b348b2ac625669ed295d"),
        _ => Address::ZERO,
    }
}
