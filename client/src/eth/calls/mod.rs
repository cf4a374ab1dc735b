//! Calls, run in the client on revm over proven state.

mod budget;
mod footprints;
mod known;
mod profiles;
mod traces;
mod turns;

use std::sync::Arc;

use alloy_eips::BlockId;
use alloy_primitives::{Bytes, U64};
use alloy_rpc_types_eth::state::StateOverride;
use alloy_rpc_types_eth::{AccessListResult, BlockOverrides, TransactionRequest};
use parp_core::header::Header;
use parp_evm::{Attempt, MessageCall, Series, State};
use serde_json::value::RawValue;

use self::budget::CallBudget;
pub(super) use self::footprints::Footprints;
use self::known::KnownState;
pub(super) use self::profiles::CallProfiles;
pub(super) use self::turns::Turns;
use super::error::compute;
use super::{Eth, RpcError, json};

impl Eth {
    pub(super) async fn execute(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
    ) -> Result<Bytes, RpcError> {
        let (header, call) = self.prepare(request, block, state, environment).await?;
        let call = Arc::new(call);
        let execution = call.execution();
        let name = footprints::name_of(&execution);
        let block = header.hash();
        self.reader.facts(&header, &self.footprints.purchases(name)).await?;
        let budget = CallBudget::for_call(execution, self.profiles.reads(&call));
        let running = call.clone();
        let Settled { value: output, reads, state } =
            self.settle(header, budget, move |state| running.output(state)).await?;
        self.profiles.note(&call, reads);
        self.footprints.note(name, block, state.visits());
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
        let budget = CallBudget::for_call(call.execution(), None);
        Ok(U64::from(self.settle(header, budget, move |state| call.gas(state)).await?.value))
    }

    pub(super) async fn access_list(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
    ) -> Result<AccessListResult, RpcError> {
        let (header, call) = self.prepare(request, block, state, None).await?;
        let budget = CallBudget::for_call(call.execution(), None);
        Ok(self.settle(header, budget, move |state| call.access_list(state)).await?.value)
    }

    pub(super) async fn simulate(
        &self,
        blocks: Box<RawValue>,
        block: Option<BlockId>,
    ) -> Result<Box<RawValue>, RpcError> {
        let header = self.state_header(block).await?;
        let request = String::from(Box::<str>::from(blocks)).into();
        let series = Series::new(self.reader.chain(), &header, request).map_err(RpcError::of_call)?;
        let budget = CallBudget::new(series.execution());
        self.settle(header, budget, move |state| series.blocks(state).map(|blocks| json(&blocks))).await?.value
    }

    async fn prepare(
        &self,
        request: TransactionRequest,
        block: Option<BlockId>,
        state: Option<StateOverride>,
        environment: Option<BlockOverrides>,
    ) -> Result<(Header, MessageCall), RpcError> {
        let header = self.state_header(block).await?;
        let call = MessageCall::new(
            self.reader.chain(),
            &header,
            request,
            state.unwrap_or_default(),
            environment.unwrap_or_default(),
        );
        Ok((header, call.map_err(RpcError::of_call)?))
    }

    /// Runs `job` and fetches what it misses, until it has an outcome.
    async fn settle<T: Send + 'static>(
        &self,
        header: Header,
        mut budget: CallBudget,
        mut job: impl FnMut(&mut dyn State) -> Attempt<T> + Send + 'static,
    ) -> Result<Settled<T>, RpcError> {
        let mut turn = self.turns.take().await;
        let mut state = KnownState::new(self.reader.clone(), header);
        loop {
            let attempt;
            // A run cannot be interrupted, so it keeps the turn even if its caller has gone.
            (attempt, job, state, turn) = compute(move || (job(&mut state), job, state, turn)).await?;
            let Attempt { outcome, gas_spent, reads } = attempt;
            match outcome {
                Ok(outcome) => return outcome.map(|value| Settled { value, reads, state }).map_err(RpcError::of_call),
                Err(missing) => {
                    let purchase = budget.next_purchase(missing, gas_spent, state.usage())?;
                    self.turns.fit(&mut turn, state.bytes() + purchase.needs.len() * known::ENTRY_BYTES).await;
                    state.fetch(purchase).await?;
                }
            }
        }
    }
}

struct Settled<T> {
    value: T,
    /// How many accounts, codes and slots its last run has read.
    reads: usize,
    state: KnownState,
}
