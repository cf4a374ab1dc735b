//! What a node asks of its backend before it serves.

use parp_contracts::Contract;
use parp_core::digest::Deployment;
use parp_net::SyncError;

use crate::{Backend, BackendError, Error};

/// Checks the backend's chain and contracts. It reads no header, so it holds in any fork.
pub(crate) async fn check_backend(backend: &Backend, deployment: &Deployment) -> Result<(), Error> {
    let blame = |cause| backend.blame(cause);
    let (found, expected) = (backend.chain_id().await.map_err(blame)?, deployment.chain_id());
    if found != expected {
        return Err(Error::WrongChain { found, expected });
    }
    for contract in [Contract::FraudProofs, Contract::Deposits, Contract::Channels] {
        let address = contract.address(deployment.fraud_proofs());
        if !contract.is_code(&backend.present_code(address).await.map_err(blame)?) {
            return Err(Error::NoContract(address));
        }
    }
    Ok(())
}

/// What the backend did, when the registry could not be proven from it.
pub(crate) fn cause_of(error: SyncError<BackendError>) -> BackendError {
    match error {
        SyncError::Fetch(cause) => cause,
        SyncError::Proof(cause) => BackendError::malformed(cause),
    }
}
