//! How a short command reaches a client: the one of a running `parp serve`, or else one of its own.

use std::path::PathBuf;
use std::time::Duration;

use alloy_primitives::Bytes;
use futures::future::OptionFuture;
use parp_core::internals::network::NetworkDetails;
use parp_core::internals::text::printable;
use parp_core::network::Network;
use parp_host::{Exit, Failure, StoreError, waiting_for};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::args::{DEFAULT_PORT, Joining};
use super::network_source::NetworkSource;
use crate::{Client, Error, Status};

/// `parp_status` is answered from memory.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a client of the command's own may take to prove its channels.
const JOIN_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub(super) struct Reach {
    /// The port of the running `parp serve`. With 0, none is looked for
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// The network file, or its https URL. It and the key are needed when `parp serve` does not run
    #[arg(long, value_name = "FILE")]
    network: Option<PathBuf>,
    #[command(flatten)]
    pub(super) joining: Joining,
}

pub(super) enum Session {
    Served {
        http: reqwest::Client,
        url: String,
    },
    /// It opens no channel, so a look costs no gas.
    Own(Client),
}

/// A JSON-RPC error.
#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{} (code {code}{})", printable(message), data.as_ref().map(|data| format!(", data {data}")).unwrap_or_default())]
pub(super) struct Refusal {
    code: i32,
    message: String,
    pub(super) data: Option<Bytes>,
}

impl Refusal {
    pub(super) fn is_revert(&self) -> bool {
        self.code == 3
    }
}

impl Reach {
    pub(super) async fn network(&self) -> Result<Option<NetworkSource>, Failure> {
        OptionFuture::from(self.network.as_deref().map(NetworkSource::load)).await.transpose()
    }

    pub(super) async fn open(&self) -> Result<Session, Failure> {
        let source = self.network().await?;
        // Loading the system's certificates is slow, and there is no TLS on loopback.
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let served = Session::Served { http, url: format!("http://127.0.0.1:{}", self.port) };
        // An execution client may have the port, and its answers would pass for verified ones.
        if self.port != 0
            && let Ok(Ok(status)) = timeout(PROBE_TIMEOUT, served.status()).await
        {
            return self.ensure_same(&status, source.as_ref().map(|source| &source.network)).map(|()| served);
        }
        let absent = format!("no `parp serve` answers on port {}", self.port);
        let Some(source) = source else {
            return Err(Exit::Unavailable.because(format!("{absent}: start it, give its --port, or give --network")));
        };
        let mut config = source.config(&self.joining)?;
        config.tuning.opens_channels = false;
        let client = match Client::start(config).await {
            Err(Error::Store(error)) if matches!(*error, StoreError::Locked(_)) => {
                return Err(Exit::Busy.because(format!("{absent}, and {error}. If that is one, give its --port")));
            }
            outcome => outcome?,
        };
        client.monitor.renewal.iter().for_each(|renewal| tracing::warn!("{renewal}"));
        let informed = waiting_for("the swarm", timeout(JOIN_TIMEOUT, client.informed())).await;
        informed.unwrap_or_else(|_| {
            let problem = client.monitor.readiness().err().filter(|problem| !matches!(problem, Error::NoChannel));
            Err(problem.unwrap_or_else(|| Error::Unanswered("the wallet's channels are not proven yet".into())))
        })?;
        Ok(Session::Own(client))
    }

    fn ensure_same(&self, status: &Status, network: Option<&Network>) -> Result<(), Failure> {
        let wallet = &self.joining.wallet;
        let other = if network.is_some_and(|network| network.deployment().id() != status.network.deployment().id()) {
            format!("is on another network, {}", printable(&status.network.name))
        } else if wallet.key.is_some() && wallet.file().address()? != status.wallet {
            format!("has another key, that of {}", status.wallet)
        } else {
            return Ok(());
        };
        Err(Exit::Input.because(format!("the `parp serve` on port {} {other}: give another --port", self.port)))
    }
}

impl Session {
    pub(super) async fn status(&self) -> Result<Status, Failure> {
        Ok(serde_json::from_value(self.exchange("parp_status", json!([])).await??)?)
    }

    pub(super) async fn request<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T, Failure> {
        match waiting_for("the answer", self.exchange(method, params)).await? {
            Ok(result) => Ok(serde_json::from_value(result)?),
            Err(refusal) => Err(self.failure_of(refusal).await),
        }
    }

    /// Gives a refusal its exit code.
    pub(super) async fn failure_of(&self, refusal: Refusal) -> Failure {
        let exit = match refusal.code {
            -32602..=-32600 => Exit::Input,
            -32000 if self.status().await.is_ok_and(|status| status.problem.is_some()) => Exit::Unavailable,
            _ => Exit::Failed,
        };
        exit.because(refusal)
    }

    /// Stores what a client of the command's own has spent, whatever came of the command.
    pub(super) async fn end<T>(self, outcome: Result<T, Failure>) -> Result<T, Failure> {
        if let Self::Own(client) = self {
            client.stop().await?;
        }
        outcome
    }

    pub(super) async fn exchange(&self, method: &str, params: Value) -> Result<Result<Value, Refusal>, Failure> {
        match self {
            Self::Own(client) => match client.request(method, Some(&serde_json::value::to_raw_value(&params)?)).await {
                Ok(result) => Ok(Ok(serde_json::from_str(result.get())?)),
                Err(error) => {
                    Ok(Err(Refusal { code: error.code(), message: error.to_string(), data: error.data().cloned() }))
                }
            },
            Self::Served { http, url } => {
                let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string();
                let request = http.post(url).header("content-type", "application/json").body(body);
                let reply = async { request.send().await?.bytes().await }.await;
                let gone = |_| Exit::Unavailable.because(format!("the `parp serve` at {url} has stopped"));
                let mut reply: serde_json::Map<_, _> = serde_json::from_slice(&reply.map_err(gone)?)?;
                match reply.remove("error") {
                    Some(error) => Ok(Err(serde_json::from_value(error)?)),
                    None => Ok(Ok(reply.remove("result").unwrap_or_default())),
                }
            }
        }
    }
}
