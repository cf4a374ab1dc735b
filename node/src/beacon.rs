//! A beacon node, over the light client part of the standard Beacon API.

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;

use alloy_primitives::B256;
use parp_core::internals::beacon::{Activation, Bootstrap, COMMITTEE_SIZE, Fork, Settings, Spec, Update, api};
use parp_core::internals::presets::Preset;
use parp_core::internals::schedule::AnnouncedFork;
use parp_core::internals::text::{decimal, printable};
use parp_host::http::{read_body, root_cause};
use parp_net::runtime::now_secs;
use reqwest::{StatusCode, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::backend::http_client;
use crate::{BackendError, BeaconError};

/// An update has about 60 kB as JSON, and older releases of Lighthouse give up to 128 when asked for one.
const MAX_REPLY_BYTES: usize = 10 << 20;
/// How many epochs before the finalized one are tried for a bootstrap. A restart leaves Prysm without some.
const EARLIER_EPOCHS: u64 = 32;
/// The forks before the light client had execution blocks.
const ANCIENT_FORKS: [&str; 3] = ["GENESIS", "ALTAIR", "BELLATRIX"];

pub(crate) const HEAD: &str = "beacon/light_client/optimistic_update";
const FINALITY: &str = "beacon/light_client/finality_update";
const UPDATES: &str = "beacon/light_client/updates";

/// A beacon node. It is cheap to clone, and prints as its scheme, host and port.
#[derive(Clone)]
pub struct BeaconApi {
    http: reqwest::Client,
    url: Url,
}

/// What a beacon node has scheduled, past and to come.
pub(crate) struct Schedule {
    /// From Capella on, in order.
    pub(crate) forks: Vec<AnnouncedFork>,
    /// From when a block may have how many blobs, in order.
    pub(crate) blob_limits: Vec<(u64, NonZeroU16)>,
}

#[derive(Deserialize)]
struct Root {
    root: B256,
}

#[derive(Deserialize)]
struct Envelope<T> {
    data: T,
}

#[derive(Deserialize)]
struct Genesis {
    #[serde(with = "decimal")]
    genesis_time: u64,
    genesis_validators_root: B256,
}

impl BeaconApi {
    /// The beacon node at `url`. Nothing is sent yet.
    pub fn new(url: &str) -> Result<Self, BeaconError> {
        let (http, url) =
            http_client(url).map_err(|cause| BeaconError::Failed { origin: "the given address".into(), cause })?;
        Ok(Self { http, url })
    }

    /// The settings for a new network file on the chain with this id: the beacon node's forks, and a fresh checkpoint.
    pub async fn settings(&self, chain_id: u64) -> Result<Settings, BeaconError> {
        let (spec, parameters) = self.spec().await.map_err(|cause| self.blame(cause))?;
        let its_chain: u64 = parameters.get("DEPOSIT_CHAIN_ID").map_err(|cause| self.blame(cause))?;
        if its_chain != chain_id || Preset::of_chain(chain_id).is_some_and(|preset| !preset.beacon.is_same_chain(&spec))
        {
            return Err(BeaconError::WrongChain(format!("{self:?}")));
        }
        if parameters.schedule(&spec).forks.iter().any(|fork| fork.is_unknown() && fork.time <= now_secs()) {
            return Err(BeaconError::UnknownFork);
        }
        let checkpoint = self.finalized(&spec).await.map_err(|cause| self.blame(cause))?.block.checkpoint();
        Ok(Settings::new(spec, checkpoint))
    }

    /// The same settings with a fresh checkpoint, and with the forks that the beacon node knows of by now.
    pub async fn renew(&self, chain_id: u64, settings: &Settings) -> Result<Settings, BeaconError> {
        self.check_chain(&settings.chain).await?;
        let Settings { chain, checkpoint, .. } = self.settings(chain_id).await?;
        Ok(Settings { chain, checkpoint, ..settings.clone() })
    }

    pub(crate) async fn schedule(&self) -> Result<Schedule, BeaconError> {
        let (spec, parameters) = self.spec().await.map_err(|cause| self.blame(cause))?;
        Ok(parameters.schedule(&spec))
    }

    /// The name and version of its software, if it tells.
    pub(crate) async fn version(&self) -> Option<String> {
        Some(printable(self.data::<Value>("node/version").await.ok()?["version"].as_str()?))
    }

    pub(crate) async fn check_chain(&self, spec: &Spec) -> Result<(), BeaconError> {
        let Genesis { genesis_time, genesis_validators_root } =
            self.genesis().await.map_err(|cause| self.blame(cause))?;
        let is_same = spec.is_same_chain(&Spec { genesis_time, genesis_validators_root, ..spec.clone() });
        if is_same { Ok(()) } else { Err(BeaconError::WrongChain(format!("{self:?}"))) }
    }

    /// The checked bootstrap of the newest finalized block that has one.
    pub(crate) async fn finalized(&self, spec: &Spec) -> Result<Bootstrap, BackendError> {
        #[derive(Deserialize)]
        struct Checkpoints {
            finalized: Finalized,
        }
        #[derive(Deserialize)]
        struct Finalized {
            #[serde(with = "decimal")]
            epoch: u64,
            root: B256,
        }
        let Checkpoints { finalized } = self.data("beacon/states/head/finality_checkpoints").await?;
        let failure = match self.bootstrap(spec, finalized.root).await {
            Err(failure @ BackendError::Refused { .. }) => failure,
            outcome => return outcome,
        };
        // All that is canonical before a finalized block is final too.
        for epoch in (finalized.epoch.saturating_sub(EARLIER_EPOCHS)..finalized.epoch).rev() {
            let earlier = async {
                let Root { root } = self.data(&format!("beacon/headers/{}", spec.first_slot_of(epoch))).await?;
                self.bootstrap(spec, root).await
            };
            match earlier.await {
                // That slot has no block, or its block no bootstrap.
                Err(BackendError::Refused { .. }) => {}
                outcome => return outcome,
            }
        }
        Err(failure)
    }

    pub(crate) async fn bootstrap(&self, spec: &Spec, root: B256) -> Result<Bootstrap, BackendError> {
        let route = format!("beacon/light_client/bootstrap/{root}");
        let bootstrap = self.data::<api::Bootstrap>(&route).await?.reduce(spec);
        let checked = bootstrap.and_then(|bootstrap| bootstrap.check(spec, root).map(|()| bootstrap));
        checked.map_err(|rejection| about(&route, BackendError::malformed(rejection)))
    }

    /// The best update of a period. Its branches are checked, and its signature is not.
    pub(crate) async fn committee(&self, spec: &Spec, period: u64) -> Result<Update, BackendError> {
        let mut url = self.url_of(UPDATES);
        url.query_pairs_mut().append_pair("start_period", &period.to_string()).append_pair("count", "1");
        let pick = async {
            let updates: Vec<Envelope<api::Update>> = self.get(url).await?;
            // A beacon node may give more than was asked for, or begin with the first period that it has.
            let is_asked = |update: &api::Update| spec.period_of(update.attested_header.beacon.slot) == period;
            let asked = updates.into_iter().map(|update| update.data).find(is_asked);
            let update = asked.map(|update| update.reduce(spec)).transpose().map_err(BackendError::malformed)?;
            let update = update.filter(|update| update.next_committee.is_some()).ok_or_else(|| {
                BackendError::Refused { message: format!("no update of period {period}"), data: None }
            })?;
            update.check_proofs(spec).map(|()| update).map_err(BackendError::malformed)
        };
        pick.await.map_err(|cause| about(UPDATES, cause))
    }

    pub(crate) async fn head(&self, spec: &Spec) -> Result<Update, BackendError> {
        self.update(spec, HEAD).await
    }

    pub(crate) async fn finality(&self, spec: &Spec) -> Result<Update, BackendError> {
        self.update(spec, FINALITY).await
    }

    pub(crate) fn blame(&self, cause: BackendError) -> BeaconError {
        BeaconError::Failed { origin: format!("{self:?}"), cause }
    }

    async fn update(&self, spec: &Spec, path: &str) -> Result<Update, BackendError> {
        self.data::<api::Update>(path).await?.reduce(spec).map_err(|cause| about(path, BackendError::malformed(cause)))
    }

    async fn genesis(&self) -> Result<Genesis, BackendError> {
        self.data("beacon/genesis").await
    }

    async fn spec(&self) -> Result<(Spec, Parameters), BackendError> {
        let (genesis, values) = tokio::try_join!(self.genesis(), self.data("config/spec"))?;
        let config = Parameters(values);
        if config.get::<usize>("SYNC_COMMITTEE_SIZE")? != COMMITTEE_SIZE {
            return Err(BackendError::malformed("its sync committees do not have 512 members"));
        }
        let activation = |&fork: &Fork| {
            let name = format!("{fork:?}").to_uppercase();
            let epoch = config.get(&format!("{name}_FORK_EPOCH")).ok().filter(|epoch| *epoch != u64::MAX)?;
            Some(config.get(&format!("{name}_FORK_VERSION")).map(|version| Activation { fork, epoch, version }))
        };
        let in_ms =
            || config.get::<u32>("SLOT_DURATION_MS").ok().and_then(|ms| NonZeroU16::new((ms / 1000).try_into().ok()?));
        let spec = Spec {
            genesis_time: genesis.genesis_time,
            genesis_validators_root: genesis.genesis_validators_root,
            slot_secs: config.get("SECONDS_PER_SLOT").or_else(|error| in_ms().ok_or(error))?,
            slots_per_epoch: config.get("SLOTS_PER_EPOCH")?,
            epochs_per_period: config.get("EPOCHS_PER_SYNC_COMMITTEE_PERIOD")?,
            forks: Fork::ALL.iter().filter_map(activation).collect::<Result<_, _>>()?,
        };
        Ok((spec, config))
    }

    /// The base URL's own path and query stay, since they may hold a key.
    fn url_of(&self, path: &str) -> Url {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/eth/v1/{path}", self.url.path().trim_end_matches('/')));
        url
    }

    async fn data<T: DeserializeOwned>(&self, path: &str) -> Result<T, BackendError> {
        Ok(self.get::<Envelope<T>>(self.url_of(path)).await.map_err(|cause| about(path, cause))?.data)
    }

    async fn get<T: DeserializeOwned>(&self, url: Url) -> Result<T, BackendError> {
        let sent = self.http.get(url).header("accept", "application/json").send().await;
        let mut response = sent.map_err(|error| BackendError::Unreachable(root_cause(error)))?;
        if response.status() != StatusCode::OK {
            return Err(BackendError::Refused { message: format!("HTTP {}", response.status()), data: None });
        }
        let body = read_body(&mut response, MAX_REPLY_BYTES).await.map_err(BackendError::Unreachable)?;
        serde_json::from_slice(&body).map_err(BackendError::malformed)
    }
}

impl fmt::Debug for BeaconApi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url.origin().ascii_serialization())
    }
}

