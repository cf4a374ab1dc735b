//! `eth_simulateV1`: blocks of calls that build on each other, as geth makes them.
//!
//! A state root needs more of the trie than proofs of reads show. So it is zero here, and a block's hash is that of
//! its header as given.

mod block;
mod header;
mod logs;
mod outline;
mod unsigned;
mod validity;

use alloy_primitives::Address;
use bytes::Bytes;
use parp_core::header::Header;
use parp_core::internals::call::Execution;
use parp_core::internals::chain::Chain;

use self::block::Builder;
pub use self::block::SimulatedBlock;
use self::outline::{Options, Outline};
use crate::attempt::Attempt;
use crate::error::Error;
use crate::lineage::deposit_contract;
use crate::plan::Plan;
use crate::state::State;

/// Blocks to simulate on top of one of the chain's.
#[derive(Debug)]
pub struct Series {
    request: Bytes,
    base: Header,
    chain_id: u64,
    deposit_contract: Address,
    options: Options,
    outlines: Vec<Outline>,
}

impl Series {
    /// Checks the JSON of the method's first parameter, and reads no state.
    pub fn new(chain: &Chain, base: &Header, request: Bytes) -> Result<Self, Error> {
        let (options, outlines) = outline::read(chain, base, &request)?;
        let deposit_contract = deposit_contract(chain.id);
        Ok(Self { request, base: base.clone(), chain_id: chain.id, deposit_contract, options, outlines })
    }

    /// The series as a node is told of it, unless it is too large for that.
    pub fn execution(&self) -> Option<Execution> {
        Plan::Series(self.request.clone()).execution()
    }

    /// The method's result.
    pub fn blocks(&self, known: &mut dyn State) -> Attempt<Vec<SimulatedBlock>> {
        Attempt::of(known, self.base.number, |state| {
            let mut builder = Builder::new(state, &self.base, self.chain_id, self.deposit_contract, self.options);
            self.outlines.iter().map(|outline| builder.build(outline)).collect()
        })
    }
}
