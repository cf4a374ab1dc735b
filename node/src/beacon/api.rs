//! A beacon node, over the light client part of the standard Beacon API.

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;

use alloy_primitives::B256;
use parp_core::beacon::api;
use parp_core::beacon::{Activation, Bootstrap, COMMITTEE_SIZE, Checkpoint, Fork, Settings, Spec, Update};
use parp_core::presets::Preset;
use parp_core::text::decimal;
use reqwest::{StatusCode, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::BackendError;
use crate::backend::{http_client, read_body, root_cause};

/// An update has about 60 kB as JSON.
const MAX_REPLY_BYTES: usize = 1 << 20;

/// Why a beacon node is of no use. No variant holds its URL, which may have a password or an API key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BeaconError {
    /// It failed.
    #[error(
        "the beacon node at {origin} {cause}. Check that it is synced, and serves the light client API at the URL in --beacon-url"
    )]
    Failed {
        /// Its scheme, host and port.
        origin: String,
        /// What it did.
        cause: BackendError,
    },
    /// It follows another chain than the network's.
    #[error("the beacon node at {0} is on another chain than the network. Give another --beacon-url")]
    WrongChain(String),
    /// Its chain has gone on to a fork after Fulu.
    #[error("the beacon chain is in a fork that this release cannot follow. Upgrade PARP")]
    UnknownFork,
}

/// A beacon node. It is cheap to clone, and prints as its scheme, host and port.
#[derive(Clone)]
pub struct BeaconApi {
    http: reqwest::Client,
    url: Url,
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
        let (spec, its_chain) = self.spec().await.map_err(|cause| self.blame(cause))?;
        if its_chain != chain_id || Preset::of_chain(chain_id).is_some_and(|preset| !is_same(&preset.beacon, &spec)) {
            return Err(BeaconError::WrongChain(format!("{self:?}")));
        }
        let checkpoint = self.checkpoint(&spec).await?;
        Ok(Settings::new(spec, checkpoint))
    }

    /// The same settings with a fresh checkpoint, and with the forks that the beacon node knows of by now.
    pub async fn renew(&self, chain_id: u64, settings: &Settings) -> Result<Settings, BeaconError> {
        self.check_chain(&settings.chain).await?;
        let Settings { chain, checkpoint, .. } = self.settings(chain_id).await?;
        Ok(Settings { chain, checkpoint, ..settings.clone() })
    }

    /// The newest finalized block. Its bootstrap is fetched and checked, so that it is one that can be served.
    async fn checkpoint(&self, spec: &Spec) -> Result<Checkpoint, BeaconError> {
        self.check_chain(spec).await?;
        Ok(self.finalized(spec).await.map_err(|cause| self.blame(cause))?.block.checkpoint())
    }

    pub(crate) async fn check_chain(&self, spec: &Spec) -> Result<(), BeaconError> {
        let Genesis { genesis_time, genesis_validators_root } =
            self.genesis().await.map_err(|cause| self.blame(cause))?;
        if !is_same(spec, &Spec { genesis_time, genesis_validators_root, ..spec.clone() }) {
            return Err(BeaconError::WrongChain(format!("{self:?}")));
        }
        spec.fork_of(spec.slot_at(parp_net::host::now_secs())).map(drop).map_err(|_| BeaconError::UnknownFork)
    }

    pub(crate) async fn finalized(&self, spec: &Spec) -> Result<Bootstrap, BackendError> {
        #[derive(Deserialize)]
        struct Checkpoints {
            finalized: Root,
        }
        #[derive(Deserialize)]
        struct Root {
            root: B256,
        }
        let checkpoints: Checkpoints = self.data("beacon/states/head/finality_checkpoints").await?;
        self.bootstrap(spec, checkpoints.finalized.root).await
    }

    pub(crate) async fn bootstrap(&self, spec: &Spec, root: B256) -> Result<Bootstrap, BackendError> {
        let bootstrap: api::Bootstrap = self.data(&format!("beacon/light_client/bootstrap/{root}")).await?;
        let bootstrap = bootstrap.reduce(spec).map_err(BackendError::malformed)?;
        bootstrap.check(spec, root).map_err(BackendError::malformed)?;
        Ok(bootstrap)
    }

    /// The best update of a period. Its branches are checked, and its signature is not.
    pub(crate) async fn committee(&self, spec: &Spec, period: u64) -> Result<Update, BackendError> {
        let mut url = self.url_of("beacon/light_client/updates");
        url.query_pairs_mut().append_pair("start_period", &period.to_string()).append_pair("count", "1");
        let updates: Vec<Envelope<api::Update>> = self.get(url).await?;
        let update =
            updates.first().ok_or(BackendError::Missing)?.data.reduce(spec).map_err(BackendError::malformed)?;
        // A beacon node that lacks the period may answer with the first that it has.
        if spec.period_of(update.attested.slot()) != period || update.next_committee.is_none() {
            return Err(BackendError::Missing);
        }
        update.check_proofs(spec).map_err(BackendError::malformed)?;
        Ok(update)
    }

    pub(crate) async fn head(&self, spec: &Spec) -> Result<Update, BackendError> {
        self.update(spec, "beacon/light_client/optimistic_update").await
    }

    pub(crate) async fn finality(&self, spec: &Spec) -> Result<Update, BackendError> {
        self.update(spec, "beacon/light_client/finality_update").await
    }

    pub(crate) fn blame(&self, cause: BackendError) -> BeaconError {
        BeaconError::Failed { origin: format!("{self:?}"), cause }
    }

    async fn update(&self, spec: &Spec, path: &str) -> Result<Update, BackendError> {
        self.data::<api::Update>(path).await?.reduce(spec).map_err(BackendError::malformed)
    }

    async fn genesis(&self) -> Result<Genesis, BackendError> {
        self.data("beacon/genesis").await
    }

    /// The beacon chain's parameters, and the id of its execution chain.
    async fn spec(&self) -> Result<(Spec, u64), BackendError> {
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
        Ok((spec, config.get("DEPOSIT_CHAIN_ID")?))
    }

    /// The base URL's own path and query stay, since they may hold a key.
    fn url_of(&self, path: &str) -> Url {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/eth/v1/{path}", self.url.path().trim_end_matches('/')));
        url
    }

    async fn data<T: DeserializeOwned>(&self, path: &str) -> Result<T, BackendError> {
        Ok(self.get::<Envelope<T>>(self.url_of(path)).await?.data)
    }

    async fn get<T: DeserializeOwned>(&self, url: Url) -> Result<T, BackendError> {
        let sent = self.http.get(url).header("accept", "application/json").send().await;
        let mut response = sent.map_err(|error| BackendError::Unreachable(root_cause(error)))?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND => return Err(BackendError::Missing),
            status => return Err(BackendError::Refused { message: format!("HTTP {status}"), data: None }),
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
}

fn is_same(one: &Spec, other: &Spec) -> bool {
    (one.genesis_time, one.genesis_validators_root) == (other.genesis_time, other.genesis_validators_root)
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
            let (mut stream, mut request) = (listener.accept().await.unwrap().0, vec![0; 4096]);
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

    #[tokio::test]
    async fn a_chain_that_has_passed_the_last_known_fork_is_refused() {
        let mut spec = Preset::mainnet().beacon;
        spec.forks.last_mut().unwrap().fork = Fork::Gloas;
        assert!(matches!(against(&spec, "200 OK", &genesis_of(&spec)).await.0, BeaconError::UnknownFork));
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
            assert!(error.to_string().contains(words) && !format!("{error} {error:?}").contains("secret"), "{error}");
        }
    }
}
