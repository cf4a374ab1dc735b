//! Bindings and compiled artifacts of PARP's contracts.
//!
//! The files under `artifacts/` are committed, so that building this crate needs no Solidity tools.
//! `scripts/artifacts.mjs` writes them, and the tests fail when they drift from the source.

use alloy_primitives::{Address, Bytes, hex};
use alloy_sol_types::SolConstructor;

macro_rules! bindings {
    ($(#[$doc:meta])* $module:ident, $contract:ident, $abi:tt) => {
        $(#[$doc])*
        #[allow(missing_docs, clippy::too_many_arguments)]
        pub mod $module {
            alloy_sol_types::sol!(#[derive(Debug, PartialEq, Eq)] $contract, $abi);
            pub use $contract::*;
        }
    };
}

bindings!(
    /// The deposit module: stakes and the registry of nodes.
    deposits, Deposits, "artifacts/Deposits.abi.json"
);
bindings!(
    /// The channel module: one-way payment channels.
    channels, Channels, "artifacts/Channels.abi.json"
);
bindings!(
    /// The fraud module: checks evidence and slashes.
    fraud_proofs, FraudProofs, "artifacts/FraudProofs.abi.json"
);

/// One of the three contracts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contract {
    /// The deposit module.
    Deposits,
    /// The channel module.
    Channels,
    /// The fraud module.
    FraudProofs,
}

impl Contract {
    /// Where this contract is, given the fraud module, whose constructor creates the other two.
    pub fn address(self, fraud_proofs: Address) -> Address {
        match self {
            Self::Deposits => fraud_proofs.create(1),
            Self::Channels => fraud_proofs.create(2),
            Self::FraudProofs => fraud_proofs,
        }
    }

    /// Whether `code` is this contract as compiled, whatever the values of its immutables.
    pub fn is_code(self, code: &[u8]) -> bool {
        const PUSH1: u8 = 0x60;
        const PUSH32: u8 = 0x7f;
        let compiled = unhex(match self {
            Self::Deposits => include_str!("../artifacts/Deposits.runtime.hex"),
            Self::Channels => include_str!("../artifacts/Channels.runtime.hex"),
            Self::FraudProofs => include_str!("../artifacts/FraudProofs.runtime.hex"),
        });
        if code.len() != compiled.len() {
            return false;
        }
        let mut at = 0;
        while let Some(&opcode) = compiled.get(at) {
            let operand = if (PUSH1..=PUSH32).contains(&opcode) { usize::from(opcode - PUSH1) + 1 } else { 0 };
            let end = compiled.len().min(at + 1 + operand);
            // The compiler leaves an immutable as a push of 32 zero bytes.
            let immutable = opcode == PUSH32 && compiled[at + 1..end] == [0; 32];
            let compared = if immutable { at..at + 1 } else { at..end };
            if code[compared.clone()] != compiled[compared] {
                return false;
            }
            at = end;
        }
        true
    }
}

/// The input of the one transaction that deploys all three contracts.
pub fn deployment_code(parameters: &fraud_proofs::constructorCall) -> Bytes {
    [unhex(include_str!("../artifacts/FraudProofs.init.hex")), parameters.abi_encode()].concat().into()
}

/// Names the error that one of the contracts reverted with.
pub fn explain_revert(data: &[u8]) -> Option<&'static str> {
    let selector: [u8; 4] = *data.first_chunk()?;
    deposits::DepositsErrors::name_by_selector(selector)
        .or_else(|| channels::ChannelsErrors::name_by_selector(selector))
        .or_else(|| fraud_proofs::FraudProofsErrors::name_by_selector(selector))
}

fn unhex(artifact: &str) -> Vec<u8> {
    hex::decode(artifact.trim()).expect("artifacts are hex")
}
