//! `eth_config` (EIP-7910): the rules that calls run under, now and at the forks ahead.

use std::collections::{BTreeMap, BTreeSet};

use alloy_eips::eip7840::BlobParams;
use alloy_eips::eip7910::SystemContract;
use alloy_primitives::{Address, FixedBytes, U64};
use parp_core::header::Header;
use parp_core::internals::chain::{Chain, Fork, UnknownRules};
use revm::handler::EthPrecompiles;
use serde::Serialize;

use crate::error::Error;
use crate::lineage::{Lineage, deposit_contract};
use crate::rules::spec;

/// The result of `eth_config`.
#[derive(Debug, Serialize)]
pub struct ForkConfigs {
    current: ForkConfig,
    next: Option<ForkConfig>,
    last: Option<ForkConfig>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct ForkConfig {
    activation_time: u64,
    blob_schedule: Option<BlobParams>,
    chain_id: U64,
    fork_id: FixedBytes<4>,
    precompiles: BTreeMap<&'static str, Address>,
    system_contracts: BTreeMap<SystemContract, Address>,
}

impl ForkConfigs {
    /// The forks of `chain`, as seen from `head`.
    pub fn new(chain: &Chain, lineage: &Lineage, head: &Header) -> Result<Self, Error> {
        // A fork's id depends on its date, which a header that is ahead of the schedule does not give.
        if chain.rules_on(head, head.number, head.timestamp)? != chain.rules(head.number, head.timestamp) {
            return Err(Error::Failed("the network file does not have the date of the chain's fork".into()));
        }
        let times = BTreeSet::from_iter(chain.forks.iter().map(|entry| entry.time));
        let at = |time: &u64| ForkConfig::new(chain, lineage, &times, head.number, *time);
        let mut ahead = times.iter().filter(|time| **time > head.timestamp);
        Ok(Self {
            current: at(times.range(..=head.timestamp).next_back().unwrap_or(&0))?,
            next: ahead.clone().next().map(at).transpose()?,
            last: ahead.next_back().map(at).transpose()?,
        })
    }
}

impl ForkConfig {
    fn new(chain: &Chain, lineage: &Lineage, times: &BTreeSet<u64>, number: u64, time: u64) -> Result<Self, Error> {
        let rules = chain.rules(number, time);
        let precompiles = EthPrecompiles::new(spec(rules.fork).ok_or(UnknownRules::LaterFork)?).precompiles;
        let contracts = [
            (Fork::Cancun, &SystemContract::cancun()[..]),
            (Fork::Prague, &SystemContract::prague(Some(deposit_contract(chain.id)))),
            (Fork::Amsterdam, &SystemContract::amsterdam()),
        ];
        let contracts = contracts.into_iter().filter(|(since, _)| rules.fork >= *since);
        Ok(Self {
            activation_time: if time > lineage.genesis_time { time } else { 0 },
            blob_schedule: rules.blobs,
            chain_id: U64::from(chain.id),
            fork_id: lineage.fork_id(times.range(..=time).copied()).into(),
            precompiles: precompiles.inner().iter().map(|(address, entry)| (entry.id().name(), *address)).collect(),
            system_contracts: contracts.flat_map(|(_, contracts)| contracts.to_vec()).collect(),
        })
    }
}
