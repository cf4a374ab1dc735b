//! `parp-node deploy` and `checkpoint`: the commands that write a network file.

use std::num::NonZeroU32;
use std::path::Path;

use alloy_primitives::Address;
use clap::{Args, ValueEnum};
use parp_contracts::Version;
use parp_core::internals::beacon::Settings;
use parp_core::internals::chain::{Chain, Fork};
use parp_core::internals::digest::Deployment;
use parp_core::internals::fork_warning::ForkWarning;
use parp_core::internals::network::{Discovery, Heads, Network, NetworkDetails, StakeQuorum};
use parp_core::internals::presets::Preset;
use parp_core::internals::text::parse_address;
use parp_core::units::{ETHER, format_wei, parse_wei};
use parp_host::{Exit, Failure, KeyArgs, read_network, waiting_for, write_network};
use parp_net::runtime::now_secs;
use parp_net::{Multiaddr, parse_peer};
use serde_json::json;

use super::Output;
use super::args::{BeaconArgs, ChainArgs, OwnerArgs, parse_secs};
use super::history::HistoryArgs;
use super::output::{Lines, span};
use super::owner::{Owner, ensure_apart, ensure_funds, ensure_minimum};
use crate::operator::{self, Profile, Terms};
use crate::sender::Sender;
use crate::{Backend, Error, forks, startup};

/// The deposit module takes nothing below these.
const LOWEST_MIN_STAKE: u128 = ETHER / 1_000;
const SHORTEST_UNBONDING_SECS: u32 = 3_600;
const QUORUM_MAX_AGE_SECS: NonZeroU32 = NonZeroU32::new(60).unwrap();

#[derive(Args)]
pub(super) struct Deploy {
    #[command(flatten)]
    chain: ChainArgs,
    #[command(flatten)]
    beacon: BeaconArgs,
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    owner: OwnerArgs,
    /// The first node's stake [default: --min-stake]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_wei)]
    amount: Option<u128>,
    /// Also send this much to the serving key, which pays the gas of redeeming, disputing and witnessing
    #[arg(long, value_name = "AMOUNT", default_value = "0", value_parser = parse_wei)]
    gas: u128,
    /// Go on with the contracts that an earlier run has deployed, and skip what else it has done
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    contracts: Option<Address>,
    #[command(flatten)]
    history: HistoryArgs,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    terms: TermsArgs,
    #[command(flatten)]
    profile: ProfileArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Fixed for ever in the contracts")]
struct TermsArgs {
    /// The least that a node stakes. A witness gets a tenth, which should be well above the gas of a fraud proof
    #[arg(long, value_name = "AMOUNT", default_value = "1ether", value_parser = parse_min_stake)]
    min_stake: u128,
    /// How long a leaving node stays slashable. A stake quorum's checkpoint lasts half as long
    #[arg(long, value_name = "TIME", default_value = "14d", value_parser = parse_unbonding_delay)]
    unbonding_delay: u32,
    /// How long a node has to answer a client's close, and so how long it may be down
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = parse_secs)]
    dispute_window: u32,
}

