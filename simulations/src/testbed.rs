//! A network on a development chain: contracts deployed, nodes staked and keys funded, all from anvil's account 0.

use std::path::Path;
use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes, U64};
use alloy_rpc_types_eth::{Log, Transaction};
use alloy_sol_types::{SolCall, SolEvent};
use anyhow::{Context, Result, anyhow};
use futures::{StreamExt, TryStreamExt, stream};
use parp_contracts::{Version, channels, deposits};
use parp_core::internals::chain::{Chain, Fork};
use parp_core::internals::channel::{Action, Parties, State, Status};
use parp_core::internals::digest::Deployment;
use parp_core::internals::key::seeded_key;
use parp_core::internals::network::{Discovery, Network, NetworkDetails};
use parp_core::key::Key;
use parp_core::units::ETHER;
use parp_host::write_atomically;
use parp_node::internals::operator::{self, Profile, Terms};
use parp_node::internals::{BackendReads, Sender};
use parp_node::{Backend, Config};
use serde_json::json;

use crate::anvil;

/// What each node stakes, which is also the minimum.
pub const STAKE: u128 = ETHER;
/// What each serving key and each owner is given for gas.
pub const GAS_MONEY: u128 = ETHER;
/// How often nodes ask the chain for its head.
pub const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Loopback QUIC and TCP, on ports that the system picks.
pub const LISTEN: [&str; 2] = ["/ip4/127.0.0.1/udp/0/quic-v1", "/ip4/127.0.0.1/tcp/0"];
/// And one for browsers.
pub const WEBSOCKET: &str = "/ip4/127.0.0.1/tcp/0/ws";

const UNBONDING_DELAY_SECS: u32 = 24 * 3600;
/// A chain that mines on a timer takes this many transactions in one block.
const AT_ONCE: usize = 32;

/// The spans that have to suit the time between blocks.
#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// How long a head stays fresh.
    pub max_age_secs: u32,
    /// How long a node has to answer a close.
    pub dispute_window_secs: u32,
}

impl Default for Timing {
    fn default() -> Self {
        Self { max_age_secs: 30, dispute_window_secs: 30 }
    }
}

/// A staked node's keys.
#[derive(Debug, Clone)]
pub struct Staker {
    /// The serving key.
    pub key: Key,
    /// The key that deposited, and receives the earnings.
    pub owner: Key,
}

/// A deployment with staked nodes, none of which runs yet.
pub struct Testbed {
    /// The chain.
    pub backend: Backend,
    /// anvil's account 0.
    pub funder: Sender,
    /// The network file. It lists no peers, and has discovery off.
    pub network: Network,
    /// The nodes, all equally staked.
    pub stakers: Vec<Staker>,
    /// What it was deployed with.
    pub timing: Timing,
    seed: u64,
    first_block: u64,
}

impl Testbed {
    /// Deploys to the chain at `url` through standard methods only, and stakes `nodes` nodes. Keys follow from `seed`.
    pub async fn deploy(url: &str, nodes: usize, seed: u64) -> Result<Self> {
        Self::deploy_with(url, nodes, seed, Timing::default()).await
    }

    /// Like [`Self::deploy`], for a chain with another pace.
    pub async fn deploy_with(url: &str, nodes: usize, seed: u64, timing: Timing) -> Result<Self> {
        Self::deploy_version(url, nodes, seed, timing, Version::NEWEST).await
    }

    /// Like [`Self::deploy_with`], in any version of the contracts.
    pub async fn deploy_version(url: &str, nodes: usize, seed: u64, timing: Timing, version: Version) -> Result<Self> {
        let Timing { max_age_secs, dispute_window_secs } = timing;
        let terms =
            Terms { version, min_stake: STAKE, unbonding_delay_secs: UNBONDING_DELAY_SECS, dispute_window_secs };
        let backend = Backend::new(url)?;
        let probe = tokio::try_join!(backend.chain_id(), backend.head());
        let (chain_id, head) = probe.map_err(|error| anyhow!("the chain at {backend:?} {error}"))?;
        let funder = Sender::new(backend.clone(), anvil::funded_key(), chain_id);
        let deployment =
            operator::deploy(&funder, terms).await.context("cannot deploy the contracts from anvil's account 0")?;

        let stakers: Vec<Staker> = (0..nodes)
            .map(|index| Staker { key: key(seed, "node", index), owner: key(seed, "owner", index) })
            .collect();
        let staking: Vec<_> =
            stakers.iter().map(|staker| stake(&backend, &funder, &deployment, staker, STAKE)).collect();
        stream::iter(staking).buffer_unordered(AT_ONCE).try_collect::<()>().await.context("cannot stake the nodes")?;

        let profile = Profile {
            name: "devnet".into(),
            chain: Chain::always(chain_id, Fork::Osaka),
            peers: Vec::new(),
            discovery: Discovery::default(),
            max_age_secs: max_age_secs.try_into()?,
            safe_depth: 2,
            finalized_depth: 12,
        };
        let mut network = operator::network(&backend, &deployment, profile).await?;
        if network.oldest_format() > 1 {
            network.chain.history = Some(operator::history_root(&backend, &network).await?);
        }
        Ok(Self { backend, funder, network, stakers, timing, seed, first_block: head.number })
    }

