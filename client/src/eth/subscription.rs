//! Subscriptions to new heads and to logs.

use std::time::Duration;

use alloy_primitives::B256;
use alloy_rpc_types_eth::Filter;
use parp_core::header::Header;
use serde_json::value::RawValue;
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::follower::Follower;
use super::params::Params;
use super::{Eth, RpcError, decode, json};
use crate::reader::ReadError;

/// Over all connections.
pub(super) const MAX_SUBSCRIPTIONS: usize = 128;
/// The pause before a failed step is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// A stream of notifications. It queues nothing: a slow reader falls behind, and catches up from the chain.
pub struct Subscription {
    eth: Eth,
    follower: Follower,
    heads: watch::Receiver<Option<Header>>,
    _permit: OwnedSemaphorePermit,
}

impl Eth {
    /// Starts a subscription from the parameters of `eth_subscribe`.
    pub(crate) async fn subscribe(&self, params: Option<&RawValue>) -> Result<Subscription, RpcError> {
        self.subscribe_after(params, None).await
    }

    /// Like [`Self::subscribe`], and it can go on from the [`Subscription::place`] of one that another client has served.
    pub(crate) async fn subscribe_after(
        &self,
        params: Option<&RawValue>,
        place: Option<B256>,
    ) -> Result<Subscription, RpcError> {
        let (kind, filter): (String, Option<Filter>) = Params::new(params)?.read()?;
        let filter = match kind.as_str() {
            "newHeads" => None,
            "logs" => Some(filter.unwrap_or_default()),
            _ => return Err(RpcError::params("only newHeads and logs can be subscribed to: nothing else has a proof")),
        };
        let permit = self.subscriptions.clone().try_acquire_owned();
        let _permit = permit.map_err(|_| RpcError::limit(MAX_SUBSCRIPTIONS, "subscriptions"))?;
        let mut follower = Follower::new(self, filter).await?;
        if let Some(place) = place {
            follower.go_back_to(self, place).await?;
        }
        Ok(Subscription { eth: self.clone(), follower, heads: self.reader.source().heads(), _permit })
    }
}

impl Subscription {
    /// The last block that it has told of.
    pub fn place(&self) -> B256 {
        self.follower.place()
    }

    /// Waits for the next notifications. An error ends the subscription; failed reads are tried again instead.
    pub(crate) async fn next(&mut self) -> Result<Vec<Box<RawValue>>, RpcError> {
        loop {
            let items = self.advance().await?;
            if !items.is_empty() {
                return Ok(items);
            }
        }
    }

    /// Waits until its place has moved, and gives the notifications for that, which may be none.
    pub async fn advance(&mut self) -> Result<Vec<Box<RawValue>>, RpcError> {
        loop {
            self.heads.mark_unchanged();
            let changes = match self.follower.step(&self.eth).await {
                Ok(changes) => changes,
                Err(RpcError::Read(error @ (ReadError::Source(_) | ReadError::NoHeader(_)))) => {
                    tracing::debug!(%error, "a subscription is held up");
                    parp_net::runtime::sleep(RETRY).await;
                    continue;
                }
                Err(error) => return Err(error),
            };
            if !changes.headers.is_empty() || !changes.logs.is_empty() {
                return match self.follower.filter() {
                    Some(_) => changes.logs.iter().map(json).collect(),
                    None => changes.headers.iter().map(|header| json(&decode::header(header))).collect(),
                };
            }
            self.heads.changed().await.map_err(|_| RpcError::Internal("the client has stopped".into()))?;
        }
    }
}
