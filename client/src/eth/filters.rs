//! Filters that are polled. They live in the client, so no node's failure touches them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use alloy_rpc_types_eth::Filter;
use parp_core::header::Header;
use parp_net::runtime::Instant;
use serde_json::value::RawValue;
use tokio::sync::Mutex;

use super::error::at_most;
use super::follower::Follower;
use super::{Eth, RpcError, json, random_id};

const MAX_FILTERS: usize = 128;
/// As on geth.
const MAX_IDLE: Duration = Duration::from_secs(5 * 60);

struct Installed {
    /// Polls of one filter take turns, so that each change goes to one of them.
    follower: Arc<Mutex<Follower>>,
    used: Instant,
}

#[derive(Default)]
pub(super) struct Filters(HashMap<String, Installed>);

impl Filters {
    fn live(&mut self) -> &mut HashMap<String, Installed> {
        self.0.retain(|_, filter| filter.used.elapsed() < MAX_IDLE);
        &mut self.0
    }

    fn install(&mut self, follower: Follower) -> Result<String, RpcError> {
        at_most(self.live().len() + 1, MAX_FILTERS, "filters; uninstall some")?;
        let id = random_id();
        self.0.insert(id.clone(), Installed { follower: Arc::new(Mutex::new(follower)), used: Instant::now() });
        Ok(id)
    }

    fn get(&mut self, id: &str) -> Result<Arc<Mutex<Follower>>, RpcError> {
        let filter = self.live().get_mut(id).ok_or(RpcError::UnknownFilter)?;
        filter.used = Instant::now();
        Ok(filter.follower.clone())
    }
}

impl Eth {
    pub(super) async fn new_log_filter(&self, filter: Filter) -> Result<String, RpcError> {
        let follower = Follower::new(self, Some(filter)).await?;
        self.filters.lock().install(follower)
    }

    pub(super) async fn new_block_filter(&self) -> Result<String, RpcError> {
        let follower = Follower::new(self, None).await?;
        self.filters.lock().install(follower)
    }

    pub(super) async fn uninstall_filter(&self, id: String) -> Result<bool, RpcError> {
        Ok(self.filters.lock().live().remove(&id).is_some())
    }

    pub(super) async fn filter_changes(&self, id: String) -> Result<Box<RawValue>, RpcError> {
        let follower = self.filters.lock().get(&id)?;
        let mut follower = follower.lock().await;
        let changes = follower.step(self).await.inspect_err(|error| {
            if matches!(error, RpcError::LostTrack) {
                self.filters.lock().0.remove(&id);
            }
        })?;
        match follower.filter() {
            Some(_) => json(&changes.logs),
            None => json(&Vec::from_iter(changes.headers.iter().map(Header::hash))),
        }
    }

    pub(super) async fn filter_logs(&self, id: String) -> Result<Box<RawValue>, RpcError> {
        let follower = self.filters.lock().get(&id)?;
        let filter = follower.lock().await.filter().cloned();
        self.logs(filter.ok_or(RpcError::UnknownFilter)?).await
    }
}
