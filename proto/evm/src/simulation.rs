//! What a client tells a node to run, so that the node finds the state which the client will need.

use parp_core::header::Header;
use parp_core::internals::call::Execution;
use parp_core::internals::chain::Chain;

use crate::attempt::Attempt;
use crate::call::MessageCall;
use crate::error::Error;
use crate::plan::Plan;
use crate::replay::Replay;
use crate::series::Series;
use crate::state::State;

/// The work that a request for a hint names.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Simulation {
    Call(Box<MessageCall>),
    Series(Series),
    Replay(Box<Replay>),
}

impl Simulation {
    /// Checks a stranger's request against the block whose state it is to read, and reads none.
    pub fn of_execution(chain: &Chain, header: &Header, execution: &Execution) -> Result<Self, Error> {
        if execution.plan.is_empty() {
            return Ok(Self::Call(MessageCall::of_execution(chain, header, execution)?.into()));
        }
        Ok(match Plan::decode(&execution.plan)? {
            Plan::Series(json) => Self::Series(Series::new(chain, header, json)?),
            Plan::Replay(block) => Self::Replay(Replay::of_plan(chain, header, block)?.into()),
        })
    }

    /// Runs it for what it asks of `state`, and keeps no result.
    pub fn output(&self, state: &mut dyn State) -> Attempt<()> {
        match self {
            Self::Call(call) => call.output(state).map(drop),
            Self::Series(series) => series.blocks(state).map(drop),
            Self::Replay(replay) => replay.run(state),
        }
    }
}
