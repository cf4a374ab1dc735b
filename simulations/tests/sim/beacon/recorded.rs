//! Reads the recorded light client objects, which come as the Beacon API's JSON, as its SSZ, and in Portal's framing.

use std::io::Write;
use std::path::{Path, PathBuf};

use alloy_primitives::{B256, Bytes, FixedBytes, U256};
use parp_core::internals::beacon::{BeaconHeader, Bootstrap, Checkpoint, Follower, Settings, Spec, Update, api};
use parp_core::internals::presets::Preset;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// `None` without the folder. A file that is missing from the folder is a failure.
pub(super) fn folder() -> Option<PathBuf> {
    let named = std::env::var_os("PARP_VECTORS").map(PathBuf::from);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folder = root.join(named.as_deref().unwrap_or(Path::new("../shared/vectors")));
    if named.is_none() && !folder.is_dir() {
        // Not `eprintln!`, which the harness hides when a test passes.
        let line = format!("SKIPPED {}: set PARP_VECTORS\n", std::thread::current().name()?);
        std::io::stderr().write_all(line.as_bytes()).unwrap();
        return None;
    }
    Some(folder)
}

pub(super) fn json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

pub(super) fn typed<T: DeserializeOwned>(value: &Value) -> T {
    T::deserialize(value).unwrap()
}

pub(super) fn mainnet() -> Spec {
    Preset::mainnet().beacon
}

/// An object with its file's name, and what the index says of it.
pub(super) struct Entry<T> {
    pub(super) file: String,
    pub(super) facts: Value,
    pub(super) object: T,
}

/// Each object has been through the wire form.
#[derive(Default)]
pub(super) struct Recorded {
    pub(super) bootstraps: Vec<Entry<Bootstrap>>,
    /// Oldest first.
    pub(super) updates: Vec<Entry<Update>>,
}

impl Recorded {
    /// The objects of the files whose names have one of these parts.
    pub(super) fn load(parts: &[&str]) -> Option<Self> {
        let folder = folder()?;
        let spec = mainnet();
        let mut all = Self::default();
        let index = json(&folder.join("beacon-index.json"));
        for (file, facts) in
            index.as_object().unwrap().iter().filter(|(file, _)| parts.iter().any(|part| file.contains(part)))
        {
            let facts = facts.as_array().unwrap();
            let path = folder.join(file);
            let sources = sources(&path, facts[0]["kind"] == "update");
            assert_eq!(sources.len(), facts.len(), "{file}");
            for (source, facts) in sources.iter().zip(facts.iter().cloned()) {
                let file = file.clone();
                if facts["kind"] == "bootstrap" {
                    let wire = source.read(&facts, bootstrap).reduce(&spec).unwrap().encode();
                    all.bootstraps.push(Entry { file, facts, object: Bootstrap::decode(wire).unwrap() });
                } else {
                    let wire = source.read(&facts, update).reduce(&spec).unwrap().encode();
                    all.updates.push(Entry { file, facts, object: Update::decode(wire).unwrap() });
                }
            }
        }
        all.updates.sort_by_key(|entry| entry.object.signature_slot);
        Some(all)
    }
}

impl Entry<Bootstrap> {
    /// Settings that trust the root which the index gives.
    pub(super) fn settings(&self) -> Settings {
        Settings::new(mainnet(), Checkpoint { slot: typed(&self.facts["slot"]), root: typed(&self.facts["blockRoot"]) })
    }

    pub(super) fn follower(&self) -> Follower {
        Follower::new(self.settings(), &self.object).unwrap_or_else(|error| panic!("{}: {error}", self.file))
    }
}

/// When an update was new.
pub(super) fn time_of(update: &Update) -> u64 {
    mainnet().time_of(update.signature_slot)
}

enum Source {
    Json(Value),
    Ssz(Vec<u8>),
}