    /// Stakes one more node, which is not in the network file's committee.
    pub async fn add_staker(&mut self, wei: u128) -> Result<Staker> {
        let index = self.stakers.len();
        let staker = Staker { key: key(self.seed, "node", index), owner: key(self.seed, "owner", index) };
        stake(&self.backend, &self.funder, &self.network.deployment(), &staker, wei).await?;
        self.stakers.push(staker.clone());
        Ok(staker)
    }

    /// Wallet number `index`, which is sent `wei`.
    pub async fn wallet(&self, index: usize, wei: u128) -> Result<Key> {
        let wallet = key(self.seed, "wallet", index);
        self.funder.send(Some(wallet.address()), wei, Default::default()).await?;
        Ok(wallet)
    }

    /// A sender of transactions from `key`.
    pub fn sender(&self, key: &Key) -> Sender {
        Sender::new(self.backend.clone(), key.clone(), self.network.chain.id)
    }

    /// Writes the network file.
    pub fn write_network(&self, path: &Path) -> Result<()> {
        Ok(write_atomically(path, self.network.to_toml().as_bytes())?)
    }

    /// The settings to run staker number `index` in this process, on loopback and with no peer.
    pub fn node_config(&self, index: usize, data_dir: &Path) -> Config {
        let mut config =
            Config::new(self.network.clone(), self.stakers[index].key.clone(), self.backend.clone(), data_dir.into());
        config.listen = LISTEN.iter().filter_map(|address| address.parse().ok()).collect();
        config.poll_interval = POLL_INTERVAL;
        config
    }

    /// A node's stake now.
    pub async fn stake_of(&self, node: Address) -> Result<u128> {
        Ok(self.backend.view(self.network.deployment().deposits(), deposits::stakeOfCall { node }).await?.to())
    }

    /// Every channel that was opened by a transaction straight to the channel module, with its state now.
    pub async fn channels(&self) -> Result<Vec<(Parties, State)>> {
        use alloy_consensus::Transaction as _;
        let contract = self.network.deployment().channels();
        let filter = json!({ "address": contract, "topics": [channels::Opened::SIGNATURE_HASH], "fromBlock": U64::from(self.first_block) });
        let logs: Vec<Log> = self.backend.request("eth_getLogs", json!([filter])).await?;
        let mut hashes: Vec<B256> = logs.iter().filter_map(|log| log.transaction_hash).collect();
        hashes.dedup();

        let mut opened = Vec::new();
        for hash in hashes {
            let transaction: Transaction = self.backend.request("eth_getTransactionByHash", json!([hash])).await?;
            let wallet = transaction.inner.signer();
            let input: &Bytes = transaction.input();
            let openings = channels::openCall::abi_decode(input).map(|call| call.openings).unwrap_or_default();
            opened.extend(openings.iter().map(|new| Parties {
                wallet,
                session_key: new.sessionKey,
                node: new.node,
                salt: new.salt,
            }));
        }
        let ids: Vec<B256> = opened.iter().map(Parties::id).collect();
        Ok(opened.into_iter().zip(self.backend.channels(contract, &ids).await?).collect())
    }

    /// Closes the stakers' unsettled channels with no voucher. It is for those that no node was told of.
    pub async fn close_unclaimed(&self) -> Result<()> {
        for (parties, state) in self.channels().await? {
            let staker = self.stakers.iter().find(|staker| staker.key.address() == parties.node);
            if let Some(staker) = staker.filter(|_| matches!(state.status, Status::Open | Status::Closing)) {
                let close = Action::CloseByNode(parties, None).input();
                self.sender(&staker.owner).send(Some(self.network.deployment().channels()), 0, close).await?;
            }
        }
        Ok(())
    }
}

fn key(seed: u64, role: &str, index: usize) -> Key {
    seeded_key(format!("PARP testbed {seed} {role} {index}").as_bytes())
}

async fn stake(backend: &Backend, funder: &Sender, deployment: &Deployment, staker: &Staker, wei: u128) -> Result<()> {
    let fund = |key: &Key, wei| funder.send(Some(key.address()), wei, Default::default());
    tokio::try_join!(fund(&staker.key, GAS_MONEY), fund(&staker.owner, wei + GAS_MONEY))?;
    let owner = Sender::new(backend.clone(), staker.owner.clone(), deployment.chain_id());
    operator::stake(&owner, deployment, &staker.key, wei).await?;
    Ok(())
}