struct Parameters(HashMap<String, Value>);

impl Parameters {
    fn get<T: FromStr>(&self, name: &str) -> Result<T, BackendError> {
        let value = self.0.get(name).and_then(Value::as_str).and_then(|text| text.parse().ok());
        value.ok_or_else(|| BackendError::malformed(format_args!("its configuration has no usable {name}")))
    }

    fn schedule(&self, spec: &Spec) -> Schedule {
        let time_of = |epoch| spec.time_of(spec.first_slot_of(epoch));
        let fork = |key: &String| {
            let name = key.strip_suffix("_FORK_VERSION").filter(|name| !ANCIENT_FORKS.contains(name))?;
            let epoch = self.get(&format!("{name}_FORK_EPOCH")).ok().filter(|epoch| *epoch != u64::MAX)?;
            AnnouncedFork::new(&name.replace('_', ""), time_of(epoch))
        };
        let blob_limit = |entry: &Value| {
            let number = |key| entry[key].as_str().map_or(entry[key].as_u64(), |text| text.parse().ok());
            let epoch = number("EPOCH").filter(|epoch| *epoch != u64::MAX)?;
            Some((time_of(epoch), u16::try_from(number("MAX_BLOBS_PER_BLOCK")?).ok()?.try_into().ok()?))
        };
        let blob_entries = self.0.get("BLOB_SCHEDULE").and_then(Value::as_array).into_iter().flatten();
        let mut schedule = Schedule {
            forks: self.0.keys().filter_map(fork).collect(),
            blob_limits: blob_entries.filter_map(blob_limit).collect(),
        };
        schedule.forks.sort();
        schedule.blob_limits.sort();
        schedule
    }
}