#[derive(Args)]
#[command(next_help_heading = "Written to the network file")]
struct ProfileArgs {
    /// The network's name, for people
    #[arg(long)]
    name: String,
    /// An address at which newcomers find a node. Repeatable
    #[arg(long, value_name = "MULTIADDR", value_parser = parse_peer)]
    peer: Vec<Multiaddr>,
    /// Further ways to find peers. Repeatable
    #[arg(long, value_name = "WAY")]
    discovery: Vec<Way>,
    /// The rules that the chain has had from its first block. Mainnet, Sepolia and Hoodi get their own. For another chain with a history, edit the file's forks
    #[arg(long, default_value = "osaka", value_parser = parse_fork)]
    fork: Fork,
    /// Clients serve no head that the committee has not signed for this long [default: 1m, or 2m with --beacon-url]
    #[arg(long, value_name = "TIME", value_parser = parse_max_age)]
    max_head_age: Option<NonZeroU32>,
    /// How many blocks `safe` is behind `latest`, with a stake quorum
    #[arg(long, value_name = "BLOCKS", default_value_t = 32)]
    safe_depth: u64,
    /// How many blocks `finalized` is behind `latest`, with a stake quorum
    #[arg(long, value_name = "BLOCKS", default_value_t = 64)]
    finalized_depth: u64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Way {
    /// Look on the local network
    Mdns,
    /// Nodes ask their router to forward their ports
    Upnp,
    /// Resolve /dns and /dnsaddr addresses
    Dns,
}

#[derive(Args)]
pub(super) struct Checkpoint {
    #[command(flatten)]
    chain: ChainArgs,
    #[command(flatten)]
    beacon: BeaconArgs,
    #[command(flatten)]
    history: HistoryArgs,
    #[command(flatten)]
    output: Output,
}

impl Deploy {
    /// A network file needs a committee, so the first node stakes here too.
    pub(super) async fn execute(self) -> Result<(), Failure> {
        ensure_new(&self.chain.network)?;
        let backend = Backend::new(&self.chain.backend)?;
        let chain_id = backend.chain_id().await.map_err(|cause| backend.blame(cause))?;
        let api = self.beacon.api()?;
        let beacon = match &api {
            Some(api) => Some(waiting_for("the beacon node", api.settings(chain_id)).await.map_err(Error::from)?),
            None => None,
        };
        let key = self.key.read()?;
        let owner_key = self.owner.read()?;
        ensure_apart(key.address(), owner_key.address())?;
        let stake = self.amount.unwrap_or(self.terms.min_stake);

        let deployment = match self.contracts {
            Some(contracts) => Deployment::new(chain_id, contracts),
            None => {
                ensure_minimum(stake, self.terms.min_stake)?;
                ensure_funds(&backend, owner_key.address(), stake.saturating_add(self.gas)).await?;
                let deployer = Sender::new(backend.clone(), owner_key.clone(), chain_id);
                let deployment = waiting_for("a block", operator::deploy(&deployer, self.terms.terms())).await?;
                eprintln!("deployed: if the rest fails, run again with --contracts {}", deployment.fraud_proofs());
                deployment
            }
        };
        startup::check_backend(&backend, &deployment).await?;
        let consent = key.sign(deployment.ownership(owner_key.address()));
        let owner = Owner::new(backend.clone(), deployment.clone(), owner_key);
        if owner.deposit(key.address()).await?.owner.is_none() {
            owner.register(key.address(), consent, stake).await?;
            owner.give_gas(key.address(), self.gas).await?;
        }

        let max_age = self.profile.max_head_age;
        let mut network = operator::network(&backend, &deployment, self.profile.profile(chain_id)).await?;
        if let Some(beacon) = beacon {
            network.heads = Heads::Beacon(Settings { max_age_secs: max_age.unwrap_or(beacon.max_age_secs), ..beacon });
            forks::take_over(&mut network, &backend, api.as_ref()).await?;
        }
        if self.history.is_wanted(&network) {
            // It can take hours, and `checkpoint` can go on from this file.
            write_network(&self.chain.network, &network)?;
            self.history.renew(&mut network, &backend, &self.chain.network).await.inspect_err(|_| {
                eprintln!("the network file is written without a history root: `parp-node checkpoint` adds it");
            })?;
        }
        publish(&self.chain.network, &network, &self.output)
    }
}

/// Fails before any ether is spent if the file cannot be written afterwards.
fn ensure_new(path: &Path) -> Result<(), Failure> {
    let tried = std::fs::File::create_new(path).and_then(|_| std::fs::remove_file(path));
    tried.map_err(|error| {
        Exit::Input.because(format!("cannot create {}: {error}. Give another --network", path.display()))
    })
}

impl TermsArgs {
    fn terms(&self) -> Terms {
        Terms {
            version: Version::NEWEST,
            min_stake: self.min_stake,
            unbonding_delay_secs: self.unbonding_delay,
            dispute_window_secs: self.dispute_window,
        }
    }
}

impl ProfileArgs {
    fn profile(self, chain_id: u64) -> Profile {
        let [mdns, upnp, dns] = [Way::Mdns, Way::Upnp, Way::Dns].map(|way| self.discovery.contains(&way));
        Profile {
            name: self.name,
            chain: Preset::of_chain(chain_id).map_or_else(|| Chain::always(chain_id, self.fork), |preset| preset.chain),
            peers: self.peer.iter().map(ToString::to_string).collect(),
            discovery: Discovery { mdns, upnp, dns },
            max_age_secs: self.max_head_age.unwrap_or(QUORUM_MAX_AGE_SECS),
            safe_depth: self.safe_depth,
            finalized_depth: self.finalized_depth,
        }
    }
}

impl Checkpoint {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let mut network = read_network(&self.chain.network)?;
        let deployment = network.deployment();
        let backend = Backend::new(&self.chain.backend)?;
        let api = self.beacon.api()?;
        match (&mut network.heads, &api) {
            (Heads::StakeQuorum(quorum), None) => {
                quorum.checkpoint = waiting_for("the backend", operator::checkpoint(&backend, &deployment)).await?;
            }
            (Heads::StakeQuorum(_), Some(_)) => return Err(Error::NeedlessBeacon.into()),
            (Heads::Beacon(settings), Some(api)) => {
                let renewal = api.renew(deployment.chain_id(), settings);
                *settings = waiting_for("the beacon node", renewal).await.map_err(Error::from)?;
            }
            (Heads::Beacon(_), None) => {
                return Err(
                    Exit::Input.because("this network's checkpoint comes from a beacon node: give --beacon-url")
                );
            }
        }
        waiting_for("the forks' dates", forks::take_over(&mut network, &backend, api.as_ref())).await?;
        if self.history.is_wanted(&network) {
            self.history.renew(&mut network, &backend, &self.chain.network).await?;
        }
        publish(&self.chain.network, &network, &self.output)
    }
}

