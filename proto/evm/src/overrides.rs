//! What the caller wants to be other than on the chain.

use std::collections::BTreeMap;

use alloy_primitives::B256;
use alloy_rpc_types_eth::state::StateOverride;
use revm::primitives::hardfork::SpecId;

use crate::error::Error;
use crate::precompiles::Moves;

#[derive(Debug)]
pub(crate) struct Overrides {
    pub(crate) accounts: StateOverride,
    pub(crate) block_hashes: BTreeMap<u64, B256>,
    pub(crate) moves: Moves,
}

impl Overrides {
    pub(crate) fn new(
        spec: SpecId,
        accounts: StateOverride,
        block_hashes: Option<BTreeMap<u64, B256>>,
    ) -> Result<Self, Error> {
        for (address, account) in &accounts {
            if account.state.is_some() && account.state_diff.is_some() {
                return Err(Error::request(format_args!("account {address} has both 'state' and 'stateDiff'")));
            }
        }
        Ok(Self { moves: Moves::new(spec, &accounts)?, accounts, block_hashes: block_hashes.unwrap_or_default() })
    }

    /// Those of accounts. Empty if there are none.
    pub(crate) fn to_json(&self) -> bytes::Bytes {
        let json = (!self.accounts.is_empty()).then(|| serde_json::to_vec(&self.accounts).ok());
        json.flatten().unwrap_or_default().into()
    }
}