/// The same failure, with the route that it was on.
pub(crate) fn about(route: &str, cause: BackendError) -> BackendError {
    let named = |words: String| format!("{words}, on /eth/v1/{route}");
    match cause {
        BackendError::Unreachable(words) => BackendError::Unreachable(named(words)),
        BackendError::Malformed(words) => BackendError::Malformed(named(words)),
        BackendError::Refused { message, data } => BackendError::Refused { message: named(message), data },
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// What a request for the genesis gives when this is the reply, and the request's first line.
    async fn against(spec: &Spec, status: &str, body: &str) -> (BeaconError, String) {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://user:secret@{}/secret/?key=secret", listener.local_addr().unwrap());
        let serve = async {
            let mut stream = listener.accept().await.unwrap().0;
            let mut request = vec![0; 4096];
            let length = stream.read(&mut request).await.unwrap();
            let reply = format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            let _ = stream.write_all(reply.as_bytes()).await;
            String::from_utf8_lossy(&request[..length]).lines().next().unwrap().to_owned()
        };
        let api = BeaconApi::new(&url).unwrap();
        let (outcome, line) = tokio::join!(api.check_chain(spec), serve);
        (outcome.unwrap_err(), line)
    }

    fn genesis_of(Spec { genesis_time, genesis_validators_root: root, .. }: &Spec) -> String {
        format!(r#"{{"data":{{"genesis_time":"{genesis_time}","genesis_validators_root":"{root}"}}}}"#)
    }

    #[test]
    fn a_schedule_has_the_forks_that_are_dated_and_the_blob_limits() {
        let parameters = serde_json::json!({
            "ALTAIR_FORK_VERSION": "0x01000000", "ALTAIR_FORK_EPOCH": "0",
            "HEZE_FORK_VERSION": "0x08000000", "HEZE_FORK_EPOCH": "2",
            "GLOAS_FORK_VERSION": "0x07000000", "GLOAS_FORK_EPOCH": "1",
            "EIP7441_FORK_VERSION": "0x09000000", "EIP7441_FORK_EPOCH": u64::MAX.to_string(),
            "BLOB_SCHEDULE": [{ "EPOCH": "3", "MAX_BLOBS_PER_BLOCK": "33" }, { "EPOCH": 1, "MAX_BLOBS_PER_BLOCK": 21 }, {}],
        });
        let spec = Spec { genesis_time: 0, ..Preset::mainnet().beacon };
        let schedule = Parameters(serde_json::from_value(parameters).unwrap()).schedule(&spec);
        let forks = [("gloas", 384), ("heze", 768)].map(|(name, time)| AnnouncedFork::new(name, time).unwrap());
        assert_eq!(schedule.forks, forks);
        assert!(schedule.blob_limits.iter().map(|(time, max)| (*time, max.get())).eq([(384, 21), (1_152, 33)]));
    }

    #[tokio::test]
    async fn each_failure_is_named_and_no_credential_is() {
        let hoodi = genesis_of(&Preset::hoodi().beacon);
        for (status, body, words) in [
            ("200 OK", hoodi.as_str(), "on another chain"),
            ("200 OK", "<html>", "gave a bad answer"),
            ("200 OK", &" ".repeat(MAX_REPLY_BYTES + 1), "too large"),
            ("404 Not Found", "", "serves the light client API"),
            ("503 Service Unavailable", "", "HTTP 503"),
        ] {
            let (error, line) = against(&Preset::mainnet().beacon, status, body).await;
            assert_eq!(line, "GET /secret/eth/v1/beacon/genesis?key=secret HTTP/1.1");
            assert!(
                matches!(error, BeaconError::WrongChain(_)) || error.to_string().contains("on /eth/v1/beacon/genesis")
            );
            assert!(error.to_string().contains(words) && !format!("{error} {error:?}").contains("secret"), "{error}");
        }
    }
}