fn publish(path: &Path, network: &Network, output: &Output) -> Result<(), Failure> {
    write_network(path, network)?;
    let (deployment, lifetime) = (network.deployment(), network.checkpoint_lifetime_secs());
    let (checkpoint, words) = match &network.heads {
        Heads::StakeQuorum(StakeQuorum { checkpoint, .. }) => {
            let number = checkpoint.number;
            let members = checkpoint.committee.members().len();
            let expires_at = checkpoint.time + lifetime;
            (
                json!({ "number": number, "hash": checkpoint.hash, "committee": members, "expires_at": expires_at }),
                format!("block {number}, with a committee of {members}"),
            )
        }
        Heads::Beacon(Settings { checkpoint, chain, .. }) => {
            let (slot, root) = (checkpoint.slot, checkpoint.root);
            let expires_at = chain.time_of(slot).saturating_add(lifetime);
            (json!({ "slot": slot, "root": root, "expires_at": expires_at }), format!("beacon slot {slot}, {root}"))
        }
    };
    let warning = ForkWarning::of(network, &network.chain.announced, now_secs());
    let warnings = Vec::from_iter(warning.map(|warning| warning.to_string()));
    let json = json!({
        "warnings": warnings,
        "network": path.to_string_lossy(),
        "fraud_proofs": deployment.fraud_proofs(),
        "deposits": deployment.deposits(),
        "channels": deployment.channels(),
        "checkpoint": checkpoint,
        "history": network.chain.history,
    });
    let text = Lines::default()
        .with("Written", path.display())
        .with("Contracts", format_args!("{} on chain {}", deployment.fraud_proofs(), network.chain.id))
        .with("Checkpoint", words)
        .with_each("History", network.chain.history.map(|root| format!("the first {} blocks", root.blocks)))
        .with("Good for", format_args!("{}. `parp-node checkpoint` renews it", span(lifetime)))
        .with_each("Warning", warnings);
    output.print(json, text)
}

fn parse_min_stake(text: &str) -> Result<u128, Failure> {
    let wei = Some(parse_wei(text)?).filter(|wei| *wei >= LOWEST_MIN_STAKE);
    Ok(wei.ok_or_else(|| format!("it must be at least {}", format_wei(LOWEST_MIN_STAKE)))?)
}

fn parse_unbonding_delay(text: &str) -> Result<u32, &'static str> {
    Some(parse_secs(text)?).filter(|secs| *secs >= SHORTEST_UNBONDING_SECS).ok_or("it must be at least 1h")
}

fn parse_max_age(text: &str) -> Result<NonZeroU32, Failure> {
    Ok(parse_secs(text)?.try_into()?)
}

fn parse_fork(text: &str) -> Result<Fork, serde_json::Error> {
    serde_json::from_value(text.trim().to_lowercase().into())
}
