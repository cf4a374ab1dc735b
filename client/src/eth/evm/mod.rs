//! Calls, run in the client on revm over proven state.

mod access_list;
mod database;
mod estimate;
mod habits;
mod machine;

use alloy_eips::BlockId;
use alloy_primitives::{Bytes, U64};
use alloy_rpc_types_eth::state::StateOverride;
use alloy_rpc_types_eth::{AccessListResult, BlockOverrides, TransactionRequest};
use tokio::sync::oneshot;

use self::database::Fetcher;
pub(super) use self::habits::Habits;
use self::machine::Machine;
use super::{Eth, RpcError};

/// Threads that run calls. Most wait for a node; further calls wait for a thread.
pub(super) const MAX_EXECUTIONS: usize = 32;

impl Eth {
    pub(super) async fn execute(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
    ) -> Result<Bytes, RpcError> {
        let habits = self.habits.clone();
        self.on_machine(request, block, state, environment, move |machine| machine.call(&habits)).await
    }

    pub(super) async fn estimate_gas(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
    ) -> Result<U64, RpcError> {
        self.on_machine(request, block, state, environment, estimate::estimate).await.map(U64::from)
    }

    pub(super) async fn access_list(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
    ) -> Result<AccessListResult, RpcError> {
        self.on_machine(request, block, state, None, access_list::create).await
    }

    async fn on_machine<T: Send + 'static>(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
        job: impl FnOnce(&mut Machine) -> Result<T, RpcError> + Send + 'static,
    ) -> Result<T, RpcError> {
        let header = self.state_header(block).await?;
        // Dropped with this future, so that a call stops paying once nobody waits for it.
        let (_waiting, abandoned) = oneshot::channel();
        let fetcher = Fetcher::new(self.reader.clone(), header, abandoned);
        let permit = self.executions.clone().acquire_owned().await;
        tokio::task::spawn_blocking(move || {
            let _permit = permit;
            job(&mut Machine::new(fetcher, request, state.unwrap_or_default(), environment.unwrap_or_default())?)
        })
        .await?
    }
}
