//! What a node asks of its backend before it serves.

use alloy_primitives::Address;
use parp_contracts::Contract;
use parp_core::call::Target;
use parp_core::digest::Deployment;
use parp_core::header::Header;
use parp_core::lookup::StateReader;
use parp_core::trie::Pool;

use crate::{Backend, Error};

/// Clients read a block or two behind the backend's head, and wallets up to 20 seconds more.
const NARROW_WINDOW: u64 = 16;
const WIDENING_FLAGS: &str = "geth --history.trienode, reth --rpc.eth-proof-window, Erigon --prune.include-commitment-history, \
                              Nethermind --Pruning.PruningBoundary, Besu --bonsai-historical-block-limit";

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
    if proven < NARROW_WINDOW.min(oldest.saturating_sub(1)) {
        tracing::warn!(
            blocks = proven,
            widen_with = WIDENING_FLAGS,
            "the backend proves few blocks, so many requests will be refused"
        );
    }
    proven
}

async fn proves(backend: &Backend, number: u64, account: Address) -> bool {
    let Ok(header) = backend.header_at(number.into()).await else { return false };
    let nodes = backend.proofs(&header, vec![Target { account, slots: Vec::new() }]).await.unwrap_or_default();
    StateReader::new(&header, &Pool::from_iter(nodes)).account(account).is_ok()
}
