//! What the protocol itself runs before and after a block's transactions.

use alloy_consensus::Header;
use alloy_eips::eip7685::Requests;
use alloy_eips::{eip2935, eip4788, eip6110, eip7002, eip7251, eip8282};
use alloy_primitives::{Address, B256, Bytes, Log};
use alloy_sol_types::{SolEvent, sol};
use revm::context::result::ExecutionResult;
use revm::primitives::hardfork::SpecId;

use crate::environment::{MAX_GAS, Scene};
use crate::error::{Error, Stop, Violation};
use crate::overlay::Overlay;

/// The contracts that hold a queue of requests to the beacon chain, by the requests' type.
const QUEUES: [(SpecId, u8, Address); 4] = [
    (SpecId::PRAGUE, eip7002::WITHDRAWAL_REQUEST_TYPE, eip7002::WITHDRAWAL_REQUEST_PREDEPLOY_ADDRESS),
    (SpecId::PRAGUE, eip7251::CONSOLIDATION_REQUEST_TYPE, eip7251::CONSOLIDATION_REQUEST_PREDEPLOY_ADDRESS),
    (SpecId::AMSTERDAM, eip8282::BUILDER_DEPOSIT_REQUEST_TYPE, eip8282::BUILDER_DEPOSIT_CONTRACT_ADDRESS),
    (SpecId::AMSTERDAM, eip8282::BUILDER_EXIT_REQUEST_TYPE, eip8282::BUILDER_EXIT_CONTRACT_ADDRESS),
];

sol! {
    event DepositEvent(bytes pubkey, bytes credentials, bytes amount, bytes signature, bytes index);
}

/// The system calls of one attempt. No block pays for them and an override can make each endless, so together they
/// get the gas of one call.
#[derive(Default)]
pub(crate) struct SystemCalls {
    gas_spent: u64,
}

impl SystemCalls {
    /// Stores the beacon root and the parent's hash. A failure of either is ignored, by their EIPs.
    pub(crate) fn open_block(&mut self, state: &mut Overlay, scene: &Scene, header: &Header) -> Result<(), Stop> {
        state.note_block_hash(header.number.saturating_sub(1), header.parent_hash);
        if let Some(root) = header.parent_beacon_block_root {
            self.call(state, scene, eip4788::BEACON_ROOTS_ADDRESS, root.into())?;
        }
        if scene.has(SpecId::PRAGUE) {
            self.call(state, scene, eip2935::HISTORY_STORAGE_ADDRESS, header.parent_hash.into())?;
        }
        Ok(())
    }

    /// From Prague on, empties the queues and gives the hash of EIP-7685.
    pub(crate) fn close_block<'a>(
        &mut self,
        state: &mut Overlay,
        scene: &Scene,
        deposit_logs: impl Iterator<Item = &'a Log>,
    ) -> Result<Option<B256>, Stop> {
        if !scene.has(SpecId::PRAGUE) {
            return Ok(None);
        }
        let mut requests = Requests::default();
        requests.push_request_with_type(eip6110::DEPOSIT_REQUEST_TYPE, deposits(deposit_logs)?);
        for (_, kind, contract) in QUEUES.into_iter().filter(|(since, ..)| scene.has(*since)) {
            match self.call(state, scene, contract, Bytes::new())? {
                ExecutionResult::Success { output, .. } => requests.push_request_with_type(kind, output.into_data()),
                _ => return Err(Error::Failed(format!("system call failed to execute: {contract}")).into()),
            }
        }
        Ok(Some(requests.requests_hash()))
    }

    fn call(&mut self, state: &mut Overlay, scene: &Scene, to: Address, input: Bytes) -> Result<ExecutionResult, Stop> {
        let run = state.system_call(scene, to, input)?;
        state.commit(run.state);
        self.gas_spent += run.result.gas().block_regular_gas_used();
        if self.gas_spent > MAX_GAS {
            return Err(Violation::Limit.because(format_args!("system calls may use at most {MAX_GAS} gas")).into());
        }
        Ok(run.result)
    }
}

fn deposits<'a>(logs: impl Iterator<Item = &'a Log>) -> Result<Vec<u8>, Error> {
    /// That of the deposit contract's own logs. Fields that overlap could otherwise be many times a log's size.
    const LOG_BYTES: usize = 576;
    let mut requests = Vec::new();
    for log in logs.filter(|log| log.topics().first() == Some(&DepositEvent::SIGNATURE_HASH)) {
        let data = &log.data.data;
        let fields = (data.len() == LOG_BYTES).then(|| DepositEvent::abi_decode_data(data).ok()).flatten();
        let fields = fields.ok_or_else(|| Error::Failed("failed to parse deposit logs".into()))?;
        requests.extend(<[Bytes; 5]>::from(fields).concat());
    }
    Ok(requests)
}
