//! The forks that a backend is configured for, from `eth_config` (EIP-7910).

use std::collections::BTreeMap;

use alloy_primitives::{Address, FixedBytes};
use parp_core::internals::chain::{Blobs, Chain, Fork};
use parp_core::internals::schedule::AnnouncedFork;
use serde::Deserialize;
use serde_json::json;

use super::Backend;
use crate::BackendError;

/// The present fork, and the first and the last of those to come.
#[derive(Debug, Deserialize)]
pub(crate) struct ForkConfig {
    current: Stage,
    next: Option<Stage>,
    last: Option<Stage>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stage {
    activation_time: u64,
    fork_id: FixedBytes<4>,
    blob_schedule: Option<BlobSchedule>,
    precompiles: BTreeMap<String, Address>,
    system_contracts: BTreeMap<String, Address>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
struct BlobSchedule {
    target: u16,
    max: u16,
    base_fee_update_fraction: u32,
}

impl Stage {
    /// The method gives no names, so a fork is told by what it brought.
    fn fork(&self) -> Option<Fork> {
        if self.system_contracts.keys().any(|name| name.contains("BUILDER")) {
            Some(Fork::Amsterdam)
        } else {
            self.precompiles.contains_key("P256VERIFY").then_some(Fork::Osaka)
        }
    }

    /// Whether it differs from the stage before as a known fork does, or in its blob limits alone.
    fn is_known_after(&self, before: &Self) -> bool {
        let has_same_contracts =
            self.precompiles == before.precompiles && self.system_contracts == before.system_contracts;
        self.fork() > before.fork() || has_same_contracts && self.blob_schedule != before.blob_schedule
    }

    fn blobs(&self) -> Option<Blobs> {
        let BlobSchedule { target, max, base_fee_update_fraction } = self.blob_schedule?;
        Some(Blobs { target, max: max.try_into().ok()?, update_fraction: base_fee_update_fraction.try_into().ok()? })
    }
}

impl ForkConfig {
    /// Writes the dates and the blob limits into `chain`.
    pub(crate) fn apply_to(&self, chain: &mut Chain) {
        let stages =
            Vec::from_iter([Some(&self.current), self.next.as_ref(), self.last.as_ref()].into_iter().flatten());
        for (place, stage) in stages.iter().enumerate() {
            let is_first = |fork: &Fork| stages[..place].iter().all(|earlier| earlier.fork() != Some(*fork));
            // The present stage may have begun long after its fork, with new blob limits.
            let is_dated = |fork: &Fork| place == 0 && chain.rules(u64::MAX, stage.activation_time).fork >= *fork;
            if let Some(fork) = stage.fork().filter(|fork| is_first(fork) && !is_dated(fork)) {
                chain.schedule(fork, stage.activation_time);
            }
        }
        for (blobs, stage) in stages.iter().filter_map(|stage| Some((stage.blobs()?, stage))) {
            chain.schedule_blobs(blobs, stage.activation_time);
        }
    }

    /// The next fork, if this release does not know it. Its name is its id.
    pub(crate) fn unknown_fork(&self) -> Option<AnnouncedFork> {
        let next = self.next.as_ref().filter(|next| !next.is_known_after(&self.current))?;
        AnnouncedFork::new(&next.fork_id.to_string(), next.activation_time)
    }
}

impl Backend {
    /// `None` if the backend does not have the method, or has one of its earlier drafts.
    pub(crate) async fn fork_config(&self) -> Result<Option<ForkConfig>, BackendError> {
        match self.request("eth_config", json!([])).await {
            Err(error @ BackendError::Unreachable(_)) => Err(error),
            outcome => Ok(outcome.ok()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn stage(time: u64, max_blobs: u16, contracts: &[&str]) -> Value {
        json!({
            "activationTime": time,
            "forkId": "0x0102abcd",
            "blobSchedule": { "target": 6, "max": max_blobs, "baseFeeUpdateFraction": 5_007_716 },
            "precompiles": { "P256VERIFY": Address::ZERO },
            "systemContracts": BTreeMap::from_iter(contracts.iter().map(|name| (name, Address::ZERO))),
        })
    }

    fn config(current: Value, next: Value, last: Value) -> ForkConfig {
        serde_json::from_value(json!({ "current": current, "next": next, "last": last })).unwrap()
    }

    #[test]
    fn dates_and_blob_limits_are_taken_over_and_a_moved_date_too() {
        let builder = ["BUILDER_EXIT_CONTRACT_ADDRESS"];
        let mut chain = Chain::always(1, Fork::Osaka);
        let rules =
            |chain: &Chain, time| (chain.rules(1, time).fork, chain.rules(1, time).blobs.unwrap().max_blob_count);
        config(stage(0, 9, &[]), Value::Null, Value::Null).apply_to(&mut chain);
        assert_eq!(chain, Chain::always(1, Fork::Osaka));

        config(stage(0, 9, &[]), stage(50, 9, &builder), stage(50, 9, &builder)).apply_to(&mut chain);
        config(stage(0, 9, &[]), stage(100, 9, &builder), stage(200, 12, &builder)).apply_to(&mut chain);
        let expected = [(Fork::Osaka, 9), (Fork::Amsterdam, 9), (Fork::Amsterdam, 12)];
        assert_eq!([99, 100, 200].map(|time| rules(&chain, time)), expected);
        config(stage(200, 12, &builder), Value::Null, Value::Null).apply_to(&mut chain);
        assert_eq!([99, 100, 200].map(|time| rules(&chain, time)), expected);
    }

    #[test]
    fn a_fork_that_changes_nothing_visible_or_something_new_is_unknown() {
        let unknown = |next| config(stage(0, 9, &[]), next, Value::Null).unknown_fork();
        assert_eq!(
            [unknown(stage(5, 12, &[])), unknown(stage(5, 9, &["BUILDER_EXIT"])), unknown(Value::Null)],
            [None, None, None]
        );
        assert_eq!(unknown(stage(5, 9, &[])), AnnouncedFork::new("0x0102abcd", 5));
        assert_eq!(unknown(stage(5, 12, &["NEW_THING"])), AnnouncedFork::new("0x0102abcd", 5));
    }
}
