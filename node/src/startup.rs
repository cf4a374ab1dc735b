//! What a node asks of its backend before it serves.

use parp_contracts::{Contract, Version};
use parp_core::internals::digest::Deployment;
use parp_net::SyncError;

use crate::{Backend, BackendError, Error};

/// Checks the backend's chain and contracts, and gives their version, which may be later than the deployment's.
/// It reads no header, so it holds in any fork.
pub(crate) async fn check_backend(backend: &Backend, deployment: &Deployment) -> Result<Version, Error> {
    let blame = |cause| backend.blame(cause);
    let found = backend.chain_id().await.map_err(blame)?;
    let expected = deployment.chain_id();
    if found != expected {
        return Err(Error::WrongChain { found, expected });
    }
    let mut versions = Vec::from_iter(Version::ALL.iter().copied().filter(|version| *version >= deployment.version()));
    for contract in [Contract::FraudProofs, Contract::Deposits, Contract::Channels] {
        let address = contract.address(deployment.fraud_proofs());
        let code = backend.present_code(address).await.map_err(blame)?;
        versions.retain(|version| version.is_code(contract, &code));
        if versions.is_empty() {
            return Err(Error::NoContract(address));
        }
    }
    Ok(versions[0])
}

/// What the backend did, when the registry could not be proven from it.
pub(crate) fn cause_of(error: SyncError<BackendError>) -> BackendError {
    match error {
        SyncError::Fetch(cause) => cause,
        SyncError::Proof(cause) => BackendError::malformed(cause),
    }
}
