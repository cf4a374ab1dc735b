//! Bindings and compiled artifacts of PARP's contracts.
//!
//! The items at the top are those of version 1, and [`v2`] has what version 2 changes.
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

pub mod v2;

/// A version of the contracts. A later one only adds functions and events.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Version {
    /// The first, which a network file means unless it names another.
    #[default]
    V1 = 1,
    /// See [`v2`].
    V2 = 2,
}

impl Version {
    /// Every version, oldest first.
    pub const ALL: &[Self] = &[Self::V1, Self::V2];
    /// The version for new networks.
    pub const NEWEST: Self = Self::V2;

    /// Whether `code` is `contract` in this version, whatever the values of its immutables.
    pub fn is_code(self, contract: Contract, code: &[u8]) -> bool {
        let artifact = match (contract, self) {
            (Contract::Deposits, _) => include_str!("../artifacts/Deposits.runtime.hex"),
            (Contract::Channels, Self::V1) => include_str!("../artifacts/Channels.runtime.hex"),
            (Contract::Channels, Self::V2) => include_str!("../artifacts/v2/Channels.runtime.hex"),
            (Contract::FraudProofs, Self::V1) => include_str!("../artifacts/FraudProofs.runtime.hex"),
            (Contract::FraudProofs, Self::V2) => include_str!("../artifacts/v2/FraudProofs.runtime.hex"),
        };
        is_same_but_for_immutables(&unhex(artifact), code)
    }

    /// The input of the one transaction that deploys all three contracts in this version.
    pub fn deployment_code(self, parameters: &fraud_proofs::constructorCall) -> Bytes {
        let artifact = match self {
            Self::V1 => include_str!("../artifacts/FraudProofs.init.hex"),
            Self::V2 => include_str!("../artifacts/v2/FraudProofs.init.hex"),
        };
        [unhex(artifact), parameters.abi_encode()].concat().into()
    }
}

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

    /// Whether `code` is this contract in version 1, whatever the values of its immutables.
    pub fn is_code(self, code: &[u8]) -> bool {
        Version::V1.is_code(self, code)
    }
}

/// The input of the one transaction that deploys all three contracts in version 1.
pub fn deployment_code(parameters: &fraud_proofs::constructorCall) -> Bytes {
    Version::V1.deployment_code(parameters)
}

/// Names the error that one of the contracts reverted with.
pub fn explain_revert(data: &[u8]) -> Option<&'static str> {
    let selector: [u8; 4] = *data.first_chunk()?;
    deposits::DepositsErrors::name_by_selector(selector)
        .or_else(|| v2::channels::ChannelsErrors::name_by_selector(selector))
        .or_else(|| v2::fraud_proofs::FraudProofsErrors::name_by_selector(selector))
}

fn is_same_but_for_immutables(compiled: &[u8], code: &[u8]) -> bool {
    const PUSH1: u8 = 0x60;
    const PUSH32: u8 = 0x7f;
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

fn unhex(artifact: &str) -> Vec<u8> {
    hex::decode(artifact.trim()).expect("artifacts are hex")
}