impl Source {
    fn read<T: DeserializeOwned>(&self, facts: &Value, from_ssz: fn(Ssz<'_>, &Value) -> T) -> T {
        match self {
            Self::Json(value) => typed(&value["data"]),
            Self::Ssz(bytes) => from_ssz(Ssz::new(bytes), facts),
        }
    }
}

/// A file's objects. Those in a list, and all of Portal's, come after 4 bytes of fork digest.
fn sources(path: &Path, is_list: bool) -> Vec<Source> {
    let bytes = std::fs::read(path).unwrap();
    let after_digest = |bytes: &[u8]| Source::Ssz(bytes[4..].to_vec());
    match (path.extension().unwrap().to_str().unwrap(), is_list) {
        ("json", true) => typed::<Vec<Value>>(&json(path)).into_iter().map(Source::Json).collect(),
        ("json", false) => vec![Source::Json(json(path))],
        ("ssz", false) => vec![Source::Ssz(bytes)],
        ("ssz", true) => {
            let mut rest = Ssz::new(&bytes);
            let next = || {
                (!rest.rest.is_empty()).then(|| rest.number() as usize).map(|length| after_digest(rest.take(length)))
            };
            std::iter::from_fn(next).collect()
        }
        _ => {
            let text = String::from_utf8(bytes).unwrap();
            let quoted = text.split("content_value:").nth(1).unwrap().split('"').nth(1).unwrap();
            let value: Bytes = quoted.replace(['\\', '\n', ' '], "").parse().unwrap();
            if is_list {
                Ssz::new(&value).list().into_iter().map(after_digest).collect()
            } else {
                vec![after_digest(&value)]
            }
        }
    }
}

/// Reads a container's fields in order.
pub(super) struct Ssz<'a> {
    whole: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Ssz<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { whole: bytes, rest: bytes }
    }

    pub(super) fn take(&mut self, length: usize) -> &'a [u8] {
        self.rest.split_off(..length).unwrap()
    }

    pub(super) fn fixed<const N: usize>(&mut self) -> FixedBytes<N> {
        FixedBytes::from_slice(self.take(N))
    }

    pub(super) fn number(&mut self) -> u64 {
        u64::from_le_bytes(self.fixed().0)
    }

    pub(super) fn offset(&mut self) -> usize {
        u32::from_le_bytes(self.fixed().0) as usize
    }

    /// The fields of variable size that begin at these offsets.
    pub(super) fn parts(&self, offsets: &[usize]) -> Vec<&'a [u8]> {
        let ends = offsets.iter().copied().skip(1).chain([self.whole.len()]);
        offsets.iter().zip(ends).map(|(start, end)| &self.whole[*start..end]).collect()
    }

    /// The items of a list whose items vary in size.
    pub(super) fn list(mut self) -> Vec<&'a [u8]> {
        let count = if self.whole.is_empty() { 0 } else { Self::new(self.whole).offset() / 4 };
        let offsets: Vec<_> = (0..count).map(|_| self.offset()).collect();
        self.parts(&offsets)
    }

    pub(super) fn aggregate(&mut self) -> api::Aggregate {
        api::Aggregate { sync_committee_bits: self.fixed(), sync_committee_signature: self.fixed() }
    }

    /// A payload or its header, which are the same up to the block's hash. The last is the offset of the extra data.
    pub(super) fn payload(&mut self) -> (api::Payload, usize) {
        let extra_data;
        let payload = api::Payload {
            parent_hash: self.fixed(),
            fee_recipient: self.fixed().into(),
            state_root: self.fixed(),
            receipts_root: self.fixed(),
            logs_bloom: self.fixed().into(),
            prev_randao: self.fixed(),
            block_number: self.number(),
            gas_limit: self.number(),
            gas_used: self.number(),
            timestamp: self.number(),
            base_fee_per_gas: {
                extra_data = self.offset();
                U256::from_le_slice(self.take(32))
            },
            block_hash: self.fixed(),
            ..Default::default()
        };
        (payload, extra_data)
    }

    fn hashes(&mut self, count: usize) -> Vec<B256> {
        (0..count).map(|_| self.fixed()).collect()
    }

    fn committee(&mut self) -> api::Committee {
        api::Committee { pubkeys: (0..512).map(|_| self.fixed()).collect(), aggregate_pubkey: self.fixed() }
    }
}

fn state_depth(facts: &Value) -> usize {
    if facts["fork"] == "capella" || facts["fork"] == "deneb" { 5 } else { 6 }
}

fn header(bytes: &[u8], facts: &Value) -> api::Header {
    let mut ssz = Ssz::new(bytes);
    let beacon = BeaconHeader {
        slot: ssz.number(),
        proposer_index: ssz.number(),
        parent_root: ssz.fixed(),
        state_root: ssz.fixed(),
        body_root: ssz.fixed(),
    };
    let (offset, execution_branch) = (ssz.offset(), ssz.hashes(4));
    let mut ssz = Ssz::new(&bytes[offset..]);
    let (mut execution, extra_data) = ssz.payload();
    (execution.transactions_root, execution.withdrawals_root) = (ssz.fixed(), ssz.fixed());
    if facts["fork"] != "capella" {
        (execution.blob_gas_used, execution.excess_blob_gas) = (ssz.number(), ssz.number());
    }
    execution.extra_data = ssz.whole[extra_data..].to_vec().into();
    api::Header { beacon, execution: api::Execution::Payload(execution.into()), execution_branch }
}

fn bootstrap(mut ssz: Ssz<'_>, facts: &Value) -> api::Bootstrap {
    api::Bootstrap {
        header: header(&ssz.whole[ssz.offset()..], facts),
        current_sync_committee: ssz.committee(),
        current_sync_committee_branch: ssz.hashes(state_depth(facts)),
    }
}

fn update(mut ssz: Ssz<'_>, facts: &Value) -> api::Update {
    let (has_committee, has_finality) = (facts["kind"] == "update", facts["kind"] != "optimistic");
    let mut offsets = vec![ssz.offset()];
    let next_sync_committee = has_committee.then(|| ssz.committee());
    let next_sync_committee_branch = ssz.hashes(if has_committee { state_depth(facts) } else { 0 });
    offsets.extend(has_finality.then(|| ssz.offset()));
    let headers = ssz.parts(&offsets);
    api::Update {
        attested_header: header(headers[0], facts),
        next_sync_committee,
        next_sync_committee_branch,
        finalized_header: headers.get(1).map(|bytes| header(bytes, facts)),
        finality_branch: ssz.hashes(if has_finality { state_depth(facts) + 1 } else { 0 }),
        sync_aggregate: ssz.aggregate(),
        signature_slot: ssz.number(),
    }
}
