//! What an operator does on chain: deploy the contracts, stake a node, and describe the network.

use alloy_primitives::Address;
use alloy_primitives::aliases::U96;
use alloy_sol_types::SolCall;
use parp_contracts::{Version, channels, deposits, fraud_proofs};
use parp_core::internals::chain::Chain;
use parp_core::internals::digest::Deployment;
use parp_core::internals::history::HistoryRoot;
use parp_core::internals::network::{
    Checkpoint, Contracts, Discovery, FORMAT_VERSION, Heads, Network, NetworkDetails, StakeQuorum,
};
use parp_core::key::{Key, Signature};
use parp_net::runtime::now_secs;

use crate::history::{finalized_blocks, survey};
use crate::prover::Prover;
use crate::sender::{Mined, Sender};
use crate::{Backend, BackendError, Error, forks, startup};

/// In basis points. The other half of a slashed stake is burnt.
const SPLIT: fraud_proofs::Split = fraud_proofs::Split { client: 2_000, witness: 1_000, nodes: 2_000 };

/// What a deployment fixes for ever.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Terms {
    /// Any but the newest serves only to test networks of earlier releases.
    pub version: Version,
    /// The least that a node stakes, in wei. A tenth of it should be well above the gas of a fraud proof.
    pub min_stake: u128,
    /// How long a leaving node stays slashable.
    pub unbonding_delay_secs: u32,
    /// How long a node has to answer a client's close.
    pub dispute_window_secs: u32,
}

/// The parts of a network file that the contracts do not decide.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Profile {
    /// A name for people.
    pub name: String,
    /// The chain.
    pub chain: Chain,
    /// Multiaddrs to start from.
    pub peers: Vec<String>,
    /// How peers may look for each other.
    pub discovery: Discovery,
    /// A head that no quorum has signed for this long is not served.
    pub max_age_secs: std::num::NonZeroU32,
    /// How many blocks `safe` is behind `latest`.
    pub safe_depth: u64,
    /// How many blocks `finalized` is behind `latest`.
    pub finalized_depth: u64,
}

/// Deploys the three contracts.
pub async fn deploy(deployer: &Sender, terms: Terms) -> Result<Deployment, Error> {
    let code = terms.version.deployment_code(&fraud_proofs::constructorCall {
        minStake: U96::saturating_from(terms.min_stake),
        unbondingDelay: terms.unbonding_delay_secs,
        disputeWindow: terms.dispute_window_secs,
        split: SPLIT,
    });
    let contract = deployer.send(None, 0, code.into()).await?.contract;
    let contract = contract
        .ok_or_else(|| crate::SendError::from(BackendError::malformed("a deployment's receipt names no contract")))?;
    Ok(Deployment::new(deployer.chain_id(), contract).with_version(terms.version))
}

/// Stakes `wei` for a serving key, with the sender's key as its owner.
pub async fn stake(owner: &Sender, deployment: &Deployment, serving_key: &Key, wei: u128) -> Result<Mined, Error> {
    register(owner, deployment, serving_key.address(), serving_key.sign(deployment.ownership(owner.address())), wei)
        .await
}

/// Like [`stake`], given only the serving key's consent to this owner.
pub(crate) async fn register(
    owner: &Sender,
    deployment: &Deployment,
    node: Address,
    consent: Signature,
    wei: u128,
) -> Result<Mined, Error> {
    let (r, vs) = consent.words();
    let call = deposits::registerCall { node, consent: deposits::Signature { r, vs } };
    Ok(owner.send(Some(deployment.deposits()), wei, call.abi_encode().into()).await?)
}

/// The backend's head, and the committee proven at it.
pub async fn checkpoint(backend: &Backend, deployment: &Deployment) -> Result<Checkpoint, Error> {
    startup::check_backend(backend, deployment).await?;
    let head = backend.head().await.map_err(|cause| backend.blame(cause))?;
    let prover = Prover::new(backend.clone());
    let registry =
        prover.cache().registry(&head, deployment.deposits(), |targets| backend.proofs(&head, targets)).await;
    let registry = registry.map_err(|error| backend.blame(startup::cause_of(error)))?;
    Ok(Checkpoint {
        number: head.number,
        hash: head.hash(),
        time: now_secs(),
        committee: registry.committee().ok_or(Error::NoStakers)?,
    })
}

/// A root over the backend's finalized blocks, for a chain that is short enough to be read at once.
pub async fn history_root(backend: &Backend, network: &Network) -> Result<HistoryRoot, Error> {
    let root = async { survey(backend, finalized_blocks(backend, network).await?, None, drop).await };
    root.await.map_err(|cause| backend.blame(cause))
}

/// A network file for a deployment whose first nodes have staked, with a fresh checkpoint and the backend's forks.
pub async fn network(backend: &Backend, deployment: &Deployment, profile: Profile) -> Result<Network, Error> {
    if profile.chain.id != deployment.chain_id() {
        return Err(Error::WrongChain { found: deployment.chain_id(), expected: profile.chain.id });
    }
    let version = startup::check_backend(backend, deployment).await?;
    let checkpoint = checkpoint(backend, deployment).await?;
    let delays = tokio::try_join!(
        backend.view(deployment.deposits(), deposits::unbondingDelayCall {}),
        backend.view(deployment.channels(), channels::disputeWindowCall {}),
    );
    let (unbonding_delay_secs, dispute_window_secs) = delays.map_err(|cause| backend.blame(cause))?;
    let Profile { name, chain, peers, discovery, max_age_secs, safe_depth, finalized_depth } = profile;
    let mut network = Network {
        version: FORMAT_VERSION,
        name,
        peers,
        chain,
        contracts: Contracts {
            version,
            fraud_proofs: deployment.fraud_proofs(),
            unbonding_delay_secs,
            dispute_window_secs,
        },
        discovery,
        heads: Heads::StakeQuorum(StakeQuorum { max_age_secs, safe_depth, finalized_depth, checkpoint }),
    };
    forks::take_over(&mut network, backend, None).await?;
    network.version = network.oldest_format();
    Ok(network)
}
