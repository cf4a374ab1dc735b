//! The chain's forks, as this client runs them.

use alloy_eips::BlockId;
use parp_evm::{ForkConfigs, Lineage};

use super::{Eth, RpcError};

impl Eth {
    pub(super) async fn fork_configs(&self) -> Result<ForkConfigs, RpcError> {
        let chain = self.reader.chain();
        let lineage = match Lineage::of_public(chain.id) {
            Some(lineage) => lineage,
            None => Lineage::new(chain, &self.state_header(Some(BlockId::earliest())).await?),
        };
        ForkConfigs::new(chain, &lineage, &self.reader.latest().await?).map_err(RpcError::of_call)
    }
}
