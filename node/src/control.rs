//! Orders from the command line to a running node, over the status page's port.
//!
//! Every local user can reach that port, so an order needs a token from a file that only the node's user can read.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use alloy_primitives::keccak256;
use parp_host::{Exit, Failure, FileError, random_key, read_text, write_atomically};
use reqwest::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Error;
use crate::status::Monitor;
use crate::status::overview::{Overview, Wei};
use crate::watchtower::{Sweep, Watchtower};

const FILE: &str = "control.json";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Only the status has a limit: transactions take as long as the chain does.
const STATUS_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    Status,
    Redeem(Sweep),
    Close,
}

/// What [`Order::Redeem`] and [`Order::Close`] have achieved.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Redeemed {
    pub(crate) redeemed: Wei,
    /// What is still in vouchers.
    pub(crate) owed: Wei,
    /// How many are still unsettled.
    pub(crate) channels: usize,
}

impl Order {
    pub(crate) fn at(path: &str) -> Option<Self> {
        let all = [Self::Status, Self::Redeem(Sweep::WorthTheGas), Self::Redeem(Sweep::All), Self::Close];
        all.into_iter().find(|order| order.path() == path)
    }

    fn path(self) -> &'static str {
        match self {
            Self::Status => "/control/status",
            Self::Redeem(Sweep::WorthTheGas) => "/control/redeem",
            Self::Redeem(Sweep::All) => "/control/redeem-all",
            Self::Close => "/control/close",
        }
    }

    pub(crate) async fn carry_out(self, monitor: &Monitor, watchtower: &Watchtower) -> Result<Value, Error> {
        let before = monitor.channels.collected();
        match self {
            Self::Status => return Ok(json!(monitor.overview().await)),
            Self::Redeem(sweep) => watchtower.redeem_all(sweep).await?,
            Self::Close => watchtower.close_all().await?,
        }
        let owed = monitor.channels.select(|_, channel| channel.is_unsettled().then(|| channel.owed()));
        let redeemed = Wei(monitor.channels.collected().saturating_sub(before));
        Ok(json!(Redeemed { redeemed, owed: Wei(owed.iter().sum()), channels: owed.len() }))
    }
}

/// The status of the reply to an order that has failed.
pub(crate) fn status_of(error: &Error) -> StatusCode {
    match error.exit() {
        Exit::Unfunded => StatusCode::PAYMENT_REQUIRED,
        Exit::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// Where one run of a node takes orders.
#[derive(Serialize, Deserialize)]
pub(crate) struct Remote {
    port: u16,
    token: String,
}

impl Remote {
    /// Makes a token for this run, and leaves it in the data folder.
    pub(crate) fn announce(data_dir: &Path, port: u16) -> Result<Self, FileError> {
        let remote = Self { port, token: random_key().expose().to_string() };
        write_atomically(&data_dir.join(FILE), json!(remote).to_string().as_bytes()).map(|()| remote)
    }

    /// The last run that has used this data folder.
    pub(crate) fn of(data_dir: &Path) -> Result<Option<Self>, FileError> {
        let path = data_dir.join(FILE);
        if path.exists() { Ok(serde_json::from_str(&read_text(&path)?).ok()) } else { Ok(None) }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// Checks an `Authorization` header. Hashes are compared, so that the time taken tells nothing of the token.
    pub(crate) fn admits(&self, authorization: &[u8]) -> bool {
        authorization.strip_prefix(b"Bearer ").is_some_and(|token| keccak256(token) == keccak256(&self.token))
    }

    /// The reply, or none if that run has ended.
    pub(crate) async fn order(&self, order: Order) -> Result<Option<Value>, Failure> {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).connect_timeout(CONNECT_TIMEOUT).build()?;
        let post =
            |order: Order| http.post(format!("http://{}{}", self.address(), order.path())).bearer_auth(&self.token);
        // Whatever has the port now may be another node, or no node at all.
        let status = match post(Order::Status).timeout(STATUS_TIMEOUT).send().await {
            Ok(reply) if reply.status().is_success() => reply.bytes().await.unwrap_or_default(),
            _ => return Ok(None),
        };
        let Ok(overview) = serde_json::from_slice::<Overview>(&status) else { return Ok(None) };
        if order == Order::Status {
            return Ok(Some(json!(overview)));
        }
        let reply = post(order).send().await.map_err(|_| "the node has stopped before it was done. Run this again")?;
        let exit = match reply.status() {
            StatusCode::OK => return Ok(Some(serde_json::from_slice(&reply.bytes().await?)?)),
            StatusCode::PAYMENT_REQUIRED => Exit::Unfunded,
            StatusCode::SERVICE_UNAVAILABLE => Exit::Unavailable,
            _ => Exit::Failed,
        };
        Err(exit.because(reply.text().await?))
    }
}
