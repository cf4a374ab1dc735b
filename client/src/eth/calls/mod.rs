//! Calls, run in the client on revm over proven state.

mod budget;
mod known;
mod profiles;

use std::sync::Arc;

use alloy_eips::BlockId;
use alloy_primitives::{Bytes, U64};
use alloy_rpc_types_eth::state::StateOverride;
use alloy_rpc_types_eth::{AccessListResult, BlockOverrides, TransactionRequest};
use parp_core::header::Header;
use parp_evm::{Attempt, Simulation, State};

use self::budget::CallBudget;
use self::known::KnownState;
pub(super) use self::profiles::CallProfiles;
use super::error::compute;
use super::{Eth, RpcError};

/// Calls under way. Most wait for a node, and further ones wait for their turn.
pub(super) const MAX_EXECUTIONS: usize = 32;

impl Eth {
    pub(super) async fn execute(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
    ) -> Result<Bytes, RpcError> {
        let (header, call) = self.prepare(request, block, state, environment).await?;
        let (output, reads) =
            self.simulate(header, call.clone(), Simulation::output, self.profiles.reads(&call)).await?;
        self.profiles.note(&call, reads);
        Ok(output)
    }

    pub(super) async fn estimate_gas(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
    ) -> Result<U64, RpcError> {
        let (header, call) = self.prepare(request, block, state, environment).await?;
        self.simulate(header, call, Simulation::gas, None).await.map(|(gas, _)| U64::from(gas))
    }

    pub(super) async fn access_list(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
    ) -> Result<AccessListResult, RpcError> {
        let (header, call) = self.prepare(request, block, state, None).await?;
        self.simulate(header, call, Simulation::access_list, None).await.map(|(list, _)| list)
    }

    async fn prepare(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
    ) -> Result<(Header, Arc<Simulation>), RpcError> {
        let header = self.state_header(block).await?;
        let call = Simulation::new(
            self.reader.chain(),
            &header,
            request,
            state.unwrap_or_default(),
            environment.unwrap_or_default(),
        );
        Ok((header, call.map_err(RpcError::of_call)?.into()))
    }

    /// Runs `job` and fetches what it misses, until it has an outcome. Also gives how much state that has read.
    async fn simulate<T: Send + 'static>(
        &self,
        header: Header,
        call: Arc<Simulation>,
        job: fn(&Simulation, &mut dyn State) -> Attempt<T>,
        usual_reads: Option<usize>,
    ) -> Result<(T, usize), RpcError> {
        let turn = Arc::new(self.executions.clone().acquire_owned().await);
        let mut budget = CallBudget::new(call.execution(), usual_reads);
        let mut state = KnownState::new(self.reader.clone(), header);
        loop {
            let call = call.clone();
            // A run cannot be interrupted, so it keeps the turn even if its caller has gone.
            let turn = turn.clone();
            let attempt;
            (attempt, state, _) = compute(move || (job(&call, &mut state), state, turn)).await?;
            match attempt.outcome {
                Ok(outcome) => return outcome.map(|value| (value, attempt.reads)).map_err(RpcError::of_call),
                Err(missing) => {
                    let purchase = budget.next_purchase(missing, attempt.gas_spent, state.usage())?;
                    state.fetch(purchase).await?;
                }
            }
        }
    }
}
