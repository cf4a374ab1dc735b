//! A chain that this process has started.

use anyhow::Result;
use parp_node::Backend;
use parp_node::internals::BackendReads;
use serde_json::{Value, json};

use crate::anvil::Anvil;
use crate::geth::Geth;

/// anvil or geth. It ends when this is dropped.
#[allow(missing_docs)]
pub enum LocalChain {
    Anvil(Anvil),
    Geth(Geth),
}

impl LocalChain {
    /// An anvil that mines a block for each transaction.
    pub async fn anvil() -> Result<Self> {
        Anvil::start(&[]).await.map(Self::Anvil)
    }

    /// Its JSON-RPC endpoint.
    pub fn url(&self) -> &str {
        match self {
            Self::Anvil(anvil) => anvil.url(),
            Self::Geth(geth) => geth.url(),
        }
    }

    /// Mines a block this many seconds later than it would be.
    pub async fn warp(&self, seconds: u64) -> Result<()> {
        match self {
            Self::Anvil(anvil) => {
                let backend = Backend::new(anvil.url())?;
                backend.request::<Value>("evm_increaseTime", json!([seconds])).await?;
                Ok(backend.request::<Value>("evm_mine", json!([])).await.map(drop)?)
            }
            Self::Geth(geth) => geth.warp(seconds).await,
        }
    }
}
