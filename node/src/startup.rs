//! What a node asks of its backend before it serves.

use alloy_primitives::Address;
use parp_contracts::Contract;
use parp_core::call::Target;
use parp_core::digest::Deployment;
use parp_core::header::Header;
use parp_core::lookup::StateReader;
use parp_core::trie::{Node, Pool};
use parp_net::SyncError;

use crate::{Backend, BackendError, Error};

/// Checks the backend's chain and contracts, and returns its head.
pub(crate) async fn check_backend(backend: &Backend, deployment: &Deployment) -> Result<Header, Error> {
    let blame = |cause| backend.blame(cause);
    let (found, expected) = (backend.chain_id().await.map_err(blame)?, deployment.chain_id());
    if found != expected {
        return Err(Error::WrongChain { found, expected });
    }
    let head = backend.head().await.map_err(blame)?;
    let contracts = [Contract::FraudProofs, Contract::Deposits, Contract::Channels];
    let addresses = contracts.map(|contract| contract.address(deployment.fraud_proofs()));
    let code = backend.code(&head, &addresses).await.map_err(blame)?;
    match contracts.into_iter().zip(code).position(|(contract, code)| !contract.is_code(&code)) {
        Some(place) => Err(Error::NoContract(addresses[place])),
        None => Ok(head),
    }
}

/// What the backend did, when the registry could not be proven from it.
pub(crate) fn cause_of(error: SyncError<BackendError>) -> BackendError {
    match error {
        SyncError::Fetch(cause) => cause,
        SyncError::Proof(cause) => BackendError::malformed(cause),
    }
}

/// How many blocks behind `head` the backend proves state: all of them if it proves the oldest.
pub(crate) async fn proof_window(backend: &Backend, head: &Header, account: Address) -> u64 {
    // Some development chains have a genesis whose state root is not that of its proofs.
    let oldest = head.number.saturating_sub(1);
    if proves(backend, head.number - oldest, account).await {
        return u64::MAX;
    }
    let (mut proven, mut unproven) = (0, oldest);
    while unproven - proven > 1 {
        let depth = proven.midpoint(unproven);
        if proves(backend, head.number - depth, account).await { proven = depth } else { unproven = depth }
    }
    proven
}

async fn proves(backend: &Backend, number: u64, account: Address) -> bool {
    let Ok(header) = backend.header_at(number.into()).await else { return false };
    let nodes = backend.proofs(&header, vec![Target { account, slots: Vec::new() }]).await.unwrap_or_default();
    StateReader::new(&header, &Pool::from_iter(nodes.into_iter().map(Node::new))).account(account).is_ok()
}
